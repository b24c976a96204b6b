//! A buffer or an image that knows which bytes it should hold.

use std::sync::Arc;

use erupt::vk::{self, Format, ImageLayout, ImageUsageFlags as Usage};
use vma_erupt::{Allocator, Buffer, Image, ImageRegion, Placement, Transfer};

use crate::support::{assert_same_bytes, pattern, Resource};

pub enum Owned {
    Buffer(Buffer),
    Image(Image, ImageLayout),
}

pub struct Item {
    pub owned: Owned,
    pub name: String,
    seed: u64,
    len: usize,
}

impl Item {
    pub fn buffer(allocator: &Arc<Allocator>, seed: u64, size: u64, placement: Placement) -> Self {
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
        let buffer = Buffer::new(allocator, size, usage, placement).unwrap();
        Self::of_buffer(buffer, seed)
    }

    pub fn of_buffer(buffer: Buffer, seed: u64) -> Self {
        let name = format!("buffer {seed}");
        buffer.set_name(&name);
        Self {
            len: buffer.size() as usize,
            owned: Owned::Buffer(buffer),
            name,
            seed,
        }
    }

    /// One of five kinds of image, chosen by the seed, of up to about 90 KiB.
    pub fn image(allocator: &Arc<Allocator>, seed: u64, placement: Placement) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (width, height) = (rng.u32(16..=96), rng.u32(16..=96));
        let sampled = (Usage::SAMPLED, ImageLayout::SHADER_READ_ONLY_OPTIMAL);
        let general = (Usage::STORAGE, ImageLayout::GENERAL);
        let depth_test = (
            Usage::DEPTH_STENCIL_ATTACHMENT,
            ImageLayout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL,
        );
        let (format, texel, depth, mip_levels, array_layers, (usage, layout)) = match seed % 5 {
            0 => (Format::R8G8B8A8_UNORM, 4, 1, 5, 1, sampled),
            1 => (Format::R8_UINT, 1, 1, 3, 6, sampled),
            2 => (Format::R32_UINT, 4, 1, 1, 1, general),
            3 => (Format::R8G8_UINT, 2, 4, 2, 1, sampled),
            _ => (Format::D16_UNORM, 2, 1, 2, 2, depth_test),
        };
        let info = vk::ImageCreateInfo {
            image_type: match depth {
                1 => vk::ImageType::_2D,
                _ => vk::ImageType::_3D,
            },
            format,
            extent: vk::Extent3D {
                width,
                height,
                depth,
            },
            mip_levels,
            array_layers,
            samples: vk::SampleCountFlagBits::_1,
            usage,
            ..Default::default()
        };
        let texels = |level: u32| (width >> level) * (height >> level) * (depth >> level).max(1);
        let name = format!("image {seed}");
        let image = Image::new(allocator, &info, placement.name(&name)).unwrap();
        Self {
            len: ((0..mip_levels).map(texels).sum::<u32>() * array_layers * texel) as usize,
            owned: Owned::Image(image, layout),
            name,
            seed,
        }
    }

    pub fn as_buffer(&mut self) -> &mut Buffer {
        match &mut self.owned {
            Owned::Buffer(buffer) => buffer,
            Owned::Image(..) => panic!("{} is not a buffer", self.name),
        }
    }

    pub fn handle(&self) -> Resource {
        match &self.owned {
            Owned::Buffer(buffer) => Resource::Buffer(buffer.handle()),
            Owned::Image(image, _) => Resource::Image(image.handle()),
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        pattern(self.seed, self.len)
    }

    /// Expects other bytes from now on, and returns them.
    pub fn change(&mut self) -> Vec<u8> {
        self.seed += 1 << 32;
        self.bytes()
    }

    /// Uploads bytes that it has not held before.
    pub fn fill(&mut self, transfer: &mut Transfer) {
        let bytes = self.change();
        match &mut self.owned {
            Owned::Buffer(buffer) => transfer.upload(buffer, 0, &bytes),
            Owned::Image(image, layout) => {
                transfer.upload_image(image, ImageRegion::all(), &bytes, *layout)
            }
        }
        .unwrap();
    }

    #[track_caller]
    pub fn verify(&self, transfer: &mut Transfer) {
        let bytes = match &self.owned {
            Owned::Buffer(buffer) => transfer.read_back(buffer, ..),
            Owned::Image(image, layout) => {
                assert_eq!(image.layout(), *layout);
                transfer.read_back_image(image, ImageRegion::all())
            }
        };
        assert_same_bytes(&bytes.unwrap(), &self.bytes());
    }
}
