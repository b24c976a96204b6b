//! Resources that stay put, unless the caller says otherwise.

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{Buffer, Placement};

use super::item::Item;
use super::scene::{old_and_new, Scene, ALGORITHMS, BLOCK_SIZE};
use crate::support::{assert_same_bytes, Gpu, Layout, Resource, KIB};

fn scattered(scene: Scene, usage: Usage, placement: Placement) -> Scene {
    scene.fragmented_with(120, |scene, seed| {
        let buffer = Buffer::new(&scene.allocator, 150 * KIB, usage, placement.clone());
        Item::of_buffer(buffer.unwrap(), seed)
    })
}

/// Buffers in memory that is not coherent, so that a missing flush or invalidate shows.
fn mapped_scene() -> Scene {
    let scene = Scene::new(Gpu::simulated(Layout::MOBILE_TILER));
    scattered(scene, Usage::empty(), Placement::readback().movable())
}

#[test]
fn only_what_is_placed_as_movable_moves() {
    let mut scene = scattered(
        Scene::new(Gpu::real()),
        Usage::empty(),
        Placement::gpu_only(),
    );
    let everything = scene.defragmenter().move_mapped().move_aliased();
    assert_eq!(scene.compact(everything.move_addressed()), []);
}

#[test]
fn a_write_by_the_host_during_a_pass_is_kept() {
    let mut scene = mapped_scene();
    let mut defragmenter = scene.defragmenter().move_mapped();
    let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
    scene.transfer.submit().unwrap();
    for (index, item) in scene.items.iter_mut().enumerate() {
        let bytes = item.change();
        match index % 2 {
            0 => item.as_buffer().write(0, &bytes).unwrap(),
            _ => item.as_buffer().map(..).unwrap().copy_from_slice(&bytes),
        }
    }
    assert_eq!(scene.finish(pass.unwrap()).replacements(), []);
    scene.verify();
}

#[cfg(unix)]
#[test]
fn exported_and_dedicated_memory_never_moves() {
    let gpu = Gpu::real().extension(c"VK_KHR_external_memory_fd");
    let mut scene = Scene::new(gpu).fragmented(200);
    let own_memory = [scene.movable().exportable(), scene.movable().dedicated()];
    let items = own_memory.map(|placement| Item::buffer(&scene.allocator, 0, KIB, placement));
    let before = items.each_ref().map(Item::handle);
    let everything = scene.defragmenter().move_mapped().move_aliased();
    assert_ne!(scene.compact(everything.move_addressed()), []);
    assert_eq!(items.each_ref().map(Item::handle), before);
}

#[test]
fn an_image_moves_once_it_has_contents() {
    let mut scene = Scene::new(Gpu::real()).pooled(|pool| pool.block_size(512 * KIB));
    let images = (0..80).map(|seed| Item::image(&scene.allocator, seed, scene.movable()));
    let images: Vec<_> = images.collect();
    scene.items = images.into_iter().step_by(4).collect();
    // Allocates the staging memory, so that the uploads below change nothing but the layouts.
    let mut first = Item::image(&scene.allocator, 0, Placement::gpu_only().movable());
    first.fill(&mut scene.transfer);

    let mut defragmenter = scene.defragmenter();
    let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
    assert!(pass.is_none());
    for item in &mut scene.items {
        item.fill(&mut scene.transfer);
    }
    assert_ne!(scene.compact(defragmenter), []);
    drop(first);
    scene.verify();
}
