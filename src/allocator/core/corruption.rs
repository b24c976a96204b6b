//! Guard bytes after allocations, with the feature `detect-corruption`.
//!
//! The crate writes and checks them itself: VMA would put them after the padding instead of the
//! last byte asked for, and would abort on finding damage.

use super::{
    blocks::{
        block::{Block, Role},
        store::{can_guard, GUARD_SIZE},
    },
    shard::Shard,
    slot::State,
    state::Core,
};
use crate::{allocator::handles::AllocatorPool, Error, Result};
use erupt::vk;

pub(super) const ENABLED: bool = cfg!(feature = "detect-corruption");
const GUARD: [u8; GUARD_SIZE as usize] = [0xa7; GUARD_SIZE as usize];

impl Shard {
    pub(super) fn is_guarded(&self, index: u32) -> bool {
        let block = self.block(index);
        can_guard(block.properties) && block.role == Role::Shared
    }

    fn guard(&self, index: u32) -> Option<*mut [u8; GUARD.len()]> {
        let slot = self.slot(index);
        let mapped = slot.block().mapped();
        (self.is_guarded(index) && !mapped.is_null()).then(|| {
            mapped
                .wrapping_add((slot.offset() + slot.size) as usize)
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
    #[inline(always)]
    pub(super) fn damage(&self, index: u32) -> Option<String> {
        if !ENABLED {
            return None;
        }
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
                slot.offset(),
                slot.block().memory.handle()
            )
        })
    }
}

impl Core {
    pub fn check_corruption(&self, type_bits: u32) -> Result<()> {
        let in_scope = |memory_type: u32| type_bits & 1 << memory_type != 0;
        self.check_guards(in_scope, |block| in_scope(block.memory_type()))
    }

    pub fn check_pool_corruption(&self, pool: &AllocatorPool) -> Result<()> {
        let pool_type = self.pool(pool)?.rules.memory_type;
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
        let damage = self.table.each().find_map(|shard| {
            let mut slots = shard
                .live_slots()
                .filter(|(_, slot)| has_block(slot.block()));
            slots.find_map(|(index, _)| shard.damage(index))
        });
        damage.map_or(Ok(()), |damage| {
            Err(Error::vulkan(vk::Result::ERROR_VALIDATION_FAILED_EXT).context(damage))
        })
    }
}
