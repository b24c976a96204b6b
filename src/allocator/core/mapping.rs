//! Mapping, flushing and invalidating.
//!
//! The crate maps each block itself, once, and leaves it mapped. Vulkan forbids binding to memory
//! while it is being mapped; making that moment rare lets binds get by on their shard's lock.

use super::{
    shard::{Shard, State},
    Core, Exclusive,
};
use crate::{
    allocator::{checks::check_range, Allocation, AllocationInfo},
    error::{ensure, Outcome},
    util::align_up,
    Error, Result,
};
use erupt::vk;
use std::sync::MutexGuard;

/// A size that stands for the rest of the allocation.
pub(crate) const WHOLE: u64 = vk::WHOLE_SIZE;

/// The two ways to reconcile the host's caches with memory that is not coherent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum HostSync {
    Flush,
    Invalidate,
}

impl Core {
    /// Like [`Self::lock_live`], and maps the allocation's block if it can be mapped.
    #[inline]
    pub(super) fn lock_mapped(&self, allocation: &Allocation) -> Result<MutexGuard<'_, Shard>> {
        let shard = self.lock_live(allocation)?;
        let block = shard.block_of(shard.slot(allocation.index()));
        if !block.mapped.is_null()
            || !block
                .properties
                .contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
        {
            return Ok(shard);
        }
        drop(shard);
        let mut all = self.exclusive();
        self.map_block(&mut all, allocation)?;
        Ok(all
            .shards
            .into_iter()
            .nth(allocation.shard())
            .expect("a shard index is in range"))
    }

    #[cold]
    fn map_block(&self, all: &mut Exclusive<'_>, allocation: &Allocation) -> Result<()> {
        let shard = &mut all.shards[allocation.shard()];
        self.check_live(shard, allocation)?;
        let mut blocks = all.vma.blocks_mut();
        let block = blocks.get_mut(shard.slot(allocation.index()).block);
        if block.mapped.is_null()
            && block
                .properties
                .contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
        {
            // SAFETY: the block is host-visible and unmapped, and every lock is held.
            let mapped = unsafe {
                (self.device.loader).map_memory(block.memory, 0, WHOLE, vk::MemoryMapFlags::empty())
            };
            block.mapped = mapped.or_error("vkMapMemory")?.cast();
        }
        shard.use_of(allocation.index()).block.mapped = block.mapped;
        Ok(())
    }

    /// Maps the block if the allocation promises a pointer, and writes its guard if it has one.
    pub(super) fn make_ready(&self, allocation: &Allocation) -> Result<AllocationInfo> {
        let index = allocation.index();
        let mut shard = self.lock_live(allocation)?;
        if shard.slot(index).state.contains(State::ALWAYS_MAPPED) || shard.is_guarded(index) {
            drop(shard);
            shard = self.lock_mapped(allocation)?;
            shard.write_guard(index);
        }
        Ok(shard.info(index))
    }

    #[inline]
    pub fn map(&self, allocation: &Allocation) -> Result<*mut u8> {
        let mut shard = self.lock_mapped(allocation)?;
        let pointer = shard.pointer(allocation)?;
        let slot = shard.slot_mut(allocation.index());
        // Programs that map every frame and never unmap must keep working.
        slot.map_count = slot.map_count.saturating_add(1);
        Ok(pointer)
    }

    /// The allocation's first byte, valid until it is freed or moved, without counting a mapping.
    pub fn pointer(&self, allocation: &Allocation) -> Result<*mut u8> {
        self.lock_mapped(allocation)?.pointer(allocation)
    }

    #[inline]
    pub fn unmap(&self, allocation: &Allocation) -> Result<()> {
        let mut shard = self.lock_live(allocation)?;
        let slot = shard.slot_mut(allocation.index());
        ensure!(
            slot.map_count > 0,
            "{allocation:?} has no map_memory call left to undo; unmap once for each map, and not \
             for the MAPPED flag"
        );
        slot.map_count -= 1;
        Ok(())
    }

    pub fn sync(
        &self,
        allocation: &Allocation,
        offset: u64,
        size: u64,
        direction: HostSync,
    ) -> Result<()> {
        let shard = self.lock_live(allocation)?;
        if self.atoms(&shard, allocation, offset, size)?.is_none() {
            return Ok(());
        }
        drop(shard);
        // Vulkan allows neither direction on memory that is not mapped.
        let shard = self.lock_mapped(allocation)?;
        let range = self.atoms(&shard, allocation, offset, size)?;
        // SAFETY: the range is whole atoms of a mapped block, which the lock keeps alive.
        unsafe { self.sync_ranges(range.as_slice(), direction) }
    }

    /// Syncs all the ranges in one Vulkan call, or none if one is refused.
    pub fn sync_all(
        &self,
        ranges: impl IntoIterator<Item = (Allocation, u64, u64)>,
        direction: HostSync,
    ) -> Result<()> {
        let mut all = self.exclusive();
        let mut atoms = Vec::new();
        for (allocation, offset, size) in ranges {
            let shard = &all.shards[allocation.shard()];
            self.check_live(shard, &allocation)?;
            if let Some(range) = self.atoms(shard, &allocation, offset, size)? {
                self.map_block(&mut all, &allocation)?;
                atoms.push(range);
            }
        }
        // SAFETY: the ranges are whole atoms of mapped blocks, which the locks keep alive.
        unsafe { self.sync_ranges(&atoms, direction) }
    }

    /// The atoms that cover a range of a live allocation, or `None` if there is nothing to sync.
    /// VMA starts each allocation in such memory on an atom, so no other shares them.
    fn atoms(
        &self,
        shard: &Shard,
        allocation: &Allocation,
        offset: u64,
        size: u64,
    ) -> Result<Option<vk::MappedMemoryRangeBuilder<'static>>> {
        let slot = shard.slot(allocation.index());
        let size = if size == WHOLE {
            slot.size.saturating_sub(offset)
        } else {
            size
        };
        check_range(offset, size, slot.size, "an allocation")?;
        let block = shard.block_of(slot);
        if size == 0 || !needs_sync(block.properties) {
            return Ok(None);
        }
        let atom = self.device.properties.limits.non_coherent_atom_size;
        let start = (slot.offset + offset) & !(atom - 1);
        let end = align_up(slot.offset + offset + size, atom).min(block.size);
        Ok(Some(
            vk::MappedMemoryRangeBuilder::new()
                .memory(block.memory)
                .offset(start)
                .size(end - start),
        ))
    }

    /// # Safety
    ///
    /// The ranges are valid for `vkFlushMappedMemoryRanges`.
    unsafe fn sync_ranges(
        &self,
        ranges: &[vk::MappedMemoryRangeBuilder<'_>],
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

/// Whether the host must flush its writes to such memory, and invalidate before it reads.
pub(crate) fn needs_sync(properties: vk::MemoryPropertyFlags) -> bool {
    properties.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
        && !properties.contains(vk::MemoryPropertyFlags::HOST_COHERENT)
}

impl Shard {
    /// For a shard from [`Core::lock_mapped`], where an unmapped block is one that cannot be.
    #[inline]
    fn pointer(&self, allocation: &Allocation) -> Result<*mut u8> {
        let slot = self.slot(allocation.index());
        let block = self.block_of(slot);
        if block.mapped.is_null() {
            return Err(Error::refused(format_args!(
                "{allocation:?} is in memory type {}, which is not HOST_VISIBLE; allocate with \
                 CpuOnly, CpuToGpu or GpuToCpu to map it",
                block.memory_type
            )));
        }
        Ok(block.mapped.wrapping_add(slot.offset as usize))
    }
}
