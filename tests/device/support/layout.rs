//! The memory of several classes of GPU, with heaps scaled down to fit a software driver.
//!
//! Those named after a device restate its report in the Vulkan Hardware Database (Sascha Willems,
//! CC BY 4.0).

use erupt::vk;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heap {
    pub size: u64,
    pub device_local: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryType {
    pub heap: u32,
    pub flags: vk::MemoryPropertyFlags,
}

/// What a simulated GPU reports. Vary one with `Layout { heaps: .., ..Layout::MOBILE_TILER }`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub name: &'static str,
    pub device_type: vk::PhysicalDeviceType,
    pub non_coherent_atom_size: u64,
    pub buffer_image_granularity: u64,
    pub heaps: &'static [Heap],
    pub types: &'static [MemoryType],
    /// The memory type that vk-mem-erupt 0.2.4 picks for `Unknown`, `GpuOnly`, `CpuOnly`,
    /// `CpuToGpu`, `GpuToCpu`, `CpuCopy` and `GpuLazilyAllocated` when every type is allowed.
    pub picks: [Option<u32>; 7],
}

const LOCAL: u32 = vk::MemoryPropertyFlags::DEVICE_LOCAL.bits();
const VISIBLE: u32 = vk::MemoryPropertyFlags::HOST_VISIBLE.bits();
const COHERENT: u32 = vk::MemoryPropertyFlags::HOST_COHERENT.bits();
const CACHED: u32 = vk::MemoryPropertyFlags::HOST_CACHED.bits();
const LAZY: u32 = vk::MemoryPropertyFlags::LAZILY_ALLOCATED.bits();
const AMD: u32 = vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD.bits()
    | vk::MemoryPropertyFlags::DEVICE_UNCACHED_AMD.bits();

impl Heap {
    pub const fn device(size: u64) -> Self {
        Self {
            size,
            device_local: true,
        }
    }

    pub const fn host(size: u64) -> Self {
        Self {
            size,
            device_local: false,
        }
    }
}

const fn in_heap(heap: u32, flags: u32) -> MemoryType {
    let flags = vk::MemoryPropertyFlags::from_bits_truncate(flags);
    MemoryType { heap, flags }
}

impl Layout {
    pub const ALL: [Self; 5] = [
        Self::DISCRETE_NO_BAR,
        Self::DISCRETE_SMALL_BAR,
        Self::DISCRETE_REBAR_AMD,
        Self::MOBILE_TILER,
        Self::UNCACHED_ONLY,
    ];

    /// Layouts that each break one assumption that holds on all of [`Self::ALL`].
    pub const ODD: [Self; 3] = [Self::NVK, Self::LARGE_PAGES, Self::EMPTY_HEAP];

    /// A graphics card whose memory the host cannot map.
    pub const DISCRETE_NO_BAR: Self = Self {
        name: "discrete-no-bar",
        device_type: vk::PhysicalDeviceType::DISCRETE_GPU,
        non_coherent_atom_size: 64,
        buffer_image_granularity: 1024,
        heaps: &[Heap::device(1024 * MIB), Heap::host(1024 * MIB)],
        types: &[
            in_heap(1, 0),
            in_heap(0, LOCAL),
            in_heap(1, VISIBLE | COHERENT),
            in_heap(1, VISIBLE | COHERENT | CACHED),
        ],
        picks: [Some(0), Some(1), Some(2), Some(2), Some(3), Some(0), None],
    };

    /// The same card with a 256 MiB window that the host can map.
    pub const DISCRETE_SMALL_BAR: Self = Self {
        name: "discrete-small-bar",
        heaps: &[
            Heap::device(1024 * MIB),
            Heap::host(1024 * MIB),
            Heap::device(256 * MIB),
        ],
        types: &[
            in_heap(1, 0),
            in_heap(0, LOCAL),
            in_heap(1, VISIBLE | COHERENT),
            in_heap(1, VISIBLE | COHERENT | CACHED),
            in_heap(2, LOCAL | VISIBLE | COHERENT),
        ],
        picks: [Some(0), Some(1), Some(2), Some(4), Some(3), Some(0), None],
        ..Self::DISCRETE_NO_BAR
    };

    /// The memory types of a Radeon RX 6600 XT, all of whose memory can be mapped.
    pub const DISCRETE_REBAR_AMD: Self = Self {
        name: "discrete-rebar-amd",
        device_type: vk::PhysicalDeviceType::DISCRETE_GPU,
        non_coherent_atom_size: 128,
        buffer_image_granularity: 1,
        heaps: &[Heap::host(1024 * MIB), Heap::device(1024 * MIB)],
        types: &[
            in_heap(1, LOCAL),
            in_heap(0, VISIBLE | COHERENT),
            in_heap(1, LOCAL | VISIBLE | COHERENT),
            in_heap(0, VISIBLE | COHERENT | CACHED),
            in_heap(1, LOCAL | AMD),
            in_heap(0, VISIBLE | COHERENT | AMD),
            in_heap(1, LOCAL | VISIBLE | COHERENT | AMD),
            in_heap(0, VISIBLE | COHERENT | CACHED | AMD),
        ],
        picks: [Some(0), Some(0), Some(1), Some(2), Some(3), Some(1), None],
    };

    /// A phone's GPU: the one layout with non-coherent and with lazily allocated memory.
    pub const MOBILE_TILER: Self = Self {
        name: "mobile-tiler",
        device_type: vk::PhysicalDeviceType::INTEGRATED_GPU,
        non_coherent_atom_size: 64,
        buffer_image_granularity: 4096,
        heaps: &[Heap::device(1024 * MIB)],
        types: &[
            in_heap(0, LOCAL | VISIBLE | COHERENT),
            in_heap(0, LOCAL | VISIBLE | CACHED),
            in_heap(0, LOCAL | LAZY),
        ],
        picks: [
            Some(0),
            Some(0),
            Some(0),
            Some(0),
            Some(1),
            Some(0),
            Some(2),
        ],
    };

    /// The least that Vulkan allows: one type, not cached.
    pub const UNCACHED_ONLY: Self = Self {
        name: "uncached-only",
        device_type: vk::PhysicalDeviceType::INTEGRATED_GPU,
        non_coherent_atom_size: 256,
        buffer_image_granularity: 256,
        heaps: &[Heap::device(1024 * MIB)],
        types: &[in_heap(0, LOCAL | VISIBLE | COHERENT)],
        picks: [Some(0), Some(0), Some(0), Some(0), Some(0), Some(0), None],
    };

    /// A GeForce RTX 2070 under NVK, whose only uncached mappable memory is on the card.
    pub const NVK: Self = Self {
        name: "nvk",
        heaps: &[
            Heap::device(1024 * MIB),
            Heap::device(256 * MIB),
            Heap::host(1024 * MIB),
        ],
        types: &[
            in_heap(0, LOCAL),
            in_heap(1, LOCAL | VISIBLE | COHERENT),
            in_heap(2, VISIBLE | COHERENT | CACHED),
        ],
        picks: [Some(0), Some(0), Some(1), Some(1), Some(2), Some(2), None],
        ..Self::DISCRETE_NO_BAR
    };

    /// A card such as the GeForce 930MX, which keeps images and buffers 64 KiB apart.
    pub const LARGE_PAGES: Self = Self {
        name: "large-pages",
        buffer_image_granularity: 64 * KIB,
        ..Self::DISCRETE_SMALL_BAR
    };

    /// A Radeon R2, whose first device-local heap has no bytes.
    pub const EMPTY_HEAP: Self = Self {
        name: "empty-heap",
        device_type: vk::PhysicalDeviceType::INTEGRATED_GPU,
        non_coherent_atom_size: 128,
        buffer_image_granularity: 1,
        heaps: &[
            Heap::device(0),
            Heap::device(256 * MIB),
            Heap::host(622 * MIB),
        ],
        types: &[
            in_heap(0, LOCAL),
            in_heap(2, VISIBLE | COHERENT),
            in_heap(1, LOCAL | VISIBLE | COHERENT),
            in_heap(2, VISIBLE | COHERENT | CACHED),
        ],
        picks: [Some(0), Some(0), Some(1), Some(2), Some(3), Some(1), None],
    };

    pub fn memory_properties(&self) -> vk::PhysicalDeviceMemoryProperties {
        let mut properties = vk::PhysicalDeviceMemoryProperties {
            memory_type_count: self.types.len() as u32,
            memory_heap_count: self.heaps.len() as u32,
            ..Default::default()
        };
        for (out, memory_type) in properties.memory_types.iter_mut().zip(self.types) {
            out.heap_index = memory_type.heap;
            out.property_flags = memory_type.flags;
        }
        for (out, heap) in properties.memory_heaps.iter_mut().zip(self.heaps) {
            out.size = heap.size;
            out.flags
                .set(vk::MemoryHeapFlags::DEVICE_LOCAL, heap.device_local);
        }
        properties
    }
}
