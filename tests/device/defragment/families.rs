//! Which queue family may move a resource.

use erupt::vk;
use vma_erupt::{Buffer, Transfer};

use super::item::Item;
use super::scene::{Scene, BLOCK_SIZE};
use crate::support::{Gpu, Layout, QueueFamily, Schedule, KIB};

pub fn scene_with_families() -> Scene {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).queue_families(&QueueFamily::AMD);
    Scene::new(gpu.schedule(Schedule::Lazy(1)))
}

pub fn transfer_on(scene: &Scene, family: u32) -> Transfer {
    let queue = scene.gpu.sim.queue(family, 0);
    // SAFETY: the queue is the device's, and the tests use it from one thread.
    unsafe { Transfer::with_staging_size(&scene.allocator, queue, family, 256 * KIB) }.unwrap()
}

/// Runs passes on a family's queue until there is none, and returns how many handles changed.
fn compact_on(scene: &Scene, family: u32) -> usize {
    let (mut transfer, mut defragmenter) = (transfer_on(scene, family), scene.defragmenter());
    let mut moves = 0;
    while let Some(pass) = defragmenter.begin_pass(&mut transfer).unwrap() {
        transfer.submit().unwrap();
        moves += pass.finish().unwrap().replacements().len();
    }
    moves
}

#[test]
fn exclusive_resources_move_only_on_the_family_that_owns_them() {
    let mut scene = scene_with_families().fragmented(400);
    assert_eq!([1, 2].map(|family| compact_on(&scene, family)), [0, 0]);
    assert!(compact_on(&scene, 0) > 0);
    scene.assert_compact(BLOCK_SIZE);
    scene.verify();
}

#[test]
fn buffers_that_the_crate_has_never_touched_are_not_moved_on_a_transfer_family() {
    let mut scene = scene_with_families();
    let all = (0..120).map(|seed| Item::buffer(&scene.allocator, seed, 150 * KIB, scene.movable()));
    scene.items = Vec::from_iter(all).into_iter().step_by(4).collect();
    assert_eq!(compact_on(&scene, 2), 0);
    assert!(compact_on(&scene, 0) > 0);
}

#[test]
fn concurrent_buffers_move_on_each_family_that_shares_them_and_on_no_other() {
    let mut scene = scene_with_families().fragmented_with(120, |scene, seed| {
        let info = vk::BufferCreateInfoBuilder::new()
            .size(150 * KIB)
            .usage(vk::BufferUsageFlags::STORAGE_BUFFER)
            .sharing_mode(vk::SharingMode::CONCURRENT)
            .queue_family_indices(&[0, 2]);
        // SAFETY: the info points only to its list of families.
        let buffer = unsafe { Buffer::from_info(&scene.allocator, &info, scene.movable()) };
        Item::of_buffer(buffer.unwrap(), seed)
    });
    assert_eq!(compact_on(&scene, 1), 0);
    assert!(compact_on(&scene, 2) > 0);
    scene.assert_compact(BLOCK_SIZE);
    scene.verify();
}
