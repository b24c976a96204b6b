//! What a thread's order of calls says about how to serve it: whether it is in a burst of
//! creations, or is unloading.

use super::{
    bins::Eviction,
    policy::{
        large_frees_per_eviction, largest_binned, slab_size, ALWAYS_BINNED, BURST_BACK_OFF,
        EVICTIONS_TO_SETTLE, FREES_PER_CLOCK_READ, KEPT_IN_BINS, SHORTEST_BURST, SLIGHT_DIVISOR,
        UNLOADING_DIVISOR,
    },
};

pub(super) struct Rhythm {
    creations: u64,
    frees: u64,
    /// What the live allocations asked for. It wraps, since some drivers claim a heap of 16 EiB.
    bytes: u64,
    /// `creations` and `bytes` just after the last free.
    burst_start: (u64, u64),
    shortest_burst: u64,
    unloading_below: u64,
    /// Whether the other threads have been told of this unloading.
    has_announced: bool,
    /// Whether another thread has begun to unload since this one last created anything.
    follows: bool,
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
            unloading_below: 0,
            has_announced: false,
            follows: false,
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
        self.follows = false;
    }

    #[inline(always)]
    pub fn note_freed(&mut self, size: u64) {
        let (creations, bytes) = self.burst_start;
        if bytes < self.unloading_below && creations != self.creations {
            (self.unloading_below, self.has_announced) = (0, false);
        }
        if self.bytes > KEPT_IN_BINS {
            self.unloading_below = self.unloading_below.max(self.bytes / UNLOADING_DIVISOR);
        }
        self.frees += 1;
        self.bytes = self.bytes.wrapping_sub(size);
        self.burst_start = (self.creations, self.bytes);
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
    }

    #[inline(always)]
    fn is_unloading(&self) -> bool {
        self.bytes < self.unloading_below || self.follows
    }

    /// True once when it has unloaded most of a large scene, whose blocks other threads' bins could pin.
    #[inline]
    pub fn announces_unloading(&mut self) -> bool {
        let is_due = self.bytes < self.unloading_below && self.unloading_below > KEPT_IN_BINS;
        is_due && !std::mem::replace(&mut self.has_announced, true)
    }

    pub fn follow_unloading(&mut self) {
        self.follows = true;
    }

    /// Whether bins that hold `binned` bytes may take more.
    #[inline(always)]
    pub fn may_bin(&self, binned: u64) -> bool {
        binned < self.bytes.wrapping_add(KEPT_IN_BINS) && !self.is_unloading()
    }

    /// Whether its requests have long found room in the blocks that exist.
    #[inline(always)]
    fn has_settled(&self) -> bool {
        self.evictions > EVICTIONS_TO_SETTLE
    }

    /// The largest request to round up for a bin.
    #[inline(always)]
    pub fn largest_binned(&self) -> u64 {
        match self.has_settled() {
            true => largest_binned(self.bytes),
            false => ALWAYS_BINNED,
        }
    }

    /// What to take from the bins, after a region of this size has gone back to its block.
    #[inline]
    pub fn eviction_after(&mut self, size: u64) -> Option<Eviction> {
        self.large_frees += u64::from(size > self.largest_binned());
        let is_due = self.large_frees >= large_frees_per_eviction(self.bytes);
        if is_due {
            self.large_frees = 0;
            self.evictions += 1;
        }
        if self.is_unloading() || (is_due && !self.has_settled()) {
            return Some(Eviction::All);
        }
        is_due.then_some(Eviction::Unsettled)
    }

    /// The size up to which a request adds little to the bytes in use.
    pub fn slight_size(&self) -> u64 {
        self.bytes / self.creations.saturating_sub(self.frees).max(1) / SLIGHT_DIVISOR
    }

    pub fn note_shortage(&mut self) {
        self.evictions = 0;
    }

    #[inline(always)]
    pub fn reads_clock(&self) -> bool {
        self.frees % FREES_PER_CLOCK_READ == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn larger_regions_are_binned_only_while_a_large_scene_is_never_short_of_room() {
        const KIB: u64 = 1 << 10;
        for (scene_mib, settled) in [(200, 256 * KIB), (600, 600 * KIB), (8000, 1024 * KIB)] {
            let mut rhythm = Rhythm::default();
            rhythm.note_created(scene_mib << 20);
            let mut evictions = std::iter::repeat_with(|| rhythm.eviction_after(2 << 20)).flatten();
            assert!(evictions.next() == Some(Eviction::All));
            evictions.find(|&eviction| eviction == Eviction::Unsettled);
            assert_eq!(rhythm.largest_binned(), settled);
            rhythm.note_shortage();
            assert_eq!(rhythm.largest_binned(), ALWAYS_BINNED);
        }
    }
}
