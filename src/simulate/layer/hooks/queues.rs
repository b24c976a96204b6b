//! The intercepted functions of queues, fences and semaphores.

use erupt::{vk, DeviceLoader};

use super::super::queues::{Batch, Goal};
use super::super::{list, objects::Object};
use super::{deliver, Callbacks, Hook};

pub fn queues() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        get_device_queue "vkGetDeviceQueue"
        => fn(handle: vk::Device, family: u32, index: u32, out: *mut vk::Queue) -> () {
            out.write(sim.queue(family, index))
        }
        get_device_queue2 "vkGetDeviceQueue2"
        => fn(handle: vk::Device, info: *const vk::DeviceQueueInfo2, out: *mut vk::Queue) -> () {
            out.write(sim.queue((*info).queue_family_index, (*info).queue_index))
        }
        queue_submit "vkQueueSubmit"
        => fn(handle: vk::Queue, count: u32, batches: *const vk::SubmitInfo, fence: vk::Fence)
        -> vk::Result {
            let batches = list(batches, count).iter().map(|info| Batch::read(info)).collect();
            sim.in_queue_call(handle, || {
                sim.park_if_due("vkQueueSubmit");
                sim.submit(handle, batches, fence)
            })
        }
        queue_submit2 "vkQueueSubmit2" | queue_submit2_khr "vkQueueSubmit2KHR"
        => fn(handle: vk::Queue, count: u32, batches: *const vk::SubmitInfo2, fence: vk::Fence)
        -> vk::Result {
            let batches = list(batches, count).iter().map(|info| Batch::read2(info)).collect();
            sim.in_queue_call(handle, || sim.submit(handle, batches, fence))
        }
        queue_bind_sparse "vkQueueBindSparse"
        => fn(handle: vk::Queue, _: u32, _: *const vk::BindSparseInfo, _: vk::Fence) -> vk::Result {
            sim.violation("sparse binding is not simulated")
        }
        destroy_device "vkDestroyDevice" => fn(handle: vk::Device, callbacks: Callbacks) -> () {
            sim.close();
            real!(sim.real.device, destroy_device)(handle, callbacks)
        }
        queue_wait_idle "vkQueueWaitIdle" => fn(handle: vk::Queue) -> vk::Result {
            sim.in_queue_call(handle, || sim.wait_idle(Some(handle)))
        }
        device_wait_idle "vkDeviceWaitIdle" => fn(handle: vk::Device) -> vk::Result {
            sim.in_device_call(|| sim.wait_idle(None))
        }
        create_fence "vkCreateFence"
        => fn(handle: vk::Device, info: *const vk::FenceCreateInfo, callbacks: Callbacks,
              out: *mut vk::Fence) -> vk::Result {
            let callbacks = callbacks.as_ref();
            let fence = sim.real.device.create_fence(&*info, callbacks).result();
            deliver(fence.inspect(|&fence| sim.created(Object::Fence(fence), callbacks)), out)
        }
        destroy_fence "vkDestroyFence"
        => fn(handle: vk::Device, fence: vk::Fence, callbacks: Callbacks) -> () {
            sim.destroy(Object::Fence(fence), callbacks.as_ref())
        }
        reset_fences "vkResetFences"
        => fn(handle: vk::Device, count: u32, fences: *const vk::Fence) -> vk::Result {
            sim.fences_reset(list(fences, count));
            real!(sim.real.device, reset_fences)(handle, count, fences)
        }
        get_fence_status "vkGetFenceStatus"
        => fn(handle: vk::Device, fence: vk::Fence) -> vk::Result {
            sim.fence_status(fence)
        }
        wait_for_fences "vkWaitForFences"
        => fn(handle: vk::Device, count: u32, fences: *const vk::Fence, all: vk::Bool32,
              timeout: u64) -> vk::Result {
            if timeout > 0 {
                sim.park_if_due("vkWaitForFences");
            }
            let goals = Vec::from_iter(list(fences, count).iter().copied().map(Goal::Fence));
            sim.wait_for(&goals, all != vk::FALSE, timeout)
        }
        create_semaphore "vkCreateSemaphore"
        => fn(handle: vk::Device, info: *const vk::SemaphoreCreateInfo, callbacks: Callbacks,
              out: *mut vk::Semaphore) -> vk::Result {
            let callbacks = callbacks.as_ref();
            let semaphore = sim.real.device.create_semaphore(&*info, callbacks).result();
            let note = |&semaphore: &vk::Semaphore| {
                sim.created(Object::Semaphore(semaphore), callbacks);
                sim.semaphore_created(semaphore, &*info);
            };
            deliver(semaphore.inspect(note), out)
        }
        destroy_semaphore "vkDestroySemaphore"
        => fn(handle: vk::Device, semaphore: vk::Semaphore, callbacks: Callbacks) -> () {
            sim.destroy(Object::Semaphore(semaphore), callbacks.as_ref())
        }
        import_semaphore_fd_khr "vkImportSemaphoreFdKHR"
        => fn(handle: vk::Device, info: *const vk::ImportSemaphoreFdInfoKHR) -> vk::Result {
            sim.semaphore_imported((*info).semaphore);
            real!(sim.real.device, import_semaphore_fd_khr)(handle, info)
        }
        import_semaphore_win32_handle_khr "vkImportSemaphoreWin32HandleKHR"
        => fn(handle: vk::Device, info: *const vk::ImportSemaphoreWin32HandleInfoKHR) -> vk::Result {
            sim.semaphore_imported((*info).semaphore);
            real!(sim.real.device, import_semaphore_win32_handle_khr)(handle, info)
        }
        signal_semaphore "vkSignalSemaphore" | signal_semaphore_khr "vkSignalSemaphoreKHR"
        => fn(handle: vk::Device, info: *const vk::SemaphoreSignalInfo) -> vk::Result {
            let real = real!(sim.real.device, signal_semaphore | signal_semaphore_khr);
            sim.signal_from_host(&*info, || real(handle, info))
        }
        get_semaphore_counter_value "vkGetSemaphoreCounterValue"
        | get_semaphore_counter_value_khr "vkGetSemaphoreCounterValueKHR"
        => fn(handle: vk::Device, semaphore: vk::Semaphore, out: *mut u64) -> vk::Result {
            deliver(sim.counter_value(semaphore), out)
        }
        wait_semaphores "vkWaitSemaphores" | wait_semaphores_khr "vkWaitSemaphoresKHR"
        => fn(handle: vk::Device, info: *const vk::SemaphoreWaitInfo, timeout: u64) -> vk::Result {
            let info = &*info;
            let semaphores = list(info.p_semaphores, info.semaphore_count).iter();
            let goals = semaphores.zip(list(info.p_values, info.semaphore_count))
                .map(|(&semaphore, &value)| Goal::Value(semaphore, value));
            let all = !info.flags.contains(vk::SemaphoreWaitFlags::ANY);
            sim.wait_for(&Vec::from_iter(goals), all, timeout)
        }
    }
}
