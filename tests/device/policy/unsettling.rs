//! Scenes that must reuse few of their large regions in place, or must stop doing so.

use std::ops::Range;

use fastrand::Rng;

use super::ledger::{churn, random_size, Ledger};
use crate::support::MIB;

const LARGEST: u64 = 4 * MIB;
const REPLACEMENTS: u64 = 100_000;
const FRAMES_PER_PERIOD: u32 = 300;

fn churn_large(ledger: &mut Ledger, live: u64, sizes: Range<u64>) {
    let mut rng = Rng::with_seed(1);
    let mut size = || rng.u64(sizes.clone()).next_multiple_of(256);
    (0..live).for_each(|id| ledger.allocate(id, size()));
    let mut ids = Rng::with_seed(2);
    for _ in 0..REPLACEMENTS {
        let id = ids.u64(..live);
        ledger.free(id);
        ledger.allocate(id, size());
    }
}

#[test]
fn a_scene_of_few_large_resources_stays_lean() {
    churn(Ledger::raw(), 300, 16 * MIB, REPLACEMENTS).assert_lean();
    let mut ledger = Ledger::raw();
    churn_large(&mut ledger, 100, MIB / 4..LARGEST);
    ledger.assert_lean();
}

#[test]
fn a_scene_of_only_large_textures_stays_lean() {
    for live in [150, 200, 250] {
        let mut ledger = Ledger::raw();
        churn_large(&mut ledger, live, 4 * MIB..64 * MIB);
        ledger.assert_lean();
    }
}

#[test]
fn a_part_that_is_freed_in_a_row_goes_back_with_no_further_call() {
    const STREAMED: u64 = 400;
    let mut ledger = Ledger::raw();
    (STREAMED..STREAMED + 6).for_each(|id| ledger.allocate(id, 512 * MIB));
    churn_large(&mut ledger, STREAMED, MIB..LARGEST);
    let streamed = ledger.held() - 6 * 512 * MIB;
    (0..STREAMED).for_each(|id| ledger.free(id));
    let spare = ledger.held() - ledger.asked;
    assert!(spare <= streamed / 2, "{} MiB are spare", spare / MIB);
}

#[test]
fn the_blocks_of_a_scene_that_dwindles_to_half_drain() {
    halve_and_drain(1);
}

#[test]
fn the_blocks_of_a_scene_that_is_halved_at_once_drain() {
    halve_and_drain(u64::MAX);
}

fn halve_and_drain(frees_per_frame: u64) {
    const LIVE: u64 = 2000;
    let mut ledger = churn(Ledger::raw(), LIVE, LARGEST, REPLACEMENTS);
    let (before, mut live, mut rng) = (ledger.held(), LIVE, Rng::with_seed(2));
    for frame in 0..12 * FRAMES_PER_PERIOD {
        ledger.rig.set_current_frame_index(frame);
        for _ in 0..frees_per_frame.min(live - LIVE / 2) {
            live -= 1;
            ledger.free(live);
        }
        for _ in 0..4 {
            let id = rng.u64(..live);
            ledger.free(id);
            ledger.allocate(id, random_size(&mut rng, LARGEST));
        }
    }
    let after = ledger.held();
    println!("{} MiB of {}", after / MIB, before / MIB);
    assert!(after <= before / 100 * 57);
}
