//! Keeping one empty block of each memory type, the largest.
//!
//! VMA frees an empty block at its next call, and allocates it again as soon as usage rises, which
//! is slow when usage hovers at a boundary. So before VMA frees anything else, the empty block is
//! parked: filled with one region that is given back when the room is needed.

use super::{
    blocks::Block,
    vma::{Region, Vma},
};
use crate::ffi;
use erupt::vk;
use std::ptr;

/// A default block with nothing in it.
pub(super) struct Spare {
    pub block: u32,
    /// Tells the block from a later one at the same index.
    serial: u64,
    /// The region that fills it while it is parked.
    filler: Option<ffi::VmaAllocation>,
}

impl Vma {
    /// The spare block of a memory type, unless VMA has freed it.
    pub fn spare(&self, memory_type: u32) -> Option<Block> {
        let spare = self.spares[memory_type as usize].as_ref()?;
        self.blocks()
            .get(spare.block)
            .filter(|block| block.serial == spare.serial)
            .copied()
    }

    /// Frees a region of a default block, of which `block` is the state afterwards.
    pub(super) fn free_beside_spare(&mut self, region: Region, block: &Block) {
        let memory_type = block.memory_type;
        let is_emptied = block.regions == 0;
        let mut keeps_spare = false;
        if let Some(spare) = self.spare(memory_type) {
            keeps_spare =
                self.shared.may_hold(memory_type) && !(is_emptied && block.size > spare.size);
            if keeps_spare {
                keeps_spare = self.park_spare(memory_type);
            } else if is_emptied {
                self.free_spare(memory_type);
            }
        }
        // SAFETY: a `Region` is the only owner of its VMA allocation.
        unsafe {
            match is_emptied && keeps_spare {
                true => ffi::vma_erupt_free_with_block(self.raw, region.raw),
                false => ffi::vmaFreeMemory(self.raw, region.raw),
            }
        }
        if is_emptied && !keeps_spare {
            self.spares[memory_type as usize] = Some(Spare {
                block: region.block,
                serial: block.serial,
                filler: None,
            });
        }
    }

    /// Returns whether the spare is parked now. If it cannot be, it is left to VMA.
    fn park_spare(&mut self, memory_type: u32) -> bool {
        let block = self.spare(memory_type);
        let Some((mut spare, block)) = self.spares[memory_type as usize].take().zip(block) else {
            return false;
        };
        spare.filler = spare.filler.or_else(|| self.fill(&block));
        let is_parked = spare.filler.is_some();
        self.spares[memory_type as usize] = is_parked.then_some(spare);
        is_parked
    }

    /// Takes the whole of an empty block. VMA cannot be told which block to use, and a larger one
    /// may have that much room too; what lands there is kept until the right one is hit.
    fn fill(&mut self, block: &Block) -> Option<ffi::VmaAllocation> {
        let requirements = vk::MemoryRequirements {
            size: block
                .size
                .checked_sub(ffi::MARGIN)
                .filter(|&size| size > 0)?,
            alignment: 1,
            memory_type_bits: 1 << block.memory_type,
        };
        let info = ffi::VmaAllocationCreateInfo {
            flags: ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT,
            ..Default::default()
        };
        let (kind, (buffer, image)) = (ffi::VMA_SUBALLOCATION_TYPE_BUFFER, Default::default());
        let mut strays = Vec::new();
        let filler = loop {
            let (mut raw, mut placed) = (ptr::null_mut(), ffi::VmaAllocationInfo2::default());
            // SAFETY: the size is not 0, and no resource is named.
            let result = unsafe {
                ffi::vma_erupt_allocate(
                    self.raw,
                    &requirements,
                    &info,
                    kind,
                    buffer,
                    image,
                    0,
                    &mut raw,
                    &mut placed,
                )
            };
            if result != vk::Result::SUCCESS || placed.allocationInfo.deviceMemory == block.memory {
                break (result == vk::Result::SUCCESS).then_some(raw);
            }
            strays.push(raw);
        };
        // SAFETY: they were just allocated, and nothing else knows of them.
        unsafe { ffi::vmaFreeMemoryPages(self.raw, strays.len(), strays.as_ptr()) };
        filler
    }

    fn take_filler(&mut self, memory_type: u32) -> Option<ffi::VmaAllocation> {
        self.spares
            .get_mut(memory_type as usize)?
            .as_mut()?
            .filler
            .take()
    }

    /// Lets VMA use the spare again. Returns whether it was parked.
    pub(super) fn unpark_spare(&mut self, memory_type: u32) -> bool {
        let filler = self.take_filler(memory_type);
        // SAFETY: the spare was the filler's only owner.
        filler
            .map(|filler| unsafe { ffi::vmaFreeMemory(self.raw, filler) })
            .is_some()
    }

    pub(super) fn unpark_spares(&mut self) {
        for memory_type in 0..self.device.memory.memory_type_count {
            self.unpark_spare(memory_type);
        }
    }

    /// Gives the spare back to the driver. Returns whether there was one.
    fn free_spare(&mut self, memory_type: u32) -> bool {
        self.park_spare(memory_type);
        let filler = self.take_filler(memory_type);
        self.spares[memory_type as usize] = None;
        // SAFETY: the spare was the filler's only owner.
        filler
            .map(|filler| unsafe { ffi::vma_erupt_free_with_block(self.raw, filler) })
            .is_some()
    }

    /// Gives every spare back to the driver. Returns whether there was any.
    pub fn free_spares(&mut self) -> bool {
        let memory_types = 0..self.device.memory.memory_type_count;
        let freed = memory_types
            .filter(|&memory_type| self.free_spare(memory_type))
            .count();
        self.note_block_changes();
        freed > 0
    }
}
