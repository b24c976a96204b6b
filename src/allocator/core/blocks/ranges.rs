//! VMA's algorithms, which divide up a size. Every region of every block is placed by one.

use crate::{allocator::host::HostCallbacks, error::ensure, ffi, Result};
use erupt::vk;
use std::{collections::BTreeMap, ffi::CStr, ptr};

/// Which free range to take.
#[derive(Debug, Clone, Copy, PartialEq)]
#[repr(u32)]
pub(crate) enum Strategy {
    Default = 0,
    Tightest = ffi::VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT,
    Quickest = ffi::VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT,
    /// Takes time linear in the number of ranges.
    Lowest = ffi::VMA_VIRTUAL_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT,
    /// Downwards from the end, for the linear algorithm.
    Upper = ffi::VMA_VIRTUAL_ALLOCATION_CREATE_UPPER_ADDRESS_BIT,
}

/// A range that was given out. Having one is the right to free it.
#[derive(Debug, Default)]
pub(crate) struct RangeId(ffi::VmaVirtualAllocation);

/// A virtual block of VMA's.
#[derive(Debug)]
pub(crate) struct Ranges {
    raw: ffi::VmaVirtualBlock,
    size: u64,
    /// For the linear algorithm: the order in which the live lower ranges were made, by offset.
    lower: Option<(BTreeMap<u64, u64>, u64)>,
    /// Keeps alive what VMA's copy of the callbacks points to.
    host: Option<HostCallbacks>,
}

// SAFETY: a virtual block is tied to no thread.
unsafe impl Send for Ranges {}
// SAFETY: the methods that take `&self` only read it.
unsafe impl Sync for Ranges {}

impl Ranges {
    /// `size` is from 1 to [`LARGEST_DIVISIBLE`](crate::allocator::core::LARGEST_DIVISIBLE), and
    /// `host` never returns null.
    pub fn new(size: u64, is_linear: bool, host: Option<&HostCallbacks>) -> Self {
        assert!(size > 0);
        let info = ffi::VmaVirtualBlockCreateInfo {
            size,
            flags: u32::from(is_linear) * ffi::VMA_VIRTUAL_BLOCK_CREATE_LINEAR_ALGORITHM_BIT,
            pAllocationCallbacks: host.map_or(ptr::null(), |host| host.raw()),
        };
        let mut raw = ptr::null_mut();
        // SAFETY: the size is checked, and the callbacks are kept.
        let result = unsafe { ffi::vmaCreateVirtualBlock(&info, &mut raw) };
        assert_eq!(result, vk::Result::SUCCESS, "VMA has no other outcome");
        Self {
            raw,
            size,
            lower: is_linear.then(Default::default),
            host: host.cloned(),
        }
    }

    /// Another, with the general algorithm and the same source of host memory.
    pub fn sibling(&self, size: u64) -> Self {
        Self::new(size, false, self.host.as_ref())
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// How many ranges are given out.
    pub fn count(&self) -> usize {
        let mut statistics = ffi::VmaStatistics::default();
        // SAFETY: the block is live.
        unsafe { ffi::vmaGetVirtualBlockStatistics(self.raw, &mut statistics) };
        statistics.allocationCount as usize
    }

    pub fn is_linear(&self) -> bool {
        self.lower.is_some()
    }

    /// VMA asserts on an upper range unless the algorithm is linear and has not wrapped around.
    fn allows_upper(&self) -> bool {
        let order = |entry: Option<(&u64, &u64)>| entry.map(|(_, order)| *order);
        (self.lower.as_ref()).is_some_and(|(lower, _)| {
            order(lower.first_key_value()) <= order(lower.last_key_value())
        })
    }

    /// For the linear algorithm.
    pub fn check_upper(&self) -> Result<()> {
        ensure!(
            self.allows_upper(),
            "an upper address was asked of a linear block that has wrapped around as a ring; use \
             it as a ring or as a double stack, not both"
        );
        Ok(())
    }

    /// Returns the range's offset too. `size` is not 0, and `alignment` is a power of two.
    #[inline(always)]
    pub fn allocate(
        &mut self,
        size: u64,
        alignment: u64,
        strategy: Strategy,
    ) -> Option<(RangeId, u64)> {
        debug_assert!(size > 0 && alignment.is_power_of_two());
        if size > self.size || (strategy == Strategy::Upper && !self.allows_upper()) {
            return None;
        }
        let info = ffi::VmaVirtualAllocationCreateInfo {
            size,
            alignment,
            flags: strategy as u32,
            // The dump of a linear block takes a range without user data for a gap.
            pUserData: ptr::without_provenance_mut(1),
        };
        let (mut raw, mut offset) = (0, 0);
        // SAFETY: the arguments are checked, and with a size within the block nothing overflows.
        let result = unsafe { ffi::vmaVirtualAllocate(self.raw, &info, &mut raw, &mut offset) };
        if result != vk::Result::SUCCESS {
            return None;
        }
        if let Some((lower, next)) = self.lower.as_mut().filter(|_| strategy != Strategy::Upper) {
            lower.insert(offset, *next);
            *next += 1;
        }
        Some((RangeId(raw), offset))
    }

    /// # Safety
    ///
    /// This gave out `id` at `offset`, and has not been cleared or refilled since.
    #[inline(always)]
    pub unsafe fn free(&mut self, id: RangeId, offset: u64) {
        if let Some((lower, _)) = &mut self.lower {
            lower.remove(&offset);
        }
        // SAFETY: the caller's contract.
        unsafe { ffi::vmaVirtualFree(self.raw, id.0) };
    }

    pub fn clear(&mut self) {
        self.lower = self.lower.take().map(|_| Default::default());
        // SAFETY: the block is live.
        unsafe { ffi::vmaClearVirtualBlock(self.raw) };
    }

    /// Starts over with exactly these offsets and sizes, which are in order and do not overlap.
    ///
    /// VMA cannot be told an offset. But while there is no gap it places each range after the last,
    /// so the gaps are filled too, and freed at the end.
    pub fn refill(&mut self, ranges: impl Iterator<Item = (u64, u64)>) -> Vec<RangeId> {
        self.clear();
        let (mut ids, mut gaps, mut end) = (Vec::new(), Vec::new(), 0);
        for (offset, size) in ranges {
            let mut append = |start, size| {
                let placed = self.allocate(size, 1, Strategy::Default);
                let placed = placed.filter(|&(_, at)| at == start);
                placed.expect("the ranges are in order, and fit")
            };
            if offset > end {
                gaps.push(append(end, offset - end));
            }
            ids.push(append(offset, size).0);
            end = offset + size;
        }
        for (id, offset) in gaps {
            // SAFETY: it was made just now.
            unsafe { self.free(id, offset) };
        }
        ids
    }

    /// VMA's JSON dump.
    pub fn dump(&self, lists_ranges: bool) -> String {
        let mut raw = ptr::null_mut();
        // SAFETY: the block is live, and VMA returns a C string that is copied before it is freed.
        unsafe {
            ffi::vmaBuildVirtualBlockStatsString(self.raw, &mut raw, lists_ranges.into());
            let text = CStr::from_ptr(raw).to_string_lossy().into_owned();
            ffi::vmaFreeVirtualBlockStatsString(self.raw, raw);
            text
        }
    }
}

impl Drop for Ranges {
    fn drop(&mut self) {
        self.clear();
        // SAFETY: the block is empty, and is not used again.
        unsafe { ffi::vmaDestroyVirtualBlock(self.raw) };
    }
}
