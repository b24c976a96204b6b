//! What a thread's order of calls says about how to serve it: whether it is in a burst of
//! creations, has a settled scene, or is unloading.

use super::{
    bins::Eviction,
    policy::{
        has_shrunk, is_shedding, large_frees_per_eviction, largest_binned, largest_harmless,
        slab_size, ALWAYS_BINNED, BURST_BACK_OFF, EVICTIONS_TO_SETTLE, FREES_PER_CLOCK_READ,
        GROWTH_TO_UNSETTLE, KEPT_IN_BINS, SHORTEST_BURST, SLIGHT_DIVISOR, UNLOADING_DIVISOR,
    },
};
use crate::util::rarely;

/// Each kind of unloading lasts until the thread creates something.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Working,
    /// Another thread has begun to unload, or this one unloads a part of a settled scene.
    Following,
    Unloading,
    /// The other threads have been told of its unloading.
    Leading,
}

/// A scene whose requests have long found room in the blocks that exist.
struct Settled {
    /// The bytes in use when it settled, and the most at any review since.
    first_bytes: u64,
    most_bytes: u64,
    /// `creations` and `bytes` at the first review after the last creation.
    run_start: (u64, u64),
}

pub(super) struct Rhythm {
    creations: u64,
    frees: u64,
    /// What the live allocations asked for. It wraps, since some drivers claim a heap of 16 EiB.
    bytes: u64,
    /// `creations` and `bytes` just after the last free.
    burst_start: (u64, u64),
    shortest_burst: u64,
    /// The most `bytes` since it last unloaded.
    peak: u64,
    /// It is unloading below these.
    floor: u64,
    phase: Phase,
    largest_binned: u64,
    /// The largest region that may lie anywhere, once larger regions come and go.
    harmless: Option<u64>,
    /// The frees of regions too large for a bin since the last eviction, and the largest of them.
    large_frees: u64,
    largest_freed: u64,
    /// Since a request was last short of room.
    evictions: u64,
    settled: Option<Settled>,
}

impl Default for Rhythm {
    fn default() -> Self {
        Self {
            creations: 0,
            frees: 0,
            bytes: 0,
            burst_start: (0, 0),
            shortest_burst: SHORTEST_BURST,
            peak: 0,
            floor: 0,
            phase: Phase::Working,
            largest_binned: ALWAYS_BINNED,
            harmless: None,
            large_frees: 0,
            largest_freed: 0,
            evictions: 0,
            settled: None,
        }
    }
}

impl Rhythm {
    #[inline(always)]
    pub fn note_created(&mut self, size: u64) {
        self.creations += 1;
        self.bytes = self.bytes.wrapping_add(size);
        if self.phase != Phase::Working {
            rarely(|| self.resume_work());
        }
    }

    fn resume_work(&mut self) {
        if self.phase != Phase::Following {
            (self.peak, self.floor, self.harmless) = (0, 0, None);
            self.unsettle();
        }
        self.phase = Phase::Working;
    }

    fn unsettle(&mut self) {
        (self.settled, self.evictions, self.largest_binned) = (None, 0, ALWAYS_BINNED);
    }

    #[inline(always)]
    pub fn note_freed(&mut self, size: u64) {
        if self.bytes > self.peak {
            self.peak = self.bytes;
            self.floor = u64::from(self.peak > KEPT_IN_BINS) * self.peak / UNLOADING_DIVISOR;
        }
        self.frees += 1;
        self.bytes = self.bytes.wrapping_sub(size);
        self.burst_start = (self.creations, self.bytes);
        if self.bytes < self.floor && self.phase != Phase::Leading {
            self.phase = Phase::Unloading;
        }
    }

    /// How many allocations were made and freed.
    pub fn changes(&self) -> u64 {
        self.creations + self.frees
    }

    #[inline(always)]
    pub fn is_in_burst(&self) -> bool {
        self.creations - self.burst_start.0 >= self.shortest_burst
    }

    pub fn next_slab_size(&self) -> u64 {
        slab_size(self.bytes.wrapping_sub(self.burst_start.1))
    }

    /// Its bursts have turned out not to be freed together.
    pub fn distrust_bursts(&mut self) {
        self.shortest_burst = self.shortest_burst.saturating_mul(BURST_BACK_OFF);
    }

    pub fn end_period(&mut self) {
        self.shortest_burst = (self.shortest_burst / 2).max(SHORTEST_BURST);
        self.harmless = self.harmless.map(|_| largest_harmless(self.bytes));
    }

    #[inline(always)]
    fn is_unloading(&self) -> bool {
        self.phase != Phase::Working
    }

    /// True once when it has unloaded most of a large scene, whose blocks other threads' bins could pin.
    #[inline]
    pub fn announces_unloading(&mut self) -> bool {
        let is_due = self.phase == Phase::Unloading && self.floor > KEPT_IN_BINS;
        if is_due {
            self.phase = Phase::Leading;
        }
        is_due
    }

    pub fn follow_unloading(&mut self) {
        if self.phase == Phase::Working {
            self.phase = Phase::Following;
        }
    }

    /// Whether bins that hold `binned` bytes may take a region that served `size`.
    #[inline(always)]
    pub fn may_bin(&self, size: u64, binned: u64) -> bool {
        size <= self.largest_binned
            && binned < self.bytes.wrapping_add(KEPT_IN_BINS)
            && !self.is_unloading()
    }

    /// The largest request to round up for a bin.
    #[inline(always)]
    pub fn largest_binned(&self) -> u64 {
        self.largest_binned
    }

    /// Whether a region of this size may lie anywhere, with no regard for the holes that it splits.
    #[inline(always)]
    pub fn is_harmless(&self, size: u64) -> bool {
        self.harmless.is_none_or(|most| size <= most)
    }

    /// What to take from the bins, after a region of this size has gone back to its block.
    #[inline(always)]
    pub fn eviction_after(&mut self, size: u64) -> Option<Eviction> {
        self.large_frees += u64::from(size > self.largest_binned);
        self.largest_freed = self.largest_freed.max(size);
        let is_due = self.large_frees >= large_frees_per_eviction(self.bytes);
        (is_due || self.is_unloading()).then(|| self.begin_eviction(is_due))
    }

    fn begin_eviction(&mut self, is_due: bool) -> Eviction {
        if is_due {
            self.evictions += 1;
            self.harmless = Some(largest_harmless(self.bytes));
            if self.evictions > EVICTIONS_TO_SETTLE {
                self.settled.get_or_insert(Settled {
                    first_bytes: self.bytes,
                    most_bytes: self.bytes,
                    run_start: (self.creations, self.bytes),
                });
            }
            if self.settled.is_some() {
                self.largest_binned = largest_binned(self.bytes, self.largest_freed);
            }
            (self.large_frees, self.largest_freed) = (0, 0);
        }
        match self.settled.is_some() && !self.is_unloading() {
            true => Eviction::Unsettled,
            false => Eviction::All,
        }
    }

    /// The size up to which a request adds little to the bytes in use.
    pub fn slight_size(&self) -> u64 {
        self.bytes / self.creations.saturating_sub(self.frees).max(1) / SLIGHT_DIVISOR
    }

    pub fn note_shortage(&mut self) {
        self.evictions = 0;
        let has_grown = |scene: &Settled| self.bytes / GROWTH_TO_UNSETTLE > scene.first_bytes;
        if self.settled.as_ref().is_some_and(has_grown) {
            self.unsettle();
        }
    }

    /// Ends a settled scene that is getting smaller. Every few frees is often enough.
    #[cold]
    pub fn review(&mut self) {
        let Some(scene) = &mut self.settled else {
            return;
        };
        scene.most_bytes = scene.most_bytes.max(self.bytes);
        if scene.run_start.0 != self.creations {
            scene.run_start = (self.creations, self.bytes);
        }
        let is_smaller =
            has_shrunk(scene.most_bytes, self.bytes) || is_shedding(scene.run_start.1, self.bytes);
        if is_smaller && self.largest_binned > ALWAYS_BINNED {
            self.unsettle();
            self.follow_unloading();
        }
    }

    #[inline(always)]
    pub fn reads_clock(&self) -> bool {
        self.frees % FREES_PER_CLOCK_READ == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::allocator::core::policy::LARGEST_BINNED;

    const MIB: u64 = 1 << 20;

    /// With `bytes` in use, after many large frees and no shortage.
    fn settled(bytes: u64) -> Rhythm {
        let mut rhythm = Rhythm::default();
        rhythm.note_created(bytes);
        assert!(rhythm.is_harmless(ALWAYS_BINNED));
        let mut evictions = std::iter::repeat_with(|| rhythm.eviction_after(2 * MIB)).flatten();
        assert!(evictions.next() == Some(Eviction::All));
        evictions.find(|&eviction| eviction == Eviction::Unsettled);
        rhythm
    }

    #[test]
    fn what_may_lie_anywhere_grows_with_the_scene() {
        for (scene, most) in [(16 * MIB, MIB / 32), (2048 * MIB, MIB)] {
            let rhythm = settled(scene);
            assert!(rhythm.is_harmless(most) && !rhythm.is_harmless(most + 1));
        }
    }

    #[test]
    fn a_scene_stays_settled_until_it_has_doubled_and_is_short_of_room() {
        let mut rhythm = settled(1000 * MIB);
        rhythm.note_created(900 * MIB);
        rhythm.note_shortage();
        assert_eq!(rhythm.largest_binned(), LARGEST_BINNED);
        rhythm.note_created(200 * MIB);
        rhythm.note_shortage();
        assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
    }

    #[test]
    fn large_regions_are_binned_only_in_a_scene_of_many_such() {
        for (scene, most) in [(100 * MIB, ALWAYS_BINNED), (288 * MIB, 3 * MIB)] {
            let rhythm = settled(scene);
            assert!(rhythm.may_bin(most, 0) && !rhythm.may_bin(most + 1, 0));
        }
    }

    #[test]
    fn a_scene_is_unsettled_sooner_by_frees_in_a_row_than_by_dwindling() {
        for (is_a_row, frees) in [(true, 8), (false, 41)] {
            let mut rhythm = settled(1000 * MIB);
            for _ in 0..frees {
                assert_eq!(rhythm.largest_binned(), LARGEST_BINNED);
                if !is_a_row {
                    rhythm.note_created(1);
                }
                rhythm.note_freed(10 * MIB);
                rhythm.review();
            }
            assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
            assert!(rhythm.eviction_after(1) == Some(Eviction::All));
        }
    }

    #[test]
    fn the_scene_after_an_unloading_starts_unsettled() {
        let mut rhythm = settled(1000 * MIB);
        rhythm.note_freed(800 * MIB);
        assert!(!rhythm.may_bin(1, 0) && rhythm.announces_unloading());
        assert!(!rhythm.announces_unloading());
        rhythm.note_created(MIB);
        assert!(rhythm.may_bin(1, 0) && rhythm.is_harmless(ALWAYS_BINNED));
        assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
    }
}
