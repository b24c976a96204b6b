//! What stays fixed while a program runs: the driver, the allocator's options, the order of frees.

use std::fmt;

use fastrand::Rng;

use crate::{
    gpu::Gpu,
    layout::MIB,
    mock::{Config, Dedication},
};

#[derive(Clone, Copy, Debug)]
pub enum FreeOrder {
    Random,
    OldestFirst,
    /// All that was made in one stretch of the program goes at once.
    ByLevel,
}

pub struct Setup {
    pub config: Config,
    /// `KHR_DEDICATED_ALLOCATION`.
    pub dedicated_flag: bool,
    pub block_size: u64,
    pub free_order: FreeOrder,
}

impl Setup {
    pub fn new(gpu: &Gpu, seed: u64, rng: &mut Rng) -> Self {
        use Dedication::{Preferred, Required};
        // These go by the seed itself, so that any 24 in a row have every combination. On
        // Vulkan 1.0, 0.2.4 lacks the functions that the flag needs.
        let drivers = [
            (0, Dedication::None, false),
            (1, Preferred, false),
            (3, Required, true),
            (3, Dedication::None, false),
            (1, Preferred, true),
            (0, Dedication::None, false),
            (1, Required, false),
            (3, Preferred, false),
        ];
        let orders = [
            FreeOrder::Random,
            FreeOrder::OldestFirst,
            FreeOrder::ByLevel,
        ];
        let (minor_version, dedication, dedicated_flag) = drivers[(seed % 8) as usize];
        let config = Config {
            minor_version,
            dedication,
            max_mapped_bytes: (rng.u8(..5) == 0).then(|| rng.u64(100..=600) * MIB),
            heap_limits: (rng.u8(..4) == 0).then(|| heap_limits(gpu, rng)),
            ..Config::new(gpu.clone())
        };
        Self {
            config,
            dedicated_flag,
            block_size: if rng.u8(..6) == 0 { 64 * MIB } else { 0 },
            free_order: orders[(seed % 3) as usize],
        }
    }

    /// Without the flag 0.2.4 never asks what the driver requires, so it is not held to that.
    pub fn reference_config(&self) -> Config {
        let mut config = self.config.clone();
        if !self.dedicated_flag {
            config.dedication = Dedication::None;
        }
        config
    }
}

fn heap_limits(gpu: &Gpu, rng: &mut Rng) -> Vec<u64> {
    let largest = gpu.heaps.iter().map(|heap| heap.size).max();
    let limits = gpu.heaps.iter().map(|heap| match rng.u8(..6) {
        0 if Some(heap.size) != largest => 0,
        0..4 => heap.size / 100 * rng.u64(20..100),
        _ => erupt::vk::WHOLE_SIZE,
    });
    limits.collect()
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let config = &self.config;
        write!(
            f,
            "Vulkan 1.{}, dedication {:?}, its flag {}, block size {}, heap limits {:?}, mapping \
             limit {:?}, frees {:?}",
            config.minor_version,
            config.dedication,
            self.dedicated_flag,
            self.block_size,
            config.heap_limits,
            config.max_mapped_bytes,
            self.free_order
        )
    }
}
