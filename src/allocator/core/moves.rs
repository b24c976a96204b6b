//! Beginning and ending the moves of a defragmentation.
//!
//! The target of a move is an ordinary allocation, so nothing that happens during a pass can upset it.

use super::{
    bins::Eviction,
    blocks::{block::Region, retired::Retired, store::MemoryPool},
    label::Label,
    mapping::{HostSync, WHOLE},
    packing::Packing,
    planner::{MoveLimits, Planner, Source},
    reclaim::ALL_TYPES,
    shard::Shard,
    slot::State,
    state::Core,
    table::AllShards,
};
use crate::{
    allocator::handles::{Allocation, AllocationInfo, AllocatorPool},
    util::{lock, log_error},
    Result,
};
use erupt::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use std::{ptr, sync::Arc};

/// A live allocation, and a new one of the same size that is reserved for its contents.
#[derive(Debug)]
pub(crate) struct Move {
    pub source: Allocation,
    pub target: Allocation,
    pub from: AllocationInfo,
    pub to: AllocationInfo,
}

fn held_label() -> Box<Label> {
    Box::new(Label {
        name: Some("(held by defragmentation)".to_owned()),
        ..Label::default()
    })
}

impl Core {
    /// Counts changes to the layout of memory. While it stands still, a plan comes out the same.
    pub fn epoch(&self) -> u64 {
        self.table.each().map(|shard| shard.rhythm.changes()).sum()
    }

    /// The running totals of the blocks and the bytes that were given back to the driver.
    pub fn freed_so_far(&self) -> (u32, u64) {
        self.store.heaps().freed_so_far()
    }

    /// A custom pool, or without one the default pools. A linear pool is left out.
    pub(super) fn pools_to_compact(
        &self,
        pool: Option<&AllocatorPool>,
    ) -> Result<Vec<Arc<MemoryPool>>> {
        let mut pools = match pool {
            Some(pool) => vec![self.pool(pool)?],
            None => self.store.default_pools().to_vec(),
        };
        pools.retain(|pool| !pool.rules.is_linear);
        Ok(pools)
    }

    /// Ranks the blocks of some pools. That takes time for each block and each recent move, and none
    /// for the other allocations.
    fn packing(
        &self,
        all: &AllShards,
        pools: &[Arc<MemoryPool>],
        pinned: &FxHashSet<u64>,
    ) -> Packing {
        let mut in_transit = FxHashMap::default();
        let mut moving = lock(&self.moving);
        moving.retain(|allocation| {
            let (shard, index) = (&all[allocation.shard()], allocation.index());
            let slot = shard.slot(index);
            let is_live = slot.generation == allocation.generation;
            if is_live && slot.state.contains(State::IN_TRANSIT) {
                *in_transit.entry(slot.block().serial).or_default() += shard.region_size(index);
            }
            is_live && slot.state.intersects(State::IN_TRANSIT | State::MOVING)
        });
        let room = 4 * moving.len();
        moving.shrink_to(room);
        drop(moving);
        Packing::new(pools, &in_transit, pinned)
    }

    /// The shared blocks in use of a pool, or of the default ones, from those that should be emptied first.
    pub fn blocks_to_empty(&self, pool: Option<&AllocatorPool>) -> Result<Vec<vk::DeviceMemory>> {
        let pools = self.pools_to_compact(pool)?;
        let packing = self.packing(&self.table.lock_all(), &pools, &FxHashSet::default());
        Ok(packing.loads.iter().rev().map(|load| load.memory).collect())
    }

    /// Breaks up the slabs of each default pool in which they strand much room. Returns whether
    /// there was any.
    pub fn recover_all_stranded(&self) -> bool {
        let pools = self.store.default_pools().iter();
        pools.filter(|pool| self.recover_stranded(pool)).count() > 0
    }

    /// False for a linear pool.
    pub fn can_compact(&self, pool: Option<&AllocatorPool>) -> Result<bool> {
        Ok(!self.pools_to_compact(pool)?.is_empty())
    }

    /// The allocations whose handles callers hold, in a pool or in the default ones.
    pub fn allocations_in(&self, pool: Option<&AllocatorPool>) -> Result<Vec<Allocation>> {
        pool.map(|pool| self.pool(pool)).transpose()?;
        let id = pool.map(|pool| pool.id);
        let mut found = Vec::new();
        for (home, shard) in self.table.each().enumerate() {
            let slots = shard
                .live_slots()
                .filter(|(_, slot)| slot.block().pool == id && !slot.state.contains(State::OWNED));
            found.extend(slots.map(|(index, slot)| self.table.handle(home, index, slot)));
        }
        Ok(found)
    }

    /// Hands an allocation that was made as an owned one to the caller, so that sweeps find it.
    pub fn disown(&self, allocation: &Allocation) {
        let mut shard = self.table.lock(allocation.shard());
        (shard.slot_mut(allocation.index()).state).remove(State::OWNED);
    }

    /// The custom pool that a live allocation is in.
    pub fn pool_of(&self, allocation: &Allocation) -> Result<Option<AllocatorPool>> {
        let id = self
            .table
            .lock_live(allocation)?
            .block(allocation.index())
            .pool;
        Ok(id.map(|id| self.table.pool_handle(id)))
    }

    /// Plans one pass over a pool, or over the default ones. Only allocations in `movable` are
    /// moved; those that are stale, dedicated or elsewhere are passed over. Each move must be ended.
    pub fn plan_moves(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        limits: MoveLimits,
    ) -> Result<Vec<Move>> {
        self.plan_moves_around(pool, movable, &[], limits)
    }

    /// The same, but the blocks of the allocations that are `staying` are filled and not emptied.
    pub fn plan_moves_around(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        staying: &[Allocation],
        limits: MoveLimits,
    ) -> Result<Vec<Move>> {
        let mut moves = Vec::new();
        self.find_targets(pool, movable, staying, limits, |all, source, region, _| {
            moves.push(self.begin_move(&mut all[source.shard()], source, region));
        })?;
        for position in 0..moves.len() {
            match self.make_ready(&moves[position].target) {
                Ok(info) => moves[position].to = info,
                Err(error) => {
                    moves.iter().for_each(|planned| self.cancel_move(planned));
                    return Err(error);
                }
            }
        }
        Ok(moves)
    }

    /// Whether [`Self::plan_moves_around`] would have a move. It begins none, so other threads can
    /// go on freeing.
    pub fn has_moves(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        staying: &[Allocation],
        mut limits: MoveLimits,
    ) -> Result<bool> {
        let mut has_moves = false;
        limits.max_moves = 1;
        self.find_targets(pool, movable, staying, limits, |_, _, region, retired| {
            has_moves = true;
            // SAFETY: it was made just now, and the shards are still locked.
            unsafe { self.store.release(region, retired) };
        })?;
        Ok(has_moves)
    }

    /// Gives `take` each allocation that is to move and its new region, with every shard locked.
    fn find_targets(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        staying: &[Allocation],
        limits: MoveLimits,
        mut take: impl FnMut(&mut AllShards, Allocation, Region, &mut Retired),
    ) -> Result<()> {
        let pools = self.pools_to_compact(pool)?;
        if !limits.allows(1) {
            return Ok(());
        }
        if limits.frees_spares {
            self.trim();
        }
        let mut retired = self.store.retired();
        let mut all = self.table.lock_all();
        for each in &pools {
            if pool.is_some() {
                each.list().retire_empty(&mut retired);
            }
            if !movable.is_empty() && limits.opens_every_gap {
                self.break_up_slabs(&mut all, each, None, &mut retired);
            }
        }
        for shard in (all.iter_mut()).filter(|_| pool.is_none() && !movable.is_empty()) {
            self.evict(shard, ALL_TYPES, Eviction::All, &mut retired);
        }
        let live_slot = |allocation: &Allocation| {
            let shard = &all[allocation.shard()];
            self.table.check_live(shard, allocation).ok()?;
            Some(shard.slot(allocation.index()))
        };
        let slots = staying.iter().filter_map(live_slot);
        let pinned: FxHashSet<_> = slots.map(|slot| slot.block().serial).collect();
        let packing = self.packing(&all, &pools, &pinned);
        let sources = movable.iter().filter_map(|&allocation| {
            let slot = live_slot(&allocation)?;
            let rank = packing.rank(slot.block())?;
            let stays = slot.state.contains(State::MOVING) || pinned.contains(&slot.block().serial);
            (!stays).then_some(Source {
                allocation,
                rank,
                offset: slot.offset(),
                size: slot.size,
            })
        });
        let planner = Planner {
            all: &all,
            store: &self.store,
            packing: &packing,
            limits,
            retired: &mut retired,
        };
        for (source, region) in planner.plan(sources.collect()) {
            take(&mut all, source, region, &mut retired);
        }
        Ok(())
    }

    fn begin_move(&self, shard: &mut Shard, source: Allocation, region: Region) -> Move {
        let old = shard.slot_mut(source.index());
        old.state.insert(State::MOVING);
        // Owned, so that no sweep of its pool hands the target's handle out.
        let mut state = State::LIVE | State::OWNED;
        state.set(State::ALWAYS_MAPPED, old.is_mapped());
        let shape = (
            old.size,
            old.alignment_bits,
            old.tiling,
            old.kind,
            old.usage,
        );

        let index = shard.seat_single(region);
        shard.rhythm.note_created(shape.0);
        let new = shard.slot_mut(index);
        (
            new.size,
            new.alignment_bits,
            new.tiling,
            new.kind,
            new.usage,
        ) = shape;
        new.state = state;
        let target = self.hold_target(shard, source.shard(), index);
        lock(&self.moving).extend([source, target]);
        Move {
            source,
            target,
            from: shard.info(source.index()),
            to: shard.info(index),
        }
    }

    /// Keeps a caller who is given the target's handle from freeing or moving it.
    pub fn lend_target(&self, planned: &Move) {
        let mut shard = self.table.lock(planned.target.shard());
        let target = shard.slot_mut(planned.target.index());
        target.state.insert(State::MOVING);
    }

    /// Marks a new allocation in the shard `home` as the place that a move goes to.
    pub(super) fn hold_target(&self, shard: &mut Shard, home: usize, index: u32) -> Allocation {
        let slot = shard.slot_mut(index);
        slot.state.insert(State::IN_TRANSIT);
        slot.label = Some(held_label());
        self.table.handle(home, index, slot)
    }

    /// Copies the bytes of a move in host-visible memory.
    pub fn copy_by_cpu(&self, planned: &Move) -> Result<()> {
        let ((_source, from), (_target, to)) =
            (self.pin(&planned.source)?, self.pin(&planned.target)?);
        self.sync(&planned.source, 0, WHOLE, HostSync::Invalidate)?;
        // SAFETY: both are mapped, that long and distinct, and neither can be freed now.
        unsafe { ptr::copy_nonoverlapping(from, to, planned.from.size as usize) };
        self.sync(&planned.target, 0, WHOLE, HostSync::Flush)
    }

    /// Leaves the source where it is, and frees the target.
    pub fn cancel_move(&self, planned: &Move) {
        self.release_source(planned);
        self.discard(
            self.table.lock(planned.target.shard()),
            planned.target.index(),
        );
    }

    /// Lets the source be freed and moved again. The target is the caller's to free.
    pub fn release_source(&self, planned: &Move) {
        let mut shard = self.table.lock(planned.source.shard());
        shard
            .slot_mut(planned.source.index())
            .state
            .remove(State::MOVING);
    }

    /// Puts the source's handle at the new place, and frees the old one.
    pub fn relocate(&self, planned: &Move) -> Result<()> {
        let (source, target) = (planned.source.index(), planned.target.index());
        let mut shard = self.table.lock_live(&planned.target)?;
        // The source may have been mapped since the move was planned.
        if shard.slot(source).is_mapped() {
            drop(shard);
            shard = self.lock_mapped(&planned.target)?;
        }
        // The new place has a fresh guard, so this is the last chance to tell of the old one.
        let damage = shard.damage(source);
        let slot = shard.slot_mut(source);
        // The caller replaces the resource now, and may bind the new one by hand.
        slot.state.remove(State::MOVING | State::CREATED_RESOURCE);
        shard.swap_places(source, target);
        self.discard(shard, target);
        if let Some(damage) = damage {
            log_error(format_args!("{damage}"));
        }
        Ok(())
    }

    /// Gives the target the source's label. The source stays until it is freed.
    pub fn hand_over(&self, planned: &Move) {
        let mut shard = self.table.lock(planned.source.shard());
        let source = shard.slot_mut(planned.source.index());
        let label = source.label.replace(held_label());
        source.state.insert(State::IN_TRANSIT);
        drop(shard);
        let mut shard = self.table.lock(planned.target.shard());
        let target = shard.slot_mut(planned.target.index());
        target.label = label;
        target.state.remove(State::IN_TRANSIT);
    }
}
