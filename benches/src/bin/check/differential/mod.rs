//! Runs the same valid programs on vma-erupt and on vk-mem-erupt 0.2.4, with nearly full heaps,
//! and looks for calls that succeed there and fail here.

mod pair;
mod program;
mod requests;
mod setup;

use crate::{gpu::Gpu, mock::Excuse, options::Options, tally::Tally};

const EXCUSES: [Excuse; 6] = [
    Excuse::Full,
    Excuse::Fragmented,
    Excuse::NeverAllocate,
    Excuse::PoolFull,
    Excuse::MappingLimit,
    Excuse::EmptyHeap,
];

pub fn run(gpus: &[Gpu], options: &Options) -> Tally {
    let mut tally = Tally::new(options.trace, &pair::OUTCOMES, &EXCUSES);
    for gpu in gpus {
        for seed in options.seeds.clone() {
            tally.run(&gpu.name, seed, |tally| program::run(gpu, seed, tally));
        }
    }
    tally
}
