//! The room that an allocation takes in a block.

use super::ranges::RangeId;
use crate::{allocator::device::Tiling, util::align_up};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Footprint {
    pub size: u64,
    pub alignment: u64,
    pub tiling: Tiling,
}

impl Footprint {
    /// The distance from one to the next in a row of them.
    #[inline(always)]
    pub fn stride(self) -> u64 {
        align_up(self.size, self.alignment)
    }

    /// Rounded out to whole pages, which keeps it apart from any neighbour.
    #[inline]
    pub fn padded(self, page: u64) -> Self {
        Self {
            size: align_up(self.size, page),
            alignment: self.alignment.max(page),
            ..self
        }
    }
}

/// A footprint that has its place.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Occupant {
    pub offset: u64,
    pub footprint: Footprint,
}

impl Occupant {
    pub fn end(&self) -> u64 {
        self.offset + self.footprint.size
    }
}

pub(super) const NO_ENCLAVE: usize = usize::MAX;

/// What a layout has given out, padding included.
#[derive(Debug)]
pub(crate) struct Range {
    pub offset: u64,
    pub size: u64,
    pub id: RangeId,
    /// The enclave that it lies in, or [`NO_ENCLAVE`]. An `Option` would make each copy slower.
    pub enclave: usize,
}

impl Range {
    /// For what VMA has returned for `size` bytes.
    #[inline]
    pub fn new((id, offset): (RangeId, u64), size: u64) -> Self {
        Self {
            offset,
            size,
            id,
            enclave: NO_ENCLAVE,
        }
    }

    /// Runs `place` in a function of its own. If that returned a `Range`, so would the caller's
    /// other ways have to go through memory, where copying one that is just written stalls the CPU.
    #[inline(always)]
    pub fn out_of_line(place: impl FnOnce() -> Option<Self>) -> Option<Self> {
        #[inline(never)]
        fn in_parts(place: impl FnOnce() -> Option<Range>) -> Option<(u64, u64, RangeId, usize)> {
            place().map(|range| (range.offset, range.size, range.id, range.enclave))
        }
        let (offset, size, id, enclave) = in_parts(place)?;
        Some(Self {
            offset,
            size,
            id,
            enclave,
        })
    }
}
