//! The limits of a frame, and mistakes.

use std::panic::{RefUnwindSafe, UnwindSafe};

use erupt::vk;
use vma_erupt::{
    DefragmentationPass, Defragmenter, ErrorKind, MovedResources, Placement, Pool, Residency,
    ResidencyUpdate, Result, SlicePool, Transfer,
};

use super::engine::{evictable, moved, rig, Engine};
use crate::frames::renderer::{Pacing, Renderer};
use crate::support::{KIB, MIB};
use crate::transfers::renderer::Queues;

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, text: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Config(_)), "{error}");
    assert!(error.to_string().contains(text), "{error}");
}

#[test]
fn an_update_keeps_to_its_count_and_a_frame_to_its_bytes_and_neither_waits() {
    let rig = rig(64 * MIB);
    let limit = |residency: Residency| residency.max_moves_per_frame(5).max_bytes_per_frame(MIB);
    let mut engine = Engine::with(&rig, limit);
    engine.load(&[128 * KIB; 64], evictable);
    engine.set_budget(1);
    engine.begin();
    let updates = [(); 3].map(|()| engine.update().unwrap());
    assert_eq!(updates.each_ref().map(|update| update.moves.len())[0], 5);
    let bytes: u64 = updates.iter().map(|update| update.moved_bytes()).sum();
    assert!((MIB - 256 * KIB..=MIB).contains(&bytes));
    // The simulated GPU runs only what the host waits for.
    assert_eq!(engine.renderer.pending(), 2);
    engine.draw(0..64);
    engine.verify();
}

#[test]
fn a_resource_above_the_limit_moves_whole_and_the_next_frames_make_up_for_it() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::with(&rig, |residency| residency.max_bytes_per_frame(MIB));
    engine.load(&[4 * MIB; 4], evictable);
    engine.set_budget(1);
    let frames = engine.frames(24, []);
    assert!(frames.windows(4).all(|four| moved(four) < 5 * MIB));
    assert_eq!(engine.usage(), 0);
    engine.verify();
}

#[test]
fn a_dropped_residency_leaves_all_room_usable_and_another_takes_over() {
    let rig = rig(32 * MIB);
    let mut engine = Engine::with(&rig, |residency| residency.max_moves_per_frame(1));
    engine.load(&[256 * KIB; 96], evictable);
    engine.assets.retain(|key, _| key % 4 == 0);
    assert!(moved(&engine.frames(2, [])) > 0);
    assert_refused(Residency::new(&rig.allocator), "has a Residency already");
    engine.residency = None;
    engine.frames(4, []);
    let keys = engine.load(&[256 * KIB; 94], evictable);
    assert_eq!(engine.count_on_device(keys), 94);

    engine.residency = Some(Residency::new(&rig.allocator).unwrap());
    engine.set_budget(16 * MIB);
    engine.frames(20, []);
    assert!(engine.usage() <= 15 * MIB);
    engine.verify();
}

#[test]
fn a_defragmenter_leaves_evictable_resources_alone_and_a_trim_frees_their_blocks() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::unmanaged(&rig);
    engine.load(&[256 * KIB; 64], evictable);
    engine.assets.retain(|key, _| key % 4 == 0);
    let pass = Defragmenter::new(&rig.allocator).begin_pass(&mut engine.transfer);
    assert!(pass.unwrap().is_none());
    engine.assets.clear();
    rig.allocator.trim();
    assert_eq!(engine.usage(), 0);
}

#[test]
fn placements_that_could_not_move_to_another_heap_are_refused() {
    let rig = rig(64 * MIB);
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    let pool = Pool::for_buffers(&rig.allocator, usage, Placement::gpu_only());
    let pool = pool.build().unwrap();
    let aliased = rig.buffer(KIB, Placement::gpu_only().aliasable());
    for (placement, text) in [
        (Placement::dynamic(), "host access"),
        (Placement::readback(), "host access"),
        (Placement::gpu_only().pool(&pool), "in a pool"),
        (Placement::gpu_only().aliasable(), "aliasable"),
        (aliased.alias(0), "no placement options"),
    ] {
        assert_refused(rig.try_buffer(KIB, placement.evictable(0)), text);
    }
    assert_refused(
        SlicePool::new(&rig.allocator, MIB, usage, evictable(0)),
        "evictable",
    );
    let nowhere = rig
        .try_buffer(KIB, evictable(0).memory_types(0))
        .unwrap_err();
    assert_eq!(
        *nowhere.kind(),
        ErrorKind::Vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT)
    );
}

#[test]
fn a_mistaken_update_is_refused_and_changes_nothing() {
    let (rig, other_rig) = (rig(64 * MIB), rig(64 * MIB));
    let (mut engine, mut stranger) = (Engine::new(&rig), Engine::new(&other_rig));
    engine.load(&[MIB; 8], evictable);
    engine.set_budget(1);
    assert_refused(engine.update(), "no frame is open");
    engine.begin();
    stranger.begin();
    let mut second = Renderer::new(&rig, Pacing::Timeline);
    second.begin();
    let mut elsewhere = Queues::AMD.transfer(&rig, MIB);
    let mut residency = engine.residency.take().unwrap();
    let (own, foreign) = (&engine.renderer.frames, &stranger.renderer.frames);
    assert_refused(
        residency.update(own, &mut stranger.transfer),
        "another allocator",
    );
    assert_refused(
        residency.update(foreign, &mut engine.transfer),
        "another allocator",
    );
    assert_refused(
        residency.update(foreign, &mut stranger.transfer),
        "another allocator",
    );
    assert_refused(
        residency.update(&second.frames, &mut engine.transfer),
        "follows the first",
    );
    assert_refused(residency.update(own, &mut elsewhere), "another queue");
    residency = residency.max_moves_per_frame(0);
    assert_refused(residency.update(own, &mut engine.transfer), "is 0");
    residency = residency.max_moves_per_frame(8);
    let plain = rig.buffer(KIB, Placement::gpu_only().movable());
    assert_refused(
        residency.set_eviction_priority(&plain, 1),
        "Placement::evictable",
    );
    let theirs = other_rig.buffer(KIB, evictable(0));
    assert_refused(
        residency.set_eviction_priority(&theirs, 1),
        "another allocator",
    );

    engine.residency = Some(residency);
    let commands = engine.renderer.commands.begin();
    // SAFETY: the command buffer is recording, and is submitted before the transfer is.
    unsafe { engine.transfer.record(commands) }.unwrap();
    assert_refused(engine.update(), "call Transfer::submit");
    engine.renderer.submit(commands);
    engine.transfer.submit().unwrap();
    second.submit_nothing();
    stranger.draw([]);
    engine.verify();
    assert_eq!(engine.count_on_device(0..8), 8);
}

#[test]
fn what_moves_resources_can_cross_threads_and_unwinding() {
    fn check<T: Send + Sync + UnwindSafe + RefUnwindSafe>() {}
    check::<(Residency, ResidencyUpdate, Transfer, Placement)>();
    check::<(Defragmenter, DefragmentationPass, MovedResources)>();
}
