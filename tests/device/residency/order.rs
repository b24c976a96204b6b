//! What leaves first, and what the report says of it.

use vma_erupt::{Frames, MoveKind};

use super::engine::{evictable, mixed_sizes, moved, rig, share_on_device, Engine, Owned};
use crate::frames::renderer::{Pacing, Renderer};
use crate::support::{KIB, MIB};

#[test]
fn the_least_recently_used_leave_first() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[128 * KIB; 256], evictable);
    for age in (0..16).rev() {
        engine.frame(keys.clone().filter(|key| key * 7 % 16 == age));
    }
    engine.set_budget(20 * MIB);
    engine.frames(30, []);
    let of_age = |age| engine.count_on_device(keys.clone().filter(|key| key * 7 % 16 == age));
    let counts = Vec::from_iter((0..16).map(of_age));
    assert!(
        counts[..7] == [16; 7] && counts[10..] == [0; 6],
        "{counts:?}"
    );
    engine.verify();
}

#[test]
fn what_is_unused_leaves_first_and_from_the_lowest_priority_up() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[128 * KIB; 256], |key| {
        evictable(key).eviction_priority((key % 4) as i8 - 2)
    });
    let of = |level| keys.clone().filter(move |key| key % 4 == level);
    engine.frames(10, of(0));
    engine.set_budget(24 * MIB);
    engine.frames(40, of(0));
    let levels = Vec::from_iter(engine.keys_of(MoveKind::Evicted).iter().map(|key| key % 4));
    assert!(
        levels.len() > 64 && levels[..64] == [1; 64] && levels[64..].iter().all(|&one| one == 2)
    );
    assert_eq!(moved(&engine.frames(40, of(0))), 0);
}

#[test]
fn of_what_is_in_use_the_lowest_priority_leaves_first() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[128 * KIB; 256], |key| {
        evictable(key).eviction_priority((key % 4) as i8 - 2)
    });
    engine.frames(10, keys.clone());
    engine.set_budget(24 * MIB);
    engine.frames(60, keys.clone());
    let of_level = |level| engine.count_on_device(keys.clone().filter(|key| key % 4 == level));
    let counts = [0, 1, 2, 3].map(of_level);
    assert!(matches!(counts, [0, 32..64, 64, 64]), "{counts:?}");
}

#[test]
fn an_unused_higher_priority_makes_way_for_what_is_in_use_but_not_at_once() {
    let rig = rig(16 * MIB);
    let mut engine = Engine::new(&rig);
    engine.load(&[256 * KIB; 64], |key| evictable(key).eviction_priority(1));
    let low = engine.load(&[256 * KIB; 32], evictable);
    let frames = engine.frames(60, low);
    assert_eq!(moved(&frames[..32]), 0);
    assert_eq!(share_on_device(&frames[50..]), 1.0);
}

#[test]
fn a_higher_priority_displaces_what_is_in_use_and_then_all_comes_to_rest() {
    let rig = rig(32 * MIB);
    let mut engine = Engine::new(&rig);
    let low = engine.load(&mixed_sizes(40 * MIB, 256 * KIB), evictable);
    let high = engine.load(&mixed_sizes(16 * MIB, 2 * MIB), |key| {
        evictable(key).eviction_priority(1)
    });
    engine.frames(120, low.start..high.end);
    assert_eq!(engine.count_on_device(high.clone()), high.clone().count());
    assert_eq!(moved(&engine.frames(60, low.start..high.end)), 0);
    assert!(engine.count_on_device(low.clone()) > low.clone().count() / 5);

    for key in high.clone() {
        let residency = engine.residency.as_ref().unwrap();
        match &engine.assets[&key].0.owned {
            Owned::Buffer(buffer) => residency.set_eviction_priority(buffer, -1),
            Owned::Image(image) => residency.set_eviction_priority(image, -1),
        }
        .unwrap();
    }
    let frames = engine.frames(180, low.start..high.end);
    assert!(engine.count_on_device(low.clone()) > low.count() * 3 / 5);
    assert_eq!(moved(&frames[120..]), 0);
    engine.verify();
}

#[test]
fn the_uses_of_a_second_renderer_count_too() {
    let rig = rig(8 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[256 * KIB; 64], evictable);
    let mut second = Renderer::new(&rig, Pacing::Timeline);
    let read = |engine: &Engine<'_>, frames: &Frames| {
        if let Owned::Buffer(buffer) = &engine.assets[&(keys.end - 2)].0.owned {
            frames.reads(buffer).unwrap();
        }
    };
    for _ in 0..30 {
        engine.frame([]);
        second.begin();
        read(&engine, &second.frames);
        second.submit_nothing();
    }
    assert_eq!(engine.count_on_device(keys.end - 4..keys.end), 1);
}

#[test]
fn the_report_and_its_picture_show_what_is_evicted() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[MIB; 16], |key| evictable(key).name(key.to_string()));
    let report = rig.allocator.report().unwrap();
    assert!(!(report.to_svg() + &report.to_string()).contains("evicted"));

    engine.set_budget(10 * MIB);
    engine.frames(20, 12..16);
    engine.begin();
    let evicted_bytes = engine.update().unwrap().bytes_off_device;
    engine.draw([]);
    let evicted = Vec::from_iter(keys.filter(|&key| !engine.is_on_device(key)));
    let size = |key| rig.sim.requirements(engine.assets[key].1).size;
    assert!(evicted.len() >= 7 && evicted_bytes == evicted.iter().map(size).sum::<u64>());

    let report = rig.allocator.report().unwrap();
    assert!(report.pools.is_empty());
    let by_heap = Vec::from_iter(report.heaps.iter().map(|heap| heap.evicted_bytes));
    assert_eq!(by_heap, [evicted_bytes, 0, 0]);
    let allocations = report.blocks.iter().flat_map(|block| &block.allocations);
    let marked = allocations.filter(|one| one.evicted_from == Some(0));
    let mut marked: Vec<u64> =
        (marked.map(|one| one.name.as_ref().unwrap().parse().unwrap())).collect();
    marked.sort_unstable();
    assert_eq!(marked, evicted);
    let table = format!("{report:#}");
    assert_eq!(
        table.matches("evicted from heap 0").count(),
        evicted.len() + 1
    );
    // One more is in the legend.
    let svg = report.to_svg();
    assert_eq!(
        svg.matches(r#"<rect class="evicted""#).count(),
        evicted.len() + 1
    );
    assert!(svg.contains("MiB evicted to host memory") && svg.contains(".evicted{fill:"));
}
