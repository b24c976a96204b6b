//! How much memory comes back, with each algorithm, budget and kind of pool.

use std::alloc;
use std::collections::VecDeque;
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{Defragmenter, HostAllocator, Placement};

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
fn a_custom_pool_shrinks_to_what_the_survivors_need_on_every_gpu() {
    for (gpu, algorithm) in Gpu::all().zip(ALGORITHMS.into_iter().cycle()) {
        let scene = Scene::new(gpu).pooled(|pool| pool.block_size(BLOCK_SIZE));
        compacts_2000_resources(scene, |default| default.algorithm(algorithm));
    }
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
