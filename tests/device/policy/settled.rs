//! A scene in which large resources have long come and gone, and so are rounded up and reused.

use super::ledger::{churn, seeded_churn, Items, Ledger};
use crate::mirrored::rig::{gpu_only, needs};
use crate::support::{Gpu, Layout, KIB, MIB};

const LIVE: u64 = 1000;
const LARGEST: u64 = 4 * MIB;

fn settle(ledger: Ledger) -> Ledger {
    churn(ledger, LIVE, LARGEST, 100_000)
}

/// Of the large allocations, the share that a slightly larger one can take the very place of.
fn share_with_room_to_spare(ledger: &mut Ledger) -> f64 {
    let place = |ledger: &Ledger, id| ledger.rig.place(&ledger.live[&id].1);
    let large =
        Vec::from_iter((0..ledger.live.len() as u64).filter(|id| ledger.live[id].2 > 512 * KIB));
    let keeps_its_place = large.iter().filter(|&&id| {
        let (before, size) = (place(ledger, id), ledger.live[&id].2);
        ledger.free(id);
        ledger.allocate(id, size.next_multiple_of((1 << size.ilog2()) / 16));
        place(ledger, id) == before
    });
    keeps_its_place.count() as f64 / large.len() as f64
}

#[test]
fn large_regions_are_rounded_up_for_reuse_only_once_it_has_settled() {
    let young = share_with_room_to_spare(&mut churn(Ledger::raw(), LIVE, LARGEST, 2000));
    let settled = share_with_room_to_spare(&mut settle(Ledger::raw()));
    println!("{young:.2} keep their place at first, {settled:.2} later");
    assert!(settled > young + 0.1);
}

#[test]
fn a_scene_of_a_few_hundred_comes_to_reuse_large_regions_and_stays_lean() {
    // One seed's figures are too much a matter of chance.
    const SEEDS: u64 = 6;
    let (mut young, mut settled, mut held) = (0.0, 0.0, 0.0);
    for seed in 1..=SEEDS {
        let after = |replacements| seeded_churn(Ledger::raw(), seed, 300, LARGEST, replacements);
        young += share_with_room_to_spare(&mut after(2000)) / SEEDS as f64;
        let mut ledger = after(50_000);
        held += ledger.peak_ratio() / SEEDS as f64;
        settled += share_with_room_to_spare(&mut ledger) / SEEDS as f64;
    }
    println!("{young:.2} keep their place at first, {settled:.2} later; {held:.2} times is held");
    assert!(settled > young + 0.1 && held <= 1.25);
}

#[test]
fn no_two_allocations_overlap_and_each_lies_in_its_block() {
    let ledger = settle(Ledger::raw());
    let report = ledger.rig.report().unwrap();
    let mut count = 0;
    for block in &report.blocks {
        let mut end = 0;
        for allocation in &block.allocations {
            assert!(allocation.offset >= end);
            end = allocation.offset + allocation.size;
            count += 1;
        }
        assert!(end <= block.statistics.block_bytes);
    }
    assert_eq!(count, LIVE);
}

#[test]
fn it_grows_leanly_by_equal_requests_just_above_a_class() {
    let mut ledger = settle(Ledger::raw());
    for id in LIVE..LIVE + 1000 {
        ledger.allocate(id, 2 * MIB + 256);
        // So that it is no burst.
        ledger.allocate(u64::MAX, 256);
        ledger.free(u64::MAX);
    }
    assert!(ledger.held() <= ledger.asked / 10 * 11);
}

#[test]
fn unloading_it_gives_its_memory_back_with_no_further_call() {
    let mut ledger = settle(Ledger::raw());
    let before = ledger.held();
    (0..LIVE).for_each(|id| ledger.free(id));
    assert!(ledger.held() <= before / 4, "{} MiB", ledger.held() / MIB);
}

#[test]
fn what_it_rounds_up_and_keeps_is_open_to_a_request_that_would_fail() {
    let heap = 1024 * MIB;
    let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD).heap_size(heap);
    let ledger = settle(Ledger::new(gpu, Items::Raw));
    let mut in_vram = gpu_only();
    in_vram.memory_type_bits = 1;
    let mut asked = ledger.asked;
    for size in [MIB, 64 * KIB, 16 * KIB] {
        while (ledger.rig.allocate_memory(&needs(size, 256), &in_vram)).is_ok() {
            asked += size;
        }
    }
    assert!(asked >= heap / 100 * 99, "{} MiB", asked / MIB);
}
