//! The intercepted functions of command pools and command buffers.

use std::ffi::c_void;

use erupt::vk::{self, QueueFlags as Flags};
use erupt::DeviceLoader;

use super::super::queues::{widen, Copy, Side};
use super::super::{list, objects::Object};
use super::{deliver, Callbacks, Hook};

pub fn commands() -> Vec<Hook<DeviceLoader>> {
    [pools(), barriers(), transfers(), work()]
        .into_iter()
        .flatten()
        .collect()
}

fn pools() -> Vec<Hook<DeviceLoader>> {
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

fn barriers() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_pipeline_barrier "vkCmdPipelineBarrier"
        => fn(handle: vk::CommandBuffer, earlier: vk::PipelineStageFlags,
              later: vk::PipelineStageFlags, flags: vk::DependencyFlags,
              memory_count: u32, memory: *const vk::MemoryBarrier,
              buffer_count: u32, buffers: *const vk::BufferMemoryBarrier,
              image_count: u32, images: *const vk::ImageMemoryBarrier) -> () {
            let (buffers, images) = sim.record_barrier(
                handle, "vkCmdPipelineBarrier", &[[earlier, later].map(widen)],
                list(buffers, buffer_count), list(images, image_count));
            real!(sim.real.device, cmd_pipeline_barrier)(
                handle, earlier, later, flags, memory_count, memory,
                buffer_count, buffers.as_ptr(), image_count, images.as_ptr())
        }
        cmd_pipeline_barrier2 "vkCmdPipelineBarrier2"
        | cmd_pipeline_barrier2_khr "vkCmdPipelineBarrier2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::DependencyInfo) -> () {
            let info = *info;
            let memory = list(info.p_memory_barriers, info.memory_barrier_count);
            let buffers = list(info.p_buffer_memory_barriers, info.buffer_memory_barrier_count);
            let images = list(info.p_image_memory_barriers, info.image_memory_barrier_count);
            let stages = (memory.iter().map(|one| [one.src_stage_mask, one.dst_stage_mask]))
                .chain(buffers.iter().map(|one| [one.src_stage_mask, one.dst_stage_mask]))
                .chain(images.iter().map(|one| [one.src_stage_mask, one.dst_stage_mask]));
            let (buffers, images) = sim.record_barrier(
                handle, "vkCmdPipelineBarrier2", &Vec::from_iter(stages), buffers, images);
            let info = vk::DependencyInfo {
                p_buffer_memory_barriers: buffers.as_ptr(),
                p_image_memory_barriers: images.as_ptr(),
                ..info
            };
            real!(sim.real.device, cmd_pipeline_barrier2 | cmd_pipeline_barrier2_khr)(handle, &info)
        }
    }
}

fn transfers() -> Vec<Hook<DeviceLoader>> {
    const ANY: Copy = Copy::Other(Flags::GRAPHICS.union(Flags::COMPUTE).union(Flags::TRANSFER));
    hooks! { DEVICES, |sim, handle|
        cmd_copy_buffer "vkCmdCopyBuffer"
        => fn(handle: vk::CommandBuffer, from: vk::Buffer, to: vk::Buffer, count: u32,
              regions: *const vk::BufferCopy) -> () {
            let sides = list(regions, count).iter().map(|one| {
                (Some(Side::Bytes(from, one.src_offset, one.size)),
                 Side::Bytes(to, one.dst_offset, one.size))
            });
            sim.record_copy(handle, "vkCmdCopyBuffer", Copy::Plain, sides);
            real!(sim.real.device, cmd_copy_buffer)(handle, from, to, count, regions)
        }
        cmd_copy_buffer_to_image "vkCmdCopyBufferToImage"
        => fn(handle: vk::CommandBuffer, from: vk::Buffer, to: vk::Image, layout: vk::ImageLayout,
              count: u32, regions: *const vk::BufferImageCopy) -> () {
            let sides = list(regions, count).iter()
                .map(|one| (Some(Side::Packed(from, to, *one)), Side::of_region(to, one)));
            sim.record_copy(handle, "vkCmdCopyBufferToImage", Copy::Plain, sides);
            real!(sim.real.device, cmd_copy_buffer_to_image)(handle, from, to, layout, count, regions)
        }
        cmd_copy_image_to_buffer "vkCmdCopyImageToBuffer"
        => fn(handle: vk::CommandBuffer, from: vk::Image, layout: vk::ImageLayout, to: vk::Buffer,
              count: u32, regions: *const vk::BufferImageCopy) -> () {
            let sides = list(regions, count).iter()
                .map(|one| (Some(Side::of_region(from, one)), Side::Packed(to, from, *one)));
            sim.record_copy(handle, "vkCmdCopyImageToBuffer", Copy::Plain, sides);
            real!(sim.real.device, cmd_copy_image_to_buffer)(handle, from, layout, to, count, regions)
        }
        cmd_copy_image "vkCmdCopyImage"
        => fn(handle: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout,
              to: vk::Image, to_layout: vk::ImageLayout, count: u32,
              regions: *const vk::ImageCopy) -> () {
            let sides = list(regions, count).iter().map(|one| {
                (Some(Side::Texels(from, one.src_subresource, one.src_offset, one.extent)),
                 Side::Texels(to, one.dst_subresource, one.dst_offset, one.extent))
            });
            sim.record_copy(handle, "vkCmdCopyImage", Copy::Plain, sides);
            real!(sim.real.device, cmd_copy_image)(
                handle, from, from_layout, to, to_layout, count, regions)
        }
        cmd_blit_image "vkCmdBlitImage"
        => fn(handle: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout,
              to: vk::Image, to_layout: vk::ImageLayout, count: u32,
              regions: *const vk::ImageBlit, filter: vk::Filter) -> () {
            let sides = list(regions, count).iter().map(|one| {
                (Some(Side::between(from, one.src_subresource, one.src_offsets)),
                 Side::between(to, one.dst_subresource, one.dst_offsets))
            });
            sim.record_copy(handle, "vkCmdBlitImage", Copy::Blit, sides);
            real!(sim.real.device, cmd_blit_image)(
                handle, from, from_layout, to, to_layout, count, regions, filter)
        }
        cmd_fill_buffer "vkCmdFillBuffer"
        => fn(handle: vk::CommandBuffer, to: vk::Buffer, offset: u64, size: u64, word: u32) -> () {
            sim.record_copy(handle, "vkCmdFillBuffer", ANY, [(None, Side::Bytes(to, offset, size))]);
            real!(sim.real.device, cmd_fill_buffer)(handle, to, offset, size, word)
        }
        cmd_update_buffer "vkCmdUpdateBuffer"
        => fn(handle: vk::CommandBuffer, to: vk::Buffer, offset: u64, size: u64,
              data: *const c_void) -> () {
            sim.record_copy(handle, "vkCmdUpdateBuffer", ANY, [(None, Side::Bytes(to, offset, size))]);
            real!(sim.real.device, cmd_update_buffer)(handle, to, offset, size, data)
        }
        cmd_clear_color_image "vkCmdClearColorImage"
        => fn(handle: vk::CommandBuffer, to: vk::Image, layout: vk::ImageLayout,
              colour: *const vk::ClearColorValue, count: u32,
              ranges: *const vk::ImageSubresourceRange) -> () {
            let sides = list(ranges, count).iter().map(|&one| (None, Side::Subresources(to, one)));
            let kind = Copy::Other(Flags::GRAPHICS | Flags::COMPUTE);
            sim.record_copy(handle, "vkCmdClearColorImage", kind, sides);
            real!(sim.real.device, cmd_clear_color_image)(handle, to, layout, colour, count, ranges)
        }
    }
}

/// The commands that other work starts from, checked only against the family's flags.
fn work() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_bind_pipeline "vkCmdBindPipeline"
        => fn(handle: vk::CommandBuffer, point: vk::PipelineBindPoint, pipeline: vk::Pipeline) -> () {
            let needed = match point {
                vk::PipelineBindPoint::GRAPHICS => Flags::GRAPHICS,
                _ => Flags::COMPUTE,
            };
            sim.record_needing(handle, "vkCmdBindPipeline", needed);
            real!(sim.real.device, cmd_bind_pipeline)(handle, point, pipeline)
        }
    }
}
