//! Keeping one empty block of each memory type, the largest.
//!
//! VMA frees an empty block at its next call, and allocates it again as soon as usage rises, which
//! is slow when usage hovers at a boundary. So an empty block is taken out of VMA's hands until
//! the room is needed.

use super::{blocks::Block, vma::Vma};
use crate::ffi;
use std::{ffi::c_void, ptr};

/// An empty block that is detached from its pool.
pub(super) struct Spare {
    index: u32,
    size: u64,
    raw: *mut c_void,
}

impl Vma {
    fn detach(&mut self, index: u32, block: &Block) -> Spare {
        let pool = block
            .pool
            .map_or(ptr::null_mut(), |pool| self.pools[&pool].raw);
        // SAFETY: callers pass an empty block that is in its pool.
        let raw =
            unsafe { ffi::vma_erupt_detach_block(self.raw, pool, block.memory_type, block.memory) };
        Spare {
            index,
            size: block.size,
            raw,
        }
    }

    fn destroy(&mut self, spare: Spare) {
        // SAFETY: a `Spare` is the only owner of its block.
        unsafe { ffi::vma_erupt_destroy_block(self.raw, spare.raw) };
    }

    /// Makes an attached block the spare, if it is an empty default one that VMA has kept.
    pub(super) fn keep_if_empty(&mut self, index: u32) {
        let block = self.blocks().get(index).copied();
        let Some(block) = block.filter(|block| block.regions == 0 && block.is_default()) else {
            return;
        };
        let mut larger = self.detach(index, &block);
        if let Some(mut smaller) = self.spares[block.memory_type as usize].take() {
            if smaller.size >= larger.size {
                std::mem::swap(&mut smaller, &mut larger);
            }
            self.destroy(smaller);
        }
        self.spares[block.memory_type as usize] = Some(larger);
    }

    /// Lets VMA use the spare again. Returns its index, if there was one.
    pub(super) fn attach_spare(&mut self, memory_type: u32) -> Option<u32> {
        let spare = self.spares[memory_type as usize].take()?;
        // SAFETY: a `Spare` is the only owner of its block, which came from a default pool.
        unsafe { ffi::vma_erupt_attach_block(self.raw, spare.raw) };
        Some(spare.index)
    }

    /// Gives every spare back to the driver.
    pub fn free_spares(&mut self) {
        self.free_spares_of(|_| true);
    }

    /// Frees the spares that could be in the way of new memory of a type. Returns whether there
    /// was any.
    pub fn make_room_for(&mut self, memory_type: u32) -> bool {
        let device = self.device.clone();
        let object_limit = device.properties.limits.max_memory_allocation_count as usize;
        let is_at_limit = self.blocks().count() >= object_limit;
        self.free_spares_of(|other| {
            is_at_limit || device.heap_of(other) == device.heap_of(memory_type)
        })
    }

    fn free_spares_of(&mut self, is_picked: impl Fn(u32) -> bool) -> bool {
        let mut has_freed = false;
        for memory_type in
            (0..self.device.memory.memory_type_count).filter(|&index| is_picked(index))
        {
            if let Some(spare) = self.spares[memory_type as usize].take() {
                self.destroy(spare);
                has_freed = true;
            }
        }
        self.note_block_changes();
        has_freed
    }

    pub fn is_spare(&self, index: u32) -> bool {
        self.spares
            .iter()
            .flatten()
            .any(|spare| spare.index == index)
    }

    /// Frees the empty blocks of a custom pool, down to its minimum.
    pub fn free_empty_blocks(&mut self, pool: u64) {
        let blocks: Vec<_> = (self.blocks().iter())
            .filter(|(_, block)| block.pool == Some(pool) && !block.dedicated)
            .map(|(index, block)| (index, *block))
            .collect();
        let surplus = blocks
            .len()
            .saturating_sub(self.pools[&pool].options.min_blocks);
        for (index, block) in blocks
            .iter()
            .filter(|(_, block)| block.regions == 0)
            .take(surplus)
        {
            let detached = self.detach(*index, block);
            self.destroy(detached);
        }
        self.note_block_changes();
    }
}
