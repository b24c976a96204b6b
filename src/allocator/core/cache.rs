//! Freed regions that wait to be reused, sorted into bins of one size each.

use super::vma::Region;
use crate::allocator::AllocationKind;
use std::collections::BTreeMap;

/// Anything larger goes straight to VMA, whose cost is small beside that of filling it.
pub(super) const MAX_CACHED_SIZE: u64 = 256 << 10;
/// The most that one shard holds back.
const MAX_HELD_BYTES: u64 = 32 << 20;
const MAX_PER_BIN: usize = 128;
/// Sizes are rounded up to one of `2^STEP_BITS` steps per doubling, and at least to 16 bytes.
const STEP_BITS: u32 = 3;
const SMALLEST_STEP_BITS: u32 = 4;
const CLASS_COUNT: u32 = size_class(MAX_CACHED_SIZE).0 + 1;

/// The bin of regions that cannot be cached. It stays empty.
pub(super) const NO_BIN: u32 = 0;

/// The index and size of the smallest class that holds `size` bytes.
#[inline]
pub(super) const fn size_class(size: u64) -> (u32, u64) {
    let last = size - 1;
    let step_bits = (last | 1 << (STEP_BITS + SMALLEST_STEP_BITS)).ilog2() - STEP_BITS;
    let steps = last >> step_bits;
    let index = ((step_bits - SMALLEST_STEP_BITS) << STEP_BITS) + steps as u32;
    (index, (steps + 1) << step_bits)
}

#[derive(Default)]
struct Bin {
    /// The most recently freed last.
    regions: Vec<Region>,
    /// The bytes that each counts for.
    size: u64,
}

pub(super) struct Cache {
    bins: Vec<Bin>,
    /// The first bin of each run of classes whose regions can stand in for one another.
    lanes: BTreeMap<(u32, AllocationKind, u64), u32>,
    held_bytes: u64,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            bins: vec![Bin::default()],
            lanes: BTreeMap::new(),
            held_bytes: 0,
        }
    }
}

impl Cache {
    /// The bin of the smallest class for this memory type, kind and alignment.
    pub fn lane(&mut self, memory_type: u32, kind: AllocationKind, alignment: u64) -> u32 {
        *self
            .lanes
            .entry((memory_type, kind, alignment))
            .or_insert_with(|| {
                let first = self.bins.len() as u32;
                let mut size = 0;
                self.bins.extend((0..CLASS_COUNT).map(|_| {
                    size = size_class(size + 1).1;
                    Bin {
                        regions: Vec::new(),
                        size,
                    }
                }));
                first
            })
    }

    #[inline]
    pub fn take(&mut self, bin: u32) -> Option<Region> {
        let bin = &mut self.bins[bin as usize];
        let region = bin.regions.pop()?;
        self.held_bytes -= bin.size;
        Some(region)
    }

    #[inline]
    pub fn has_room(&self, bin: u32) -> bool {
        bin != NO_BIN && self.bins[bin as usize].regions.len() < MAX_PER_BIN && !self.is_full()
    }

    #[inline]
    pub fn put(&mut self, bin: u32, region: Region) {
        let bin = &mut self.bins[bin as usize];
        bin.regions.push(region);
        self.held_bytes += bin.size;
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.held_bytes > MAX_HELD_BYTES - MAX_CACHED_SIZE
    }

    /// Passes on the regions of one block, or of all.
    pub fn remove(&mut self, block: Option<u32>, mut receive: impl FnMut(Region)) {
        for bin in &mut self.bins {
            let mut position = 0;
            while let Some(region) = bin.regions.get(position) {
                if block.is_none_or(|block| region.block == block) {
                    self.held_bytes -= bin.size;
                    receive(bin.regions.swap_remove(position));
                } else {
                    position += 1;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_consecutive_and_waste_at_most_an_eighth() {
        let mut previous = size_class(1);
        assert_eq!(previous, (0, 16));
        for size in 2..=MAX_CACHED_SIZE {
            let (index, rounded) = size_class(size);
            assert!(
                rounded >= size && rounded - size < (size / 8).max(16),
                "{size}"
            );
            assert_eq!(index, previous.0 + u32::from(size > previous.1), "{size}");
            previous = (index, rounded);
        }
        assert_eq!(previous, (CLASS_COUNT - 1, MAX_CACHED_SIZE));
    }

    #[test]
    fn what_is_held_stays_bounded() {
        let mut cache = Cache::default();
        let lane = cache.lane(0, AllocationKind::Buffer, 256);
        let mut held = 0;
        for size in (1..=MAX_CACHED_SIZE).rev().step_by(7) {
            let (class, rounded) = size_class(size);
            if cache.has_room(lane + class) {
                cache.put(
                    lane + class,
                    Region {
                        raw: std::ptr::null_mut(),
                        block: 0,
                        offset: 0,
                    },
                );
                held += rounded;
            }
        }
        assert!(cache.is_full() && held <= MAX_HELD_BYTES);
        cache.remove(None, drop);
        assert_eq!(cache.held_bytes, 0);
    }
}
