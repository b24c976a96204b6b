//! The life of a pass, and what may happen to its resources meanwhile.

use std::mem;

use erupt::vk;
use vma_erupt::{Defragmenter, ErrorKind, Placement, Result};

use super::item::{Item, Owned};
use super::scene::{old_and_new, transfer, Scene};
use crate::support::{assert_same_bytes, Gpu, Layout, Resource, KIB};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, text: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Config(_)), "{error}");
    assert!(error.to_string().contains(text), "{error}");
}

fn hold(scene: &mut Scene) {
    for item in &scene.items {
        match &item.owned {
            Owned::Buffer(buffer) => scene.transfer.hold(buffer),
            Owned::Image(image, _) => scene.transfer.hold_image(image),
        }
        .unwrap();
    }
}

#[test]
fn handles_change_only_when_a_pass_is_finished_and_polling_does_not_wait() {
    let mut scene = Scene::small();
    let before = scene.handles();
    scene.gpu.sim.hold_queue();
    let pass = scene.begin();
    assert!(!pass.is_done().unwrap());
    scene.transfer.submit().unwrap();
    assert!(!pass.is_done().unwrap());
    assert!(scene.gpu.sim.is_queue_held());
    scene.gpu.sim.release_queue();
    assert!(pass.is_done().unwrap());
    assert_eq!(scene.handles(), before);
    assert_ne!(scene.finish(pass).replacements(), []);
    scene.verify();
}

#[test]
fn old_handles_keep_their_bytes_until_the_outcome_is_dropped() {
    let mut scene = Scene::small();
    let pass = scene.begin();
    let moved = scene.finish(pass);
    scene.renew_transfer();
    let mut compared = 0;
    for (old, new) in moved.replacements().iter().map(old_and_new) {
        assert!(scene.gpu.sim.binding(old).is_some());
        let Resource::Buffer(old) = old else { continue };
        let item = scene.items.iter().find(|item| item.handle() == new);
        let expected = item.unwrap().bytes();
        let size = expected.len() as u64;
        let mut copy = Item::buffer(&scene.allocator, 0, size, Placement::readback());
        let (copy, region) = (copy.as_buffer(), vk::BufferCopyBuilder::new().size(size));
        // SAFETY: both buffers are alive, and that long.
        scene.gpu.submit(|commands| unsafe {
            (scene.gpu.device).cmd_copy_buffer(commands, old, copy.handle(), &[region]);
        });
        assert_same_bytes(&copy.read(..).unwrap(), &expected);
        compared += 1;
    }
    assert!(compared > 0);
    drop(moved);
    let live = scene.gpu.sim.live();
    assert_eq!(live.buffers + live.images, scene.items.len());
}

#[test]
fn dropping_a_pass_at_any_stage_loses_nothing() {
    for stage in ["queued", "running", "done"] {
        let mut scene = Scene::small();
        let before = scene.handles();
        scene.gpu.sim.hold_queue();
        let pass = scene.begin();
        if stage != "queued" {
            scene.transfer.submit().unwrap();
        }
        if stage == "done" {
            scene.gpu.sim.release_queue();
        }
        drop(pass);
        assert_eq!(scene.gpu.sim.is_queue_held(), stage != "done");
        assert_eq!(scene.handles(), before);
        scene.verify();
        scene.assert_recovers();
    }
}

#[test]
fn forgetting_a_pass_at_any_stage_only_leaks() {
    for stage in ["queued", "submitted", "finished"] {
        let mut scene = Scene::small();
        let pass = scene.begin();
        if stage != "queued" {
            scene.transfer.submit().unwrap();
        }
        match stage {
            "finished" => mem::forget(pass.finish().unwrap()),
            _ => mem::forget(pass),
        }
        scene.compact(scene.defragmenter());
        for item in &mut scene.items {
            item.verify(&mut scene.transfer);
            item.fill(&mut scene.transfer);
            item.verify(&mut scene.transfer);
        }
        let Scene { gpu, .. } = { scene };
        // SAFETY: all that could still reach the objects was forgotten.
        let leaked = unsafe { gpu.sim.destroy_leaks() };
        assert!(leaked.memories > 0);
    }
}

#[test]
fn finishing_before_submitting_is_refused_and_calls_the_moves_off() {
    let mut scene = Scene::small();
    let before = scene.handles();
    assert_refused(scene.begin().finish(), "call Transfer::submit first");
    assert_eq!(scene.handles(), before);
    scene.assert_recovers();
}

#[test]
fn a_pass_outlives_its_transfer_and_its_resources() {
    let mut scene = Scene::small();
    scene.gpu.sim.hold_queue();
    let pass = scene.begin();
    scene.transfer.submit().unwrap();
    scene.items.truncate(12);
    assert!(scene.gpu.sim.is_queue_held());
    scene.renew_transfer();
    assert_ne!(scene.finish(pass).replacements(), []);
    scene.assert_recovers();
}

#[test]
fn an_upload_during_a_pass_is_kept_and_only_its_target_stays() {
    for layout in [Layout::DISCRETE_NO_BAR, Layout::MOBILE_TILER] {
        for is_done in [false, true] {
            let mut scene = Scene::new(Gpu::simulated(layout)).fragmented(200);
            let before = scene.handles();
            let pass = scene.begin();
            if is_done {
                scene.transfer.submit().unwrap().wait().unwrap();
            }
            for item in &mut scene.items[..25] {
                item.fill(&mut scene.transfer);
            }
            assert_ne!(scene.finish(pass).replacements(), []);
            assert_eq!(scene.handles()[..25], before[..25]);
            scene.verify();
        }
    }
}

#[test]
fn uploads_that_are_queued_before_a_pass_move_with_it() {
    let mut scene = Scene::small();
    for item in &mut scene.items {
        item.fill(&mut scene.transfer);
    }
    scene.assert_recovers();
}

#[test]
fn reading_back_during_a_pass_calls_nothing_off() {
    let mut scene = Scene::small();
    let pass = scene.begin();
    for item in &scene.items {
        item.verify(&mut scene.transfer);
    }
    assert_ne!(scene.finish(pass).replacements(), []);
    scene.verify();
}

#[test]
fn holding_a_resource_during_a_pass_keeps_it_in_place() {
    let mut scene = Scene::small();
    let pass = scene.begin();
    hold(&mut scene);
    assert_eq!(scene.finish(pass).replacements(), []);
    scene.assert_recovers();
}

/// The caller's writes may follow the copies in its command buffer, and would then be lost.
#[test]
fn a_resource_that_is_held_already_stays_until_that_batch_is_submitted() {
    let mut scene = Scene::small();
    let mut defragmenter = scene.defragmenter();
    hold(&mut scene);
    let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
    assert!(pass.is_none());
    scene.transfer.submit().unwrap();
    scene.compact(defragmenter);
    scene.assert_compact(512 * KIB);
}

#[test]
fn resources_that_are_written_in_every_pass_do_not_use_up_the_budget() {
    let mut scene = Scene::small();
    let before = scene.handles();
    let mut defragmenter = scene.defragmenter().max_moves_per_pass(1);
    let mut moves = 0;
    for _ in 0..2 * before.len() {
        let Some(pass) = defragmenter.begin_pass(&mut scene.transfer).unwrap() else {
            break;
        };
        for item in &mut scene.items[6..] {
            item.fill(&mut scene.transfer);
        }
        moves += scene.finish(pass).replacements().len();
    }
    assert!(moves >= 3, "{moves} moves");
    scene.verify();
}

#[test]
fn copies_can_be_recorded_into_the_callers_command_buffer() {
    let mut scene = Scene::small();
    let mut defragmenter = scene.defragmenter().max_moves_per_pass(5);
    while let Some(pass) = defragmenter.begin_pass(&mut scene.transfer).unwrap() {
        // SAFETY: the command buffer is recording, and is submitted before the transfer is.
        let record = |commands| unsafe { scene.transfer.record(commands) }.unwrap();
        scene.gpu.submit(record);
        assert!(!pass.is_done().unwrap());
        drop(scene.finish(pass));
    }
    scene.assert_compact(512 * KIB);
    scene.verify();
}

#[test]
fn passes_of_two_defragmenters_can_overlap() {
    for shares_transfer in [true, false] {
        let mut scene = Scene::small();
        let mut other = transfer(&scene.gpu, &scene.allocator);
        let [mut first, mut second] = [(); 2].map(|()| scene.defragmenter().max_moves_per_pass(2));
        let mut overlaps = 0;
        while let Some(earlier) = first.begin_pass(&mut scene.transfer).unwrap() {
            let transfer = match shares_transfer {
                true => &mut scene.transfer,
                false => &mut other,
            };
            if let Some(later) = second.begin_pass(transfer).unwrap() {
                transfer.submit().unwrap();
                overlaps += scene.finish(later).replacements().len();
            }
            assert_ne!(scene.finish(earlier).replacements(), []);
        }
        assert!(overlaps > 0);
        drop(other);
        scene.assert_recovers();
    }
}

#[test]
fn a_settled_defragmenter_wakes_after_a_free() {
    let mut scene = Scene::small();
    let mut defragmenter = scene.defragmenter();
    scene.assert_recovers();
    let mut begin = |scene: &mut Scene| defragmenter.begin_pass(&mut scene.transfer).unwrap();
    assert!(begin(&mut scene).is_none());
    assert!(begin(&mut scene).is_none());
    scene.items.truncate(8);
    assert!(begin(&mut scene).is_some());
}

#[test]
fn a_budget_of_zero_and_parts_of_another_allocator_are_refused() {
    let mut scene = Scene::small();
    let stranger = Scene::small();
    for (mut defragmenter, text) in [
        (scene.defragmenter().max_bytes_per_pass(0), "is 0"),
        (scene.defragmenter().max_moves_per_pass(0), "is 0"),
        (stranger.defragmenter(), "another allocator"),
        (
            Defragmenter::new(&scene.allocator).pool(stranger.pool.as_ref().unwrap()),
            "another allocator",
        ),
    ] {
        assert_refused(defragmenter.begin_pass(&mut scene.transfer), text);
    }
    scene.assert_recovers();
}
