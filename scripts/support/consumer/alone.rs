//! A program whose only allocator is this crate.

// The set-up is shared with the examples, which know the crate by its own name.
extern crate vk_mem_erupt as vma_erupt;

mod common;
mod round_trip;

fn main() -> anyhow::Result<()> {
    let bytes: Vec<u8> = (0..=250).cycle().take(100_000).collect();
    round_trip::round_trip(&common::Context::new()?, &bytes, || Ok(()))
}
