//! Size classes, and for each a stack of the freed allocations that wait to be reused. A stack is
//! only its top here: the rest is linked through the handle table's slots.

use super::{
    blocks::footprint::Footprint,
    policy::{BORROWED_CLASSES, LARGEST_BINNED, USUAL_ALIGNMENT},
};
use crate::{
    allocator::device::Tiling,
    util::{size_class, CLASS_BITS},
};

const UNIT_BITS: u32 = 4;
const CLASS_COUNT: usize = size_class(LARGEST_BINNED, UNIT_BITS).0 as usize + 1;
/// The bins on a shelf, which has one bit for each. A group takes whole shelves.
const SHELF_BINS: usize = u64::BITS as usize;
const GROUP_BINS: usize = CLASS_COUNT.next_multiple_of(SHELF_BINS);
pub(super) const NO_SLOT: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct BinId(u16);

/// The bins, one for each class, whose regions have one memory type, tiling and alignment.
#[derive(Clone, Copy, Default)]
pub(super) struct Group(u16);

impl Group {
    /// The bin for a footprint of this group, unless it is too large or would waste too much.
    #[inline(always)]
    pub fn bin(self, footprint: Footprint) -> Option<BinId> {
        // Its last byte, and that of its stride.
        let last = footprint.size - 1;
        let padded = last | (footprint.alignment - 1);
        if padded >= LARGEST_BINNED || padded - last >= USUAL_ALIGNMENT {
            return None;
        }
        Some(BinId(self.0 + size_class(padded + 1, UNIT_BITS).0 as u16))
    }
}

impl BinId {
    /// No bin has these numbers, so a slot can use them to say what else its region is.
    pub const NONE: Self = Self(u16::MAX);
    pub const SLAB: Self = Self(u16::MAX - 1);

    #[inline(always)]
    pub fn is_a_bin(self) -> bool {
        self.0 < Self::SLAB.0
    }

    /// Its shelf, and its position there.
    #[inline(always)]
    fn place(self) -> (usize, usize) {
        let index = usize::from(self.0);
        (index / SHELF_BINS, index % SHELF_BINS)
    }
}

/// Which of the waiting regions go back to their blocks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Eviction {
    /// And the open slabs too.
    All,
    /// Half of the bytes, in the largest regions, which costs the fewest misses.
    LargerHalf,
    /// Those too large to have settled.
    Unsettled,
}

#[derive(Clone, Copy)]
struct Bin {
    top: u32,
    size: u32,
}

struct Shelf {
    /// Which of the bins are not empty.
    stocked: u64,
    bins: [Bin; SHELF_BINS],
}

#[derive(Default)]
pub(super) struct Bins {
    shelves: Vec<Shelf>,
    groups: Vec<(u32, Tiling, u64)>,
    bytes: u64,
    /// Requests up to this size borrow from more classes.
    pub slight_size: u64,
}

impl Bins {
    /// The bytes that are waiting.
    #[inline(always)]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// `None` once there are well over a hundred, which no real program has.
    pub fn group(&mut self, memory_type: u32, tiling: Tiling, alignment: u64) -> Option<Group> {
        let key = (memory_type, tiling, alignment);
        let known = self.groups.iter().position(|&other| other == key);
        let first = known.unwrap_or(self.groups.len()) * GROUP_BINS;
        if first + GROUP_BINS > BinId::SLAB.0.into() {
            return None;
        }
        if known.is_none() {
            self.groups.push(key);
            let mut size = 0;
            let mut next_bin = |_| {
                size = size_class(size + 1, UNIT_BITS).1;
                Bin {
                    top: NO_SLOT,
                    size: size as u32,
                }
            };
            self.shelves
                .extend((0..GROUP_BINS / SHELF_BINS).map(|_| Shelf {
                    stocked: 0,
                    bins: std::array::from_fn(&mut next_bin),
                }));
        }
        Some(Group(first as u16))
    }

    /// The size of its regions.
    #[inline]
    pub fn size(&self, bin: BinId) -> u64 {
        let (shelf, position) = bin.place();
        self.shelves[shelf].bins[position].size.into()
    }

    /// Makes `slot` the top, and returns the one below it.
    #[inline(always)]
    pub fn push(&mut self, bin: BinId, slot: u32) -> u32 {
        let (shelf, position) = bin.place();
        let shelf = &mut self.shelves[shelf];
        shelf.stocked |= 1 << position;
        let bin = &mut shelf.bins[position];
        self.bytes += u64::from(bin.size);
        std::mem::replace(&mut bin.top, slot)
    }

    /// Removes the top of `bin`, or else of the first of the next few that has one: sharing their
    /// stock makes a miss rare without keeping much. `below` names the slot under a top, or
    /// declines it.
    #[inline(always)]
    pub fn pop(&mut self, bin: BinId, below: impl FnOnce(u32) -> Option<u32>) -> Option<u32> {
        let (shelf, first) = bin.place();
        let shelf = &mut self.shelves[shelf];
        let reach = match u64::from(shelf.bins[first].size) <= self.slight_size {
            true => (2 << (1 << CLASS_BITS)) - 1,
            false => (2 << BORROWED_CLASSES) - 1,
        };
        let near = shelf.stocked >> first & reach;
        if near == 0 {
            return None;
        }
        let position = (first + near.trailing_zeros() as usize) % SHELF_BINS;
        let bin = &mut shelf.bins[position];
        let (top, below) = (bin.top, below(bin.top)?);
        bin.top = below;
        self.bytes -= u64::from(bin.size);
        shelf.stocked ^= u64::from(below == NO_SLOT) << position;
        Some(top)
    }

    /// The group of this number, and its memory type.
    pub fn nth_group(&self, number: usize) -> Option<(Group, u32)> {
        let &(memory_type, ..) = self.groups.get(number)?;
        Some((Group((number * GROUP_BINS) as u16), memory_type))
    }

    #[inline(always)]
    pub fn largest_stocked(&self, group: Group) -> Option<BinId> {
        let shelves = &self.shelves[BinId(group.0).place().0..][..GROUP_BINS / SHELF_BINS];
        let shelf = shelves.iter().rposition(|shelf| shelf.stocked != 0)?;
        let class = shelf * SHELF_BINS + shelves[shelf].stocked.ilog2() as usize;
        Some(BinId(group.0 + class as u16))
    }
}
