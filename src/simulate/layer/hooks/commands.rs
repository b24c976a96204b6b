//! The intercepted functions of command pools and command buffers.

use erupt::{vk, DeviceLoader};

use super::super::{list, objects::Object};
use super::{deliver, Callbacks, Hook};

pub fn pools() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        create_command_pool "vkCreateCommandPool"
        => fn(handle: vk::Device, info: *const vk::CommandPoolCreateInfo, callbacks: Callbacks,
              out: *mut vk::CommandPool) -> vk::Result {
            let (callbacks, family) = (callbacks.as_ref(), (*info).queue_family_index);
            let pool = sim.real_family(family).and_then(|queue_family_index| {
                let info = vk::CommandPoolCreateInfo { queue_family_index, ..*info };
                sim.real.device.create_command_pool(&info, callbacks).result()
            });
            let note = |&pool: &vk::CommandPool| {
                sim.created(Object::CommandPool(pool), callbacks);
                sim.pool_created(pool, family);
            };
            deliver(pool.inspect(note), out)
        }
        destroy_command_pool "vkDestroyCommandPool"
        => fn(handle: vk::Device, pool: vk::CommandPool, callbacks: Callbacks) -> () {
            sim.destroy(Object::CommandPool(pool), callbacks.as_ref())
        }
        reset_command_pool "vkResetCommandPool"
        => fn(handle: vk::Device, pool: vk::CommandPool, flags: vk::CommandPoolResetFlags)
        -> vk::Result {
            sim.pool_reset(pool);
            real!(sim.real.device, reset_command_pool)(handle, pool, flags)
        }
        allocate_command_buffers "vkAllocateCommandBuffers"
        => fn(handle: vk::Device, info: *const vk::CommandBufferAllocateInfo,
              out: *mut vk::CommandBuffer) -> vk::Result {
            let result = real!(sim.real.device, allocate_command_buffers)(handle, info, out);
            if result == vk::Result::SUCCESS {
                sim.commands_allocated((*info).command_pool, list(out, (*info).command_buffer_count));
            }
            result
        }
        free_command_buffers "vkFreeCommandBuffers"
        => fn(handle: vk::Device, pool: vk::CommandPool, count: u32,
              buffers: *const vk::CommandBuffer) -> () {
            sim.commands_freed(list(buffers, count));
            real!(sim.real.device, free_command_buffers)(handle, pool, count, buffers)
        }
        begin_command_buffer "vkBeginCommandBuffer"
        => fn(handle: vk::CommandBuffer, info: *const vk::CommandBufferBeginInfo) -> vk::Result {
            sim.commands_reset(handle);
            real!(sim.real.device, begin_command_buffer)(handle, info)
        }
        end_command_buffer "vkEndCommandBuffer" => fn(handle: vk::CommandBuffer) -> vk::Result {
            real!(sim.real.device, end_command_buffer)(handle)
        }
        reset_command_buffer "vkResetCommandBuffer"
        => fn(handle: vk::CommandBuffer, flags: vk::CommandBufferResetFlags) -> vk::Result {
            sim.commands_reset(handle);
            real!(sim.real.device, reset_command_buffer)(handle, flags)
        }
        cmd_execute_commands "vkCmdExecuteCommands"
        => fn(handle: vk::CommandBuffer, count: u32, buffers: *const vk::CommandBuffer) -> () {
            sim.record_secondaries(handle, list(buffers, count));
            real!(sim.real.device, cmd_execute_commands)(handle, count, buffers)
        }
    }
}
