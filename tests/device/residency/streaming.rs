//! Scenes that are larger than the budget, moving and steady.

use vma_erupt::{MoveKind, Placement};

use super::engine::{
    evictable, gpu, mixed_sizes, moved, rig, rig_with, share_on_device, video_heap, Engine, Tally,
    DISCRETE,
};
use crate::support::{Layout, KIB, MIB};

/// Flies over the assets in a circle, with `working_set` bytes in view and `speed` more each frame.
/// They were created in another order, so neighbours do not share blocks.
fn fly(engine: &mut Engine<'_>, working_set: u64, speed: u64, frames: u64) -> Vec<Tally> {
    let mut keys = Vec::from_iter(engine.assets.keys().copied());
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let mut total = 0;
    let places = Vec::from_iter(keys.into_iter().map(|key| {
        total += engine.assets[&key].0.size;
        (key, total)
    }));
    let frame = |frame: u64| {
        let is_in_view = |end: u64| (end + total - frame * speed % total) % total < working_set;
        let in_view = places.iter().filter(|&&(_, end)| is_in_view(end));
        let tally = engine.frame(in_view.map(|&(key, _)| key));
        assert!(tally.moved <= 16 * MIB);
        tally
    };
    (0..frames).map(frame).collect()
}

#[test]
fn a_moving_working_set_is_on_the_device_in_a_scene_of_twice_the_budget() {
    const BUDGET: u64 = 64 * MIB;
    let sizes = mixed_sizes(2 * BUDGET, MIB);
    for layout in DISCRETE {
        let shares = [true, false].map(|evicts| {
            let rig = rig_with(gpu(layout), BUDGET);
            // Otherwise a small window into video memory would add to the budget.
            let heaps = (0..).zip(layout.heaps);
            (heaps.filter(|(_, heap)| !evicts && heap.size == 256 * MIB))
                .for_each(|(index, _)| rig.sim.set_budget(index, 1));
            let mut engine = match evicts {
                true => Engine::new(&rig),
                false => Engine::unmanaged(&rig),
            };
            engine.load(&sizes, |key| match evicts {
                true => evictable(key),
                false => Placement::gpu_only(),
            });
            let frames = fly(&mut engine, BUDGET / 2, MIB / 2, 40 + 256);
            assert!(rig.sim.peak_heap_bytes(video_heap(&rig)) <= BUDGET);
            if evicts {
                engine.verify();
            }
            (share_on_device(&frames[40..]), moved(&frames[40..]) / 256)
        });
        let [(with, each_frame), (without, _)] = shares;
        println!("on the device: {with:.3} at {each_frame} bytes a frame, {without:.3} without");
        assert!(with >= 0.95 && without < 0.55);
        // Each byte that comes into view returns once and displaces another.
        assert!(each_frame <= 3 * MIB / 2);
    }
}

#[test]
fn after_a_jump_the_new_working_set_returns_about_as_fast_as_the_limit_allows() {
    for levels in [1, 3] {
        let rig = rig(64 * MIB);
        let mut engine = Engine::with(&rig, |residency| residency.max_bytes_per_frame(4 * MIB));
        let placement = |key| evictable(key).eviction_priority((key % levels) as i8);
        let keys = engine.load(&[256 * KIB; 384], placement);
        // The priorities have had their time.
        engine.frames(40, []);
        let frames = engine.frames(40, keys.skip(256));
        let count = frames.iter().position(|one| one.used_on_device == one.used);
        println!("{levels} priorities: back after {count:?} frames");
        // 32 MiB leave and 32 return, after 4 frames of use and the 3 in flight.
        assert!(count.is_some_and(|count| count <= 16 + 4 + 3));
    }
}

#[test]
fn sporadic_uses_beside_steady_ones_come_to_rest() {
    for steady in [10 * MIB, 20 * MIB] {
        let rig = rig(16 * MIB);
        let mut engine = Engine::with(&rig, |residency| residency.max_bytes_per_frame(MIB / 4));
        let sporadic = engine.load(&mixed_sizes(20 * MIB, MIB), evictable);
        let keys = 0..engine.load(&mixed_sizes(steady, MIB), evictable).end;
        let is_used = |key: u64, frame: u64| {
            key >= sporadic.end || (key + frame) % [6, 15, 50][key as usize % 3] == 0
        };
        let frame = |frame| engine.frame(keys.clone().filter(|&key| is_used(key, frame)));
        let frames = Vec::from_iter((0..400).map(frame));
        assert_eq!(moved(&frames[300..]), 0, "{steady} bytes are used steadily");
    }
}

#[test]
fn a_camera_that_starts_from_rest_is_caught_up_with() {
    let rig = rig(32 * MIB);
    let mut engine = Engine::new(&rig);
    engine.load(&[128 * KIB; 512], evictable);
    fly(&mut engine, 16 * MIB, 0, 80);
    let share = share_on_device(&fly(&mut engine, 16 * MIB, MIB / 2, 100)[60..]);
    // Each is in view for 32 frames, and on the device from the second.
    assert!(share >= 31.0 / 32.0, "{share}");
}

#[test]
fn holes_are_joined_again_after_that_has_failed_once() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    engine.load(&mixed_sizes(134 * MIB, 4 * MIB), evictable);
    let share = share_on_device(&fly(&mut engine, 51 * MIB, MIB / 8, 400)[200..]);
    assert!(share >= 0.96, "{share}");
}

#[test]
fn many_sporadic_uses_do_not_hide_a_steady_one_of_a_lower_priority() {
    let rig = rig(16 * MIB);
    let mut engine = Engine::new(&rig);
    engine.load(&[256 * KIB; 64], evictable);
    let sporadic = engine.load(&[16 * KIB; 360], |key| evictable(key).eviction_priority(1));
    let steady = engine.load(&[256 * KIB; 8], evictable);
    for frame in 0..30 {
        let now_and_then = sporadic.clone().filter(|key| key % 6 == frame % 6);
        engine.frame(now_and_then.chain(steady.clone()));
    }
    assert_eq!(engine.count_on_device(steady), 8);
}

#[test]
fn large_resources_find_room_among_small_ones() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let small = engine.load(&[128 * KIB; 480], evictable);
    let large = engine.load(&[10 * MIB; 2], evictable);
    let in_use = || small.clone().step_by(3).chain(large.clone());
    assert_eq!(engine.count_on_device(large.clone()), 0);
    engine.frames(100, in_use());
    let settled = engine.frames(40, in_use());
    assert_eq!((share_on_device(&settled), moved(&settled)), (1.0, 0));
    assert!(engine.usage() <= 60 * MIB);
    engine.verify();
}

#[test]
fn a_steady_scene_stops_moving_even_if_its_working_set_exceeds_the_budget() {
    // Each asset is used in one frame of this many.
    for period in [1, 2, 4, 6, 12, 30] {
        let rig = rig(16 * MIB);
        let mut engine = Engine::new(&rig);
        let keys = engine.load(&mixed_sizes(48 * MIB, MIB), evictable);
        // What was loaded first is never used.
        let in_use = keys.end / 6..keys.end;
        let mut frame =
            |frame| engine.frame(in_use.clone().filter(|key| key % period == frame % period));
        let frames = Vec::from_iter((0..420).map(&mut frame));
        let share = share_on_device(&frames[360..]);
        println!(
            "{period}: {} bytes moved, {share:.3} on the device",
            moved(&frames)
        );
        assert_eq!(moved(&frames[330..]), 0);
        assert!(moved(&frames) <= 24 * MIB);
        // The budget holds 0.4 of the working set, and its headroom and holes take a little.
        assert!(share > 0.3);
    }
}

#[test]
fn a_scene_that_fits_never_moves() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&mixed_sizes(40 * MIB, MIB), evictable);
    engine.frames(3, keys.clone());
    engine.begin();
    let calls = rig.sim.fallible_calls();
    assert_eq!(engine.update().unwrap().bytes_off_device, 0);
    assert_eq!(rig.sim.fallible_calls(), calls);
    engine.draw([]);
    assert_eq!(moved(&fly(&mut engine, 8 * MIB, MIB, 80)), 0);
}

#[test]
fn waste_is_compacted_once_it_is_worth_it_and_without_evicting() {
    for layout in [Layout::DISCRETE_SMALL_BAR, Layout::MOBILE_TILER] {
        let rig = rig_with(gpu(layout), 256 * MIB);
        let mut engine = Engine::new(&rig);
        // Resources that cannot move are created in between, and must pin none of the blocks.
        let mut pins = Vec::new();
        for sizes in mixed_sizes(64 * MIB, 512 * KIB).chunks(8) {
            engine.load(sizes, evictable);
            pins.push(rig.buffer(KIB, Placement::gpu_only()));
        }
        engine.assets.retain(|key, _| key % 32 != 0);
        assert_eq!(moved(&engine.frames(40, [])), 0);

        let before = engine.usage();
        engine.assets.retain(|key, _| key % 8 < 2);
        let keys = Vec::from_iter(engine.assets.keys().copied());
        let live: u64 = engine.assets.values().map(|(asset, _)| asset.size).sum();
        let frames = engine.frames(80, keys);
        println!(
            "{before} to {} for {live}, moving {}",
            engine.usage(),
            moved(&frames)
        );
        assert!(engine.usage() <= before - 36 * MIB);
        assert!(moved(&frames) <= live * 5 / 4 && moved(&frames[50..]) == 0);
        assert!(engine.keys_of(MoveKind::Compacted).len() == engine.moves.len());
        engine.verify();
    }
}
