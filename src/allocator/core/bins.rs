//! Size classes, and for each a stack of the freed allocations that wait to be reused. A stack is
//! only its top here: the rest is linked through the handle table's slots.

use super::{
    blocks::footprint::Footprint,
    policy::{BORROWED_CLASSES, CLASS_BITS, LARGEST_BINNED, USUAL_ALIGNMENT},
};
use crate::allocator::device::Tiling;

const SMALLEST_STEP_BITS: u32 = 4;
const CLASS_COUNT: usize = size_class(LARGEST_BINNED).0 as usize + 1;
pub(super) const NO_SLOT: u32 = u32::MAX;

/// The index and size of the smallest class that holds `size` bytes.
#[inline(always)]
const fn size_class(size: u64) -> (u32, u64) {
    let last = size - 1;
    let step_bits = (last | 1 << (CLASS_BITS + SMALLEST_STEP_BITS)).ilog2() - CLASS_BITS;
    let steps = last >> step_bits;
    let index = ((step_bits - SMALLEST_STEP_BITS) << CLASS_BITS) + steps as u32;
    (index, (steps + 1) << step_bits)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct BinId(u16);

/// The bins, one for each class, whose regions have one memory type, tiling and alignment.
#[derive(Clone, Copy)]
pub(super) struct Group(u16);

impl Group {
    /// The bin for a footprint of this group, unless it is too large or would waste too much.
    #[inline(always)]
    pub fn bin(self, footprint: Footprint) -> Option<BinId> {
        let stride = footprint.stride();
        let wastes = stride > footprint.size && footprint.alignment > USUAL_ALIGNMENT;
        (stride <= LARGEST_BINNED && !wastes).then(|| BinId(self.0 + size_class(stride).0 as u16))
    }
}

impl BinId {
    /// No bin has these numbers, so a slot can use them to say what else its region is.
    pub const NONE: Self = Self(u16::MAX);
    pub const SLAB: Self = Self(u16::MAX - 1);
}

#[derive(Clone, Copy)]
struct Bin {
    top: u32,
    size: u32,
}

#[derive(Default)]
pub(super) struct Bins {
    bins: Vec<Bin>,
    groups: Vec<(u32, Tiling, u64)>,
    bytes: u64,
}

impl Bins {
    /// The bytes that are waiting.
    #[inline(always)]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// `None` once there are hundreds, which no real program has.
    pub fn group(&mut self, memory_type: u32, tiling: Tiling, alignment: u64) -> Option<Group> {
        let key = (memory_type, tiling, alignment);
        let known = self.groups.iter().position(|&other| other == key);
        let first = known.unwrap_or(self.groups.len()) * CLASS_COUNT;
        if first + CLASS_COUNT > BinId::SLAB.0.into() {
            return None;
        }
        if known.is_none() {
            self.groups.push(key);
            let mut size = 0;
            self.bins.extend((0..CLASS_COUNT).map(|_| {
                size = size_class(size + 1).1;
                Bin {
                    top: NO_SLOT,
                    size: size as u32,
                }
            }));
        }
        Some(Group(first as u16))
    }

    /// The size of its regions.
    #[inline]
    pub fn size(&self, bin: BinId) -> u64 {
        self.bins[usize::from(bin.0)].size.into()
    }

    #[inline(always)]
    pub fn top(&self, bin: BinId) -> u32 {
        self.bins[usize::from(bin.0)].top
    }

    /// The first of the next few larger bins that is not empty. Sharing their stock makes a miss
    /// rare without keeping much.
    #[inline]
    pub fn lender(&self, bin: BinId) -> Option<BinId> {
        let start = usize::from(bin.0);
        let end = (start + 1).next_multiple_of(CLASS_COUNT);
        let mut larger = start + 1..end.min(start + 1 + BORROWED_CLASSES);
        (larger.find(|&index| self.bins[index].top != NO_SLOT)).map(|index| BinId(index as u16))
    }

    /// Makes `slot` the top, and returns the one below it.
    #[inline(always)]
    pub fn push(&mut self, bin: BinId, slot: u32) -> u32 {
        let bin = &mut self.bins[usize::from(bin.0)];
        self.bytes += u64::from(bin.size);
        std::mem::replace(&mut bin.top, slot)
    }

    /// Removes the top, which has `below` it.
    #[inline(always)]
    pub fn pop(&mut self, bin: BinId, below: u32) {
        let bin = &mut self.bins[usize::from(bin.0)];
        self.bytes -= u64::from(bin.size);
        bin.top = below;
    }

    /// The bins of these memory types that are not empty, from the largest class down.
    pub fn stocked(&self, types: u32) -> Vec<BinId> {
        let groups = (self.groups.iter().enumerate())
            .filter(|(_, &(memory_type, ..))| types & 1 << memory_type != 0 && self.bytes > 0);
        let firsts: Vec<_> = groups.map(|(group, _)| group * CLASS_COUNT).collect();
        let classes = (0..CLASS_COUNT * firsts.len().min(1)).rev();
        (classes.flat_map(|class| firsts.iter().map(move |first| first + class)))
            .filter(|&index| self.bins[index].top != NO_SLOT)
            .map(|index| BinId(index as u16))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_consecutive_keep_alignment_and_waste_at_most_a_sixteenth() {
        let mut previous = size_class(1);
        assert_eq!(previous, (0, 16));
        for size in 2..=LARGEST_BINNED {
            let (index, rounded) = size_class(size);
            assert!(rounded >= size && rounded - size < (size / 16).max(16));
            assert!(rounded.trailing_zeros() >= size.trailing_zeros(), "{size}");
            assert_eq!(index, previous.0 + u32::from(size > previous.1), "{size}");
            previous = (index, rounded);
        }
        assert_eq!(previous, (CLASS_COUNT as u32 - 1, LARGEST_BINNED));
    }
}
