//! Guard bytes after allocations, in the margins that the `detect-corruption` feature has VMA leave.
//!
//! The crate writes and checks them itself: VMA would put them after the padding instead of the
//! last byte asked for, and would abort on finding damage.

use super::{
    blocks::Block,
    shard::{Shard, State},
    Core,
};
use crate::{allocator::AllocatorPool, ffi::MARGIN, Error, Result};
use erupt::vk;

pub(super) const ENABLED: bool = cfg!(feature = "detect-corruption");
const GUARD: [u8; MARGIN as usize] = [0xa7; MARGIN as usize];

/// What sizes and offsets in blocks are a multiple of. VMA takes any free range of exactly the
/// margin's size for a margin and never merges it; with this unit no range can have that size.
pub(super) const UNIT: u64 = if ENABLED { 16 } else { 1 };
#[cfg(feature = "detect-corruption")]
const _: () = assert!(2 * MARGIN % UNIT != 0);

fn can_guard(properties: vk::MemoryPropertyFlags) -> bool {
    ENABLED
        && properties.contains(
            vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT,
        )
}

impl Shard {
    pub(super) fn is_guarded(&self, index: u32) -> bool {
        let block = self.block_of(self.slot(index));
        can_guard(block.properties) && !block.dedicated
    }

    fn guard(&self, index: u32) -> Option<*mut [u8; GUARD.len()]> {
        let slot = self.slot(index);
        let mapped = self.block_of(slot).mapped;
        (self.is_guarded(index) && !mapped.is_null()).then(|| {
            mapped
                .wrapping_add((slot.offset + slot.size) as usize)
                .cast()
        })
    }

    pub(super) fn write_guard(&mut self, index: u32) {
        if let Some(guard) = self.guard(index) {
            // SAFETY: the region and its margin are mapped, and reach at least this far.
            unsafe { guard.write(GUARD) };
            self.slot_mut(index).state.insert(State::GUARDED);
        }
    }

    /// Describes the damage, if a live allocation's guard was overwritten.
    pub(super) fn damage(&self, index: u32) -> Option<String> {
        let slot = self.slot(index);
        let guard = self
            .guard(index)
            .filter(|_| slot.state.contains(State::GUARDED))?;
        // SAFETY: as in `write_guard`.
        (unsafe { guard.read_volatile() } != GUARD).then(|| {
            format!(
                "something wrote past the end of the {} {:?} of {} bytes at offset {} of memory {:?}",
                slot.kind,
                slot.name().unwrap_or("unnamed"),
                slot.size,
                slot.offset,
                self.block_of(slot).memory
            )
        })
    }
}

impl Core {
    pub fn check_corruption(&self, type_bits: u32) -> Result<()> {
        let in_scope = |memory_type: u32| type_bits & 1 << memory_type != 0;
        self.check_guards(in_scope, |block| in_scope(block.memory_type))
    }

    pub fn check_pool_corruption(&self, pool: &AllocatorPool) -> Result<()> {
        let pool_type = self.pool_memory_type(pool)?;
        self.check_guards(
            |memory_type| memory_type == pool_type,
            |block| block.pool == Some(pool.id),
        )
    }

    fn check_guards(
        &self,
        has_type: impl Fn(u32) -> bool,
        has_block: impl Fn(&Block) -> bool,
    ) -> Result<()> {
        let mut types = (0..).zip(self.device.memory_types());
        if !types
            .any(|(index, memory_type)| has_type(index) && can_guard(memory_type.property_flags))
        {
            return Err(Error::vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT).context(
                "corruption checks need the Cargo feature detect-corruption, and memory that is \
                 HOST_VISIBLE and HOST_COHERENT",
            ));
        }
        let damage = (0..super::SHARD_COUNT).find_map(|index| {
            let shard = self.shard(index);
            let mut slots = shard
                .live_slots()
                .filter(|(_, slot)| has_block(shard.block_of(slot)));
            slots.find_map(|(index, _)| shard.damage(index))
        });
        damage.map_or(Ok(()), |damage| {
            Err(Error::vulkan(vk::Result::ERROR_VALIDATION_FAILED_EXT).context(damage))
        })
    }
}
