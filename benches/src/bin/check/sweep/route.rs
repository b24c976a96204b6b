//! The ways to ask for memory: by one type, by a `MemoryUsage`, or by a `Placement`.

use erupt::vk::{
    BufferUsageFlags as BufferUsage, ImageUsageFlags as ImageUsage,
    MemoryPropertyFlags as Properties,
};
use vma_erupt::{AllocationCreateFlags as Flags, MemoryUsage, Placement};

use crate::{
    gpu::each_type,
    layout::MIB,
    mock::{Config, Shape, Tiling},
    request::{Request, USAGES},
};

#[derive(Clone, Copy, Debug)]
pub enum Route {
    Type(u32),
    Usage(MemoryUsage),
    Placement(Preset),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    GpuOnly,
    Staging,
    Readback,
    Dynamic,
    MappedOnDevice,
    MappedOnHost,
    SwapCopy,
    Transient,
}

impl Preset {
    const ALL: [Self; 8] = [
        Self::GpuOnly,
        Self::Staging,
        Self::Readback,
        Self::Dynamic,
        Self::MappedOnDevice,
        Self::MappedOnHost,
        Self::SwapCopy,
        Self::Transient,
    ];

    pub fn placement(self) -> Placement {
        match self {
            Self::GpuOnly => Placement::gpu_only(),
            Self::Staging => Placement::staging(),
            Self::Readback => Placement::readback(),
            Self::Dynamic => Placement::dynamic(),
            Self::MappedOnDevice => Placement::mapped_on_device(),
            Self::MappedOnHost => Placement::mapped_on_host(),
            Self::SwapCopy => Placement::swap_copy(),
            Self::Transient => Placement::transient(),
        }
    }

    fn is_mappable(self) -> bool {
        matches!(
            self,
            Self::Staging | Self::Readback | Self::MappedOnDevice | Self::MappedOnHost
        )
    }
}

/// Those routes that lead to any memory type on this GPU.
pub fn all(config: &Config) -> Vec<Route> {
    (each_type(config.gpu.usable_types()).map(Route::Type))
        .chain(USAGES.map(Route::Usage))
        .chain(Preset::ALL.map(Route::Placement))
        .filter(|route| {
            route
                .request(config, MIB, false)
                .demand(config)
                .needs
                .type_bits
                != 0
        })
        .collect()
}

impl Route {
    /// A request for about `size` bytes. For a placement it states the same guarantees.
    pub fn request(self, config: &Config, size: u64, as_image: bool) -> Request {
        let mut request = Request::new(self.shape(config, size, as_image), MemoryUsage::Unknown);
        match self {
            Self::Type(index) => request.type_bits = 1 << index,
            Self::Usage(usage) => request.usage = usage,
            Self::Placement(preset) if preset.is_mappable() => {
                request.required = Properties::HOST_VISIBLE;
                request.flags = Flags::MAPPED;
            }
            Self::Placement(_) => {}
        }
        request
    }

    fn shape(self, config: &Config, size: u64, as_image: bool) -> Shape {
        let is_transient = match self {
            Self::Type(index) => config.gpu.has(index, Properties::LAZILY_ALLOCATED),
            Self::Usage(usage) => usage == MemoryUsage::GpuLazilyAllocated,
            Self::Placement(preset) => preset == Preset::Transient,
        };
        let is_for_host = match self {
            Self::Placement(preset) => preset.is_mappable() || preset == Preset::Dynamic,
            _ => false,
        };
        if is_transient {
            let usage = ImageUsage::TRANSIENT_ATTACHMENT | ImageUsage::COLOR_ATTACHMENT;
            Shape::image(size, Tiling::Optimal, usage)
        } else if as_image && !is_for_host {
            Shape::image(size, Tiling::Optimal, ImageUsage::SAMPLED)
        } else {
            let usage = match self {
                Self::Placement(Preset::Staging) => BufferUsage::TRANSFER_SRC,
                Self::Placement(Preset::Readback) => BufferUsage::TRANSFER_DST,
                _ => BufferUsage::STORAGE_BUFFER,
            };
            Shape::Buffer { size, usage }
        }
    }

    /// Whether to send more small requests than there can be memory objects. That takes most of
    /// the time, so it is left to one type of each heap and to the two commonest ways into a BAR.
    pub fn gets_a_burst(self, config: &Config) -> bool {
        let gpu = &config.gpu;
        match self {
            Self::Type(index) => {
                each_type(gpu.types_in(gpu.heap_of(index)) & gpu.ordinary_types()).next()
                    == Some(index)
            }
            Self::Usage(usage) => usage == MemoryUsage::CpuToGpu,
            Self::Placement(preset) => preset == Preset::Dynamic,
        }
    }
}
