//! What a thread's order of calls says about how to serve it: whether it is in a burst of
//! creations, or is unloading.

use super::{
    bins::Eviction,
    policy::{
        slab_size, BURST_BACK_OFF, FREES_PER_CLOCK_READ, KEPT_IN_BINS, SHORTEST_BURST,
        SLIGHT_DIVISOR, UNLOADING_DIVISOR,
    },
    settling::Settling,
};
use crate::util::rarely;

/// Each kind of unloading lasts until the thread creates something.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Working,
    /// It keeps nothing, though most of its scene may stay: another thread has begun to unload, or
    /// this one unloads a part of a settled scene.
    Draining,
    Unloading,
    /// The other threads have been told of its unloading.
    Announced,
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
    pub settling: Settling,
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
            settling: Settling::default(),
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
        if self.phase != Phase::Draining {
            (self.peak, self.floor) = (0, 0);
            self.settling.note_unloaded();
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
        if self.bytes < self.floor && self.phase != Phase::Announced {
            self.phase = Phase::Unloading;
        }
    }

    #[inline(always)]
    pub fn bytes_in_use(&self) -> u64 {
        self.bytes
    }

    #[inline(always)]
    fn live(&self) -> u64 {
        self.creations.saturating_sub(self.frees)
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
        self.settling.end_period(self.bytes);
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
            self.phase = Phase::Announced;
        }
        is_due
    }

    pub fn drain(&mut self) {
        if self.phase == Phase::Working {
            self.phase = Phase::Draining;
        }
    }

    /// Whether bins that hold `binned` bytes may take a region that served `size`.
    #[inline(always)]
    pub fn may_bin(&self, size: u64, binned: u64) -> bool {
        size <= self.settling.largest_binned()
            && binned < self.bytes.wrapping_add(KEPT_IN_BINS)
            && !self.is_unloading()
    }

    /// What to take from the bins, after a region of this size has gone back to its block.
    #[inline(always)]
    pub fn eviction_after(&mut self, size: u64) -> Option<Eviction> {
        let is_due = self.settling.note_released(size, self.bytes, self.live());
        if self.is_unloading() || (is_due && !self.settling.has_settled()) {
            return Some(Eviction::All);
        }
        is_due.then_some(Eviction::Unsettled)
    }

    /// The size up to which a request adds little to the bytes in use.
    pub fn slight_size(&self) -> u64 {
        self.bytes / self.live().max(1) / SLIGHT_DIVISOR
    }

    pub fn note_shortage(&mut self) {
        self.settling.note_shortage(self.bytes);
    }

    /// Ends a settled scene that is getting smaller. Every few frees is often enough.
    pub fn review(&mut self) {
        if self.settling.end_if_smaller(self.creations, self.bytes) {
            self.drain();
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

    const MIB: u64 = 1 << 20;

    #[test]
    fn an_unloading_empties_the_bins_is_announced_once_and_unsettles_the_next_scene() {
        let mut rhythm = Rhythm::default();
        rhythm.note_created(1000 * MIB);
        let mut evictions = std::iter::repeat_with(|| rhythm.eviction_after(2 * MIB)).flatten();
        assert!(evictions.next() == Some(Eviction::All));
        evictions.find(|&eviction| eviction == Eviction::Unsettled);
        assert!(rhythm.may_bin(2 * MIB, 0));

        rhythm.note_freed(800 * MIB);
        assert!(!rhythm.may_bin(1, 0) && rhythm.eviction_after(1) == Some(Eviction::All));
        assert!(rhythm.announces_unloading() && !rhythm.announces_unloading());
        rhythm.note_created(MIB);
        assert!(rhythm.may_bin(1, 0) && !rhythm.may_bin(2 * MIB, 0));
    }
}
