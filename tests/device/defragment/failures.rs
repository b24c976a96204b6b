//! A driver that fails in the middle of a pass.

use std::collections::BTreeSet;

use vma_erupt::{ErrorKind, Placement, Result};

use super::item::Item;
use super::scene::Scene;
use crate::support::{Fault, Gpu, Layout, KIB};

fn one_pass(scene: &mut Scene) -> Result<()> {
    let mut defragmenter = scene.defragmenter().move_mapped();
    let pass = defragmenter.begin_pass(&mut scene.transfer)?.unwrap();
    scene.transfer.submit()?;
    scene.gpu.sim.release_queue();
    pass.is_done()?;
    pass.finish().map(drop)
}

/// Fails each call of a pass in turn, and returns the functions that this reached.
fn fail_each_call(layout: Layout, create: fn(&Scene, u64) -> Item) -> BTreeSet<&'static str> {
    let mut failed = BTreeSet::new();
    let mut scene = Scene::new(Gpu::simulated(layout));
    for lasting in [false, true] {
        for nth in 1.. {
            scene.items.clear();
            scene = scene
                .pooled(|pool| pool.block_size(512 * KIB))
                .fragmented_with(32, create);
            let (before, fault) = (scene.handles(), Fault::nth(nth));
            scene
                .gpu
                .sim
                .fail(if lasting { fault.onward() } else { fault });
            let outcome = one_pass(&mut scene);
            let Some(function) = scene.gpu.sim.clear_fault() else {
                outcome.unwrap();
                break;
            };
            let error = outcome.expect_err(function);
            assert!(matches!(error.kind(), ErrorKind::Vulkan(_)), "{error}");
            assert_eq!(scene.handles(), before, "after {function}");
            // The same transfer goes on, with whatever the failure left in it.
            scene.compact(scene.defragmenter().move_mapped());
            scene.assert_compact(512 * KIB);
            scene.verify();
            failed.insert(function);
        }
    }
    failed
}

#[test]
fn failing_each_call_of_a_pass_loses_and_leaks_nothing() {
    let failed = fail_each_call(Layout::DISCRETE_NO_BAR, |scene, seed| match seed % 2 {
        0 => Item::image(&scene.allocator, seed, scene.movable()),
        _ => Item::buffer(&scene.allocator, seed, 100 * KIB, scene.movable()),
    });
    for function in [
        "vkCreateBuffer",
        "vkCreateImage",
        "vkBindBufferMemory",
        "vkBindImageMemory",
        "vkCreateFence",
        "vkQueueSubmit",
        "vkWaitForFences",
    ] {
        let reached = failed.iter().any(|name| name.starts_with(function));
        assert!(reached, "{function} is not in {failed:?}");
    }
}

#[test]
fn failing_to_map_the_target_of_a_mapped_buffer_loses_nothing() {
    let mut scene =
        Scene::new(Gpu::simulated(Layout::UNCACHED_ONLY)).pooled(|pool| pool.block_size(512 * KIB));
    // The first block is never mapped, and has room for the buffer that is alone in the second.
    let mut unmapped: Vec<_> = (0..4)
        .map(|seed| Item::buffer(&scene.allocator, seed, 120 * KIB, scene.movable()))
        .collect();
    let placement = scene.place(Placement::staging().movable());
    scene.items = vec![Item::buffer(&scene.allocator, 4, 100 * KIB, placement)];
    scene.items[0].fill(&mut scene.transfer);
    unmapped.pop();

    scene.gpu.sim.fail(Fault::nth(1).of("vkMapMemory").onward());
    one_pass(&mut scene).unwrap_err();
    assert_eq!(scene.gpu.sim.clear_fault(), Some("vkMapMemory"));
    let before = scene.handles();
    one_pass(&mut scene).unwrap();
    assert_ne!(scene.handles(), before);
    drop(unmapped);
    scene.verify();
}
