//! A heap that is past its budget still reuses regions, and spends little of its room on that.

use fastrand::Rng;
use vma_erupt::{Allocation, AllocationCreateInfo, MemoryUsage};

use super::ledger::random_size;
use super::{built, small_bar, with_budgets, HOST};
use crate::mirrored::rig::{for_usage, in_type, needs, Rig, NONE};
use crate::support::{Gpu, GpuBuilder, Layout, KIB, MIB};

/// Of a GPU without pages, of which each raw allocation would have to take whole ones.
const LAYOUT: Layout = Layout::DISCRETE_REBAR_AMD;
const VRAM: u32 = 1;
/// Just above a size class, so that rounding it up adds a sixteenth.
const ODD: u64 = 64 * KIB + 256;

fn card(heap: u64) -> GpuBuilder {
    Gpu::simulated(LAYOUT).heap_size(heap)
}

fn in_vram() -> AllocationCreateInfo {
    in_type(0, NONE)
}

fn over_budget(block_size: u64) -> Rig {
    let gpu = with_budgets(card(4096 * MIB));
    let rig = built(gpu, |builder| builder.block_size(block_size));
    rig.gpu.sim.set_budget(VRAM, MIB);
    rig.set_current_frame_index(1);
    rig
}

/// With twice its heap of 64 MiB to give.
fn paging() -> Rig {
    let rig = built(card(64 * MIB), |builder| builder);
    rig.gpu.sim.allow_overcommit(VRAM, 64 * MIB);
    rig
}

fn load(rig: &Rig, count: u64, size: u64) -> Vec<Allocation> {
    (0..count).map(|_| rig.raw(size, &in_vram())).collect()
}

/// Whether one of them, which is [`ODD`] and has neighbours, makes room for a slightly larger one.
fn was_rounded_up(rig: &Rig, allocation: &Allocation) -> bool {
    let before = rig.place(allocation);
    rig.free_memory(allocation);
    rig.place(&rig.raw(ODD + 2 * KIB, &in_vram())) == before
}

#[test]
fn a_freed_region_serves_a_slightly_larger_request() {
    let rig = over_budget(256 * MIB);
    // These fit their class exactly, so they use up none of what may be spent.
    load(&rig, 1000, 128 * KIB);
    assert!(was_rounded_up(&rig, &load(&rig, 10, ODD)[5]));
}

#[test]
fn rounding_up_takes_a_64th_at_most() {
    let rig = over_budget(256 * MIB);
    let asked = load(&rig, 4000, ODD).len() as u64 * ODD;
    let blocks = rig.report().unwrap().blocks;
    let lasts = blocks.iter().filter_map(|block| block.allocations.last());
    let padding = lasts.map(|last| last.offset + last.size).sum::<u64>() - asked;
    assert!((asked / 128..=asked / 64).contains(&padding), "{padding}");
}

#[test]
fn a_heap_whose_requests_go_to_slower_memory_spends_nothing_on_reuse() {
    let rig = built(small_bar().heap_size(256 * MIB), |builder| builder);
    let info = for_usage(MemoryUsage::CpuToGpu, NONE);
    let mut in_bar = Vec::new();
    while rig.gpu.sim.heap_bytes(HOST) == 0 {
        in_bar.push(rig.buffer(512 * KIB, &info).1);
    }
    rig.free_memory_pages(&in_bar[1..5]);
    let [first, second] = [(); 2].map(|()| rig.place(&rig.buffer(ODD, &info).1));
    assert_eq!(first.0, rig.place(&in_bar[0]).0);
    assert_eq!(second, (first.0, first.1 + ODD));
}

#[test]
fn churn_in_small_blocks_stops_calling_the_driver() {
    let (rig, mut rng) = (over_budget(8 * MIB), Rng::with_seed(1));
    load(&rig, 750, 4 * MIB);
    let mut live = load(&rig, 500, 256);
    let mut calls_of_churn = || {
        let before = rig.calls("vkAllocateMemory");
        for _ in 0..30_000 {
            rig.free_memory(&live.swap_remove(rng.usize(..live.len())));
            live.push(rig.raw(random_size(&mut rng, 2 * MIB), &in_vram()));
        }
        rig.calls("vkAllocateMemory") - before
    };
    let [_, calls] = [(); 2].map(|()| calls_of_churn());
    assert!(calls <= 5, "{calls} calls");
}

#[test]
fn a_driver_that_is_paging_is_asked_for_more_before_blocks_are_laid_out_anew() {
    let rig = paging();
    load(&rig, 70, MIB);
    let early = load(&rig, 10, ODD);
    load(&rig, 30, MIB);
    assert!(was_rounded_up(&rig, &early[5]));
}

#[test]
fn every_gap_is_used_before_a_driver_that_was_paging_makes_a_request_fail() {
    let (rig, mut asked) = (paging(), 0);
    for size in [ODD, KIB, 256] {
        while rig.allocate_memory(&needs(size, 256), &in_vram()).is_ok() {
            asked += size;
        }
    }
    assert!(asked >= 128 * MIB / 1000 * 999, "{} KiB", asked / KIB);
}

#[test]
fn bursts_of_equal_requests_that_are_partly_freed_cost_a_heap_little_room() {
    for size in [86 * KIB, 171 * KIB, 205 * KIB, 250 * KIB] {
        let [at_first, after_bursts] = [0, 6].map(|bursts| {
            let rig = built(card(256 * MIB), |builder| builder);
            let (mut rng, mut live) = (Rng::with_seed(1), Vec::new());
            let kept = 100 * MIB / size;
            for _ in 0..bursts {
                live.extend(load(&rig, 2 * kept - live.len() as u64, size));
                rng.shuffle(&mut live);
                rig.free_memory_pages(&live.split_off(kept as usize));
            }
            let fits = || rig.allocate_memory(&needs(size, 256), &in_vram()).ok();
            live.len() + std::iter::from_fn(fits).count()
        });
        assert!(
            after_bursts >= at_first - at_first / 100,
            "{after_bursts} of {size} bytes fit, and {at_first} at first"
        );
    }
}
