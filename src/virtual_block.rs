//! VMA's allocation algorithms, without any memory behind them.

use crate::{
    allocator::{checks::check_alignment, core::RingWatch},
    error::{ensure, refuse, Outcome},
    ffi, Error, Result, Statistics,
};
use erupt::vk;
use std::{
    collections::BTreeMap,
    ffi::CStr,
    ptr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// VMA keeps one bit for each size class in 32 bits, and loses track of larger free ranges.
const MAX_SIZE: u64 = 1 << 37;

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
    raw: ffi::VmaVirtualBlock,
    size: u64,
    /// By offset.
    live: BTreeMap<u64, (VirtualAllocation, ffi::VmaVirtualAllocation)>,
    /// For a linear block.
    ring: Option<RingWatch>,
}

// SAFETY: a VMA virtual block is tied to no thread.
unsafe impl Send for VirtualBlock {}
// SAFETY: the methods that take `&self` only read it.
unsafe impl Sync for VirtualBlock {}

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
        Self::create(size, 0, None)
    }

    /// Creates a block that places each range after the one before, and reuses space only at the
    /// ends: a stack, a ring, or with [`allocate_upper`](Self::allocate_upper) a double stack.
    pub fn linear(size: u64) -> Result<Self> {
        Self::create(
            size,
            ffi::VMA_VIRTUAL_BLOCK_CREATE_LINEAR_ALGORITHM_BIT,
            Some(RingWatch::default()),
        )
    }

    fn create(
        size: u64,
        flags: ffi::VmaVirtualBlockCreateFlags,
        ring: Option<RingWatch>,
    ) -> Result<Self> {
        ensure!(
            (1..=MAX_SIZE).contains(&size),
            "the virtual block's size is {size}; it must be from 1 to {MAX_SIZE}"
        );
        let info = ffi::VmaVirtualBlockCreateInfo {
            size,
            flags,
            ..Default::default()
        };
        let mut raw = ptr::null_mut();
        // SAFETY: the size is checked.
        unsafe { ffi::vmaCreateVirtualBlock(&info, &mut raw) }.or_error("vmaCreateVirtualBlock")?;
        Ok(Self {
            raw,
            size,
            live: BTreeMap::new(),
            ring,
        })
    }

    /// Reserves `size` units at a multiple of `alignment`, which must be a power of two.
    ///
    /// # Errors
    ///
    /// `ERROR_OUT_OF_DEVICE_MEMORY` if there is no room.
    pub fn allocate(&mut self, size: u64, alignment: u64) -> Result<VirtualAllocation> {
        let allocation = self.reserve(size, alignment, 0)?;
        if let Some(ring) = &mut self.ring {
            ring.allocated(allocation.offset);
        }
        Ok(allocation)
    }

    /// Like [`allocate`](Self::allocate), but downwards from the end of a linear block.
    pub fn allocate_upper(&mut self, size: u64, alignment: u64) -> Result<VirtualAllocation> {
        let Some(ring) = &self.ring else {
            refuse!("allocate_upper needs a block from VirtualBlock::linear");
        };
        ring.check_upper_allocation()?;
        self.reserve(
            size,
            alignment,
            ffi::VMA_VIRTUAL_ALLOCATION_CREATE_UPPER_ADDRESS_BIT,
        )
    }

    fn reserve(
        &mut self,
        size: u64,
        alignment: u64,
        flags: ffi::VmaVirtualAllocationCreateFlags,
    ) -> Result<VirtualAllocation> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        ensure!(size > 0, "the size is 0; it must be at least 1");
        check_alignment("the alignment", alignment)?;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        // The dump of a linear block takes an allocation without user data for a gap.
        let info = ffi::VmaVirtualAllocationCreateInfo {
            size,
            alignment,
            flags,
            pUserData: ptr::without_provenance_mut(1),
        };
        let (mut raw, mut offset) = (0, 0);
        // SAFETY: the arguments are checked, and with a size within the block nothing overflows.
        let has_room = size <= self.size
            && unsafe { ffi::vmaVirtualAllocate(self.raw, &info, &mut raw, &mut offset) }
                == vk::Result::SUCCESS;
        if !has_room {
            return Err(
                Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY).context(format_args!(
                "no room for {size} units at an alignment of {alignment} in a virtual block of {}",
                self.size
            )),
            );
        }
        let allocation = VirtualAllocation { offset, size, id };
        self.live.insert(offset, (allocation, raw));
        Ok(allocation)
    }

    /// Gives a range back.
    ///
    /// # Errors
    ///
    /// If it was already freed, or belongs to another block.
    pub fn free(&mut self, allocation: VirtualAllocation) -> Result<()> {
        let Some(&(_, raw)) = self
            .live
            .get(&allocation.offset)
            .filter(|(live, _)| *live == allocation)
        else {
            refuse!("{allocation:?} was already freed, or belongs to another block");
        };
        self.live.remove(&allocation.offset);
        if let Some(ring) = &mut self.ring {
            ring.freed(allocation.offset);
        }
        // SAFETY: it was live in this block until now.
        unsafe { ffi::vmaVirtualFree(self.raw, raw) };
        Ok(())
    }

    /// Gives every range back.
    pub fn clear(&mut self) {
        self.live.clear();
        self.ring = self.ring.take().map(|_| RingWatch::default());
        // SAFETY: the block is live, and its allocations are forgotten.
        unsafe { ffi::vmaClearVirtualBlock(self.raw) };
    }

    /// Whether no range is reserved.
    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    /// How the block is used.
    pub fn statistics(&self) -> Statistics {
        Statistics::of_block(
            self.size,
            self.live.values().map(|(live, _)| (live.offset, live.size)),
        )
    }

    /// VMA's JSON dump of the block. With `detailed_map` it lists every range.
    pub fn build_stats_string(&self, detailed_map: bool) -> String {
        let mut raw = ptr::null_mut();
        // SAFETY: the block is live, and VMA returns a C string that is copied before it is freed.
        unsafe {
            ffi::vmaBuildVirtualBlockStatsString(self.raw, &mut raw, detailed_map.into());
            let text = CStr::from_ptr(raw).to_string_lossy().into_owned();
            ffi::vmaFreeVirtualBlockStatsString(self.raw, raw);
            text
        }
    }
}

impl Drop for VirtualBlock {
    fn drop(&mut self) {
        self.clear();
        // SAFETY: the block is empty, and is not used again.
        unsafe { ffi::vmaDestroyVirtualBlock(self.raw) };
    }
}
