//! What an owned resource costs on the host's heap, beyond the same resource by handle.

use erupt::vk;
use vma_erupt::{Buffer, BufferSlice, Image, Placement, SlicePool};

use super::rig::{rgba, Rig};
use crate::support::counting::TAKEN;

/// The least of some tries, which leaves out the growth of tables.
fn taken_by(mut work: impl FnMut()) -> (usize, usize) {
    let tries = (0..8).map(|_| {
        TAKEN.set((0, 0));
        work();
        TAKEN.get()
    });
    tries.min().unwrap()
}

#[test]
fn a_buffer_or_an_image_takes_at_most_one_allocation_and_400_bytes_and_a_slice_none() {
    let rig = Rig::discrete();
    let (allocator, usage) = (&rig.allocator, vk::BufferUsageFlags::VERTEX_BUFFER);
    let buffer_by_handle = taken_by(|| {
        let info = vk::BufferCreateInfoBuilder::new().size(256).usage(usage);
        let (buffer, allocation, _) = allocator.create_buffer(&info, &Default::default()).unwrap();
        allocator.destroy_buffer(buffer, &allocation);
    });
    let image_by_handle = taken_by(|| {
        let (image, allocation, _) = allocator
            .create_image(&rgba(8), &Default::default())
            .unwrap();
        allocator.destroy_image(image, &allocation);
    });
    let new_buffer = || rig.buffer(256, Placement::gpu_only());
    assert_eq!(taken_by(|| drop(new_buffer())), buffer_by_handle);
    assert_eq!(taken_by(|| drop(rig.image(&rgba(8)))), image_by_handle);
    let buffer = taken_by(|| (rig.buffer(256, Placement::staging()).write(0, &[1_u8])).unwrap());
    let image = taken_by(|| rig.image(&rgba(8)).discard());
    for (owned, by_handle, inline) in [
        (buffer, buffer_by_handle, size_of::<Buffer>()),
        (image, image_by_handle, size_of::<Image>()),
    ] {
        let (allocations, bytes) = (owned.0 - by_handle.0, owned.1 - by_handle.1);
        println!("{allocations} allocation of {bytes} bytes, and {inline} bytes inline");
        assert!(allocations == 1 && bytes + inline <= 400);
    }

    let pool = SlicePool::new(allocator, 1 << 20, usage, Placement::gpu_only()).unwrap();
    assert_eq!(taken_by(|| drop(pool.allocate(256).unwrap())), (0, 0));
    assert!(size_of::<BufferSlice>() <= 64);
}
