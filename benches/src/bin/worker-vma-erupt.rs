//! This crate with its default settings, through the API that mirrors vk-mem-erupt.

use vma_erupt::{self as api, erupt};

#[path = "shared/mirrored.rs"]
mod mirrored;

fn main() -> std::process::ExitCode {
    vma_erupt_bench::worker::main::<mirrored::Mirrored>()
}
