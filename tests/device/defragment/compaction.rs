//! How much memory comes back, with each algorithm, budget and kind of pool.

use std::collections::VecDeque;

use vma_erupt::{Defragmenter, Placement};

use super::item::Item;
use super::scene::{Scene, ALGORITHMS, BLOCK_SIZE, MAX_PASSES};
use crate::support::{Gpu, Layout, KIB, MIB};

fn compacts_2000_resources(scene: Scene, configure: impl FnOnce(Defragmenter) -> Defragmenter) {
    let mut scene = scene.fragmented(2000);
    assert!(scene.gpu.sim.live().memories >= 16);
    let passes = scene.compact(configure(scene.defragmenter().max_bytes_per_pass(2 * MIB)));
    assert!(passes.iter().all(|&(bytes, _)| bytes <= 2 * MIB));
    scene.assert_compact(BLOCK_SIZE);
    scene.verify();
}

#[test]
fn default_pools_shrink_to_what_the_survivors_need_on_every_gpu() {
    for gpu in Gpu::all() {
        compacts_2000_resources(Scene::new(gpu), |default| default);
    }
}

#[test]
fn a_custom_pool_shrinks_to_what_the_survivors_need_on_every_gpu() {
    for (gpu, algorithm) in Gpu::all().zip(ALGORITHMS.into_iter().cycle()) {
        let scene = Scene::new(gpu).pooled(|pool| pool.block_size(BLOCK_SIZE));
        compacts_2000_resources(scene, |default| default.algorithm(algorithm));
    }
}

#[test]
fn every_algorithm_gets_there_with_large_granularity_pages() {
    for algorithm in ALGORITHMS {
        let scene = Scene::new(Gpu::simulated(Layout::MOBILE_TILER));
        compacts_2000_resources(scene, |default| default.algorithm(algorithm));
    }
}

#[test]
fn each_memory_type_is_compacted_within_itself() {
    let scene = Scene::new(Gpu::simulated(Layout::DISCRETE_SMALL_BAR));
    let placements = [Placement::gpu_only(), Placement::swap_copy()];
    let mut scene = scene.fragmented_with(400, |scene, seed| {
        let placement = placements[seed as usize % 2].clone().movable();
        Item::buffer(&scene.allocator, seed, 100 * KIB + seed * 200, placement)
    });
    let types = |scene: &mut Scene| -> Vec<u32> {
        let buffers = scene.items.iter_mut().map(Item::as_buffer);
        let infos = buffers.map(|buffer| buffer.allocation_info());
        infos.map(|info| info.get_memory_type()).collect()
    };
    let before = types(&mut scene);
    assert!(before.contains(&0) && before.contains(&1));
    scene.compact(scene.defragmenter());
    assert_eq!(types(&mut scene), before);
    scene.assert_compact(BLOCK_SIZE);
    scene.verify();
}

#[test]
fn a_few_survivors_end_up_in_the_smallest_block() {
    let gpu = Gpu::real().build();
    let allocator = Scene::allocator(&gpu).block_size(64 * MIB);
    let mut scene = Scene::on(gpu, allocator.build().unwrap());
    let items =
        (0..100).map(|seed| Item::buffer(&scene.allocator, seed, 300 * KIB, scene.movable()));
    scene.items = items.collect();
    // One in each block.
    let sim = &scene.gpu.sim;
    scene
        .items
        .dedup_by_key(|item| sim.binding(item.handle()).unwrap().0);
    assert!(scene.items.len() >= 5);
    let smallest = sim.memories().iter().map(|memory| memory.size).min();
    for item in &mut scene.items {
        item.fill(&mut scene.transfer);
    }
    scene.renew_transfer();
    scene.compact(scene.defragmenter());
    assert_eq!(Some(scene.gpu.sim.heap_bytes(0)), smallest);
    scene.verify();
}

#[test]
fn passes_keep_to_their_budgets() {
    for algorithm in ALGORITHMS {
        let mut scene = Scene::small();
        let passes = scene.compact(
            scene
                .defragmenter()
                .algorithm(algorithm)
                .max_moves_per_pass(3),
        );
        assert_eq!(passes.iter().map(|pass| pass.1).max(), Some(3));
        scene.assert_compact(512 * KIB);
        scene.verify();

        // Smaller than some of the items, which must not keep the others from moving.
        let (mut scene, budget) = (Scene::small(), 48 * KIB);
        let limited = scene.defragmenter().algorithm(algorithm);
        let mut limited = limited.max_bytes_per_pass(budget);
        let mut total = 0;
        while let Some(pass) = limited.begin_pass(&mut scene.transfer).unwrap() {
            let moved = scene.finish(pass);
            let replaced = moved.replacements().iter().map(super::scene::old_and_new);
            let bytes = replaced.map(|(_, new)| scene.gpu.sim.requirements(new).size);
            assert_eq!(moved.bytes(), bytes.sum::<u64>());
            assert!(moved.bytes() <= budget);
            total += moved.bytes();
        }
        assert!(total > 2 * budget);
        scene.verify();
    }
}

#[test]
fn passes_come_to_an_end_while_old_handles_are_retired_frames_later() {
    for algorithm in ALGORITHMS {
        let mut scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR)).fragmented(600);
        let defragmenter = scene.defragmenter().algorithm(algorithm);
        let mut defragmenter = defragmenter.max_bytes_per_pass(MIB / 2);
        let mut retiring = VecDeque::from([None, None, None]);
        let settled = (0..MAX_PASSES).any(|_| {
            retiring.pop_front();
            let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
            retiring.push_back(pass.map(|pass| scene.finish(pass)));
            retiring.iter().all(Option::is_none)
        });
        assert!(settled, "{algorithm:?}");
        scene.assert_compact(BLOCK_SIZE);
    }
}

#[test]
fn a_pool_keeps_its_minimum_of_blocks_even_if_all_are_empty() {
    for algorithm in ALGORITHMS {
        let mut scene = Scene::new(Gpu::simulated(Layout::MOBILE_TILER))
            .pooled(|pool| pool.block_size(512 * KIB).min_blocks(6));
        assert_eq!(scene.compact(scene.defragmenter().algorithm(algorithm)), []);
        let mut scene = scene.fragmented(96);
        let blocks = |scene: &Scene| {
            scene
                .pool
                .as_ref()
                .unwrap()
                .statistics()
                .unwrap()
                .block_count
        };
        assert!(blocks(&scene) > 6);
        scene.compact(scene.defragmenter().algorithm(algorithm));
        assert_eq!(blocks(&scene), 6);
        scene.verify();
    }
}

#[test]
fn a_memory_type_with_nothing_left_in_its_blocks_is_no_obstacle() {
    let mut scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR)).fragmented(300);
    let passing =
        (0..40).map(|seed| Item::buffer(&scene.allocator, seed, MIB / 8, Placement::swap_copy()));
    drop(passing.collect::<Vec<_>>());
    scene.compact(scene.defragmenter());
    scene.assert_compact(BLOCK_SIZE);
}

#[test]
fn a_linear_pool_is_left_alone() {
    let mut scene = Scene::new(Gpu::real())
        .pooled(|pool| pool.block_size(512 * KIB).linear())
        .fragmented(96);
    assert_eq!(scene.compact(scene.defragmenter()), []);
    scene.verify();
}

#[test]
fn the_default_pools_do_not_include_custom_ones() {
    let mut scene = Scene::small();
    assert_eq!(scene.compact(Defragmenter::new(&scene.allocator)), []);
    scene.assert_recovers();
}

#[test]
fn thousands_of_small_buffers_are_compacted_a_part_at_a_time() {
    let mut scene = Scene::new(Gpu::real())
        .pooled(|pool| pool.block_size(MIB))
        .fragmented_with(12_000, |scene, seed| {
            Item::buffer(&scene.allocator, seed, 256 << (seed % 3), scene.movable())
        });
    let passes = scene.compact(scene.defragmenter());
    assert!(passes.iter().all(|&(_, moves)| moves <= 1024));
    let moves: usize = passes.iter().map(|pass| pass.1).sum();
    assert!(moves < scene.items.len(), "{moves} moves");
    scene.assert_compact(MIB);
    scene.items.truncate(300);
    scene.verify();
}

#[test]
fn the_room_that_unmovable_buffers_have_left_between_them_is_used_too() {
    let mut scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR));
    let unmovable =
        (0..2000).map(|seed| Item::buffer(&scene.allocator, seed, 8 * KIB, Placement::gpu_only()));
    let unmovable = Vec::from_iter(unmovable);
    let movable =
        (0..400).map(|seed| Item::buffer(&scene.allocator, seed, 16 * KIB, scene.movable()));
    scene.items = movable.collect();
    let unmovable = Vec::from_iter(unmovable.into_iter().step_by(8));
    let before = scene.gpu.sim.heap_bytes(0);
    scene.compact(scene.defragmenter());
    assert!(scene.gpu.sim.heap_bytes(0) <= before - 4 * MIB);
    drop(unmovable);
}

#[test]
fn a_pool_gives_back_its_last_empty_block() {
    let mut scene = Scene::small();
    scene.items.clear();
    assert_eq!(scene.compact(scene.defragmenter()), []);
    let statistics = scene.pool.as_ref().unwrap().statistics().unwrap();
    assert_eq!(statistics.block_count, 0);
}
