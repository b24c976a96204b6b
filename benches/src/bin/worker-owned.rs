//! This crate with its default settings, through `Buffer` and `Image`.

use vma_erupt::{erupt::vk, Buffer, Image, Placement};
use vma_erupt_bench::{image_info, worker, Access, Contender, Gpu, Result, Session};

#[path = "shared/loaders.rs"]
mod loaders;
#[path = "shared/renderer.rs"]
mod renderer;

use renderer::{usage, Renderer};

struct Owned(Renderer);

impl Contender for Owned {
    type Buffer = Buffer;
    type Image = Image;

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        Renderer::new(gpu, session).map(Self)
    }

    #[inline]
    fn create_buffer(&self, size: u64, access: Access) -> Buffer {
        let placement = match access {
            Access::GpuOnly => Placement::gpu_only(),
            Access::Mappable => Placement::staging(),
        };
        Buffer::new(&self.0.allocator, size, usage(), placement).unwrap()
    }

    fn create_mapped_buffer(&self, size: u64) -> (Buffer, *mut u8) {
        let buffer = self.create_buffer(size, Access::Mappable);
        let first = buffer.allocation_info().get_mapped_data();
        (buffer, first)
    }

    fn with_mapping(&self, buffer: &mut Buffer, write: impl FnOnce(*mut u8)) {
        write(buffer.map(..).unwrap().as_mut_ptr());
    }

    #[inline]
    fn destroy_buffer(&self, buffer: Buffer) {
        drop(buffer);
        self.0.dropped();
    }

    #[inline]
    fn create_image(&self, width: u32, height: u32) -> Image {
        // SAFETY: ash and erupt both declare the C struct, and this one points to nothing.
        let info: vk::ImageCreateInfo = unsafe { std::mem::transmute(image_info(width, height)) };
        Image::new(&self.0.allocator, &info, Placement::gpu_only()).unwrap()
    }

    #[inline]
    fn destroy_image(&self, image: Image) {
        drop(image);
        self.0.dropped();
    }

    fn run_custom(&self, _gpu: &Gpu, session: &Session) -> Result<()> {
        let create = || self.create_buffer(256, Access::GpuOnly);
        self.0.serve_draws(session, create, Buffer::handle)
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<Owned>()
}
