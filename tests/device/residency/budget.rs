//! Following a budget that shrinks and grows.

use erupt::vk;
use vma_erupt::{Image, Placement};

use super::engine::{
    evictable, gpu, mixed_sizes, moved, rig, rig_with, share_on_device, video_heap, Engine,
    DISCRETE,
};
use crate::frames::renderer::IN_FLIGHT;
use crate::owned::rig::Rig;
use crate::support::{Dedicated, Gpu, Layout, KIB, MIB};

#[test]
fn halving_the_budget_brings_usage_under_it_as_fast_as_the_limit_allows() {
    const LIMIT: u64 = 2 * MIB;
    // Of every eight assets, which lie side by side, this many are in use.
    for (layout, in_use) in DISCRETE.into_iter().zip([0, 1, 2, 3, 8]) {
        let rig = rig_with(gpu(layout), 64 * MIB);
        let mut engine = Engine::with(&rig, |residency| residency.max_bytes_per_frame(LIMIT));
        let keys = engine.load(&mixed_sizes(80 * MIB, 256 * KIB), evictable);
        let keys = Vec::from_iter(keys.filter(|key| key % 8 < in_use));
        engine.frames(60, keys.clone());
        let excess = engine.usage() - 32 * MIB;
        assert!(excess > 24 * MIB);

        engine.set_budget(32 * MIB);
        let mut frames = Vec::new();
        while engine.usage() > 32 * MIB && frames.len() < 100 {
            frames.push(engine.frame(keys.clone()));
        }
        let (count, least) = (frames.len() as u64, excess.div_ceil(LIMIT));
        println!(
            "{in_use}/8 in use: {count} frames for {least} of excess, {} moved",
            moved(&frames)
        );
        assert!(frames.iter().all(|frame| frame.moved <= LIMIT));
        // The headroom is freed too, and what is in use must leave the blocks that go.
        let to_move = (excess + 2 * MIB) * (8 + in_use % 8) / 8;
        // Places are free only after the frames in flight: the holes, a second lot, and the blocks.
        assert!(count <= to_move.div_ceil(LIMIT - 128 * KIB) + 3 * IN_FLIGHT as u64);

        engine.frames(60, keys.clone());
        let settled = engine.frames(40, keys.clone());
        assert_eq!(moved(&settled), 0);
        assert!(engine.usage() <= 30 * MIB);
        assert!(!(1..=2).contains(&in_use) || share_on_device(&settled) == 1.0);
        engine.verify();
    }
}

#[test]
fn what_is_in_use_returns_as_the_budget_grows_and_the_rest_stays_out() {
    let rig = rig(8 * MIB);
    let mut engine = Engine::new(&rig);
    let in_use = engine.load(&[256 * KIB; 96], evictable);
    let unused = engine.load(&[256 * KIB; 32], evictable);
    assert!(share_on_device(&engine.frames(20, in_use.clone())) < 0.34);
    engine.set_budget(64 * MIB);
    engine.frames(2, in_use.clone());
    assert_eq!(share_on_device(&engine.frames(20, in_use)), 1.0);
    assert_eq!(engine.count_on_device(unused), 0);
    engine.verify();
}

#[test]
fn headroom_is_kept_for_what_cannot_be_evicted_and_made_again_once_it_is_taken() {
    let rig = rig(48 * MIB);
    let mut engine = Engine::with(&rig, |residency| residency.headroom(12 * MIB));
    let keys = engine.load(&[256 * KIB; 256], evictable);
    assert!((34 * MIB..=36 * MIB).contains(&engine.usage()));
    let mut targets = Vec::new();
    for _ in 0..2 {
        targets.push(rig.buffer(10 * MIB, Placement::gpu_only()));
        assert_eq!(
            targets.last().unwrap().allocation_info().get_memory_type(),
            1
        );
        engine.frames(20, keys.clone());
        assert!((34 * MIB..=36 * MIB).contains(&engine.usage()));
    }
    // So is what other programs take.
    rig.sim.set_outside_usage(0, 8 * MIB);
    engine.frames(20, keys);
    assert!(engine.usage() <= 28 * MIB);
    engine.verify();
}

#[test]
fn a_budget_that_wavers_moves_nothing() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[64 * KIB; 1100], evictable);
    let mut frame = |frame: u64| {
        engine.set_budget(64 * MIB - frame % 7 * 128 * KIB);
        engine.frame(keys.clone())
    };
    assert_eq!(moved(&Vec::from_iter((0..60).map(&mut frame))), 0);
}

#[test]
fn an_estimated_budget_is_followed_too() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR);
    let rig = Rig::with(gpu, |builder| builder.heap_limit(0, 40 * MIB));
    let mut engine = Engine::unmanaged(&rig);
    let keys = engine.load(&[256 * KIB; 200], evictable);
    assert!(engine.usage() > 38 * MIB);
    engine.residency = Some(vma_erupt::Residency::new(&rig.allocator).unwrap());
    let frames = engine.frames(40, keys.skip(150));
    assert!(engine.usage() <= 30 * MIB && share_on_device(&frames[30..]) == 1.0);
    engine.verify();
}

#[test]
fn dedicated_memory_is_evicted_and_restored() {
    for dedicated in [
        Dedicated::Indifferent,
        Dedicated::Preferred,
        Dedicated::Required,
    ] {
        let rig = rig(16 * MIB);
        let mut engine = Engine::new(&rig);
        rig.sim.set_dedicated(dedicated);
        let keys = engine.load(&[2 * MIB; 12], |key| match dedicated {
            Dedicated::Indifferent => evictable(key).dedicated(),
            _ => evictable(key),
        });
        let frames = engine.frames(40, keys.clone().skip(7));
        assert_eq!(share_on_device(&frames[30..]), 1.0);
        engine.set_budget(8 * MIB);
        engine.frames(10, keys.skip(7));
        assert!((6 * MIB..=8 * MIB).contains(&engine.usage()));
        engine.verify();
    }
}

#[test]
fn a_small_window_into_video_memory_is_left_alone() {
    let rig = rig(16 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[256 * KIB; 128], evictable);
    engine.frames(30, keys.skip(100));
    assert!(engine.moves.len() >= 56);
    assert_eq!(rig.sim.peak_heap_bytes(2), 0);
}

#[test]
fn nothing_moves_with_one_heap_or_where_no_host_type_would_do() {
    for layout in [
        Layout::MOBILE_TILER,
        Layout::UNCACHED_ONLY,
        Layout::DISCRETE_NO_BAR,
    ] {
        let rig = rig_with(gpu(layout), 64 * MIB);
        let mut engine = Engine::new(&rig);
        let mut filled =
            super::engine::Asset::new(&rig.allocator, 0, 4 * MIB, evictable(0)).unwrap();
        // The staging memory is there before the types are narrowed.
        filled.fill(&mut engine.transfer);
        drop(filled);
        if layout == Layout::DISCRETE_NO_BAR {
            engine.load(&[4 * MIB; 2], |_| Placement::gpu_only());
            rig.sim.restrict_memory_types(1 << 1);
        }
        let keys = engine.load(&[256 * KIB; 96], evictable);
        engine.set_budget(8 * MIB);
        assert_eq!(moved(&engine.frames(60, keys.clone().step_by(2))), 0);
        assert_eq!(engine.count_on_device(keys), 96);
    }
}

#[test]
fn what_cannot_leave_stays_while_the_rest_makes_way_and_then_all_comes_to_rest() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let local = vk::MemoryPropertyFlags::DEVICE_LOCAL;
    let keys = engine.load(&[128 * KIB; 128], |key| match key % 8 {
        0 => evictable(key).require(local),
        _ => evictable(key),
    });
    // Without contents it cannot be copied, and so pins its block.
    let (extent, format) = (
        vk::Extent2D {
            width: 64,
            height: 64,
        },
        vk::Format::R32_UINT,
    );
    let usage = vk::ImageUsageFlags::SAMPLED;
    let blank = Image::new_2d(&rig.allocator, extent, format, usage, evictable(999)).unwrap();
    let keys = keys.start..engine.load(&[128 * KIB; 128], evictable).end;
    let handle = blank.handle();

    engine.set_budget(10 * MIB);
    engine.frames(120, keys.clone());
    assert!(engine.usage() <= 10 * MIB);
    assert_eq!(moved(&engine.frames(150, keys)), 0);
    assert_eq!(engine.count_on_device((0..128).step_by(8)), 16);
    assert_eq!(blank.handle(), handle);
    engine.verify();
}

#[test]
fn a_little_room_in_host_memory_is_enough_to_trade_places() {
    let rig = rig(32 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[256 * KIB; 224], evictable);
    rig.sim.set_budget(1, rig.sim.heap_bytes(1) + MIB);
    let frames = engine.frames(60, keys.skip(128));
    let count = frames.iter().position(|one| one.used_on_device == one.used);
    println!("back after {count:?} frames");
    // About 4 MiB are free there, and each round takes the frames in flight twice.
    assert!(count.is_some_and(|count| count <= 24 / 4 * 2 * IN_FLIGHT + 12));
    engine.verify();
}

#[test]
fn a_full_host_heap_stops_evictions_until_it_has_room() {
    let rig = rig(32 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[256 * KIB; 96], evictable);
    rig.sim.set_budget(1, 1);
    engine.set_budget(16 * MIB);
    engine.frames(60, []);
    assert_eq!(engine.count_on_device(keys), 96);
    rig.sim.set_budget(1, 256 * MIB);
    engine.frames(60, []);
    assert!(rig.sim.heap_bytes(video_heap(&rig)) <= 15 * MIB);
    engine.verify();
}
