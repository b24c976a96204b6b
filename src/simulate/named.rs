//! Real GPUs, restated from their reports in the Vulkan Hardware Database
//! (<https://vulkan.gpuinfo.org>, by Sascha Willems, CC BY 4.0).
//!
//! Left out are what is not simulated: video, sparse and protected queues, and multi-instance heaps.

use erupt::vk::{self, MemoryPropertyFlags as Flags, QueueFlags};

use super::{Error, Gpu};

impl Gpu {
    /// One of the [named GPUs](super#the-named-gpus), such as `"steam-deck"`.
    ///
    /// # Errors
    ///
    /// If the name is unknown. The error lists the known ones.
    pub fn named(name: &str) -> Result<Self, Error> {
        let report = REPORTS.iter().find(|report| report.name == name);
        report.map(Report::gpu).ok_or_else(|| {
            let known = Vec::from_iter(REPORTS.iter().map(|report| report.name)).join(", ");
            Error(format!(
                "no simulated GPU is named {name:?}; the known ones are {known}"
            ))
        })
    }

    /// Every named GPU. Any release may add more.
    pub fn all() -> impl Iterator<Item = Self> {
        REPORTS.iter().map(Report::gpu)
    }
}

struct Report {
    name: &'static str,
    is_integrated: bool,
    atom: u64,
    granularity: u64,
    allocations: u32,
    /// Bytes, and whether they are `LOCAL`.
    heaps: &'static [(u64, u32)],
    /// A heap and flags.
    types: &'static [(u32, u32)],
    /// Flags and a transfer granularity.
    families: &'static [(u32, [u32; 3])],
}

impl Report {
    fn gpu(&self) -> Gpu {
        let heap = |&(size, flags)| vk::MemoryHeap {
            size,
            flags: match flags {
                LOCAL => vk::MemoryHeapFlags::DEVICE_LOCAL,
                _ => vk::MemoryHeapFlags::empty(),
            },
        };
        let memory_type = |&(heap_index, flags)| vk::MemoryType {
            heap_index,
            property_flags: Flags::from_bits_truncate(flags),
        };
        let family =
            |&(flags, [width, height, depth]): &(u32, [u32; 3])| vk::QueueFamilyProperties {
                queue_flags: QueueFlags::from_bits_truncate(flags),
                queue_count: 1,
                timestamp_valid_bits: 0,
                min_image_transfer_granularity: vk::Extent3D {
                    width,
                    height,
                    depth,
                },
            };
        Gpu {
            name: self.name.to_owned(),
            device_type: match self.is_integrated {
                true => vk::PhysicalDeviceType::INTEGRATED_GPU,
                false => vk::PhysicalDeviceType::DISCRETE_GPU,
            },
            heaps: self.heaps.iter().map(heap).collect(),
            memory_types: self.types.iter().map(memory_type).collect(),
            queue_families: self.families.iter().map(family).collect(),
            non_coherent_atom_size: self.atom,
            buffer_image_granularity: self.granularity,
            max_memory_allocation_count: self.allocations,
            memory_budget: true,
        }
    }
}

const LOCAL: u32 = Flags::DEVICE_LOCAL.bits();
const VISIBLE: u32 = Flags::HOST_VISIBLE.bits();
const COHERENT: u32 = Flags::HOST_COHERENT.bits();
const CACHED: u32 = Flags::HOST_CACHED.bits();
const LAZY: u32 = Flags::LAZILY_ALLOCATED.bits();
const PROTECTED: u32 = Flags::PROTECTED.bits();
const AMD: u32 = Flags::DEVICE_COHERENT_AMD.bits() | Flags::DEVICE_UNCACHED_AMD.bits();

const GRAPHICS: u32 = QueueFlags::GRAPHICS.bits();
const COMPUTE: u32 = QueueFlags::COMPUTE.bits();
const TRANSFER: u32 = QueueFlags::TRANSFER.bits();

const REPORTS: &[Report] = &[
    // NVIDIA GeForce MX150 on windows, report 38807.
    Report {
        name: "geforce-mx150",
        is_integrated: false,
        atom: 64,
        granularity: 1_024,
        allocations: 4_294_967_295,
        heaps: &[
            (2_064_048_128, LOCAL),
            (4_212_506_624, 0),
            (224_395_264, LOCAL),
        ],
        types: &[
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
            (2, LOCAL | VISIBLE | COHERENT),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // NVIDIA GeForce RTX 2080 on windows, report 38857.
    Report {
        name: "geforce-rtx-2080",
        is_integrated: false,
        atom: 64,
        granularity: 1_024,
        allocations: 4_096,
        heaps: &[
            (8_390_705_152, LOCAL),
            (25_727_594_496, 0),
            (224_395_264, LOCAL),
        ],
        types: &[
            (1, 0),
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
            (2, LOCAL | VISIBLE | COHERENT),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // NVIDIA GeForce RTX 4090 on windows, report 38870.
    Report {
        name: "geforce-rtx-4090",
        is_integrated: false,
        atom: 64,
        granularity: 1_024,
        allocations: 4_294_967_295,
        heaps: &[(25_314_721_792, LOCAL), (51_301_244_928, 0)],
        types: &[
            (1, 0),
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
            (0, LOCAL | VISIBLE | COHERENT),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // GeForce 920M on windows, report 38691.
    Report {
        name: "geforce-920m",
        is_integrated: false,
        atom: 64,
        granularity: 65_536,
        allocations: 4_096,
        heaps: &[(2_107_179_008, LOCAL), (6_138_007_552, 0)],
        types: &[
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (1, 0),
            (0, LOCAL),
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [1, 1, 1]),
        ],
    },
    // NVIDIA GeForce RTX 2070 (NVK TU106) on arch, report 38074.
    Report {
        name: "geforce-rtx-2070-nvk",
        is_integrated: false,
        atom: 64,
        granularity: 1_024,
        allocations: 4_096,
        heaps: &[
            (8_589_934_592, LOCAL),
            (268_435_456, LOCAL),
            (11_672_748_032, 0),
        ],
        types: &[
            (0, LOCAL),
            (1, LOCAL | VISIBLE | COHERENT),
            (2, VISIBLE | COHERENT | CACHED),
        ],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Microsoft Direct3D12 (NVIDIA GeForce RTX 3080 Laptop GPU) on windows, report 38720.
    Report {
        name: "geforce-rtx-3080-dozen",
        is_integrated: false,
        atom: 256,
        granularity: 65_536,
        allocations: 4_096,
        heaps: &[(16_833_869_824, 0), (8_407_482_368, LOCAL)],
        types: &[
            (0, 0),
            (0, VISIBLE | COHERENT),
            (0, VISIBLE | COHERENT | CACHED),
            (1, LOCAL),
        ],
        // The report has zeros, which Vulkan forbids to a family that draws or computes.
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // AMD Radeon RX 6800 XT on windows, report 38848.
    Report {
        name: "radeon-rx-6800-xt",
        is_integrated: false,
        atom: 128,
        granularity: 1,
        allocations: 4_294_967_295,
        heaps: &[
            (16_894_656_512, LOCAL),
            (34_299_117_568, 0),
            (268_435_456, LOCAL),
        ],
        types: &[
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (2, LOCAL | VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
            (0, LOCAL | AMD),
            (1, VISIBLE | COHERENT | AMD),
            (2, LOCAL | VISIBLE | COHERENT | AMD),
            (1, VISIBLE | COHERENT | CACHED | AMD),
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (2, LOCAL | VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
            (0, LOCAL | AMD),
            (1, VISIBLE | COHERENT | AMD),
            (2, LOCAL | VISIBLE | COHERENT | AMD),
            (1, VISIBLE | COHERENT | CACHED | AMD),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [16, 16, 8]),
        ],
    },
    // Radeon Pro 580X on windows, report 38680.
    Report {
        name: "radeon-pro-580x",
        is_integrated: false,
        atom: 128,
        granularity: 1,
        allocations: 4_096,
        heaps: &[
            (8_321_499_136, LOCAL),
            (16_847_470_592, 0),
            (268_435_456, LOCAL),
        ],
        types: &[
            (0, LOCAL),
            (1, VISIBLE | COHERENT),
            (2, LOCAL | VISIBLE | COHERENT),
            (1, VISIBLE | COHERENT | CACHED),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
            (TRANSFER, [8, 8, 8]),
        ],
    },
    // AMD Radeon R9 M370X on osx, report 38725.
    Report {
        name: "radeon-r9-m370x",
        is_integrated: false,
        atom: 256,
        granularity: 256,
        allocations: 1_073_741_824,
        heaps: &[(2_147_483_648, LOCAL), (17_179_869_184, 0)],
        types: &[
            (0, LOCAL),
            (1, VISIBLE | COHERENT | CACHED),
            (0, LOCAL | VISIBLE | CACHED),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // AMD Radeon Graphics (RADV VANGOGH) on windows, report 34309.
    Report {
        name: "steam-deck",
        is_integrated: true,
        atom: 64,
        granularity: 1,
        allocations: 4_294_967_295,
        heaps: &[(3_198_853_120, 0), (6_397_714_432, LOCAL)],
        types: &[
            (1, LOCAL),
            (1, LOCAL),
            (0, VISIBLE | COHERENT),
            (1, LOCAL | VISIBLE | COHERENT),
            (1, LOCAL | VISIBLE | COHERENT),
            (0, VISIBLE | COHERENT | CACHED),
            (0, VISIBLE | COHERENT | CACHED),
            (1, LOCAL | AMD),
            (0, VISIBLE | COHERENT | AMD),
            (1, LOCAL | VISIBLE | COHERENT | AMD),
            (0, VISIBLE | COHERENT | CACHED | AMD),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // Intel(R) Arc(tm) A380 Graphics (DG2) on opensuse-leap, report 35559.
    Report {
        name: "intel-arc-a380",
        is_integrated: false,
        atom: 64,
        granularity: 1,
        allocations: 4_294_967_295,
        heaps: &[
            (6_115_295_232, LOCAL),
            (6_143_597_568, 0),
            (268_435_456, LOCAL),
        ],
        types: &[
            (0, LOCAL),
            (1, VISIBLE | COHERENT | CACHED),
            (2, LOCAL | VISIBLE | COHERENT),
        ],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Intel(R) UHD Graphics on windows, report 38853.
    Report {
        name: "intel-uhd",
        is_integrated: true,
        atom: 1,
        granularity: 1,
        allocations: 4_189_063,
        heaps: &[(17_024_184_320, LOCAL)],
        types: &[
            (0, LOCAL),
            (0, LOCAL | VISIBLE | COHERENT),
            (0, LOCAL | VISIBLE | COHERENT | CACHED),
        ],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Intel(R) UHD Graphics 630 (CML GT2) on ubuntu, report 30610.
    Report {
        name: "intel-uhd-630-mesa",
        is_integrated: true,
        atom: 64,
        granularity: 64,
        allocations: 4_294_967_295,
        heaps: &[(18_696_367_104, LOCAL)],
        types: &[(0, LOCAL | VISIBLE | COHERENT | CACHED)],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Adreno (TM) 618 on android, report 38606.
    Report {
        name: "adreno-618",
        is_integrated: true,
        atom: 1,
        granularity: 1,
        allocations: 4_096,
        heaps: &[(5_898_924_032, LOCAL), (268_435_456, LOCAL)],
        types: &[
            (0, LOCAL),
            (0, LOCAL),
            (0, LOCAL | VISIBLE | CACHED),
            (0, LOCAL | VISIBLE | COHERENT),
            (0, LOCAL | VISIBLE | COHERENT | CACHED),
            (1, LOCAL | PROTECTED),
            (0, LOCAL | LAZY),
        ],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Adreno (TM) 650 on android, report 38859.
    Report {
        name: "adreno-650",
        is_integrated: true,
        atom: 1,
        granularity: 1,
        allocations: 4_096,
        heaps: &[(7_890_092_032, LOCAL), (268_435_456, LOCAL)],
        types: &[
            (0, LOCAL),
            (0, LOCAL | VISIBLE | CACHED),
            (0, LOCAL | VISIBLE | COHERENT | CACHED),
            (0, LOCAL),
            (0, LOCAL | VISIBLE | COHERENT),
            (1, LOCAL | PROTECTED),
        ],
        families: &[(GRAPHICS | COMPUTE, [1, 1, 1])],
    },
    // Mali-G72 MP3 on android, report 38763.
    Report {
        name: "mali-g72",
        is_integrated: true,
        atom: 64,
        granularity: 4_096,
        allocations: 4_294_967_295,
        heaps: &[(8_049_074_176, LOCAL)],
        types: &[
            (0, LOCAL | VISIBLE | COHERENT),
            (0, LOCAL | VISIBLE | CACHED),
            (0, LOCAL | LAZY),
        ],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
    // Apple M1 on osx, report 38819.
    Report {
        name: "apple-m1",
        is_integrated: true,
        atom: 16,
        granularity: 16,
        allocations: 1_073_741_824,
        heaps: &[(17_179_869_184, LOCAL)],
        types: &[
            (0, LOCAL),
            (0, LOCAL | VISIBLE | COHERENT | CACHED),
            (0, LOCAL | VISIBLE | CACHED),
            (0, LOCAL | LAZY),
        ],
        families: &[
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
            (GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1]),
        ],
    },
    // V3D 7.1.7.0 on debian, report 38811.
    Report {
        name: "raspberry-pi-5",
        is_integrated: true,
        atom: 256,
        granularity: 256,
        allocations: 1_048_576,
        heaps: &[(4_294_967_296, LOCAL)],
        types: &[(0, LOCAL | VISIBLE | COHERENT)],
        families: &[(GRAPHICS | COMPUTE | TRANSFER, [1, 1, 1])],
    },
];
