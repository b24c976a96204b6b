//! Beginning and ending the moves of a defragmentation.
//!
//! The target of a move is an ordinary allocation, so nothing that happens during a pass can upset it.

use super::{
    bins::BinId,
    blocks::{block::Region, store::MemoryPool},
    label::Label,
    mapping::{HostSync, WHOLE},
    packing::Packing,
    planner::{MoveLimits, Planner, Source},
    shard::Shard,
    slot::State,
    state::Core,
};
use crate::{
    allocator::handles::{Allocation, AllocationInfo, AllocatorPool},
    util::log_error,
    Result,
};
use std::{
    any::Any,
    cmp::Reverse,
    mem,
    ops::Range,
    ptr,
    sync::{Arc, Weak},
};

type Mover = Weak<dyn Any + Send + Sync>;

/// A live allocation, and a new one of the same size that is reserved for its contents.
#[derive(Debug)]
pub(crate) struct Move {
    pub source: Allocation,
    pub target: Allocation,
    pub from: AllocationInfo,
    pub to: AllocationInfo,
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

    /// The owned objects in a pool, or in the default ones, that have asked to be movable, and how
    /// many there are. Only `range` of them is returned, counting from those that should move first.
    pub fn movers(
        &self,
        pool: Option<&AllocatorPool>,
        range: Range<usize>,
    ) -> Result<(Vec<Mover>, usize)> {
        let pools = self.pools_to_compact(pool)?;
        let all = self.table.lock_all();
        let packing = Packing::new(&all, &pools);
        let mut movers = Vec::new();
        for shard in &all {
            movers.extend(shard.live_slots().filter_map(|(_, slot)| {
                let mover = slot.label.as_ref()?.mover.as_ref()?;
                let rank = packing.rank(slot.block())?;
                Some((Reverse((rank, slot.offset())), mover))
            }));
        }
        let total = movers.len();
        for bound in [range.end, range.start] {
            if bound < movers.len() {
                movers.select_nth_unstable_by_key(bound, |&(place, _)| place);
            }
            movers.truncate(range.end);
        }
        let chosen = movers.into_iter().skip(range.start);
        Ok((chosen.map(|(_, mover)| mover.clone()).collect(), total))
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
        let pools = self.pools_to_compact(pool)?;
        if !limits.allows(1) {
            return Ok(Vec::new());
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
            if !movable.is_empty() {
                self.break_up_slabs(&mut all, each, None, &mut retired);
            }
        }
        let packing = Packing::new(&all, &pools);
        let sources = movable.iter().filter_map(|&allocation| {
            let shard = &all[allocation.shard()];
            self.table.check_live(shard, &allocation).ok()?;
            let slot = shard.slot(allocation.index());
            let rank = packing.rank(slot.block())?;
            (!slot.state.contains(State::MOVING)).then_some(Source {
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
        let targets = planner.plan(sources.collect());
        let mut moves: Vec<_> = (targets.into_iter())
            .map(|(source, region)| self.begin_move(&mut all[source.shard()], source, region))
            .collect();
        drop(all);
        drop(retired);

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

    fn begin_move(&self, shard: &mut Shard, source: Allocation, region: Region) -> Move {
        let old = shard.slot_mut(source.index());
        old.state.insert(State::MOVING);
        // Owned, so that no sweep of its pool hands the target's handle out.
        let mut state = State::LIVE | State::OWNED | State::IN_TRANSIT;
        state.set(State::ALWAYS_MAPPED, old.is_mapped());
        let shape = (
            old.size,
            old.alignment_bits,
            old.tiling,
            old.kind,
            old.usage,
        );

        let index = shard.seat_single(region, BinId::NONE);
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
        new.label = Some(Box::new(Label {
            name: Some("(held by defragmentation)".to_owned()),
            ..Label::default()
        }));
        Move {
            source,
            target: self.table.handle(source.shard(), index, new),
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

    /// Gives the target the source's name and owner. The source stays until it is freed.
    pub fn hand_over(&self, planned: &Move) {
        let mut shard = self.table.lock(planned.source.shard());
        let mut label = shard.slot_mut(planned.target.index()).label.take();
        let source = shard.slot_mut(planned.source.index());
        mem::swap(&mut source.label, &mut label);
        source.state.insert(State::IN_TRANSIT);
        let target = shard.slot_mut(planned.target.index());
        target.label = label;
        target.state.remove(State::IN_TRANSIT);
    }
}
