//! The intercepted pipeline barriers and events.

use erupt::vk::{self, QueueFlags as Flags};
use erupt::DeviceLoader;

use super::super::queues::{widen, Synchronization as Kind};
use super::super::{list, Device};
use super::Hook;

/// A `VkDependencyInfo` as the driver is to see it.
struct Dependency {
    info: vk::DependencyInfo,
    /// What `info` points to.
    _barriers: (Vec<vk::BufferMemoryBarrier2>, Vec<vk::ImageMemoryBarrier2>),
}

impl Dependency {
    /// # Safety
    ///
    /// The pointers in `info` must be valid.
    unsafe fn record(
        sim: &Device,
        commands: vk::CommandBuffer,
        kind: Kind,
        info: &vk::DependencyInfo,
    ) -> Self {
        // SAFETY: the caller's contract.
        let (memory, buffers, images) = unsafe {
            (
                list(info.p_memory_barriers, info.memory_barrier_count),
                list(
                    info.p_buffer_memory_barriers,
                    info.buffer_memory_barrier_count,
                ),
                list(
                    info.p_image_memory_barriers,
                    info.image_memory_barrier_count,
                ),
            )
        };
        let stages = (memory
            .iter()
            .map(|one| [one.src_stage_mask, one.dst_stage_mask]))
        .chain(
            buffers
                .iter()
                .map(|one| [one.src_stage_mask, one.dst_stage_mask]),
        )
        .chain(
            images
                .iter()
                .map(|one| [one.src_stage_mask, one.dst_stage_mask]),
        );
        let barriers = sim.record_barrier(commands, kind, &Vec::from_iter(stages), buffers, images);
        Self {
            info: vk::DependencyInfo {
                p_buffer_memory_barriers: barriers.0.as_ptr(),
                p_image_memory_barriers: barriers.1.as_ptr(),
                ..*info
            },
            _barriers: barriers,
        }
    }
}

pub fn barriers() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_pipeline_barrier "vkCmdPipelineBarrier"
        => fn(handle: vk::CommandBuffer, earlier: vk::PipelineStageFlags,
              later: vk::PipelineStageFlags, flags: vk::DependencyFlags,
              memory_count: u32, memory: *const vk::MemoryBarrier,
              buffer_count: u32, buffers: *const vk::BufferMemoryBarrier,
              image_count: u32, images: *const vk::ImageMemoryBarrier) -> () {
            let (buffers, images) = sim.record_barrier(
                handle, Kind::Barrier, &[[earlier, later].map(widen)],
                list(buffers, buffer_count), list(images, image_count));
            real!(sim.real.device, cmd_pipeline_barrier)(
                handle, earlier, later, flags, memory_count, memory,
                buffer_count, buffers.as_ptr(), image_count, images.as_ptr())
        }
        cmd_pipeline_barrier2 "vkCmdPipelineBarrier2"
        | cmd_pipeline_barrier2_khr "vkCmdPipelineBarrier2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::DependencyInfo) -> () {
            let dependency = Dependency::record(sim, handle, Kind::Barrier, &*info);
            real!(sim.real.device, cmd_pipeline_barrier2 | cmd_pipeline_barrier2_khr)(
                handle, &dependency.info)
        }
    }
}

pub fn events() -> Vec<Hook<DeviceLoader>> {
    const WORKS: Flags = Flags::GRAPHICS.union(Flags::COMPUTE);
    hooks! { DEVICES, |sim, handle|
        cmd_set_event "vkCmdSetEvent"
        => fn(handle: vk::CommandBuffer, event: vk::Event, stages: vk::PipelineStageFlags) -> () {
            sim.record_at_stages(handle, WORKS, widen(stages));
            real!(sim.real.device, cmd_set_event)(handle, event, stages)
        }
        cmd_set_event2 "vkCmdSetEvent2" | cmd_set_event2_khr "vkCmdSetEvent2KHR"
        => fn(handle: vk::CommandBuffer, event: vk::Event, info: *const vk::DependencyInfo) -> () {
            let dependency = Dependency::record(sim, handle, Kind::SetEvent2, &*info);
            real!(sim.real.device, cmd_set_event2 | cmd_set_event2_khr)(
                handle, event, &dependency.info)
        }
        cmd_reset_event "vkCmdResetEvent"
        => fn(handle: vk::CommandBuffer, event: vk::Event, stages: vk::PipelineStageFlags) -> () {
            sim.record_at_stages(handle, WORKS, widen(stages));
            real!(sim.real.device, cmd_reset_event)(handle, event, stages)
        }
        cmd_reset_event2 "vkCmdResetEvent2" | cmd_reset_event2_khr "vkCmdResetEvent2KHR"
        => fn(handle: vk::CommandBuffer, event: vk::Event, stages: vk::PipelineStageFlags2) -> () {
            sim.record_at_stages(handle, WORKS, stages);
            real!(sim.real.device, cmd_reset_event2 | cmd_reset_event2_khr)(handle, event, stages)
        }
        cmd_wait_events "vkCmdWaitEvents"
        => fn(handle: vk::CommandBuffer, count: u32, events: *const vk::Event,
              earlier: vk::PipelineStageFlags, later: vk::PipelineStageFlags,
              memory_count: u32, memory: *const vk::MemoryBarrier,
              buffer_count: u32, buffers: *const vk::BufferMemoryBarrier,
              image_count: u32, images: *const vk::ImageMemoryBarrier) -> () {
            let (buffers, images) = sim.record_barrier(
                handle, Kind::WaitEvents, &[[earlier, later].map(widen)],
                list(buffers, buffer_count), list(images, image_count));
            real!(sim.real.device, cmd_wait_events)(
                handle, count, events, earlier, later, memory_count, memory,
                buffer_count, buffers.as_ptr(), image_count, images.as_ptr())
        }
        cmd_wait_events2 "vkCmdWaitEvents2" | cmd_wait_events2_khr "vkCmdWaitEvents2KHR"
        => fn(handle: vk::CommandBuffer, count: u32, events: *const vk::Event,
              infos: *const vk::DependencyInfo) -> () {
            let record = |info| Dependency::record(sim, handle, Kind::WaitEvents2, info);
            let dependencies = Vec::from_iter(list(infos, count).iter().map(record));
            let infos = Vec::from_iter(dependencies.iter().map(|one| one.info));
            real!(sim.real.device, cmd_wait_events2 | cmd_wait_events2_khr)(
                handle, count, events, infos.as_ptr())
        }
    }
}
