//! Closing the gaps in mapped blocks by the CPU, which unlike the GPU can copy between ranges that
//! overlap. Other threads wait meanwhile: until a copy ends, neither its old nor its new room is free.

use super::{
    bins::Eviction,
    blocks::{
        block::{Block, Role},
        footprint::Occupant,
        store::{needs_sync, MemoryPool},
    },
    mapping::HostSync,
    planner::MoveLimits,
    reclaim::{is_in, rebuild, residents, Resident},
    shard::Shard,
    slot::State,
    state::Core,
    table::AllShards,
};
use crate::{
    allocator::handles::{Allocation, AllocatorPool},
    util::{align_up, log_error},
    Result,
};
use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    ptr,
};

/// The lowest offset after `previous` at which `place` could lie.
fn lowest_offset(previous: Option<Occupant>, place: Occupant, page: u64) -> u64 {
    previous.map_or(0, |previous| {
        let needs_new_page = previous
            .footprint
            .tiling
            .conflicts_with(place.footprint.tiling);
        let page = if needs_new_page { page } else { 1 };
        align_up(previous.end(), place.footprint.alignment.max(page))
    })
}

struct Slide<'a> {
    core: &'a Core,
    movable: HashSet<Allocation>,
    limits: &'a mut MoveLimits,
    moved: &'a mut Vec<(Allocation, u64)>,
    damage: Vec<String>,
}

impl Core {
    /// Moves each of `movable`, which are host-visible, down against the allocation before it.
    /// Adds those that moved to `moved` with their sizes, also if it then fails.
    pub fn slide(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        limits: &mut MoveLimits,
        moved: &mut Vec<(Allocation, u64)>,
    ) -> Result<()> {
        let pools = self.pools_to_compact(pool)?;
        // One allocation of each block to work on.
        let mut samples = BTreeMap::new();
        for allocation in movable {
            if let Ok(shard) = self.table.lock_live(allocation) {
                let block = shard.block(allocation.index());
                if block.role == Role::Shared && pools.iter().any(|pool| is_in(block, pool)) {
                    samples.insert(block.serial, allocation);
                }
            }
        }
        let mut slide = Slide {
            core: self,
            movable: movable.iter().copied().collect(),
            limits,
            moved,
            damage: Vec::new(),
        };
        // A block at a time, so that only one need be mapped and other threads get their turns.
        let outcome = samples.into_values().try_for_each(|sample| {
            if !slide.limits.allows(1) {
                return Ok(());
            }
            let (pin, _) = self.pin(sample)?;
            let mut pools = pools.iter().filter(|pool| is_in(pin.block(), pool));
            pools.try_for_each(|pool| slide.block(pool, pin.block()))
        });
        for damage in slide.damage {
            log_error(format_args!("{damage}"));
        }
        outcome
    }
}

impl Slide<'_> {
    fn block(&mut self, pool: &MemoryPool, block: &Block) -> Result<()> {
        let mut retired = self.core.store.retired();
        let mut all = self.core.table.lock_all();
        for shard in &mut all {
            (self.core).evict(shard, 1 << block.memory_type(), Eviction::All, &mut retired);
        }
        let mut residents = residents(&all, pool, &BTreeSet::from([block.entry]));
        // If the block has just been emptied and given up, its entry may be another's by now.
        residents.retain(|one| ptr::eq(all[one.shard].block(one.index), block));
        let (mut previous, moved_before) = (None, self.moved.len());
        let outcome = residents.iter_mut().try_for_each(|resident| {
            let offset = lowest_offset(previous, resident.place, pool.rules.page);
            let outcome = self.resident(&mut all, block, resident, offset);
            previous = Some(resident.place);
            outcome
        });
        if self.moved.len() > moved_before {
            rebuild(&mut all, pool, &residents, None);
        }
        outcome
    }

    fn resident(
        &mut self,
        all: &mut AllShards,
        block: &Block,
        resident: &mut Resident,
        to: u64,
    ) -> Result<()> {
        let (shard, index): (&mut Shard, _) = (&mut all[resident.shard], resident.index);
        let slot = shard.slot(index);
        let (from, size) = (slot.offset(), slot.size);
        let allocation = self.core.table.handle(resident.shard, index, slot);
        let may_move = self.movable.contains(&allocation) && !slot.state.contains(State::MOVING);
        if to >= from || !may_move || !self.limits.allows(size) {
            return Ok(());
        }
        let sync = |offset, direction| match needs_sync(block.properties) {
            // SAFETY: these are whole atoms of a block that the caller has pinned.
            true => unsafe {
                (self.core).sync_ranges(&[self.core.atoms(block, offset, size)], direction)
            },
            false => Ok(()),
        };
        sync(from, HostSync::Invalidate)?;
        let (damage, start) = (shard.damage(index), block.mapped());
        // SAFETY: both ranges lie in the mapped block, and hold no other allocation.
        let copy = |from: u64, to: u64| unsafe {
            ptr::copy(
                start.add(from as usize),
                start.add(to as usize),
                size as usize,
            )
        };
        copy(from, to);
        // Unflushed, the device still has the bytes at the old place; the host must agree.
        sync(to, HostSync::Flush).inspect_err(|_| copy(to, from))?;

        self.damage.extend(damage);
        resident.place.offset = to;
        let slot = shard.slot_mut(index);
        slot.set_offset(to);
        // The caller replaces the resource now, and may bind the new one by hand.
        slot.state.remove(State::CREATED_RESOURCE);
        shard.write_guard(index);
        self.limits.spend(size);
        self.moved.push((allocation, size));
        Ok(())
    }
}
