use std::sync::Arc;
use vma_erupt::{erupt::vk, Allocator, Buffer, Placement, Result, Transfer};

fn round_trip(allocator: &Arc<Allocator>, queue: vk::Queue, family: u32) -> Result<Vec<u32>> {
    // SAFETY: `queue` is of this family and device, and no other thread is using it.
    let mut transfer = unsafe { Transfer::new(allocator, queue, family) }?;
    let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
    let mut buffer = Buffer::new(allocator, 16, usage, Placement::gpu_only())?;
    transfer.upload(&mut buffer, 0, &[1u32, 2, 3, 4])?; // staged or direct, as the GPU needs
    transfer.read_back(&buffer, ..)
}
