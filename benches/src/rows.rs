//! The rows of the benchmark, and who runs each.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    patterns::{
        Pattern,
        Sizes::{self, Equal, LogUniform},
    },
    resources::{Resource, PAYLOAD_SIZE},
    trace::Trace,
    Result, Settings,
};

/// This crate, through its mirrored API.
pub const OURS: &str = "vma-erupt";
/// This crate's `Buffer` and `Image`.
pub const OWNED: &str = "owned";
/// This crate's slices, in place of buffers.
pub const SLICES: &str = "slices";
/// The driver's calls alone, with no allocator: the floor under every contender.
pub const DRIVER: &str = "driver";
/// Every contender, in the order of the tables' columns. `NAME` is the program `worker-NAME`.
pub const CONTENDERS: &[&str] = &[
    OURS,
    "gpu-alloc",
    "vk-mem",
    "vk-mem-erupt",
    "gpu-allocator",
    DRIVER,
    OWNED,
    SLICES,
];
/// Those that work by handle. The other two are compared with [`OURS`], in rows of their own.
pub const BY_HANDLE: &[&str] = CONTENDERS.split_at(CONTENDERS.len() - 2).0;
const ALLOCATORS: &[&str] = BY_HANDLE.split_last().unwrap().1;
const FAST_CONTENDERS: &[&str] = &[OURS, "gpu-alloc", "vk-mem", DRIVER];

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Which threads do what with a row's pattern.
#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// Each thread plays it with resources of its own.
    Play {
        /// How many threads share the allocator.
        threads: u64,
    },
    /// One thread makes its creations, and another its destructions.
    Loader,
    /// One thread plays it while another is held inside `vkAllocateMemory`.
    Stall,
    /// Whatever [`Contender::run_custom`](crate::Contender::run_custom) does for the row's name.
    Custom,
}

/// What makes a row ten times another.
#[derive(Clone, Copy)]
pub struct Growth {
    /// The name of the other row, which comes just before and takes turns with this one.
    pub base: &'static str,
    /// What there is ten times as much of.
    pub of: &'static str,
}

/// One line of the table.
#[derive(Clone)]
pub struct Row {
    /// The name on the command line.
    pub name: String,
    /// The description in the table.
    pub title: String,
    /// Who does it.
    pub work: Work,
    /// What is done.
    pub pattern: Pattern,
    /// What it is done to.
    pub resource: Resource,
    /// Operations in a round, before rounding up to whole periods of the pattern.
    pub operations: u64,
    /// Operations before the first round, before scaling.
    pub warm_up: u32,
    /// Who runs it.
    pub contenders: &'static [&'static str],
    /// The largest block that an allocator may use, in place of its default.
    pub block_size: Option<u64>,
    /// The row that this one is compared with.
    pub growth: Option<Growth>,
    /// The trace, unless the row is built in.
    pub file: Option<PathBuf>,
}

impl Row {
    fn new(name: &str, title: &str, pattern: Pattern) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            work: Work::Play { threads: 1 },
            pattern,
            resource: Resource::Buffers,
            operations: 100_000,
            warm_up: 50_000,
            contenders: BY_HANDLE,
            block_size: None,
            growth: None,
            file: None,
        }
    }

    fn replay(name: &str, title: &str, trace: Trace) -> Self {
        // A pass may make the driver clear the trace's peak anew, which takes far longer than its
        // operations do.
        let passes = (50_000 / trace.creations).min(512 * MIB / trace.peak_bytes);
        Self {
            operations: (passes * trace.creations).max(1),
            warm_up: 1,
            ..Self::new(name, title, Pattern::Replay(Arc::new(trace)))
        }
    }

    /// The row that replays a file.
    pub fn from_trace_file(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        Ok(Self {
            file: Some(path.into()),
            ..Self::replay(&name, &format!("`{name}`"), Trace::read(path)?)
        })
    }

    /// No resource is larger than this.
    pub fn largest_size(&self, settings: &Settings) -> u64 {
        settings.size(self.pattern.largest_size()).max(PAYLOAD_SIZE)
    }
}

/// Every row that needs no file, in the order of the tables.
pub fn built_in() -> Vec<Row> {
    [
        steady_churn(),
        programs(),
        tenfold(),
        owned(),
        other_calls(),
        moves(),
    ]
    .concat()
}

fn churn(live: u32, size_bound: u64) -> Pattern {
    Pattern::Churn {
        live,
        sizes: LogUniform(256, size_bound),
        ballast: None,
    }
}

fn like_small(name: &str, title: &str) -> Row {
    Row::new(name, title, churn(10_000, 64 * KIB))
}

fn steady_churn() -> Vec<Row> {
    vec![
        like_small("small", "10,000 live, to 64 KiB"),
        Row {
            resource: Resource::BuffersAndImages,
            ..like_small("images", "as the first, a quarter of them images")
        },
        Row {
            resource: Resource::MappedBuffers,
            contenders: ALLOCATORS,
            ..like_small("mapped", "as the first, created mapped, 256 B written")
        },
        Row {
            resource: Resource::MapWriteUnmap,
            contenders: ALLOCATORS,
            ..like_small("map-unmap", "as the first, map, write 256 B, unmap")
        },
        Row {
            work: Work::Play { threads: 2 },
            pattern: churn(5_000, 64 * KIB),
            ..like_small("threads", "2 threads, 5,000 live each, to 64 KiB")
        },
        Row {
            operations: 20_000,
            warm_up: 20_000,
            ..Row::new("large", "1,000 live, to 4 MiB", churn(1_000, 4 * MIB))
        },
        Row {
            pattern: churn(1, 64 * KIB),
            ..like_small("single", "one buffer to 64 KiB in an empty allocator")
        },
        Row {
            // SwiftShader's heap has 2 GiB.
            pattern: Pattern::Churn {
                live: 1_000,
                sizes: LogUniform(256, 64 * KIB),
                ballast: Some(1800 * KIB),
            },
            contenders: FAST_CONTENDERS,
            ..like_small("tight", "1,000 live, to 64 KiB, in a heap 86% full")
        },
    ]
}

/// From 19 to 148 MiB each.
const LEVELS: &[(u32, Sizes)] = &[
    (4_000, LogUniform(256, 64 * KIB)),
    (600, LogUniform(16 * KIB, MIB)),
    (8_000, LogUniform(256, 8 * KIB)),
    (2_000, LogUniform(KIB, 256 * KIB)),
    (150, LogUniform(64 * KIB, 4 * MIB)),
    (3_000, LogUniform(256, 128 * KIB)),
];

fn programs() -> Vec<Row> {
    let minetest = Trace::parse(include_str!("../traces/minetest.trace"));
    let minetest = minetest.expect("the built-in trace is well formed");
    let bursts = |sizes| Pattern::Bursts {
        count: 1_500,
        frames: 3,
        sizes,
    };
    let streaming = Pattern::Streaming {
        live: 10_000,
        batch: 200,
        sizes: LogUniform(256, 64 * KIB),
    };
    vec![
        Row::replay("minetest", "373 frames of Minetest", minetest),
        Row::new(
            "burst",
            "1,500 of 256 B a frame, freed 3 frames later",
            bursts(Equal(256)),
        ),
        Row::new(
            "burst-mixed",
            "1,500 to 64 KiB a frame, freed 3 frames later",
            bursts(LogUniform(256, 64 * KIB)),
        ),
        Row {
            operations: 1,
            warm_up: 30_000,
            ..Row::new(
                "levels",
                "6 levels, each loaded before the last goes",
                Pattern::Levels(LEVELS),
            )
        },
        Row {
            work: Work::Loader,
            operations: 50_000,
            ..Row::new("loader", "one thread creates, another destroys", streaming)
        },
        Row {
            work: Work::Stall,
            pattern: churn(1_000, MIB),
            operations: 500,
            warm_up: 10_000,
            contenders: ALLOCATORS,
            ..like_small("stall", "beside a `vkAllocateMemory` of 20 ms")
        },
    ]
}

fn tenfold() -> Vec<Row> {
    // Blocks that grow with the bytes held would hide a scan, so all get gpu-alloc's size. Only the
    // ballast differs, so that the operations and the number of live resources stay the same.
    let among_blocks = |name, title, ballast| Row {
        pattern: Pattern::Churn {
            live: 500,
            sizes: LogUniform(256, 512 * KIB),
            ballast: Some(ballast),
        },
        operations: 50_000,
        contenders: FAST_CONTENDERS,
        block_size: Some(8 * MIB),
        ..like_small(name, title)
    };
    vec![
        Row {
            contenders: FAST_CONTENDERS,
            ..Row::new("few", "10,000 live, to 16 KiB", churn(10_000, 16 * KIB))
        },
        Row {
            warm_up: 500_000,
            growth: Some(Growth {
                base: "few",
                of: "live allocations",
            }),
            ..Row::new("many", "100,000 live, to 16 KiB", churn(100_000, 16 * KIB))
        },
        among_blocks(
            "few-blocks",
            "to 512 KiB, among few blocks of 8 MiB",
            64 * KIB,
        ),
        Row {
            growth: Some(Growth {
                base: "few-blocks",
                of: "blocks",
            }),
            ..among_blocks(
                "many-blocks",
                "to 512 KiB, among ten times as many",
                1792 * KIB,
            )
        },
    ]
}

fn owned() -> Vec<Row> {
    let like_small = |name, title| Row {
        contenders: &[OURS, OWNED, SLICES],
        ..like_small(name, title)
    };
    vec![
        like_small("own-small", "10,000 live, to 64 KiB"),
        Row {
            resource: Resource::BuffersAndImages,
            contenders: &[OURS, OWNED],
            ..like_small("own-images", "as the first, a quarter of them images")
        },
        Row {
            resource: Resource::MapWriteUnmap,
            contenders: &[OURS, OWNED],
            ..like_small("own-map", "as the first, map, write 256 B, unmap")
        },
        Row {
            pattern: churn(1, 64 * KIB),
            ..like_small("own-single", "one to 64 KiB in an empty allocator")
        },
        Row {
            pattern: Pattern::Bursts {
                count: 1_500,
                frames: 3,
                sizes: Equal(256),
            },
            ..like_small("own-burst", "1,500 of 256 B a frame, freed 3 frames later")
        },
        Row {
            work: Work::Play { threads: 2 },
            pattern: churn(5_000, 64 * KIB),
            ..like_small("own-threads", "2 threads, 5,000 live each, to 64 KiB")
        },
        like_small(
            "own-frames",
            "as the first, with drops that wait for a frame of 100",
        ),
        Row {
            work: Work::Custom,
            operations: 5_000_000,
            contenders: &[OWNED, SLICES],
            ..like_small(
                "own-draw",
                "one handle and one `Frames::reads`, among 10,000",
            )
        },
    ]
}

/// Each with 10,000 buffers, and then as `NAME-many` with 100,000.
fn moves() -> Vec<Row> {
    #[rustfmt::skip]
    let calls = [
        ("update-idle", "buffers in `update-idle`", "`Residency::update`, nothing to do", 2_000),
        ("update-busy", "buffers in `update-busy`", "`Residency::update`, 128 moves", 100),
        ("update-full", "buffers in `update-full`", "`Residency::update`, all in use and half fit", 100),
        ("pass-idle", "buffers in `pass-idle`", "`begin_pass`, nothing to do", 2_000),
        ("pass-busy", "buffers in `pass-busy`", "`begin_pass`, 64 moves, all movable", 100),
        ("pass-plain", "buffers in `pass-plain`", "`begin_pass`, 64 moves, 1,000 movable", 100),
    ];
    let pair = |(name, of, title, operations): (&'static str, &'static str, &str, u64)| {
        let row = |name: &str, live, count| Row {
            work: Work::Custom,
            operations,
            warm_up: 50,
            contenders: &[OURS],
            ..Row::new(name, &format!("{title}, {count} live"), churn(live, KIB))
        };
        let many = Row {
            growth: Some(Growth { base: name, of }),
            ..row(&format!("{name}-many"), 100_000, "100,000")
        };
        [row(name, 10_000, "10,000"), many]
    };
    calls.into_iter().flat_map(pair).collect()
}

fn other_calls() -> Vec<Row> {
    let custom = |name, title, operations, warm_up, contenders| Row {
        work: Work::Custom,
        operations,
        warm_up,
        contenders,
        ..like_small(name, title)
    };
    let batch = |name, title| custom(name, title, 10, 5, &[OURS, DRIVER]);
    let stats = "one `calculate_stats` call, 10,000 live";
    let (arena, upload) = (
        "one `FrameArena` allocation",
        "one staged upload of 256 MiB",
    );
    vec![
        custom("stats", stats, 200, 20, &[OURS, "vk-mem", "vk-mem-erupt"]),
        custom("arena", arena, 5_000_000, 50_000, &[OURS]),
        custom("upload", upload, 3, 3, &[OURS, DRIVER]),
        batch(
            "small-uploads",
            "uploads to 10,000 buffers of 64 B to 4 KiB",
        ),
        batch(
            "scattered-rows",
            "uploads to 10,000 scattered rows of 256 B in one buffer",
        ),
        batch(
            "textures",
            "uploads to 500 textures of 64 × 64, with 6 levels",
        ),
    ]
}
