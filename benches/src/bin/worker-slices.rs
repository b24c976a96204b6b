//! This crate's slices, standing in for buffers.

use std::convert::Infallible;

use vma_erupt::{BufferSlice, Placement, SlicePool};
use vma_erupt_bench::{worker, Access, Contender, Gpu, Result, Session};

#[path = "shared/loaders.rs"]
mod loaders;
#[path = "shared/renderer.rs"]
mod renderer;

use renderer::{usage, Renderer};

const BUFFER_SIZE: u64 = 8 << 20;

/// All threads share one pool.
struct Slices(Renderer, SlicePool);

impl Contender for Slices {
    type Buffer = BufferSlice;
    type Image = Infallible;

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        let renderer = Renderer::new(gpu, session)?;
        let pool = SlicePool::new(
            &renderer.allocator,
            BUFFER_SIZE,
            usage(),
            Placement::gpu_only(),
        )?;
        Ok(Self(renderer, pool))
    }

    #[inline]
    fn create_buffer(&self, size: u64, _: Access) -> BufferSlice {
        self.1.allocate(size).unwrap()
    }

    fn create_mapped_buffer(&self, _: u64) -> (BufferSlice, *mut u8) {
        panic!("the pool is not mappable")
    }

    fn with_mapping(&self, _: &mut BufferSlice, _: impl FnOnce(*mut u8)) {
        panic!("the pool is not mappable")
    }

    #[inline]
    fn destroy_buffer(&self, slice: BufferSlice) {
        drop(slice);
        self.0.dropped();
    }

    fn create_image(&self, _: u32, _: u32) -> Infallible {
        panic!("a slice is no image")
    }

    fn destroy_image(&self, _: Infallible) {}

    fn run_custom(&self, _gpu: &Gpu, session: &Session) -> Result<()> {
        let create = || self.create_buffer(256, Access::GpuOnly);
        self.0.serve_draws(session, create, BufferSlice::buffer)
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<Slices>()
}
