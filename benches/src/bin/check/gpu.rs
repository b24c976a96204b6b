//! The memory of one GPU, from a built-in layout or a device file.

use erupt::vk::{self, MemoryPropertyFlags as Properties};

use crate::layout::{Heap, Layout, MemoryType};

/// The least `maxMemoryAllocationCount` that Vulkan allows. No GPU is given more here.
pub const MAX_OBJECTS: u32 = 4096;

#[derive(Clone)]
pub struct Gpu {
    pub name: String,
    pub device_type: vk::PhysicalDeviceType,
    pub atom: u64,
    pub granularity: u64,
    pub max_objects: u32,
    pub heaps: Vec<Heap>,
    pub types: Vec<MemoryType>,
}

impl From<Layout> for Gpu {
    fn from(layout: Layout) -> Self {
        Self {
            name: layout.name.into(),
            device_type: layout.device_type,
            atom: layout.non_coherent_atom_size,
            granularity: layout.buffer_image_granularity,
            max_objects: MAX_OBJECTS,
            heaps: layout.heaps.into(),
            types: layout.types.into(),
        }
    }
}

impl Gpu {
    pub fn built_in() -> impl Iterator<Item = Self> {
        Layout::ALL.into_iter().chain(Layout::ODD).map(Self::from)
    }

    pub fn heap_of(&self, memory_type: u32) -> usize {
        self.types[memory_type as usize].heap as usize
    }

    pub fn has(&self, memory_type: u32, properties: Properties) -> bool {
        self.types[memory_type as usize].flags.contains(properties)
    }

    /// One bit for each memory type that passes `test`.
    pub fn types_where(&self, test: impl Fn(&MemoryType) -> bool) -> u32 {
        let passing = self.types.iter().enumerate().filter(|(_, it)| test(it));
        passing.map(|(index, _)| 1 << index).sum()
    }

    pub fn types_with(&self, properties: Properties) -> u32 {
        self.types_where(|it| it.flags.contains(properties))
    }

    pub fn types_in(&self, heap: usize) -> u32 {
        self.types_where(|it| it.heap as usize == heap)
    }

    /// The types that need no device feature.
    pub fn usable_types(&self) -> u32 {
        let need_a_feature = Properties::PROTECTED | Properties::DEVICE_COHERENT_AMD;
        self.types_where(|it| !it.flags.intersects(need_a_feature))
    }

    /// The usable types that can hold a buffer.
    pub fn ordinary_types(&self) -> u32 {
        self.usable_types() & !self.types_with(Properties::LAZILY_ALLOCATED)
    }
}

/// The indices of the memory types in a set of bits.
pub fn each_type(bits: u32) -> impl Iterator<Item = u32> {
    (0..u32::BITS).filter(move |index| bits & 1 << index != 0)
}
