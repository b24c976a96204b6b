//! What a thread does about regions too large for its bins: it empties those now and then, so that
//! holes can join, and bins larger ones once its scene has settled.

use super::policy::{
    has_shrunk, is_shedding, large_frees_per_eviction, largest_harmless, settled_reuse, FrontShare,
    ALWAYS_BINNED, EVICTIONS_TO_SETTLE, GROWTH_TO_UNSETTLE,
};

/// A scene whose requests have long found room in the blocks that exist.
struct Settled {
    /// The bytes in use when it settled, and the most at any review since.
    first_bytes: u64,
    most_bytes: u64,
    /// The thread's creations and bytes at the first review after its last creation.
    run_start: (u64, u64),
}

/// Each `bytes` and `count` that it is told is what the thread has in use.
pub(super) struct Settling {
    largest_binned: u64,
    front: FrontShare,
    /// The largest region that may lie anywhere, once larger regions come and go.
    harmless: Option<u64>,
    /// The frees of regions too large for a bin since the last eviction, and the largest of them.
    large_frees: u64,
    largest_freed: u64,
    /// Since a request was last short of room.
    evictions: u64,
    settled: Option<Settled>,
}

impl Default for Settling {
    fn default() -> Self {
        Self {
            largest_binned: ALWAYS_BINNED,
            front: FrontShare::LARGEST,
            harmless: None,
            large_frees: 0,
            largest_freed: 0,
            evictions: 0,
            settled: None,
        }
    }
}

impl Settling {
    /// The largest request to round up for a bin.
    #[inline(always)]
    pub fn largest_binned(&self) -> u64 {
        self.largest_binned
    }

    /// Where a region that is not harmless may be rounded up.
    #[inline(always)]
    pub fn front(&self) -> FrontShare {
        self.front
    }

    /// Whether a region of this size may lie anywhere, with no regard for the holes that it splits.
    #[inline(always)]
    pub fn is_harmless(&self, size: u64) -> bool {
        self.harmless.is_none_or(|most| size <= most)
    }

    #[inline(always)]
    pub fn has_settled(&self) -> bool {
        self.settled.is_some()
    }

    /// Notes that a region has gone back to its block, and returns whether an eviction is due.
    #[inline(always)]
    pub fn note_released(&mut self, size: u64, bytes: u64, count: u64) -> bool {
        self.large_frees += u64::from(size > self.largest_binned);
        self.largest_freed = self.largest_freed.max(size);
        let is_due = self.large_frees >= large_frees_per_eviction(bytes);
        if is_due {
            self.note_eviction(bytes, count);
        }
        is_due
    }

    fn note_eviction(&mut self, bytes: u64, count: u64) {
        self.evictions += 1;
        self.harmless = Some(largest_harmless(bytes));
        if self.evictions > EVICTIONS_TO_SETTLE {
            self.settled.get_or_insert(Settled {
                first_bytes: bytes,
                most_bytes: bytes,
                run_start: (0, bytes),
            });
        }
        if self.has_settled() {
            (self.largest_binned, self.front) = settled_reuse(bytes, count, self.largest_freed);
        }
        (self.large_frees, self.largest_freed) = (0, 0);
    }

    fn unsettle(&mut self) {
        (self.settled, self.evictions) = (None, 0);
        (self.largest_binned, self.front) = (ALWAYS_BINNED, FrontShare::LARGEST);
    }

    pub fn note_unloaded(&mut self) {
        self.harmless = None;
        self.unsettle();
    }

    pub fn note_shortage(&mut self, bytes: u64) {
        self.evictions = 0;
        let has_grown = |scene: &Settled| bytes / GROWTH_TO_UNSETTLE > scene.first_bytes;
        if self.settled.as_ref().is_some_and(has_grown) {
            self.unsettle();
        }
    }

    pub fn end_period(&mut self, bytes: u64) {
        self.harmless = self.harmless.map(|_| largest_harmless(bytes));
    }

    /// Ends a settled scene that bins large regions and is getting smaller. Returns whether it did.
    pub fn end_if_smaller(&mut self, creations: u64, bytes: u64) -> bool {
        let Some(scene) = &mut self.settled else {
            return false;
        };
        scene.most_bytes = scene.most_bytes.max(bytes);
        if scene.run_start.0 != creations {
            scene.run_start = (creations, bytes);
        }
        let ends = self.largest_binned > ALWAYS_BINNED
            && (has_shrunk(scene.most_bytes, self.front, bytes)
                || is_shedding(scene.run_start.1, bytes));
        if ends {
            self.unsettle();
        }
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// With `bytes` in use, mostly in small allocations, after many frees of `size` and no shortage.
    fn settled(bytes: u64, size: u64) -> Settling {
        settled_among(10 * bytes / size, bytes, size)
    }

    fn settled_among(count: u64, bytes: u64, size: u64) -> Settling {
        let mut settling = Settling::default();
        assert!(settling.is_harmless(ALWAYS_BINNED));
        while !settling.has_settled() {
            assert_eq!(settling.largest_binned(), ALWAYS_BINNED);
            settling.note_released(size, bytes, count);
        }
        settling
    }

    #[test]
    fn what_may_lie_anywhere_grows_with_the_scene() {
        for (scene, most) in [(16 * MIB, MIB / 32), (2048 * MIB, MIB)] {
            let settling = settled(scene, 2 * MIB);
            assert!(settling.is_harmless(most) && !settling.is_harmless(most + 1));
        }
    }

    #[test]
    fn large_regions_are_binned_only_in_a_scene_of_many_such_or_one_too_small_to_matter() {
        for (scene, size, most) in [
            (100 * MIB, 8 * MIB, ALWAYS_BINNED),
            (160 * MIB, 8 * MIB, 10 * MIB),
            (8192 * MIB, MIB, 2 * MIB),
            (10 * MIB, 4 * MIB, 4 * MIB),
            (10 * MIB, 5 * MIB, ALWAYS_BINNED),
            (8192 * MIB, 64 * MIB, 64 * MIB),
            (8192 * MIB, 65 * MIB, 4 * MIB),
        ] {
            assert_eq!(settled(scene, size).largest_binned(), most);
        }
    }

    #[test]
    fn a_scene_of_mostly_large_regions_needs_far_more_of_them() {
        for (count, are_binned) in [(8, true), (100, false), (400, false), (600, true)] {
            let settling = settled_among(count, count * 2 * MIB, 4 * MIB);
            assert_eq!(settling.largest_binned() >= 4 * MIB, are_binned, "{count}");
        }
    }

    #[test]
    fn the_fewer_large_regions_a_scene_has_the_smaller_is_its_front() {
        for (regions, eighths) in [(16, 2), (50, 2), (80, 4), (110, 6), (1000, 6)] {
            assert_eq!(settled(regions * 4 * MIB, 4 * MIB).front().of(8), eighths);
        }
    }

    #[test]
    fn a_scene_stays_settled_until_it_has_doubled_and_is_short_of_room() {
        let mut settling = settled(1000 * MIB, 2 * MIB);
        settling.note_shortage(1900 * MIB);
        assert_eq!(settling.largest_binned(), 4 * MIB);
        settling.note_shortage(2100 * MIB);
        assert_eq!(settling.largest_binned(), ALWAYS_BINNED);
    }

    #[test]
    fn a_scene_is_unsettled_sooner_by_frees_in_a_row_than_by_dwindling() {
        for (creations_per_free, last) in [(0, 8), (1, 41)] {
            let mut settling = settled(1000 * MIB, 2 * MIB);
            let mut ends = |frees: &u64| {
                settling.end_if_smaller(1 + frees * creations_per_free, (1000 - 10 * frees) * MIB)
            };
            assert_eq!((1..100).find(&mut ends), Some(last));
            assert_eq!(settling.largest_binned(), ALWAYS_BINNED);
        }
    }
}
