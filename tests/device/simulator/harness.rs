//! Validation, leaks, faults, the held queue, versions and the small helpers.

use erupt::vk;

use super::{allocate_info, buffer_info, Plain};
use crate::common::driver::Driver;
use crate::support::{assert_same_bytes, pattern, validation_enabled};
use crate::support::{Fault, Gpu, Layout, Live, Logs};

const OUT_OF_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

#[test]
fn runs_on_the_driver_asked_for() {
    let (asked, other) = match Driver::from_env().unwrap() {
        Some(Driver::Lavapipe) => (Driver::Lavapipe, Driver::SwiftShader),
        _ => (Driver::SwiftShader, Driver::Lavapipe),
    };
    let gpu = Gpu::real().build();
    assert!(asked.provides(&gpu.name) && !other.provides(&gpu.name));
}

/// Whether the layer reported `text`, which it must exactly when it is switched on.
#[track_caller]
fn assert_layer_reported(gpu: &Gpu, text: &str) {
    let found = gpu.take_violations();
    let reported = found.iter().any(|message| message.contains(text));
    assert_eq!(reported, validation_enabled(), "{found:#?}");
}

#[test]
fn a_validation_error_is_caught() {
    let gpu = Plain::new(Gpu::real());
    let no_usage = buffer_info(64).usage(vk::BufferUsageFlags::empty());
    // SAFETY: invalid on purpose, but neither driver minds a buffer without a use.
    let _ = unsafe { gpu.device.create_buffer(&no_usage, None) };
    assert_layer_reported(&gpu, "VUID-VkBufferCreateInfo-usage-requiredbitmask");
}

#[test]
fn a_missing_barrier_is_caught() {
    let gpu = Plain::new(Gpu::real());
    let (from, _) = gpu.bound_buffer(0, 256);
    let (to, _) = gpu.bound_buffer(0, 256);
    let fill_then_copy = |barrier: bool| {
        // SAFETY: both buffers are bound, and hold the 256 bytes.
        gpu.submit(|commands| unsafe {
            gpu.device.cmd_fill_buffer(commands, from, 0, 256, 1);
            if barrier {
                gpu.sim.real.barrier(commands);
            }
            let region = vk::BufferCopyBuilder::new().size(256);
            gpu.device.cmd_copy_buffer(commands, from, to, &[region]);
        });
    };
    fill_then_copy(true);
    assert_eq!(gpu.take_violations(), [""; 0]);
    fill_then_copy(false);
    assert_layer_reported(&gpu, "SYNC-HAZARD-READ");
}

#[test]
#[should_panic(expected = "there is no memory type 1")]
fn an_unclaimed_violation_fails_the_test() {
    let _ = Plain::on(Layout::UNCACHED_ONLY).allocate(1, 64);
}

#[test]
#[should_panic(expected = "leaked: Live { memories: 1,")]
fn a_leak_fails_the_test() {
    let gpu = Gpu::real().build();
    // SAFETY: a valid request.
    unsafe { gpu.device.allocate_memory(&allocate_info(0, 64), None) }.unwrap();
}

#[test]
fn an_untracked_leak_is_left_to_the_layer() {
    let gpu = Gpu::real().build();
    // SAFETY: a valid request.
    unsafe { gpu.device.create_event(&Default::default(), None) }.unwrap();
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(gpu)));
    assert_eq!(outcome.is_err(), validation_enabled());
}

#[test]
fn a_fault_fails_the_nth_call_once() {
    let gpu = Plain::new(Gpu::real());
    gpu.sim.fail(Fault::nth(2).of("vkAllocateMemory"));
    gpu.buffer(64);
    gpu.allocate(0, 64).unwrap();
    assert_eq!(gpu.sim.fault_fired(), None);
    assert_eq!(gpu.allocate(0, 64), Err(OUT_OF_MEMORY));
    assert_eq!(gpu.sim.fault_fired(), Some("vkAllocateMemory"));
    gpu.allocate(0, 64).unwrap();

    assert_eq!(gpu.sim.calls("vkAllocateMemory"), 3);
    assert_eq!(gpu.sim.fallible_calls(), 4);
    assert_eq!(gpu.sim.live().memories, 2);
}

#[test]
fn an_onward_fault_lasts_until_cleared() {
    let gpu = Plain::on(Layout::UNCACHED_ONLY);
    let lost = vk::Result::ERROR_DEVICE_LOST;
    gpu.sim.fail(Fault::nth(2).onward().with(lost));
    let memory = gpu.allocate(0, 64).unwrap();
    assert_eq!(gpu.map(memory, 0, 64), Err(lost));
    assert_eq!(gpu.allocate(0, 64), Err(lost));
    assert_eq!(gpu.sim.clear_fault(), Some("vkMapMemory"));
    gpu.map(memory, 0, 64).unwrap();
}

#[test]
#[should_panic(expected = "does not intercept vkAlocateMemory")]
fn a_misspelt_function_is_refused() {
    Gpu::real()
        .build()
        .sim
        .fail(Fault::nth(1).of("vkAlocateMemory"));
}

/// Submits a fill of `buffer` with ones through the simulator, and returns its fence.
fn submit_fill(gpu: &Plain, buffer: vk::Buffer) -> Result<vk::Fence, vk::Result> {
    let device = &gpu.device;
    let pool_info = vk::CommandPoolCreateInfoBuilder::new()
        .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
        .queue_family_index(gpu.queue_family);
    // SAFETY: each object is used in order, and lives until the test ends.
    unsafe {
        let pool = device.create_command_pool(&pool_info, None).result()?;
        let info = vk::CommandBufferAllocateInfoBuilder::new()
            .command_pool(pool)
            .command_buffer_count(1);
        let commands = device.allocate_command_buffers(&info).result()?;
        device
            .reset_command_buffer(commands[0], Default::default())
            .result()?;
        device
            .begin_command_buffer(commands[0], &Default::default())
            .result()?;
        device.cmd_fill_buffer(commands[0], buffer, 0, vk::WHOLE_SIZE, u32::MAX);
        device.end_command_buffer(commands[0]).result()?;
        let fence = device.create_fence(&Default::default(), None).result()?;
        device.reset_fences(&[fence]).result()?;
        let batch = vk::SubmitInfoBuilder::new().command_buffers(&commands);
        device.queue_submit(gpu.queue, &[batch], fence).result()?;
        Ok(fence)
    }
}

fn wait(gpu: &Gpu, fence: vk::Fence, timeout: u64) -> vk::Result {
    // SAFETY: the fence is alive.
    unsafe { gpu.device.wait_for_fences(&[fence], true, timeout) }.raw
}

fn status(gpu: &Gpu, fence: vk::Fence) -> vk::Result {
    // SAFETY: the fence is alive.
    unsafe { gpu.device.get_fence_status(fence) }.raw
}

#[test]
fn each_call_of_a_submission_can_fail_in_turn() {
    let gpu = Plain::new(Gpu::real());
    let (buffer, _) = gpu.bound_buffer(0, 64);
    let mut failed = Vec::new();
    for nth in 1.. {
        gpu.sim.fail(Fault::nth(nth));
        let worked = submit_fill(&gpu, buffer).is_ok_and(|fence| {
            [wait(&gpu, fence, u64::MAX), status(&gpu, fence)]
                .iter()
                .all(|result| result.0 >= 0)
        });
        gpu.sim.release_queue();
        assert_eq!(worked, gpu.sim.fault_fired().is_none());
        let Some(function) = gpu.sim.clear_fault() else {
            break;
        };
        failed.push(function);
    }
    let expected = "vkCreateCommandPool vkAllocateCommandBuffers vkResetCommandBuffer \
                    vkBeginCommandBuffer vkEndCommandBuffer vkCreateFence vkResetFences \
                    vkQueueSubmit vkWaitForFences vkGetFenceStatus";
    assert_eq!(failed.join(" "), expected);
}

#[test]
fn a_held_queue_runs_nothing_until_released() {
    let gpu = Plain::new(Gpu::real().api_version(vk::API_VERSION_1_0));
    let (buffer, memory) = gpu.bound_buffer(0, 64);
    for release_by_waiting in [false, true] {
        gpu.sim.write_memory(memory, 0, &[0; 64]);
        gpu.sim.hold_queue();
        let fence = submit_fill(&gpu, buffer).unwrap();
        assert_eq!(status(&gpu, fence), vk::Result::NOT_READY);
        assert_eq!(wait(&gpu, fence, u64::MAX - 1), vk::Result::TIMEOUT);
        assert_eq!(gpu.sim.read_memory(memory, 0, 64), [0; 64]);
        assert!(gpu.sim.is_queue_held());

        match release_by_waiting {
            true => assert_eq!(wait(&gpu, fence, u64::MAX), vk::Result::SUCCESS),
            false => gpu.sim.release_queue(),
        }
        assert!(!gpu.sim.is_queue_held());
        assert_eq!(status(&gpu, fence), vk::Result::SUCCESS);
        assert_eq!(gpu.sim.read_memory(memory, 0, 64), [0xff; 64]);
    }
}

#[test]
fn work_on_a_held_queue_is_pending_for_the_layer() {
    let gpu = Plain::new(Gpu::real());
    let (buffer, _) = gpu.bound_buffer(0, 64);
    gpu.sim.hold_queue();
    let fence = submit_fill(&gpu, buffer).unwrap();
    // SAFETY: invalid on purpose, but the fence is unsignalled already, and stays alive.
    let _ = unsafe { gpu.device.reset_fences(&[fence]) };
    assert_layer_reported(&gpu, "VUID-vkResetFences-pFences-01123");
}

#[test]
fn live_objects_are_counted() {
    let gpu = Plain::new(Gpu::real());
    let (buffer, _) = gpu.bound_buffer(0, 64);
    submit_fill(&gpu, buffer).unwrap();
    gpu.fence();
    gpu.image(vk::ImageUsageFlags::SAMPLED);
    gpu.free(gpu.allocate(0, 64).unwrap());
    let expected = Live {
        memories: 1,
        buffers: 1,
        images: 1,
        fences: 2,
        semaphores: 0,
        command_pools: 1,
    };
    // SAFETY: nothing uses the objects again.
    assert_eq!(unsafe { gpu.sim.destroy_leaks() }, expected);
    assert_eq!(gpu.sim.live(), Live::default());
}

#[test]
fn the_loaders_hold_only_what_was_asked_for() {
    let gpu = Gpu::real()
        .api_version(vk::API_VERSION_1_0)
        .extension(c"VK_KHR_bind_memory2")
        .hide("vkBindImageMemory2KHR")
        .hide("vkGetPhysicalDeviceMemoryProperties")
        .build();
    assert!(gpu.device.bind_buffer_memory2_khr.is_some());
    assert!(gpu.device.bind_buffer_memory2.is_none());
    assert!(gpu.device.bind_image_memory2_khr.is_none());
    assert!(gpu.instance.get_physical_device_memory_properties.is_none());
    assert!(gpu
        .instance
        .get_physical_device_memory_properties2_khr
        .is_none());
}

#[test]
fn a_function_newer_than_the_device_is_a_violation() {
    let gpu = Gpu::real()
        .device_version(vk::API_VERSION_1_2)
        .maintenance4()
        .build();
    let buffer = buffer_info(64);
    let info = vk::DeviceBufferMemoryRequirementsBuilder::new().create_info(&buffer);
    // SAFETY: plain queries, which the driver underneath supports.
    let properties = unsafe {
        gpu.device
            .get_device_buffer_memory_requirements(&info, &mut Default::default());
        gpu.instance
            .get_physical_device_properties(gpu.physical_device)
    };
    assert_eq!(properties.api_version, vk::API_VERSION_1_2);
    gpu.expect_violation("vkGetDeviceBufferMemoryRequirements: it is newer");
}

#[test]
fn logs_are_captured_for_this_thread_only() {
    log::error!("too early");
    let logs = Logs::capture();
    log::warn!("a warning");
    log::error!("an error");
    std::thread::spawn(|| log::error!("elsewhere"))
        .join()
        .unwrap();
    assert_eq!(logs.take_errors(), ["an error"]);
    assert_eq!(logs.take(), []);
}

#[test]
#[should_panic(expected = "1 of 100 bytes differ; byte 42 is")]
fn one_wrong_byte_is_named() {
    let mut bytes = pattern(1, 100);
    assert_ne!(bytes, pattern(2, 100));
    bytes[42] ^= 1;
    assert_same_bytes(&bytes, &pattern(1, 100));
}
