//! Ranking the memory types for a request.

use crate::{
    allocator::{create_info::MemoryUsage, device::Device, flags::AllocatorCreateFlags},
    Error, Result,
};
use erupt::vk::{self, MemoryPropertyFlags as Properties};

const LOCAL: Properties = Properties::DEVICE_LOCAL;
const VISIBLE: Properties = Properties::HOST_VISIBLE;
const CACHED: Properties = Properties::HOST_CACHED;
const NONE: Properties = Properties::empty();

/// What memory is for: a [`MemoryUsage`], or what a [`Placement`](crate::Placement) starts from.
///
/// The usages are repeated, and in their order, so that converting one takes no branch.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Intent {
    Unknown,
    GpuOnly,
    CpuOnly,
    CpuToGpu,
    GpuToCpu,
    CpuCopy,
    GpuLazilyAllocated,
    // What VMA 3's `Auto` usages want beyond properties to require and to prefer.
    Uncached,
    UncachedOnHost,
    CachedAboveAll,
    OnDevice,
    OnHost,
    MappedOnDevice,
    MappedOnHost,
    /// On the device, and mapped if it can be.
    Dynamic,
    Readback,
}

impl Intent {
    /// Whether it is one of VMA's, the `Auto` ones included, and so must rank as it does there.
    fn is_a_usage(self) -> bool {
        self <= Self::CachedAboveAll
    }
}

impl From<MemoryUsage> for Intent {
    #[inline]
    fn from(usage: MemoryUsage) -> Self {
        match usage {
            MemoryUsage::Unknown => Self::Unknown,
            MemoryUsage::GpuOnly => Self::GpuOnly,
            MemoryUsage::CpuOnly => Self::CpuOnly,
            MemoryUsage::CpuToGpu => Self::CpuToGpu,
            MemoryUsage::GpuToCpu => Self::GpuToCpu,
            MemoryUsage::CpuCopy => Self::CpuCopy,
            MemoryUsage::GpuLazilyAllocated => Self::GpuLazilyAllocated,
        }
    }
}

/// All that a ranking depends on.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Wishes {
    pub intent: Intent,
    pub required: Properties,
    pub preferred: Properties,
    pub type_bits: u32,
}

/// Properties to have, and properties not to have.
#[derive(Clone, Copy)]
struct Taste(Properties, Properties);

const INDIFFERENT: Taste = Taste(NONE, NONE);

impl Wishes {
    fn guarantees(&self) -> Properties {
        use Intent::*;
        self.required
            | match self.intent {
                CpuOnly => VISIBLE | Properties::HOST_COHERENT,
                GpuLazilyAllocated => Properties::LAZILY_ALLOCATED,
                CpuToGpu | GpuToCpu | MappedOnDevice | MappedOnHost | Readback => VISIBLE,
                _ => NONE,
            }
    }

    /// What matters most, next and least. The caller's own preferences count with the last but one.
    fn tastes(&self, is_integrated: bool) -> [Taste; 4] {
        use Intent::*;
        let (on_device, on_host) = (Taste(LOCAL, NONE), Taste(NONE, LOCAL));
        let (cached, uncached) = (Taste(CACHED, NONE), Taste(NONE, CACHED));
        let only = |taste| [INDIFFERENT, INDIFFERENT, taste, INDIFFERENT];
        match self.intent {
            // The usages rank exactly as in vk-mem-erupt, odd as that is on some GPUs.
            GpuOnly | CpuToGpu if is_integrated && self.preferred.contains(VISIBLE) => {
                only(INDIFFERENT)
            }
            GpuOnly | CpuToGpu | OnDevice => only(on_device),
            GpuToCpu => only(cached),
            CpuCopy | OnHost => only(on_host),
            Unknown | CpuOnly | GpuLazilyAllocated => only(INDIFFERENT),
            Uncached => only(uncached),
            UncachedOnHost => only(Taste(NONE, CACHED | LOCAL)),
            CachedAboveAll => [cached, INDIFFERENT, INDIFFERENT, INDIFFERENT],
            MappedOnDevice => [on_device, INDIFFERENT, uncached, INDIFFERENT],
            MappedOnHost => [on_host, INDIFFERENT, uncached, INDIFFERENT],
            Dynamic => [on_device, Taste(VISIBLE, NONE), uncached, INDIFFERENT],
            Readback if is_integrated => only(cached),
            Readback => [INDIFFERENT, INDIFFERENT, cached, on_host],
        }
    }

    /// The usable types, from the best down.
    #[cold]
    pub fn rank(&self, device: &Device) -> Ranking {
        let amd = Properties::DEVICE_COHERENT_AMD;
        let has_amd = (device.flags)
            .contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY);
        let is_integrated = device.properties.device_type == vk::PhysicalDeviceType::INTEGRATED_GPU;
        let mut tastes = self.tastes(is_integrated);
        if !self.intent.is_a_usage() {
            tastes
                .iter_mut()
                .for_each(|taste| taste.1 &= !self.preferred);
        }
        tastes[2].0 |= self.preferred;
        if !(self.required | self.preferred).intersects(amd | Properties::DEVICE_UNCACHED_AMD) {
            tastes[2].1 |= amd;
        }

        let properties = |index: u8| device.memory_types()[usize::from(index)].property_flags;
        let mut ranking = Ranking::default();
        for index in 0..device.memory.memory_type_count as u8 {
            if self.type_bits & 1 << index != 0
                && properties(index).contains(self.guarantees())
                && (has_amd || !properties(index).contains(amd))
            {
                ranking.types[usize::from(ranking.count)] = index;
                ranking.count += 1;
            }
        }
        ranking.types[..ranking.count.into()].sort_by_key(|&index| {
            let has = properties(index).bits();
            let misses = |Taste(liked, disliked)| {
                (liked.bits() & !has).count_ones() + (disliked.bits() & has).count_ones()
            };
            let is_empty = device.heaps()[device.heap_of(index.into())].size == 0;
            (is_empty, tastes.map(misses))
        });
        ranking
    }

    /// Like [`Self::rank`], and an error if no type will do.
    pub fn rank_some(&self, device: &Device) -> Result<Ranking> {
        let ranking = self.rank(device);
        if ranking.count > 0 {
            return Ok(ranking);
        }
        let error = Error::vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT);
        Err(match self.intent {
            Intent::GpuLazilyAllocated => error.context(
                "GpuLazilyAllocated needs LAZILY_ALLOCATED memory, which only tiling GPUs have, and \
                 only for images with the usage TRANSIENT_ATTACHMENT; use GpuOnly, or \
                 Placement::transient, which falls back to it",
            ),
            _ => error.context(format_args!(
                "no usable memory type among the allowed bits {:#b} has the required properties {:?}",
                self.type_bits,
                self.guarantees()
            )),
        })
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Ranking {
    count: u8,
    types: [u8; vk::MAX_MEMORY_TYPES as usize],
}

impl Ranking {
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = u32> {
        self.types
            .into_iter()
            .take(self.count.into())
            .map(u32::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usage_and_its_intent_have_the_same_number() {
        use MemoryUsage::*;
        let all = [Unknown, GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, CpuCopy];
        for usage in all.into_iter().chain([GpuLazilyAllocated]) {
            assert_eq!(Intent::from(usage) as u8, usage as u8, "{usage:?}");
            assert!(Intent::from(usage).is_a_usage());
        }
    }
}
