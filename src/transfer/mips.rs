//! Generating mip levels.

use super::{
    delivery::{Forwarded, ImageTarget},
    images::{check_contents, check_region},
    ImageRegion, Transfer,
};
use crate::{
    allocator::{device::Device, routing::loaded},
    error::ensure,
    resource::{format, tracking::Access, ImageShape},
    Image, Result,
};
use erupt::vk::{self, FormatFeatureFlags as Features, ImageUsageFlags as Usage};

impl Transfer {
    /// Queues filling each mip level but the first from the one above it, in every layer. The image
    /// stays in its layout.
    ///
    /// The filter is linear where the format allows that, and otherwise takes the nearest texel.
    /// Images that are queued together share their barriers, one for each level.
    ///
    /// # Errors
    ///
    /// If the queue has no graphics; the image lacks the usages `TRANSFER_SRC` and `TRANSFER_DST`, or
    /// its first level has no contents; or the device cannot blit its format, as none can a
    /// compressed one.
    pub fn generate_mips(&mut self, image: &mut Image) -> Result<()> {
        self.call_on(image.view(), |this, core| {
            let shape = image.shape;
            check_region(&shape, &ImageRegion::all(), Usage::TRANSFER_SRC | Usage::TRANSFER_DST)?;
            let family = match &this.outbox {
                Some(outbox) => outbox.check_open().map(|()| outbox.renderer)?,
                None => this.queue.family,
            };
            ensure!(
                family.has_graphics(),
                "generating mip levels needs a graphics queue, but this one has {:?}; use a Loader of \
                 the graphics queue's Transfer",
                family.flags
            );
            let filter = blit_filter(&core.device, &shape)?;
            check_contents(image.layout())?;
            if shape.mip_levels == 1 {
                return Ok(());
            }
            ensure!(
                !is_first_level_blank(image),
                "nothing was uploaded to mip level 0, which the others are made from. If your own \
                 commands wrote it, say so with Image::assume_layout"
            );
            let mut locked = this.claim(image.view(), Access::Write)?;
            let (binding, layout) = (locked.binding(), locked.member().layout);
            // A write to an alias, on another thread, discards its contents.
            check_contents(layout)?;
            locked.set_layout(layout);
            drop(locked);
            let target = ImageTarget {
                binding,
                shape,
                before: layout,
                after: layout,
            };
            match &mut this.outbox {
                Some(outbox) => outbox.forward(Forwarded::Mips(target, filter)),
                None => this.queue.batch.generate_mips(target.as_use(), filter),
            }
            Ok(())
        })
    }
}

fn is_first_level_blank(image: &Image) -> bool {
    let mut layers = 0..image.shape.array_layers as usize;
    let mut locked = image.view().lock();
    (locked.tracking().blank.as_ref()).is_some_and(|blank| layers.all(|one| blank.contains(one)))
}

/// The best filter that the image can be blitted with.
fn blit_filter(device: &Device, image: &ImageShape) -> Result<vk::Filter> {
    loaded(device.loader.cmd_blit_image, "vkCmdBlitImage")?;
    let instance = &device.instance;
    loaded(
        instance.get_physical_device_format_properties,
        "vkGetPhysicalDeviceFormatProperties",
    )?;
    // SAFETY: the function is loaded, and an image of this format exists.
    let properties =
        unsafe { instance.get_physical_device_format_properties(device.physical, image.format) };
    let features = match image.tiling {
        vk::ImageTiling::OPTIMAL => properties.optimal_tiling_features,
        vk::ImageTiling::LINEAR => properties.linear_tiling_features,
        _ => Features::empty(),
    };
    ensure!(
        features.contains(Features::BLIT_SRC | Features::BLIT_DST),
        "the device cannot blit to and from {:?} with the tiling {:?}; upload each mip level instead",
        image.format,
        image.tiling
    );
    let is_colour = format::aspects(image.format) == vk::ImageAspectFlags::COLOR;
    Ok(
        match is_colour && features.contains(Features::SAMPLED_IMAGE_FILTER_LINEAR) {
            true => vk::Filter::LINEAR,
            false => vk::Filter::NEAREST,
        },
    )
}
