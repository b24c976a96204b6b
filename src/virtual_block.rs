//! VMA's allocation algorithms, without any memory behind them.

use crate::{
    allocator::{
        checks::check_alignment,
        core::{RangeId, Ranges, Strategy, LARGEST_DIVISIBLE},
    },
    error::{ensure, refuse},
    Error, Result, Statistics,
};
use erupt::vk;
use std::{
    collections::{btree_map::Entry, BTreeMap},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// Hands out ranges of something that you manage yourself, such as one large buffer or a table of
/// descriptors. It needs no device, and its unit need not be bytes.
///
/// ```
/// # use vma_erupt::VirtualBlock;
/// let mut block = VirtualBlock::new(1 << 20)?;
/// let first = block.allocate(1000, 256)?;
/// let second = block.allocate(1000, 256)?;
/// assert_eq!((first.offset(), second.offset()), (0, 1024));
/// block.free(first)?;
/// assert!(block.free(first).is_err());
/// # Ok::<(), vma_erupt::Error>(())
/// ```
#[derive(Debug)]
pub struct VirtualBlock {
    ranges: Ranges,
    /// By offset.
    live: BTreeMap<u64, (VirtualAllocation, RangeId)>,
}

/// A range of a [`VirtualBlock`]. It can key a map, to attach data of your own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VirtualAllocation {
    offset: u64,
    size: u64,
    /// Unique in the process, which tells stale and foreign handles from live ones.
    id: u64,
}

impl VirtualAllocation {
    /// Where the range starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// How long it is.
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl VirtualBlock {
    /// Creates a block of `size` units, from 1 to 2^37, that reuses any freed range.
    pub fn new(size: u64) -> Result<Self> {
        Self::create(size, false)
    }

    /// Creates a block that places each range after the one before, and reuses space only at the
    /// ends: a stack, a ring, or with [`allocate_upper`](Self::allocate_upper) a double stack.
    pub fn linear(size: u64) -> Result<Self> {
        Self::create(size, true)
    }

    fn create(size: u64, is_linear: bool) -> Result<Self> {
        ensure!(
            (1..=LARGEST_DIVISIBLE).contains(&size),
            "the virtual block's size is {size}; it must be from 1 to {LARGEST_DIVISIBLE}"
        );
        Ok(Self {
            ranges: Ranges::new(size, is_linear, None),
            live: BTreeMap::new(),
        })
    }

    /// Reserves `size` units at a multiple of `alignment`, which must be a power of two.
    ///
    /// # Errors
    ///
    /// `ERROR_OUT_OF_DEVICE_MEMORY` if there is no room.
    pub fn allocate(&mut self, size: u64, alignment: u64) -> Result<VirtualAllocation> {
        self.reserve(size, alignment, Strategy::Default)
    }

    /// Like [`allocate`](Self::allocate), but downwards from the end of a linear block.
    pub fn allocate_upper(&mut self, size: u64, alignment: u64) -> Result<VirtualAllocation> {
        ensure!(
            self.ranges.is_linear(),
            "allocate_upper needs a block from VirtualBlock::linear"
        );
        self.ranges.check_upper()?;
        self.reserve(size, alignment, Strategy::Upper)
    }

    fn reserve(&mut self, size: u64, alignment: u64, how: Strategy) -> Result<VirtualAllocation> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        ensure!(size > 0, "the size is 0; it must be at least 1");
        check_alignment("the alignment", alignment)?;
        let Some((range, offset)) = self.ranges.allocate(size, alignment, how) else {
            let error = Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
            return Err(error.context(format_args!(
                "no room for {size} units at an alignment of {alignment} in a virtual block of {}",
                self.ranges.size()
            )));
        };
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let allocation = VirtualAllocation { offset, size, id };
        self.live.insert(offset, (allocation, range));
        Ok(allocation)
    }

    /// Gives a range back.
    ///
    /// # Errors
    ///
    /// If it was already freed, or belongs to another block.
    pub fn free(&mut self, allocation: VirtualAllocation) -> Result<()> {
        let (_, range) = match self.live.entry(allocation.offset) {
            Entry::Occupied(entry) if entry.get().0 == allocation => entry.remove(),
            _ => refuse!("{allocation:?} was already freed, or belongs to another block"),
        };
        // SAFETY: it was live in this block until now.
        unsafe { self.ranges.free(range, allocation.offset) };
        Ok(())
    }

    /// Gives every range back.
    pub fn clear(&mut self) {
        self.live.clear();
        self.ranges.clear();
    }

    /// Whether no range is reserved.
    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    /// How the block is used.
    pub fn statistics(&self) -> Statistics {
        Statistics::of_block(
            self.ranges.size(),
            self.live.values().map(|(live, _)| (live.offset, live.size)),
        )
    }

    /// VMA's JSON dump of the block. With `detailed_map` it lists every range.
    pub fn build_stats_string(&self, detailed_map: bool) -> String {
        self.ranges.dump(detailed_map)
    }
}
