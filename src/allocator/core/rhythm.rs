//! What a thread's order of calls says about how to serve it: whether it is in a burst of
//! creations, or is unloading.

use super::{
    bins::Eviction,
    policy::{
        large_frees_per_eviction, largest_harmless, slab_size, ALWAYS_BINNED, BURST_BACK_OFF,
        EVICTIONS_TO_SETTLE, FREES_PER_CLOCK_READ, GROWTH_TO_UNSETTLE, KEPT_IN_BINS,
        LARGEST_BINNED, SHORTEST_BURST, SLIGHT_DIVISOR, UNLOADING_DIVISOR,
    },
};
use crate::util::rarely;

/// Each kind of unloading lasts until the thread creates something.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Working,
    /// Another thread has begun to unload.
    Following,
    Unloading,
    /// The other threads have been told of its unloading.
    Leading,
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
    /// The largest region that may lie anywhere, once larger regions come and go.
    harmless: Option<u64>,
    /// The `bytes` at which its requests had long found room in the blocks that exist.
    settled_at: Option<u64>,
    /// The frees of regions too large for a bin, since the last eviction.
    large_frees: u64,
    /// Since a request was last short of room.
    evictions: u64,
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
            harmless: None,
            settled_at: None,
            large_frees: 0,
            evictions: 0,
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
            (self.peak, self.floor, self.evictions) = (0, 0, 0);
            (self.harmless, self.settled_at) = (None, None);
        }
        self.phase = Phase::Working;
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

    /// Whether bins that hold `binned` bytes may take more.
    #[inline(always)]
    pub fn may_bin(&self, binned: u64) -> bool {
        binned < self.bytes.wrapping_add(KEPT_IN_BINS) && !self.is_unloading()
    }

    /// The largest request to round up for a bin.
    #[inline(always)]
    pub fn largest_binned(&self) -> u64 {
        self.settled_at.map_or(ALWAYS_BINNED, |_| LARGEST_BINNED)
    }

    /// Whether a region of this size may lie anywhere, with no regard for the holes that it splits.
    #[inline(always)]
    pub fn is_harmless(&self, size: u64) -> bool {
        self.harmless.is_none_or(|most| size <= most)
    }

    /// What to take from the bins, after a region of this size has gone back to its block.
    #[inline(always)]
    pub fn eviction_after(&mut self, size: u64) -> Option<Eviction> {
        self.large_frees += u64::from(size > self.largest_binned());
        let is_due = self.large_frees >= large_frees_per_eviction(self.bytes);
        (is_due || self.is_unloading()).then(|| self.begin_eviction(is_due))
    }

    fn begin_eviction(&mut self, is_due: bool) -> Eviction {
        if is_due {
            self.large_frees = 0;
            self.evictions += 1;
            self.harmless = Some(largest_harmless(self.bytes));
            if self.evictions > EVICTIONS_TO_SETTLE {
                self.settled_at.get_or_insert(self.bytes);
            }
        }
        match self.settled_at.is_some() && !self.is_unloading() {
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
        (self.settled_at).take_if(|bytes| self.bytes / GROWTH_TO_UNSETTLE > *bytes);
    }

    #[inline(always)]
    pub fn reads_clock(&self) -> bool {
        self.frees % FREES_PER_CLOCK_READ == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// With `bytes` in use, after many large frees and no shortage.
    fn settled(bytes: u64) -> Rhythm {
        let mut rhythm = Rhythm::default();
        rhythm.note_created(bytes);
        assert!(rhythm.is_harmless(ALWAYS_BINNED));
        let mut evictions = std::iter::repeat_with(|| rhythm.eviction_after(2 * MIB)).flatten();
        assert!(evictions.next() == Some(Eviction::All));
        evictions.find(|&eviction| eviction == Eviction::Unsettled);
        assert_eq!(rhythm.largest_binned(), LARGEST_BINNED);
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
        let mut rhythm = settled(100 * MIB);
        rhythm.note_created(90 * MIB);
        rhythm.note_shortage();
        assert_eq!(rhythm.largest_binned(), LARGEST_BINNED);
        rhythm.note_created(20 * MIB);
        rhythm.note_shortage();
        assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
    }

    #[test]
    fn the_scene_after_an_unloading_starts_unsettled() {
        let mut rhythm = settled(100 * MIB);
        rhythm.note_freed(80 * MIB);
        assert!(!rhythm.may_bin(0) && rhythm.announces_unloading());
        assert!(!rhythm.announces_unloading());
        rhythm.note_created(MIB);
        assert!(rhythm.may_bin(0) && rhythm.is_harmless(ALWAYS_BINNED));
        assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
    }
}
