//! The intercepted copies, blits, resolves, fills and clears.

use std::ffi::c_void;

use erupt::vk::{self, QueueFlags as Flags};
use erupt::DeviceLoader;

use super::super::list;
use super::super::queues::{Copy, Side};
use super::Hook;

/// The source and the target of each region, in the form of Vulkan 1.0 or that of the `*2` commands.
macro_rules! sides {
    (bytes, $from:ident, $to:ident, $regions:expr) => {
        $regions.iter().map(|one| {
            let source = Side::Bytes($from, one.src_offset, one.size);
            (Some(source), Side::Bytes($to, one.dst_offset, one.size))
        })
    };
    (texels, $from:ident, $to:ident, $regions:expr) => {
        $regions.iter().map(|one| {
            let source = Side::Texels($from, one.src_subresource, one.src_offset, one.extent);
            let target = Side::Texels($to, one.dst_subresource, one.dst_offset, one.extent);
            (Some(source), target)
        })
    };
    (corners, $from:ident, $to:ident, $regions:expr) => {
        $regions.iter().map(|one| {
            let source = Side::between($from, one.src_subresource, one.src_offsets);
            let target = Side::between($to, one.dst_subresource, one.dst_offsets);
            (Some(source), target)
        })
    };
    (upload, $from:ident, $to:ident, $regions:expr) => {
        sides!(packed, $from, $to, $regions).map(|(bytes, texels)| (Some(bytes), texels))
    };
    (download, $from:ident, $to:ident, $regions:expr) => {
        sides!(packed, $to, $from, $regions).map(|(bytes, texels)| (Some(texels), bytes))
    };
    (packed, $buffer:ident, $image:ident, $regions:expr) => {
        $regions.iter().map(|one| {
            let region = vk::BufferImageCopy {
                buffer_offset: one.buffer_offset,
                buffer_row_length: one.buffer_row_length,
                buffer_image_height: one.buffer_image_height,
                image_subresource: one.image_subresource,
                image_offset: one.image_offset,
                image_extent: one.image_extent,
            };
            let bytes = Side::Packed($buffer, $image, region);
            (bytes, Side::of_region($image, &region))
        })
    };
}

const ON_GRAPHICS: Copy = Copy::Other(Flags::GRAPHICS);

pub fn copies() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_copy_buffer "vkCmdCopyBuffer"
        => fn(handle: vk::CommandBuffer, from: vk::Buffer, to: vk::Buffer, count: u32,
              regions: *const vk::BufferCopy) -> () {
            sim.record_copy(handle, Copy::Plain, sides!(bytes, from, to, list(regions, count)));
            real!(sim.real.device, cmd_copy_buffer)(handle, from, to, count, regions)
        }
        cmd_copy_buffer_to_image "vkCmdCopyBufferToImage"
        => fn(handle: vk::CommandBuffer, from: vk::Buffer, to: vk::Image, layout: vk::ImageLayout,
              count: u32, regions: *const vk::BufferImageCopy) -> () {
            sim.record_copy(handle, Copy::Plain, sides!(upload, from, to, list(regions, count)));
            real!(sim.real.device, cmd_copy_buffer_to_image)(handle, from, to, layout, count, regions)
        }
        cmd_copy_image_to_buffer "vkCmdCopyImageToBuffer"
        => fn(handle: vk::CommandBuffer, from: vk::Image, layout: vk::ImageLayout, to: vk::Buffer,
              count: u32, regions: *const vk::BufferImageCopy) -> () {
            sim.record_copy(handle, Copy::Plain, sides!(download, from, to, list(regions, count)));
            real!(sim.real.device, cmd_copy_image_to_buffer)(handle, from, layout, to, count, regions)
        }
        cmd_copy_image "vkCmdCopyImage"
        => fn(handle: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout,
              to: vk::Image, to_layout: vk::ImageLayout, count: u32,
              regions: *const vk::ImageCopy) -> () {
            sim.record_copy(handle, Copy::Plain, sides!(texels, from, to, list(regions, count)));
            real!(sim.real.device, cmd_copy_image)(
                handle, from, from_layout, to, to_layout, count, regions)
        }
        cmd_blit_image "vkCmdBlitImage"
        => fn(handle: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout,
              to: vk::Image, to_layout: vk::ImageLayout, count: u32,
              regions: *const vk::ImageBlit, filter: vk::Filter) -> () {
            sim.record_copy(handle, Copy::Blit, sides!(corners, from, to, list(regions, count)));
            real!(sim.real.device, cmd_blit_image)(
                handle, from, from_layout, to, to_layout, count, regions, filter)
        }
        cmd_resolve_image "vkCmdResolveImage"
        => fn(handle: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout,
              to: vk::Image, to_layout: vk::ImageLayout, count: u32,
              regions: *const vk::ImageResolve) -> () {
            sim.record_copy(handle, ON_GRAPHICS, sides!(texels, from, to, list(regions, count)));
            real!(sim.real.device, cmd_resolve_image)(
                handle, from, from_layout, to, to_layout, count, regions)
        }
    }
}

pub fn copies2() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        cmd_copy_buffer2 "vkCmdCopyBuffer2"
        | cmd_copy_buffer2_khr "vkCmdCopyBuffer2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::CopyBufferInfo2) -> () {
            let (from, to) = ((*info).src_buffer, (*info).dst_buffer);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, Copy::Plain, sides!(bytes, from, to, regions));
            real!(sim.real.device, cmd_copy_buffer2 | cmd_copy_buffer2_khr)(
                handle, info)
        }
        cmd_copy_buffer_to_image2 "vkCmdCopyBufferToImage2"
        | cmd_copy_buffer_to_image2_khr "vkCmdCopyBufferToImage2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::CopyBufferToImageInfo2) -> () {
            let (from, to) = ((*info).src_buffer, (*info).dst_image);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, Copy::Plain, sides!(upload, from, to, regions));
            real!(sim.real.device, cmd_copy_buffer_to_image2 | cmd_copy_buffer_to_image2_khr)(
                handle, info)
        }
        cmd_copy_image_to_buffer2 "vkCmdCopyImageToBuffer2"
        | cmd_copy_image_to_buffer2_khr "vkCmdCopyImageToBuffer2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::CopyImageToBufferInfo2) -> () {
            let (from, to) = ((*info).src_image, (*info).dst_buffer);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, Copy::Plain, sides!(download, from, to, regions));
            real!(sim.real.device, cmd_copy_image_to_buffer2 | cmd_copy_image_to_buffer2_khr)(
                handle, info)
        }
        cmd_copy_image2 "vkCmdCopyImage2"
        | cmd_copy_image2_khr "vkCmdCopyImage2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::CopyImageInfo2) -> () {
            let (from, to) = ((*info).src_image, (*info).dst_image);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, Copy::Plain, sides!(texels, from, to, regions));
            real!(sim.real.device, cmd_copy_image2 | cmd_copy_image2_khr)(
                handle, info)
        }
        cmd_blit_image2 "vkCmdBlitImage2"
        | cmd_blit_image2_khr "vkCmdBlitImage2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::BlitImageInfo2) -> () {
            let (from, to) = ((*info).src_image, (*info).dst_image);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, Copy::Blit, sides!(corners, from, to, regions));
            real!(sim.real.device, cmd_blit_image2 | cmd_blit_image2_khr)(
                handle, info)
        }
        cmd_resolve_image2 "vkCmdResolveImage2"
        | cmd_resolve_image2_khr "vkCmdResolveImage2KHR"
        => fn(handle: vk::CommandBuffer, info: *const vk::ResolveImageInfo2) -> () {
            let (from, to) = ((*info).src_image, (*info).dst_image);
            let regions = list((*info).p_regions, (*info).region_count);
            sim.record_copy(handle, ON_GRAPHICS, sides!(texels, from, to, regions));
            real!(sim.real.device, cmd_resolve_image2 | cmd_resolve_image2_khr)(
                handle, info)
        }
    }
}

pub fn clears() -> Vec<Hook<DeviceLoader>> {
    const ANY: Copy = Copy::Other(Flags::GRAPHICS.union(Flags::COMPUTE).union(Flags::TRANSFER));
    hooks! { DEVICES, |sim, handle|
        cmd_fill_buffer "vkCmdFillBuffer"
        => fn(handle: vk::CommandBuffer, to: vk::Buffer, offset: u64, size: u64, word: u32) -> () {
            sim.record_copy(handle, ANY, [(None, Side::Bytes(to, offset, size))]);
            real!(sim.real.device, cmd_fill_buffer)(handle, to, offset, size, word)
        }
        cmd_update_buffer "vkCmdUpdateBuffer"
        => fn(handle: vk::CommandBuffer, to: vk::Buffer, offset: u64, size: u64,
              data: *const c_void) -> () {
            sim.record_copy(handle, ANY, [(None, Side::Bytes(to, offset, size))]);
            real!(sim.real.device, cmd_update_buffer)(handle, to, offset, size, data)
        }
        cmd_clear_color_image "vkCmdClearColorImage"
        => fn(handle: vk::CommandBuffer, to: vk::Image, layout: vk::ImageLayout,
              colour: *const vk::ClearColorValue, count: u32,
              ranges: *const vk::ImageSubresourceRange) -> () {
            let sides = list(ranges, count).iter().map(|&one| (None, Side::Subresources(to, one)));
            sim.record_copy(handle, Copy::Other(Flags::GRAPHICS | Flags::COMPUTE), sides);
            real!(sim.real.device, cmd_clear_color_image)(handle, to, layout, colour, count, ranges)
        }
        cmd_clear_depth_stencil_image "vkCmdClearDepthStencilImage"
        => fn(handle: vk::CommandBuffer, to: vk::Image, layout: vk::ImageLayout,
              value: *const vk::ClearDepthStencilValue, count: u32,
              ranges: *const vk::ImageSubresourceRange) -> () {
            let sides = list(ranges, count).iter().map(|&one| (None, Side::Subresources(to, one)));
            sim.record_copy(handle, ON_GRAPHICS, sides);
            real!(sim.real.device, cmd_clear_depth_stencil_image)(
                handle, to, layout, value, count, ranges)
        }
    }
}
