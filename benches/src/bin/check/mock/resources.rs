//! Buffers and images, and the memory that the driver asks for each.

use erupt::vk::{
    self, BufferUsageFlags as BufferUsage, ImageUsageFlags as ImageUsage,
    MemoryPropertyFlags as Properties,
};

use super::Config;
use crate::layout::{KIB, MIB};

const TEXEL_BYTES: u64 = 4;

/// The two sorts of resource that may not share a page. A buffer is linear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tiling {
    Linear,
    Optimal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dedication {
    None,
    Preferred,
    Required,
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Buffer {
        size: u64,
        usage: BufferUsage,
    },
    Image {
        width: u32,
        height: u32,
        tiling: Tiling,
        usage: ImageUsage,
    },
    Raw {
        size: u64,
        alignment: u64,
        type_bits: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub size: u64,
    pub alignment: u64,
    pub type_bits: u32,
    pub dedication: Dedication,
    /// Raw memory has none.
    pub tiling: Option<Tiling>,
}

impl Shape {
    /// A nearly square image of about `bytes`.
    pub fn image(bytes: u64, tiling: Tiling, usage: ImageUsage) -> Self {
        let texels = (bytes / TEXEL_BYTES).max(1);
        let width = 1 << (texels.ilog2() / 2);
        let height = (texels / u64::from(width)) as u32;
        Self::Image {
            width,
            height,
            tiling,
            usage,
        }
    }

    pub fn buffer_info(self) -> vk::BufferCreateInfo {
        let Self::Buffer { size, usage } = self else {
            panic!("{self:?} is no buffer");
        };
        vk::BufferCreateInfo {
            size,
            usage,
            ..Default::default()
        }
    }

    pub fn image_info(self) -> vk::ImageCreateInfo {
        let Self::Image {
            width,
            height,
            tiling,
            usage,
        } = self
        else {
            panic!("{self:?} is no image");
        };
        vk::ImageCreateInfo {
            image_type: vk::ImageType::_2D,
            format: vk::Format::R8G8B8A8_UNORM,
            extent: vk::Extent3D {
                width,
                height,
                depth: 1,
            },
            mip_levels: 1,
            array_layers: 1,
            samples: vk::SampleCountFlagBits::_1,
            tiling: match tiling {
                Tiling::Linear => vk::ImageTiling::LINEAR,
                Tiling::Optimal => vk::ImageTiling::OPTIMAL,
            },
            usage,
            ..Default::default()
        }
    }
}

impl From<&vk::BufferCreateInfo> for Shape {
    fn from(info: &vk::BufferCreateInfo) -> Self {
        Self::Buffer {
            size: info.size,
            usage: info.usage,
        }
    }
}

impl From<&vk::ImageCreateInfo> for Shape {
    fn from(info: &vk::ImageCreateInfo) -> Self {
        Self::Image {
            width: info.extent.width,
            height: info.extent.height,
            tiling: match info.tiling {
                vk::ImageTiling::LINEAR => Tiling::Linear,
                _ => Tiling::Optimal,
            },
            usage: info.usage,
        }
    }
}

impl Config {
    /// Depends on the shape alone, as Vulkan promises, so an allocator may remember the answer.
    pub fn needs(&self, shape: Shape) -> Needs {
        let mut needs = match shape {
            Shape::Buffer { size, usage } => self.buffer_needs(size, usage),
            Shape::Image {
                width,
                height,
                tiling,
                usage,
            } => {
                let size = u64::from(width) * u64::from(height) * TEXEL_BYTES;
                self.image_needs(size, tiling, usage)
            }
            Shape::Raw {
                size,
                alignment,
                type_bits,
            } => Needs {
                size,
                alignment,
                type_bits,
                dedication: Dedication::None,
                tiling: None,
            },
        };
        needs.dedication = needs.dedication.min(self.dedication);
        needs
    }

    fn types_without(&self, properties: Properties) -> u32 {
        let unfit = properties | Properties::PROTECTED;
        self.gpu.types_where(|it| !it.flags.intersects(unfit))
    }

    fn buffer_needs(&self, size: u64, usage: BufferUsage) -> Needs {
        let alignment = if usage.contains(BufferUsage::UNIFORM_BUFFER) {
            256
        } else if usage.contains(BufferUsage::STORAGE_BUFFER) {
            64
        } else {
            4
        };
        Needs {
            size: size.next_multiple_of(alignment),
            alignment,
            type_bits: self.types_without(Properties::LAZILY_ALLOCATED),
            dedication: if size >= 16 * MIB {
                Dedication::Preferred
            } else {
                Dedication::None
            },
            tiling: Some(Tiling::Linear),
        }
    }

    fn image_needs(&self, size: u64, tiling: Tiling, usage: ImageUsage) -> Needs {
        let mut type_bits = if usage.contains(ImageUsage::TRANSIENT_ATTACHMENT) {
            self.types_without(Properties::empty())
        } else {
            self.types_without(Properties::LAZILY_ALLOCATED)
        };
        let alignment = match tiling {
            Tiling::Linear => 256,
            Tiling::Optimal if size < MIB => KIB,
            Tiling::Optimal => 64 * KIB,
        };
        if tiling == Tiling::Optimal {
            // Many cards keep optimal images out of the host's mappable memory.
            type_bits &= self.gpu.types_with(Properties::DEVICE_LOCAL)
                | self.types_without(Properties::HOST_VISIBLE);
        }
        let dedication = if usage.contains(ImageUsage::STORAGE) {
            Dedication::Required
        } else if usage.contains(ImageUsage::COLOR_ATTACHMENT) {
            Dedication::Preferred
        } else {
            Dedication::None
        };
        Needs {
            size: size.next_multiple_of(alignment),
            alignment,
            type_bits,
            dedication,
            tiling: Some(tiling),
        }
    }
}
