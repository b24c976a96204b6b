//! The rows of the benchmark, and who runs each.

/// This crate, through its mirrored API.
pub const OURS: &str = "vma-erupt";
/// The driver's calls alone, with no allocator: the floor under every contender.
pub const DRIVER: &str = "driver";
/// Every contender, in the order of the table's columns. `NAME` is the program `worker-NAME`.
pub const CONTENDERS: &[&str] = &[
    OURS,
    "gpu-alloc",
    "vk-mem",
    "vk-mem-erupt",
    "gpu-allocator",
    DRIVER,
];
const ALLOCATORS: &[&str] = CONTENDERS.split_last().unwrap().1;

const KIB: u32 = 1 << 10;
const MIB: u32 = 1 << 20;

/// What a workload creates and destroys.
#[derive(Clone, Copy)]
pub enum Resource {
    /// Buffers in device memory.
    Buffers,
    /// Device memory alone.
    RawMemory,
    /// One optimally tiled image to three buffers.
    BuffersAndImages,
    /// Buffers that are created mapped, and written once.
    MappedBuffers,
    /// Buffers that are mapped, written and unmapped once.
    MapWriteUnmap,
}

/// What a row does.
#[derive(Clone, Copy)]
pub enum Work {
    /// Each thread destroys one of its own resources at random and creates another.
    Churn {
        /// What is created.
        resource: Resource,
        /// How many threads share the allocator.
        threads: usize,
    },
    /// Creates a set of buffers and destroys them all in random order, then the next set.
    Scenes,
    /// Whatever [`Contender::run_custom`](crate::Contender::run_custom) does for the row's name.
    Custom,
}

/// One line of the table.
pub struct Row {
    /// The name on the command line.
    pub name: &'static str,
    /// The description in the table.
    pub title: &'static str,
    /// What is done.
    pub work: Work,
    /// Resources alive at once, in each thread.
    pub live: usize,
    /// The exclusive upper bound on their sizes: a power of two above 256.
    pub max_size: u32,
    /// Operations in a round.
    pub operations: u64,
    /// Operations before the first round.
    pub warm_up: u64,
    /// Who runs it.
    pub contenders: &'static [&'static str],
}

const fn churn(resource: Resource, threads: usize) -> Work {
    Work::Churn { resource, threads }
}

const SMALL: Row = Row {
    name: "small",
    title: "10,000 live, to 64 KiB",
    work: churn(Resource::Buffers, 1),
    live: 10_000,
    max_size: 64 * KIB,
    operations: 100_000,
    warm_up: 50_000,
    contenders: CONTENDERS,
};

/// Every row, in the order of the table.
pub const ROWS: &[Row] = &[
    SMALL,
    Row {
        name: "many",
        title: "100,000 live, to 16 KiB",
        live: 100_000,
        max_size: 16 * KIB,
        warm_up: 500_000,
        ..SMALL
    },
    Row {
        name: "threads",
        title: "2 threads, 5,000 live each, to 64 KiB",
        work: churn(Resource::Buffers, 2),
        live: 5_000,
        ..SMALL
    },
    Row {
        name: "large",
        title: "1,000 live, to 4 MiB",
        live: 1_000,
        max_size: 4 * MIB,
        ..SMALL
    },
    Row {
        name: "raw",
        title: "as the first, `allocate_memory` only",
        work: churn(Resource::RawMemory, 1),
        contenders: ALLOCATORS,
        ..SMALL
    },
    Row {
        name: "scene",
        title: "load 10,000 buffers to 64 KiB, unload all",
        work: Work::Scenes,
        ..SMALL
    },
    Row {
        name: "images",
        title: "as the first, a quarter of them images",
        work: churn(Resource::BuffersAndImages, 1),
        ..SMALL
    },
    Row {
        name: "mapped",
        title: "as the first, created mapped, 256 B written",
        work: churn(Resource::MappedBuffers, 1),
        contenders: ALLOCATORS,
        ..SMALL
    },
    Row {
        name: "map-unmap",
        title: "as the first, map, write 256 B, unmap",
        work: churn(Resource::MapWriteUnmap, 1),
        contenders: ALLOCATORS,
        ..SMALL
    },
    Row {
        name: "single",
        title: "one buffer to 64 KiB in an empty allocator",
        work: Work::Scenes,
        live: 1,
        ..SMALL
    },
    Row {
        name: "stats",
        title: "one `calculate_stats` call, 10,000 live",
        work: Work::Custom,
        operations: 200,
        warm_up: 20,
        contenders: &[OURS, "vk-mem", "vk-mem-erupt"],
        ..SMALL
    },
    Row {
        name: "arena",
        title: "one `FrameArena` allocation",
        work: Work::Custom,
        operations: 5_000_000,
        contenders: &[OURS],
        ..SMALL
    },
    Row {
        name: "upload",
        title: "one staged upload of 256 MiB",
        work: Work::Custom,
        operations: 3,
        warm_up: 3,
        contenders: &[OURS, DRIVER],
        ..SMALL
    },
];
