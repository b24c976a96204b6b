//! The intercepted commands that are checked only against their family: queries, and those that
//! draws and dispatches start from.

use erupt::vk::{self, QueueFlags as Flags};
use erupt::DeviceLoader;

use super::super::queues::widen;
use super::{deliver, Callbacks, Hook};

const WORKS: Flags = Flags::GRAPHICS.union(Flags::COMPUTE);
const ANY: Flags = WORKS.union(Flags::TRANSFER);

pub fn passes() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_bind_pipeline "vkCmdBindPipeline"
        => fn(handle: vk::CommandBuffer, point: vk::PipelineBindPoint, pipeline: vk::Pipeline) -> () {
            let needed = match point {
                vk::PipelineBindPoint::GRAPHICS => Flags::GRAPHICS,
                _ => Flags::COMPUTE,
            };
            sim.record_needing(handle, needed);
            real!(sim.real.device, cmd_bind_pipeline)(handle, point, pipeline)
        }
        cmd_begin_render_pass "vkCmdBeginRenderPass"
        => fn(handle: vk::CommandBuffer, info: *const vk::RenderPassBeginInfo,
              contents: vk::SubpassContents) -> () {
            sim.record_needing(handle, Flags::GRAPHICS);
            real!(sim.real.device, cmd_begin_render_pass)(handle, info, contents)
        }
        cmd_begin_render_pass2 "vkCmdBeginRenderPass2"
        | cmd_begin_render_pass2_khr "vkCmdBeginRenderPass2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::RenderPassBeginInfo,
              subpass: *const vk::SubpassBeginInfo) -> () {
            sim.record_needing(handle, Flags::GRAPHICS);
            real!(sim.real.device, cmd_begin_render_pass2 | cmd_begin_render_pass2_khr)(
                handle, info, subpass)
        }
        cmd_begin_rendering "vkCmdBeginRendering" | cmd_begin_rendering_khr "vkCmdBeginRenderingKHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::RenderingInfo) -> () {
            sim.record_needing(handle, Flags::GRAPHICS);
            real!(sim.real.device, cmd_begin_rendering | cmd_begin_rendering_khr)(handle, info)
        }
    }
}

pub fn queries() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        create_query_pool "vkCreateQueryPool"
        => fn(handle: vk::Device, info: *const vk::QueryPoolCreateInfo, callbacks: Callbacks,
              out: *mut vk::QueryPool) -> vk::Result {
            let pool = sim.real.device.create_query_pool(&*info, callbacks.as_ref()).result();
            deliver(pool.inspect(|&pool| sim.query_pool_created(pool, &*info)), out)
        }
        destroy_query_pool "vkDestroyQueryPool"
        => fn(handle: vk::Device, pool: vk::QueryPool, callbacks: Callbacks) -> () {
            sim.query_pool_destroyed(pool);
            real!(sim.real.device, destroy_query_pool)(handle, pool, callbacks)
        }
        cmd_begin_query "vkCmdBeginQuery"
        => fn(handle: vk::CommandBuffer, pool: vk::QueryPool, query: u32,
              flags: vk::QueryControlFlags) -> () {
            sim.record_query(handle, pool);
            real!(sim.real.device, cmd_begin_query)(handle, pool, query, flags)
        }
        cmd_begin_query_indexed_ext "vkCmdBeginQueryIndexedEXT"
        => fn(handle: vk::CommandBuffer, pool: vk::QueryPool, query: u32,
              flags: vk::QueryControlFlags, index: u32) -> () {
            sim.record_query(handle, pool);
            real!(sim.real.device, cmd_begin_query_indexed_ext)(handle, pool, query, flags, index)
        }
        cmd_reset_query_pool "vkCmdResetQueryPool"
        => fn(handle: vk::CommandBuffer, pool: vk::QueryPool, first: u32, count: u32) -> () {
            sim.record_needing(handle, WORKS);
            real!(sim.real.device, cmd_reset_query_pool)(handle, pool, first, count)
        }
        cmd_copy_query_pool_results "vkCmdCopyQueryPoolResults"
        => fn(handle: vk::CommandBuffer, pool: vk::QueryPool, first: u32, count: u32,
              to: vk::Buffer, offset: u64, stride: u64, flags: vk::QueryResultFlags) -> () {
            sim.record_needing(handle, WORKS);
            real!(sim.real.device, cmd_copy_query_pool_results)(
                handle, pool, first, count, to, offset, stride, flags)
        }
        cmd_write_timestamp "vkCmdWriteTimestamp"
        => fn(handle: vk::CommandBuffer, stage: vk::PipelineStageFlagBits, pool: vk::QueryPool,
              query: u32) -> () {
            sim.record_at_stages(handle, ANY, widen(stage.bitmask()));
            real!(sim.real.device, cmd_write_timestamp)(handle, stage, pool, query)
        }
        cmd_write_timestamp2 "vkCmdWriteTimestamp2"
        | cmd_write_timestamp2_khr "vkCmdWriteTimestamp2KHR"
        => fn(handle: vk::CommandBuffer, stage: vk::PipelineStageFlags2, pool: vk::QueryPool,
              query: u32) -> () {
            sim.record_at_stages(handle, ANY, stage);
            real!(sim.real.device, cmd_write_timestamp2 | cmd_write_timestamp2_khr)(
                handle, stage, pool, query)
        }
    }
}
