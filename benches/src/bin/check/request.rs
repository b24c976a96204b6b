//! What a program asks of an allocator, in a form that suits both crates.

use erupt::vk::MemoryPropertyFlags as Properties;
use vma_erupt::{AllocationCreateFlags as Flags, MemoryUsage};

use crate::mock::{Config, Dedication, Demand, Pool, Shape};

pub const USAGES: [MemoryUsage; 7] = [
    MemoryUsage::Unknown,
    MemoryUsage::GpuOnly,
    MemoryUsage::CpuOnly,
    MemoryUsage::CpuToGpu,
    MemoryUsage::GpuToCpu,
    MemoryUsage::CpuCopy,
    MemoryUsage::GpuLazilyAllocated,
];

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub shape: Shape,
    pub usage: MemoryUsage,
    pub flags: Flags,
    pub required: Properties,
    pub preferred: Properties,
    /// 0 allows every type.
    pub type_bits: u32,
    pub pool: Option<Pool>,
    /// The program creates the resource, allocates memory for it and binds it, in three calls.
    pub binds_itself: bool,
}

impl Request {
    pub fn new(shape: Shape, usage: MemoryUsage) -> Self {
        Self {
            shape,
            usage,
            flags: Flags::empty(),
            required: Properties::empty(),
            preferred: Properties::empty(),
            type_bits: 0,
            pool: None,
            binds_itself: false,
        }
    }

    /// Works out from the documented guarantees, without an allocator, what memory would do.
    pub fn demand(&self, config: &Config) -> Demand {
        let mut needs = config.needs(self.shape);
        // No Vulkan call tells an allocator the tiling of an image that it did not create.
        let tiling_is_hidden = self.binds_itself && matches!(self.shape, Shape::Image { .. });
        let guaranteed = match self.usage {
            MemoryUsage::Unknown | MemoryUsage::GpuOnly | MemoryUsage::CpuCopy => {
                Properties::empty()
            }
            MemoryUsage::CpuOnly => Properties::HOST_VISIBLE | Properties::HOST_COHERENT,
            MemoryUsage::CpuToGpu | MemoryUsage::GpuToCpu => Properties::HOST_VISIBLE,
            MemoryUsage::GpuLazilyAllocated => Properties::LAZILY_ALLOCATED,
        };
        needs.type_bits &= match self.pool {
            Some(pool) => 1 << pool.memory_type,
            None => config.gpu.usable_types() & config.gpu.types_with(guaranteed | self.required),
        };
        if self.type_bits != 0 {
            needs.type_bits &= self.type_bits;
        }
        Demand {
            needs,
            known_tiling: needs.tiling.filter(|_| !tiling_is_hidden),
            dedicated: self.flags.contains(Flags::DEDICATED_MEMORY)
                || self.usage == MemoryUsage::GpuLazilyAllocated
                || needs.dedication == Dedication::Required,
            never_allocate: self.flags.contains(Flags::NEVER_ALLOCATE),
            mapped: self.flags.contains(Flags::MAPPED),
            pool: self.pool,
        }
    }
}

/// A size from `least` to `most`, with each doubling about as likely as the next.
pub fn size_between(rng: &mut fastrand::Rng, least: u64, most: u64) -> u64 {
    let most = most.max(least);
    let floor = 1 << rng.u32(least.ilog2()..=(most - 1).max(least).ilog2());
    rng.u64(least.max(floor)..=most.min(floor * 2))
}
