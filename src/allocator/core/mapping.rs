//! Pointers to allocations, and flushing and invalidating them.

use super::{
    blocks::{
        block::{Block, Pin},
        store::needs_sync,
    },
    slot::State,
    state::Core,
};
use crate::{
    allocator::{
        checks::check_range,
        handles::{Allocation, AllocationInfo},
    },
    error::{ensure, Outcome},
    util::align_up,
    Result,
};
use erupt::vk;

/// A size that stands for the rest of the allocation.
pub(crate) const WHOLE: u64 = vk::WHOLE_SIZE;

type MemoryRange = vk::MappedMemoryRangeBuilder<'static>;

/// The two ways to reconcile the host's caches with memory that is not coherent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum HostSync {
    Flush,
    Invalidate,
}

/// For a block from [`Core::lock_mapped`], where an unmapped one is one that cannot be.
#[inline]
fn pointer_into(block: &Block, offset: u64, allocation: &Allocation) -> Result<*mut u8> {
    let start = block.mapped();
    ensure!(
        !start.is_null(),
        "{allocation:?} is in memory type {}, which is not HOST_VISIBLE; allocate with CpuOnly, \
         CpuToGpu or GpuToCpu to map it, or in vma3-erupt with a HOST_ACCESS flag",
        block.memory_type()
    );
    Ok(start.wrapping_add(offset as usize))
}

impl Core {
    /// Maps the block if the allocation promises a pointer, and writes its guard if it has one.
    pub(super) fn make_ready(&self, allocation: &Allocation) -> Result<AllocationInfo> {
        let index = allocation.index();
        let mut shard = self.table.lock_live(allocation)?;
        if shard.slot(index).state.contains(State::ALWAYS_MAPPED) || shard.is_guarded(index) {
            drop(shard);
            shard = self.lock_mapped(allocation)?;
            shard.write_guard(index);
        }
        Ok(shard.info(index))
    }

    #[inline]
    pub fn map(&self, allocation: &Allocation) -> Result<*mut u8> {
        let (mut shard, index) = (self.lock_mapped(allocation)?, allocation.index());
        let pointer = pointer_into(shard.block(index), shard.slot(index).offset(), allocation)?;
        let slot = shard.slot_mut(index);
        // Programs that map every frame and never unmap must keep working.
        slot.map_count = slot.map_count.saturating_add(1);
        Ok(pointer)
    }

    #[inline]
    pub fn unmap(&self, allocation: &Allocation) -> Result<()> {
        let mut shard = self.table.lock_live(allocation)?;
        let slot = shard.slot_mut(allocation.index());
        ensure!(
            slot.map_count > 0,
            "{allocation:?} has no map_memory call left to undo; unmap once for each map, and not \
             for the MAPPED flag"
        );
        // A count that has saturated no longer tells when the last user is gone.
        if slot.map_count == u16::MAX {
            slot.state.insert(State::ALWAYS_MAPPED);
        }
        slot.map_count -= 1;
        Ok(())
    }

    /// The allocation's first byte, which stays mapped while the pin lives.
    pub fn pin(&self, allocation: &Allocation) -> Result<(Pin, *mut u8)> {
        let (shard, index) = (self.lock_mapped(allocation)?, allocation.index());
        let pointer = pointer_into(shard.block(index), shard.slot(index).offset(), allocation)?;
        Ok((Pin::new(shard.shared_block(index)), pointer))
    }

    pub fn sync(
        &self,
        allocation: &Allocation,
        offset: u64,
        size: u64,
        direction: HostSync,
    ) -> Result<()> {
        let Some((_pin, range)) = self.pin_range(allocation, offset, size)? else {
            return Ok(());
        };
        // SAFETY: the range is whole atoms of a block that the pin keeps mapped.
        unsafe { self.sync_ranges(&[range], direction) }
    }

    /// Syncs all the ranges in one Vulkan call, or none if one is refused.
    pub fn sync_all(
        &self,
        ranges: impl IntoIterator<Item = (Allocation, u64, u64)>,
        direction: HostSync,
    ) -> Result<()> {
        let pinned = (ranges.into_iter()).filter_map(|(allocation, offset, size)| {
            self.pin_range(&allocation, offset, size).transpose()
        });
        let (_pins, ranges): (Vec<_>, Vec<_>) = pinned.collect::<Result<_>>()?;
        // SAFETY: the ranges are whole atoms of blocks that the pins keep mapped.
        unsafe { self.sync_ranges(&ranges, direction) }
    }

    /// Checks a range of an allocation. Returns what to sync for it, if anything.
    fn pin_range(
        &self,
        allocation: &Allocation,
        offset: u64,
        size: u64,
    ) -> Result<Option<(Pin, MemoryRange)>> {
        let (mut shard, index) = (self.table.lock_live(allocation)?, allocation.index());
        let whole = shard.slot(index).size;
        let size = if size == WHOLE {
            whole.saturating_sub(offset)
        } else {
            size
        };
        check_range(offset, size, whole, "an allocation")?;
        if size == 0 || !needs_sync(shard.block(index).properties) {
            return Ok(None);
        }
        // Vulkan allows neither direction on memory that is not mapped.
        if shard.block(index).awaits_mapping() {
            drop(shard);
            shard = self.lock_mapped(allocation)?;
        }
        let (block, start) = (shard.block(index), shard.slot(index).offset() + offset);
        Ok(Some((
            Pin::new(shard.shared_block(index)),
            self.atoms(block, start, size),
        )))
    }

    /// The atoms that cover some bytes. Each allocation in such memory starts on an atom, so no
    /// other shares them.
    pub(super) fn atoms(&self, block: &Block, offset: u64, size: u64) -> MemoryRange {
        let atom = self.device.properties.limits.non_coherent_atom_size;
        let start = offset & !(atom - 1);
        let end = align_up(offset + size, atom).min(block.size());
        (MemoryRange::new().memory(block.memory.handle()))
            .offset(start)
            .size(end - start)
    }

    /// # Safety
    ///
    /// The ranges are valid for `vkFlushMappedMemoryRanges`.
    pub(super) unsafe fn sync_ranges(
        &self,
        ranges: &[MemoryRange],
        direction: HostSync,
    ) -> Result<()> {
        let loader = &self.device.loader;
        // SAFETY: the caller's contract.
        unsafe {
            match direction {
                _ if ranges.is_empty() => Ok(()),
                HostSync::Flush => loader
                    .flush_mapped_memory_ranges(ranges)
                    .or_error("vkFlushMappedMemoryRanges"),
                HostSync::Invalidate => loader
                    .invalidate_mapped_memory_ranges(ranges)
                    .or_error("vkInvalidateMappedMemoryRanges"),
            }
        }
    }
}
