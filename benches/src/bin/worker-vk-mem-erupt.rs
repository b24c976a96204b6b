//! vk-mem-erupt with its default settings. It uses Vulkan 1.0 whatever the device has.

use erupt_020 as erupt;
use vk_mem_erupt as api;

#[path = "shared/mirrored.rs"]
mod mirrored;

fn main() -> std::process::ExitCode {
    vma_erupt_bench::worker::main::<mirrored::Mirrored>()
}
