//! The description of a GPU, and what makes one impossible.

use erupt::vk::{self, MemoryPropertyFlags as Flags, QueueFlags};

/// What a simulated GPU reports.
///
/// To describe your own, or to shrink a heap, change the fields of a [named](Self::named) one.
/// [`Simulator::install`](super::Simulator::install) refuses what no GPU could report.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gpu {
    /// Ends the device's name, as in "llvmpipe as steam-deck".
    pub name: String,
    /// Discrete or integrated, usually.
    pub device_type: vk::PhysicalDeviceType,
    /// An allocation that does not fit in its heap fails with `ERROR_OUT_OF_DEVICE_MEMORY`.
    pub heaps: Vec<vk::MemoryHeap>,
    /// In the order of their indices.
    pub memory_types: Vec<vk::MemoryType>,
    /// With the flags `GRAPHICS`, `COMPUTE` and `TRANSFER` only. `timestamp_valid_bits` is
    /// replaced by the real driver's.
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// The unit of flushes and invalidations.
    pub non_coherent_atom_size: u64,
    /// The size of the pages that an optimal image may not share with a buffer or linear image.
    pub buffer_image_granularity: u64,
    /// How many memory objects a device may have. A test may go below Vulkan's least, 4,096.
    pub max_memory_allocation_count: u32,
    /// Whether it has `VK_EXT_memory_budget`, as every named GPU does here.
    pub memory_budget: bool,
}

/// More than any GPU has in one family, and few enough to keep a clock for each.
const MOST_QUEUES: u32 = 64;

fn require(holds: bool, reason: impl Into<String>) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| reason.into())
}

impl Gpu {
    pub(super) fn memory_properties(&self) -> vk::PhysicalDeviceMemoryProperties {
        let mut properties = vk::PhysicalDeviceMemoryProperties {
            memory_type_count: self.memory_types.len() as u32,
            memory_heap_count: self.heaps.len() as u32,
            ..Default::default()
        };
        properties.memory_types[..self.memory_types.len()].copy_from_slice(&self.memory_types);
        properties.memory_heaps[..self.heaps.len()].copy_from_slice(&self.heaps);
        properties
    }

    /// The first rule that the description breaks. Vulkan also orders the memory types, but real
    /// drivers do not keep to that.
    pub(super) fn check(&self) -> Result<(), String> {
        require(!self.name.contains('\0'), "its name has a nul")?;
        for (what, count, most) in [
            ("heaps", self.heaps.len(), vk::MAX_MEMORY_HEAPS),
            (
                "memory types",
                self.memory_types.len(),
                vk::MAX_MEMORY_TYPES,
            ),
        ] {
            let reason = format!("it has {count} {what}, not from 1 to {most}");
            require((1..=most as usize).contains(&count), reason)?;
        }
        for (index, memory_type) in self.memory_types.iter().enumerate() {
            self.check_type(memory_type)
                .map_err(|reason| format!("memory type {index} {reason}"))?;
        }
        for needed in [
            Flags::DEVICE_LOCAL,
            Flags::HOST_VISIBLE | Flags::HOST_COHERENT,
        ] {
            let serves = |one: &vk::MemoryType| {
                one.property_flags.contains(needed) && self.heaps[one.heap_index as usize].size > 0
            };
            let reason = format!("it has no {needed:?} memory type in a heap with any bytes");
            require(self.memory_types.iter().any(serves), reason)?;
        }
        for (limit, value, most) in [
            ("non_coherent_atom_size", self.non_coherent_atom_size, 256),
            (
                "buffer_image_granularity",
                self.buffer_image_granularity,
                128 << 10,
            ),
        ] {
            let reason = format!("{limit} is {value}, not a power of two up to {most}");
            require(value.is_power_of_two() && value <= most, reason)?;
        }
        require(
            self.max_memory_allocation_count > 0,
            "max_memory_allocation_count is 0",
        )?;
        for (index, family) in self.queue_families.iter().enumerate() {
            check_family(family).map_err(|reason| format!("queue family {index} {reason}"))?;
        }
        let has = |flags| {
            self.queue_families
                .iter()
                .any(|one| one.queue_flags.contains(flags))
        };
        require(has(QueueFlags::COMPUTE), "no queue family has COMPUTE")?;
        require(
            !has(QueueFlags::GRAPHICS) || has(QueueFlags::GRAPHICS | QueueFlags::COMPUTE),
            "a queue family has GRAPHICS, but none has both GRAPHICS and COMPUTE",
        )
    }

    fn check_type(&self, memory_type: &vk::MemoryType) -> Result<(), String> {
        let (index, flags) = (memory_type.heap_index, memory_type.property_flags);
        let heap = self.heaps.get(index as usize);
        let heap = heap.ok_or_else(|| format!("is in heap {index}, which does not exist"))?;
        require(
            flags.contains(Flags::DEVICE_LOCAL)
                == heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL),
            format!("and its heap {index} disagree about DEVICE_LOCAL"),
        )?;
        let (misfits, relation) = match flags.contains(Flags::HOST_VISIBLE) {
            true => (Flags::LAZILY_ALLOCATED | Flags::PROTECTED, "and also"),
            false => (Flags::HOST_COHERENT | Flags::HOST_CACHED, "but not"),
        };
        let misfits = flags & misfits;
        require(
            misfits.is_empty(),
            format!("is {misfits:?} {relation} HOST_VISIBLE"),
        )
    }
}

fn check_family(family: &vk::QueueFamilyProperties) -> Result<(), String> {
    let count = family.queue_count;
    let reason = format!("has {count} queues, not from 1 to {MOST_QUEUES}");
    require((1..=MOST_QUEUES).contains(&count), reason)?;
    let others =
        family.queue_flags - (QueueFlags::GRAPHICS | QueueFlags::COMPUTE | QueueFlags::TRANSFER);
    require(
        others.is_empty(),
        format!("has {others:?}, which is not simulated"),
    )?;
    let vk::Extent3D {
        width,
        height,
        depth,
    } = family.min_image_transfer_granularity;
    let sides = [width, height, depth];
    require(
        sides == [0; 3]
            || sides
                .iter()
                .all(|side| side.is_power_of_two() && *side <= 1 << 16),
        format!(
            "has a transfer granularity of {sides:?}, not all zeros or powers of two up to 65536"
        ),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_named_gpu_is_possible() {
        for gpu in Gpu::all() {
            assert_eq!(gpu.check(), Ok(()), "{}", gpu.name);
        }
    }

    #[test]
    fn each_impossible_description_is_refused_with_its_reason() {
        type Change = fn(&mut Gpu);
        let cases: [(Change, &str); 17] = [
            (|gpu| gpu.name.push('\0'), "its name has a nul"),
            (|gpu| gpu.heaps.clear(), "0 heaps"),
            (
                |gpu| gpu.memory_types = vec![gpu.memory_types[0]; 33],
                "33 memory types",
            ),
            (
                |gpu| gpu.memory_types[1].heap_index = 3,
                "type 1 is in heap 3, which does not",
            ),
            (
                |gpu| gpu.memory_types[1].heap_index = 1,
                "disagree about DEVICE_LOCAL",
            ),
            (
                |gpu| gpu.memory_types[0].property_flags = Flags::HOST_CACHED,
                "but not HOST_VISIBLE",
            ),
            (
                |gpu| gpu.memory_types[4].property_flags |= Flags::PROTECTED,
                "and also HOST_VISIBLE",
            ),
            (
                |gpu| gpu.memory_types.truncate(2),
                "no HOST_VISIBLE | HOST_COHERENT memory type",
            ),
            (
                |gpu| gpu.heaps.iter_mut().for_each(|heap| heap.size = 0),
                "no DEVICE_LOCAL memory",
            ),
            (
                |gpu| gpu.non_coherent_atom_size = 512,
                "non_coherent_atom_size is 512",
            ),
            (
                |gpu| gpu.buffer_image_granularity = 0,
                "buffer_image_granularity is 0",
            ),
            (
                |gpu| gpu.max_memory_allocation_count = 0,
                "max_memory_allocation_count is 0",
            ),
            (
                |gpu| gpu.queue_families.clear(),
                "no queue family has COMPUTE",
            ),
            (
                |gpu| gpu.queue_families[1].queue_count = 0,
                "family 1 has 0 queues",
            ),
            (
                |gpu| gpu.queue_families[0].queue_flags = QueueFlags::GRAPHICS,
                "none has both",
            ),
            (
                |gpu| gpu.queue_families[0].queue_flags |= QueueFlags::PROTECTED,
                "not simulated",
            ),
            (
                |gpu| gpu.queue_families[1].min_image_transfer_granularity.width = 3,
                "[3, 1, 1]",
            ),
        ];
        for (change, reason) in cases {
            let mut gpu = Gpu::named("geforce-rtx-2080").unwrap();
            change(&mut gpu);
            let found = gpu.check().expect_err(reason);
            assert!(found.contains(reason), "{found}");
        }
    }
}
