//! Refuses buffers and images that the driver must not be asked to create.

use super::{device::Device, AllocatorCreateFlags};
use crate::{
    error::{ensure, refuse, Outcome},
    util::Bytes,
    Error, Result,
};
use erupt::vk;

#[inline(always)]
fn check_sharing(mode: vk::SharingMode, count: u32, families: *const u32) -> Result<()> {
    match mode {
        vk::SharingMode::EXCLUSIVE => Ok(()),
        _ => check_concurrent(mode, count, families),
    }
}

#[cold]
fn check_concurrent(mode: vk::SharingMode, count: u32, families: *const u32) -> Result<()> {
    ensure!(
        mode == vk::SharingMode::CONCURRENT && count > 1 && !families.is_null(),
        "sharing_mode is {mode:?} with {count} queue families; use EXCLUSIVE, or CONCURRENT with \
         two or more"
    );
    Ok(())
}

/// A chained struct can carry a buffer's usage.
#[cold]
fn check_chained_usage(info: &vk::BufferCreateInfo) -> Result<()> {
    ensure!(
        !info.p_next.is_null(),
        "the buffer's usage is empty; set at least one flag"
    );
    Ok(())
}

impl Device {
    /// The error for a size that no heap could ever hold.
    #[cold]
    pub(crate) fn too_large(&self, size: u64) -> Error {
        Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY).refusing(format_args!(
            "asked for {} ({size} bytes), but no heap or limit of this device allows more than {}",
            Bytes(size),
            Bytes(self.max_buffer_size),
        ))
    }

    #[inline(always)]
    pub(crate) fn check_buffer(&self, info: &vk::BufferCreateInfo) -> Result<()> {
        ensure!(
            info.s_type == vk::StructureType::BUFFER_CREATE_INFO,
            "the buffer's s_type is {:?}; start from BufferCreateInfoBuilder or Default",
            info.s_type
        );
        if info.size.wrapping_sub(1) >= self.max_buffer_size {
            ensure!(
                info.size > 0,
                "the buffer's size is 0; it must be at least 1"
            );
            return Err(self.too_large(info.size));
        }
        if info.usage.is_empty() {
            check_chained_usage(info)?;
        }
        ensure!(
            !info.usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS)
                || (self.flags).contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS),
            "the buffer's usage has SHADER_DEVICE_ADDRESS; enable the bufferDeviceAddress feature and \
             create the allocator with VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS or \
             AllocatorBuilder::buffer_device_address"
        );
        check_sharing(
            info.sharing_mode,
            info.queue_family_index_count,
            info.p_queue_family_indices,
        )
    }

    pub(crate) fn check_image(&self, info: &vk::ImageCreateInfo) -> Result<()> {
        check_image_shape(info)?;
        check_image_options(info)?;
        check_sharing(
            info.sharing_mode,
            info.queue_family_index_count,
            info.p_queue_family_indices,
        )?;
        // A chain changes what is supported, and the plain query cannot take it into account.
        if !info.p_next.is_null() {
            return Ok(());
        }
        ensure!(
            info.format != vk::Format::UNDEFINED,
            "the image's format is UNDEFINED"
        );
        ensure!(
            [vk::ImageTiling::OPTIMAL, vk::ImageTiling::LINEAR].contains(&info.tiling),
            "the image's tiling is {:?}, which needs a p_next chain; use OPTIMAL or LINEAR",
            info.tiling
        );
        let limits = self.image_limits(info)?;
        let (extent, max) = (info.extent, limits.max_extent);
        ensure!(
            extent.width <= max.width && extent.height <= max.height && extent.depth <= max.depth,
            "the image's extent is {extent:?}, but this device allows at most {max:?}"
        );
        ensure!(
            info.mip_levels <= limits.max_mip_levels && info.array_layers <= limits.max_array_layers,
            "the image has {} mip_levels and {} array_layers, but this device allows at most {} and {}",
            info.mip_levels,
            info.array_layers,
            limits.max_mip_levels,
            limits.max_array_layers
        );
        ensure!(
            info.samples.0.is_power_of_two() && limits.sample_counts.bits() & info.samples.0 != 0,
            "the image's samples is {:?}, but this device allows only {:?}",
            info.samples,
            limits.sample_counts
        );
        Ok(())
    }

    #[inline(always)]
    fn image_limits(&self, info: &vk::ImageCreateInfo) -> Result<vk::ImageFormatProperties> {
        (self.image_limits.get(info)).map_or_else(|| self.ask_image_limits(info), Ok)
    }

    #[cold]
    fn ask_image_limits(&self, info: &vk::ImageCreateInfo) -> Result<vk::ImageFormatProperties> {
        let vk::ImageCreateInfo {
            format,
            image_type,
            tiling,
            usage,
            flags,
            ..
        } = *info;
        // SAFETY: the function and the physical device were checked at creation.
        let answer = unsafe {
            (self.instance).get_physical_device_image_format_properties(
                self.physical,
                format,
                image_type,
                tiling,
                usage,
                flags,
            )
        };
        if answer.raw == vk::Result::ERROR_FORMAT_NOT_SUPPORTED {
            return Err(Error::vulkan(answer.raw).refusing(format_args!(
                "this device has no {image_type:?} image of format {format:?} with tiling \
                 {tiling:?}, usage {usage:?} and flags {flags:?}"
            )));
        }
        let limits = answer.or_error("vkGetPhysicalDeviceImageFormatProperties")?;
        self.image_limits.remember(info, limits);
        Ok(limits)
    }
}

#[inline]
pub(super) fn check_not_sparse_buffer(info: &vk::BufferCreateInfo) -> Result<()> {
    use vk::BufferCreateFlags as Flags;
    ensure!(
        !(info.flags)
            .intersects(Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED),
        "the buffer's flags are {:?}; create a sparse buffer yourself and back it with \
         allocate_memory_pages",
        info.flags
    );
    Ok(())
}

#[inline]
pub(super) fn check_not_sparse_image(info: &vk::ImageCreateInfo) -> Result<()> {
    use vk::ImageCreateFlags as Flags;
    ensure!(
        !(info.flags)
            .intersects(Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED),
        "the image's flags are {:?}; create a sparse image yourself and back it with \
         allocate_memory_pages",
        info.flags
    );
    Ok(())
}

fn check_image_shape(info: &vk::ImageCreateInfo) -> Result<()> {
    ensure!(
        info.s_type == vk::StructureType::IMAGE_CREATE_INFO,
        "the image's s_type is {:?}; start from ImageCreateInfoBuilder or Default",
        info.s_type
    );
    let vk::Extent3D {
        width,
        height,
        depth,
    } = info.extent;
    let counts = [
        ("extent.width", width),
        ("extent.height", height),
        ("extent.depth", depth),
        ("mip_levels", info.mip_levels),
        ("array_layers", info.array_layers),
        ("samples", info.samples.0),
    ];
    if let Some((name, _)) = counts.into_iter().find(|&(_, count)| count == 0) {
        refuse!("the image's {name} is 0; it must be at least 1");
    }
    let fits_type = match info.image_type {
        vk::ImageType::_1D => height == 1 && depth == 1,
        vk::ImageType::_2D => depth == 1,
        vk::ImageType::_3D => info.array_layers == 1,
        _ => false,
    };
    ensure!(
        fits_type,
        "the image's image_type {:?} does not go with an extent of {width}x{height}x{depth} and {} \
         array_layers",
        info.image_type,
        info.array_layers
    );
    let full_chain = width.max(height).max(depth).ilog2() + 1;
    ensure!(
        info.mip_levels <= full_chain,
        "the image's mip_levels is {}, but {width}x{height}x{depth} has at most {full_chain}",
        info.mip_levels
    );
    ensure!(
        info.samples == vk::SampleCountFlagBits::_1 || info.mip_levels == 1,
        "a multisampled image has one mip level, but mip_levels is {}",
        info.mip_levels
    );
    ensure!(
        !info.flags.contains(vk::ImageCreateFlags::CUBE_COMPATIBLE)
            || (info.image_type == vk::ImageType::_2D && width == height && info.array_layers >= 6),
        "a CUBE_COMPATIBLE image is 2D and square with at least 6 array_layers, but this one is \
         {width}x{height}x{depth} with {}",
        info.array_layers
    );
    Ok(())
}

fn check_image_options(info: &vk::ImageCreateInfo) -> Result<()> {
    use vk::{ImageCreateFlags as Flags, ImageUsageFlags as Usage};
    ensure!(
        !info.usage.is_empty(),
        "the image's usage is empty; set at least one flag"
    );
    let attachments =
        Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::INPUT_ATTACHMENT;
    ensure!(
        !info.usage.contains(Usage::TRANSIENT_ATTACHMENT)
            || (info.usage.intersects(attachments)
                && (attachments | Usage::TRANSIENT_ATTACHMENT).contains(info.usage)),
        "the image's usage is {:?}; TRANSIENT_ATTACHMENT goes with attachment usages, and only those",
        info.usage
    );
    ensure!(
        !info.flags.contains(Flags::DISJOINT),
        "the image's flags are {:?}; create a disjoint image yourself and back it with \
         allocate_memory",
        info.flags
    );
    ensure!(
        [vk::ImageLayout::UNDEFINED, vk::ImageLayout::PREINITIALIZED]
            .contains(&info.initial_layout),
        "the image's initial_layout is {:?}; it must be UNDEFINED or PREINITIALIZED",
        info.initial_layout
    );
    Ok(())
}

/// Refuses a value that Vulkan and VMA need to be a power of two.
#[inline]
pub(crate) fn check_alignment(name: &str, alignment: u64) -> Result<()> {
    ensure!(
        alignment.is_power_of_two(),
        "{name} is {alignment}; it must be a power of two"
    );
    Ok(())
}

pub(crate) fn check_priority(priority: f32) -> Result<()> {
    ensure!(
        (0.0..=1.0).contains(&priority),
        "priority is {priority}; it must be from 0 to 1"
    );
    Ok(())
}

/// Refuses a range that does not lie within the first `limit` bytes of `what`.
#[inline]
pub(crate) fn check_range(offset: u64, size: u64, limit: u64, what: &str) -> Result<()> {
    ensure!(
        offset <= limit && size <= limit - offset,
        "{size} bytes at offset {offset} do not fit in {what} of {limit} bytes"
    );
    Ok(())
}
