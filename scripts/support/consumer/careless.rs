//! A program with two memory bugs that its own driver hides, and the manual's test, which finds them.

extern crate vk_mem_erupt as vma_erupt;

mod common;
mod program;

fn main() -> anyhow::Result<()> {
    program::run(program::create_instance())
}

#[cfg(test)]
mod tests {
    use crate::{program, vma_erupt};

    include!("every_gpu.rs");
}
