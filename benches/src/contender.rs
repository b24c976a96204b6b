//! What an allocator must do to take part, and the resources that all are asked for.

use ash::vk;

use crate::{Gpu, Result, Session};

/// How the host reaches a buffer.
#[derive(Clone, Copy)]
pub enum Access {
    /// Not at all.
    GpuOnly,
    /// By mapping coherent memory around each write.
    Mappable,
}

/// One allocator, used as its documentation intends.
///
/// The associated types hold only what the library needs to free a resource, since a larger
/// working set would be charged to it as cache misses. A process has one contender, so a
/// resource always returns to the allocator that made it. A failed allocation panics.
pub trait Contender: Sync + Sized {
    /// A buffer and its memory.
    type Buffer: Send;
    /// An image and its memory.
    type Image: Send;

    /// Creates the allocator with its default settings, but for the row's block size if it has one.
    fn new(gpu: &Gpu, session: &Session) -> Result<Self>;

    /// Creates the buffer of [`buffer_info`] and binds memory to it.
    fn create_buffer(&self, size: u64, access: Access) -> Self::Buffer;
    /// Creates a buffer that stays mapped, and returns its first byte too.
    fn create_mapped_buffer(&self, size: u64) -> (Self::Buffer, *mut u8);
    /// Maps a buffer, passes its first byte to `write`, and unmaps it.
    fn with_mapping(&self, buffer: &mut Self::Buffer, write: impl FnOnce(*mut u8));
    /// Destroys a buffer and frees its memory.
    fn destroy_buffer(&self, buffer: Self::Buffer);

    /// Creates the image of [`image_info`] and binds memory to it.
    fn create_image(&self, width: u32, height: u32) -> Self::Image;
    /// Destroys an image and frees its memory.
    fn destroy_image(&self, image: Self::Image);

    /// Runs a [`Work::Custom`](crate::rows::Work::Custom) row through [`Session::serve`].
    fn run_custom(&self, _gpu: &Gpu, session: &Session) -> Result<()> {
        Err(session.unsupported())
    }
}

/// Describes every buffer of the benchmark.
#[inline]
pub fn buffer_info(size: u64) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default()
        .size(size)
        .usage(vk::BufferUsageFlags::VERTEX_BUFFER | vk::BufferUsageFlags::TRANSFER_DST)
}

/// Describes every image of the benchmark: a texture of four bytes a texel.
#[inline]
pub fn image_info(width: u32, height: u32) -> vk::ImageCreateInfo<'static> {
    vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent2D { width, height }.into())
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .tiling(vk::ImageTiling::OPTIMAL)
        .usage(vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST)
}
