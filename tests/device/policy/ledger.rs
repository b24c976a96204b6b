//! Workloads that keep count of what they ask for.

use std::collections::HashMap;

use fastrand::Rng;
use vma_erupt::Allocation;

use super::{peak_held, plain};
use crate::mirrored::rig::{gpu_only, image_info, Rig};
use crate::support::{Gpu, GpuBuilder, Layout, Resource, MIB};

/// What a workload is made of.
#[derive(Clone, Copy, PartialEq)]
pub enum Items {
    Raw,
    Buffers,
    /// Every fourth is an optimal image.
    BuffersAndImages,
}

/// Items by number, and the most bytes that were asked for at once.
pub struct Ledger {
    pub rig: Rig,
    items: Items,
    pub live: HashMap<u64, (Option<Resource>, Allocation, u64)>,
    pub asked: u64,
    peak_asked: u64,
}

impl Ledger {
    pub fn new(gpu: GpuBuilder, items: Items) -> Self {
        Self {
            rig: plain(gpu),
            items,
            live: HashMap::new(),
            asked: 0,
            peak_asked: 0,
        }
    }

    /// On a GPU without pages, of which each raw allocation would have to take whole ones.
    pub fn raw() -> Self {
        let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD);
        Self::new(gpu.heap_size(12 * 1024 * MIB), Items::Raw)
    }

    pub fn allocate(&mut self, id: u64, size: u64) {
        let (rig, info) = (&self.rig, gpu_only());
        let item = match self.items {
            Items::Raw => (None, rig.raw(size, &info), size),
            Items::BuffersAndImages if id % 4 == 0 => {
                let side = (size / 4).isqrt();
                let made = rig.create_image(&image_info(side as u32), &info).unwrap();
                (Some(Resource::Image(made.0)), made.1, side * side * 4)
            }
            _ => {
                let (buffer, allocation) = rig.buffer(size, &info);
                (Some(Resource::Buffer(buffer)), allocation, size)
            }
        };
        self.asked += item.2;
        self.peak_asked = self.peak_asked.max(self.asked);
        self.live.insert(id, item);
    }

    pub fn free(&mut self, id: u64) {
        let (resource, allocation, size) = self.live.remove(&id).unwrap();
        match resource {
            None => self.rig.free_memory(&allocation),
            Some(Resource::Buffer(buffer)) => self.rig.destroy_buffer(buffer, &allocation),
            Some(Resource::Image(image)) => self.rig.destroy_image(image, &allocation),
        }
        self.asked -= size;
    }

    /// In all heaps.
    pub fn held(&self) -> u64 {
        let sim = &self.rig.gpu.sim;
        let heaps = 0..sim.memory_heaps().len() as u32;
        heaps.map(|heap| sim.heap_bytes(heap)).sum()
    }

    /// The most that was held, over the most that was asked for.
    #[track_caller]
    pub fn peak_ratio(&self) -> f64 {
        assert!(self.peak_asked >= 64 * MIB);
        peak_held(&self.rig.gpu) as f64 / self.peak_asked as f64
    }

    #[track_caller]
    pub fn assert_lean(&self) {
        let ratio = self.peak_ratio();
        println!(
            "held {ratio:.2} times the {} MiB asked for",
            self.peak_asked / MIB
        );
        assert!(ratio <= 1.25, "held {ratio:.2} times what was asked for");
    }
}

/// The benchmark's sizes: each octave from 256 bytes up to `limit` is as likely as the next.
pub fn random_size(rng: &mut Rng, limit: u64) -> u64 {
    let floor = 1 << rng.u32(8..limit.ilog2());
    floor + rng.u64(..floor)
}

pub fn churn(ledger: Ledger, live: u64, limit: u64, replacements: u64) -> Ledger {
    seeded_churn(ledger, 1, live, limit, replacements)
}

pub fn seeded_churn(
    mut ledger: Ledger,
    seed: u64,
    live: u64,
    limit: u64,
    replacements: u64,
) -> Ledger {
    let mut rng = Rng::with_seed(seed);
    (0..live).for_each(|id| ledger.allocate(id, random_size(&mut rng, limit)));
    for _ in 0..replacements {
        let id = rng.u64(..live);
        ledger.free(id);
        ledger.allocate(id, random_size(&mut rng, limit));
    }
    ledger
}
