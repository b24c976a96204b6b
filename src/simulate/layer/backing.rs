//! Which of the driver's memory types stands behind each simulated one.

use std::cmp::Reverse;

use erupt::vk::{self, MemoryPropertyFlags as Flags};

/// For each simulated memory type, the driver's, and the size of the heap that this is in.
#[derive(Clone, Debug, PartialEq)]
pub struct Backing {
    types: Vec<u32>,
    heap_sizes: Vec<u64>,
}

fn types(memory: &vk::PhysicalDeviceMemoryProperties) -> &[vk::MemoryType] {
    &memory.memory_types[..memory.memory_type_count as usize]
}

impl Backing {
    /// What the host can map lies in the driver's coherent memory, and the rest in its device-local
    /// memory, which is all that a graphics card may allow an optimal image.
    pub fn choose(
        simulated: &vk::PhysicalDeviceMemoryProperties,
        real: &vk::PhysicalDeviceMemoryProperties,
    ) -> Result<Self, String> {
        let special = Flags::LAZILY_ALLOCATED | Flags::PROTECTED | Flags::DEVICE_COHERENT_AMD;
        let back = |simulated: &vk::MemoryType| {
            let needed = match simulated.property_flags.contains(Flags::HOST_VISIBLE) {
                true => Flags::HOST_VISIBLE | Flags::HOST_COHERENT,
                false => Flags::DEVICE_LOCAL,
            };
            let candidates = (types(real).iter().zip(0..))
                .filter(|(one, _)| one.property_flags & (needed | special) == needed);
            // The largest heap, since a BAR is soon full.
            candidates
                .min_by_key(|(one, _)| Reverse(real.memory_heaps[one.heap_index as usize].size))
                .map(|(_, index)| index)
                .ok_or_else(|| format!("the driver has no memory type that is {needed:?}"))
        };
        let chosen: Vec<u32> = types(simulated)
            .iter()
            .map(back)
            .collect::<Result<_, _>>()?;
        let heap_size = |&index: &u32| {
            real.memory_heaps[real.memory_types[index as usize].heap_index as usize].size
        };
        Ok(Self {
            heap_sizes: chosen.iter().map(heap_size).collect(),
            types: chosen,
        })
    }

    pub fn heap_size(&self, simulated_type: u32) -> u64 {
        self.heap_sizes[simulated_type as usize]
    }

    pub fn of(&self, simulated_type: u32) -> u32 {
        self.types[simulated_type as usize]
    }

    /// The simulated types that stand on one of the driver's `real_bits`.
    pub fn allowed_by(&self, real_bits: u32) -> u32 {
        let bits = self.types.iter().enumerate();
        bits.map(|(index, real)| ((real_bits >> real) & 1) << index)
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::Gpu;

    fn backing(simulated: &str, real: &str) -> Backing {
        let [simulated, real] =
            [simulated, real].map(|name| Gpu::named(name).unwrap().memory_properties());
        Backing::choose(&simulated, &real).unwrap()
    }

    #[test]
    fn on_a_card_mappable_types_lie_in_host_memory_and_the_rest_in_video_memory() {
        assert_eq!(backing("apple-m1", "geforce-rtx-2080").types, [1, 2, 2, 1]);
        // NVK lists its BAR before host memory.
        assert_eq!(backing("raspberry-pi-5", "geforce-rtx-2070-nvk").types, [2]);
    }

    #[test]
    fn a_resource_is_offered_only_the_types_that_the_driver_can_back() {
        let video_memory_only = 0b10;
        let on_card = |name| backing(name, "geforce-rtx-2080").allowed_by(video_memory_only);
        assert_eq!(on_card("apple-m1"), 0b1001);
        assert_eq!(on_card("raspberry-pi-5"), 0);
    }
}
