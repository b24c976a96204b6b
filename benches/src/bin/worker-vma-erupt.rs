//! This crate with its default settings, through the API that mirrors vk-mem-erupt.

use vma_erupt::{self as api, erupt};
use vma_erupt_bench::worker;

#[path = "shared/loaders.rs"]
mod loaders;
#[path = "shared/mirrored.rs"]
mod mirrored;
#[path = "shared/moves.rs"]
mod moves;
#[path = "shared/owned.rs"]
mod owned;
#[path = "shared/two_heaps.rs"]
mod two_heaps;

use loaders::loaders;
use owned::run as run_own_row;

fn main() -> std::process::ExitCode {
    worker::main::<mirrored::Mirrored>()
}
