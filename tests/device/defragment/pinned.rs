//! Resources that stay put, unless the caller says otherwise.

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{Buffer, Image, Placement};

use super::item::Item;
use super::scene::{old_and_new, Scene, ALGORITHMS, BLOCK_SIZE};
use crate::owned::rig::rgba;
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
fn mapped_buffers_move_on_request_and_are_mapped_at_their_new_place() {
    let mut scene = mapped_scene();
    assert_eq!(scene.compact(scene.defragmenter()), []);
    scene.compact(scene.defragmenter().move_mapped());
    scene.assert_compact(BLOCK_SIZE);
    for item in &mut scene.items {
        let (old, new) = (item.bytes(), item.change());
        let pointer = item.as_buffer().allocation_info().get_mapped_data();
        let mut guard = item.as_buffer().map::<u8>(..).unwrap();
        assert_eq!(guard.as_mut_ptr(), pointer);
        assert_same_bytes(&guard, &old);
        guard.copy_from_slice(&new);
    }
    scene.verify();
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

#[test]
fn a_buffer_never_moves_from_under_a_mapping_guard() {
    let mut scene = mapped_scene();
    let mut defragmenter = scene.defragmenter().move_mapped();
    let buffers = scene.items.iter_mut().map(Item::as_buffer);
    let guards: Vec<_> = buffers
        .map(|buffer| buffer.map::<u8>(..).unwrap())
        .collect();
    let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
    assert!(pass.is_none());
    drop(guards);
    scene.compact(defragmenter);
    scene.assert_compact(BLOCK_SIZE);
}

#[test]
fn aliased_memory_moves_on_request_with_every_resource_on_it() {
    let scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR));
    let placement = Placement::gpu_only().aliasable().movable();
    let mut scene = scattered(scene, Usage::empty(), placement);
    let (allocator, offset) = (scene.allocator.clone(), 64 * KIB);
    let buffers = scene.items.iter_mut().map(Item::as_buffer);
    let mut aliases: Vec<_> = buffers
        .map(|buffer| Buffer::new(&allocator, KIB, Usage::empty(), buffer.alias(offset)).unwrap())
        .collect();
    assert_eq!(scene.compact(scene.defragmenter()), []);

    let mut defragmenter = scene.defragmenter().move_aliased();
    while let Some(pass) = defragmenter.begin_pass(&mut scene.transfer).unwrap() {
        let before: Vec<_> = aliases.iter().map(Buffer::handle).collect();
        scene.transfer.submit().unwrap();
        let moved = pass.finish().unwrap();
        let listed: Vec<_> = moved.replacements().iter().map(old_and_new).collect();
        let pairs = before.into_iter().zip(aliases.iter().map(Buffer::handle));
        let changed: Vec<_> = pairs.filter(|(old, new)| old != new).collect();
        assert_eq!(listed.len(), 2 * changed.len());
        for (old, new) in changed {
            assert!(listed.contains(&(Resource::Buffer(old), Resource::Buffer(new))));
        }
    }
    scene.assert_compact(BLOCK_SIZE);
    for (item, alias) in scene.items.iter_mut().zip(&mut aliases) {
        let mut expected = item.bytes();
        expected[offset as usize..][..4].fill(7);
        scene.transfer.upload(alias, 0, &[7u8; 4]).unwrap();
        let bytes = scene.transfer.read_back(item.as_buffer(), ..).unwrap();
        assert_same_bytes(&bytes, &expected);
    }
}

#[test]
fn an_alias_with_a_stricter_alignment_keeps_it_and_holds_up_no_other_move() {
    // At the second offset the alias fits only because of where its buffer lies.
    for is_by_chance in [false, true] {
        let scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR));
        let placement = Placement::gpu_only().aliasable().movable();
        let mut scene = scattered(scene, Usage::empty(), placement);
        let sim = scene.gpu.sim.clone();
        sim.set_image_alignment(8 * KIB);
        let aliases = Vec::from_iter(scene.items.iter_mut().filter_map(|item| {
            let start = sim.binding(item.handle()).unwrap().1;
            let offset = start.next_multiple_of(8 * KIB) - start;
            let placement = item.as_buffer().alias(offset);
            let is_wanted = offset == 2 * KIB * u64::from(is_by_chance);
            is_wanted.then(|| Image::new(&scene.allocator, &rgba(16), placement).unwrap())
        }));
        let before = Vec::from_iter(aliases.iter().map(Image::handle));
        let mut defragmenter = scene.defragmenter().move_aliased();
        let mut moves = 0;
        for _ in 0..20 {
            if let Some(pass) = defragmenter.begin_pass(&mut scene.transfer).unwrap() {
                scene.transfer.submit().unwrap();
                moves += pass.finish().unwrap().replacements().len();
            }
        }
        assert!(defragmenter
            .begin_pass(&mut scene.transfer)
            .unwrap()
            .is_none());
        assert!(moves >= 10 && !aliases.is_empty());
        assert_eq!(aliases.iter().map(Image::handle).eq(before), is_by_chance);
        drop(aliases);
        scene.verify();
    }
}

#[test]
fn buffers_with_a_device_address_move_on_request() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).buffer_device_address();
    let gpu = gpu.heap_size(2 << 30).build();
    let allocator = Scene::allocator(&gpu).buffer_device_address().build();
    let scene = Scene::on(gpu, allocator.unwrap());
    let placement = Placement::gpu_only().movable();
    let mut scene = scattered(scene, Usage::SHADER_DEVICE_ADDRESS, placement);
    let addresses = |scene: &mut Scene| -> Vec<vk::DeviceAddress> {
        let buffers = scene.items.iter_mut().map(Item::as_buffer);
        buffers
            .map(|buffer| buffer.device_address().unwrap())
            .collect()
    };
    let before = addresses(&mut scene);
    assert_eq!(scene.compact(scene.defragmenter()), []);
    scene.compact(scene.defragmenter().move_addressed());
    assert_ne!(addresses(&mut scene), before);
    scene.assert_compact(BLOCK_SIZE);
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

#[test]
fn unmovable_resources_do_not_stall_a_small_budget() {
    for algorithm in ALGORITHMS {
        // Unmovable buffers fill the start of the emptiest block, where every algorithm begins.
        let scene = Scene::new(Gpu::simulated(Layout::MOBILE_TILER))
            .pooled(|pool| pool.block_size(512 * KIB).min_blocks(1));
        let unmovable = scene.place(Placement::gpu_only());
        let pins: Vec<_> = (0..40)
            .map(|seed| Item::buffer(&scene.allocator, seed, 256, unmovable.clone()))
            .collect();
        let before: Vec<_> = pins.iter().map(Item::handle).collect();
        let filler = Item::buffer(&scene.allocator, 0, 496 * KIB, unmovable);
        let mut scene = scene.fragmented(96);
        drop(filler);

        let defragmenter = scene.defragmenter().algorithm(algorithm);
        scene.compact(defragmenter.max_moves_per_pass(1));
        assert!(pins.iter().map(Item::handle).eq(before));
        // Their block goes with them, without any further move.
        drop(pins);
        let idle = scene.defragmenter().max_bytes_per_pass(1);
        assert_eq!(scene.compact(idle), []);
        scene.assert_compact(512 * KIB);
        scene.verify();
    }
}
