//! The layout of a linear pool's block, which skips to a new page only where the tiling changes.

use super::{
    footprint::{Footprint, Range},
    ranges::{Ranges, Strategy},
};
use crate::{allocator::device::Tiling, util::align_up};
use std::collections::BTreeMap;

pub(super) struct Linear {
    pub ranges: Ranges,
    page: u64,
    /// The end and the tiling of each range, by offset. Empty if there are no pages to mind.
    neighbours: BTreeMap<u64, (u64, Tiling)>,
}

impl Linear {
    pub fn new(ranges: Ranges, page: u64) -> Self {
        Self {
            ranges,
            page,
            neighbours: BTreeMap::new(),
        }
    }

    pub fn place(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        let padded = footprint.padded(self.page);
        let aligned = Footprint {
            size: footprint.size,
            ..padded
        };
        for Footprint {
            size,
            alignment,
            tiling,
        } in [footprint, aligned, padded]
        {
            let (id, offset) = self.ranges.allocate(size, alignment, strategy)?;
            if self.page == 1 {
                return Some(Range::new((id, offset), size));
            }
            if !self.shares_a_page(offset, offset + size, tiling) {
                self.neighbours.insert(offset, (offset + size, tiling));
                return Some(Range::new((id, offset), size));
            }
            // SAFETY: it was made just now.
            unsafe { self.ranges.free(id, offset) };
        }
        None
    }

    /// Each page holds one tiling, so the nearest range on either side speaks for all on it.
    fn shares_a_page(&self, start: u64, end: u64, tiling: Tiling) -> bool {
        let before = self.neighbours.range(..start).next_back();
        let after = self.neighbours.range(start..).next();
        before.is_some_and(|(_, &(its_end, other))| {
            start < align_up(its_end, self.page) && tiling.conflicts_with(other)
        }) || after.is_some_and(|(&its_start, &(_, other))| {
            its_start < align_up(end, self.page) && tiling.conflicts_with(other)
        })
    }

    /// # Safety
    ///
    /// `range` came from this layout.
    #[inline(never)]
    pub unsafe fn release(&mut self, range: Range) {
        self.neighbours.remove(&range.offset);
        // SAFETY: the caller's contract.
        unsafe { self.ranges.free(range.id, range.offset) };
    }
}
