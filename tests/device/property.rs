//! Random operations, valid and invalid, checked against a model on every memory layout.
//!
//! `VMA_ERUPT_OPERATIONS` sets how many run on each layout, and `VMA_ERUPT_SEED` which ones.

mod access;
mod allocate;
mod defragment;
mod misuse;
mod model;
mod resources;
mod statistics;

use std::collections::BTreeMap;

use fastrand::Rng;
use vma_erupt::{Allocation, Allocator, AllocatorCreateInfo, AllocatorPool};

use crate::support::{Gpu, GpuBuilder, Layout, Logs, MIB};
use model::Model;

const DEFAULT_OPERATIONS: u64 = 12_000;

/// The largest resources have `2^SIZE_BITS` bytes.
const SIZE_BITS: u32 = 20;

/// Keeps blocks small, and lets the heaps fill up now and then.
const HEAP_LIMIT: u64 = 16 * MIB;

/// One allocator, and what should be true of it.
struct World<'a> {
    gpu: &'a Gpu,
    allocator: Allocator,
    model: Model,
    rng: Rng,
    logs: Logs,
    /// Handles that the allocator must refuse: another allocator's first, then freed ones.
    dead_allocations: Vec<Allocation>,
    dead_pools: Vec<AllocatorPool>,
    /// How often each kind of thing really happened.
    tally: BTreeMap<&'static str, u64>,
}

impl World<'_> {
    fn step(&mut self, growing: bool) {
        match self.rng.u32(..100) {
            0..20 => self.allocate(),
            20..35 if growing && self.model.entries.len() < 500 => self.allocate(),
            20..35 => self.free(),
            35..57 => self.free(),
            57..59 => self.create_or_destroy_pool(),
            59..65 => self.map_or_unmap(),
            65..73 => self.write_from_host(),
            73..79 => self.read_from_host(),
            79..83 => self.change_user_data(),
            83..95 => self.misuse(),
            95 if self.one_in(2) => self.defragment(),
            _ => self.check_statistics(),
        }
        self.model.note_new_memory(self.gpu, None);
        assert_eq!(
            self.logs.take_errors(),
            [""; 0],
            "a valid call logged an error"
        );
        assert_eq!(self.gpu.take_violations(), [""; 0]);
    }

    fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    /// From 1 to `2^bits`, with every magnitude about as likely.
    fn magnitude(&mut self, bits: u32) -> u64 {
        let limit = 1 << self.rng.u32(..=bits);
        self.rng.u64(1..=limit)
    }

    /// The index of a random live allocation that `suits`.
    fn pick(&mut self, suits: impl Fn(&model::Entry) -> bool) -> Option<usize> {
        let entries = &self.model.entries;
        let start = self.rng.usize(..=entries.len());
        (start..entries.len())
            .chain(0..start)
            .find(|&index| suits(&entries[index]))
    }

    fn check_everything(&mut self) {
        for entry in &self.model.entries {
            entry.check(self.gpu, &self.allocator);
        }
        self.check_statistics();
    }
}

/// Says how to repeat the run if it fails.
struct Replay {
    seed: u64,
    step: u64,
}

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "failed in operation {} with VMA_ERUPT_SEED={}",
                self.step, self.seed
            );
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| {
        value
            .parse()
            .unwrap_or_else(|_| panic!("{name} is {value:?}, not a whole number"))
    })
}

/// Spends half of the operations on heaps that are small, and half on large ones that the
/// allocator is told to limit, in which it holds no freed memory back for reuse.
fn run(builder: GpuBuilder) {
    let operations = setting("VMA_ERUPT_OPERATIONS", DEFAULT_OPERATIONS).div_ceil(2);
    run_on(builder.clone().heap_size(HEAP_LIMIT), None, operations);
    run_on(builder, Some(HEAP_LIMIT), operations);
}

fn run_on(builder: GpuBuilder, heap_limit: Option<u64>, operations: u64) {
    let mut replay = Replay {
        seed: setting("VMA_ERUPT_SEED", 1),
        step: 0,
    };

    let other_gpu = Gpu::real().build();
    let foreigner = misuse::Foreigner::new(&other_gpu);
    let gpu = builder.build();
    let info = AllocatorCreateInfo {
        heap_size_limits: heap_limit.map(|limit| vec![limit; gpu.sim.memory_heaps().len()]),
        ..gpu.allocator_info()
    };
    let mut world = World {
        gpu: &gpu,
        allocator: Allocator::new(&info).unwrap(),
        model: Model::default(),
        rng: Rng::with_seed(replay.seed),
        logs: Logs::capture(),
        dead_allocations: vec![foreigner.allocation],
        dead_pools: vec![foreigner.pool.clone()],
        tally: BTreeMap::new(),
    };

    for step in 1..=operations {
        replay.step = step;
        // The scene swells and drains in turn, so that blocks come and go.
        world.step(step % 3000 < 2000);
        if step % 500 == 0 {
            world.check_everything();
        }
    }
    world.free_everything();
    world.check_statistics();

    println!("{:?}", world.tally);
    if operations >= DEFAULT_OPERATIONS / 2 {
        let events = [
            "buffer",
            "linear image",
            "optimal image",
            "raw",
            "pages",
            "bound by hand",
            "dedicated",
            "in a pool",
            "in a linear pool",
            "out of memory",
            "host write",
            "host read",
            "misuse",
            "moved by the CPU",
            "moved by the GPU",
        ];
        for event in events {
            assert!(
                world.tally.contains_key(event),
                "the run never had: {event}"
            );
        }
    }
}

#[test]
fn real() {
    run(Gpu::real());
}

#[test]
fn discrete_no_bar() {
    run(Gpu::simulated(Layout::DISCRETE_NO_BAR));
}

#[test]
fn discrete_small_bar() {
    run(Gpu::simulated(Layout::DISCRETE_SMALL_BAR));
}

#[test]
fn discrete_rebar_amd() {
    run(Gpu::simulated(Layout::DISCRETE_REBAR_AMD));
}

#[test]
fn mobile_tiler() {
    run(Gpu::simulated(Layout::MOBILE_TILER));
}

#[test]
fn uncached_only() {
    run(Gpu::simulated(Layout::UNCACHED_ONLY));
}
