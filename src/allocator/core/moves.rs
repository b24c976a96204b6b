//! Planning and ending the moves of a defragmentation.
//!
//! VMA serves only as the planner. Its context lives for one locked call, and the targets that it
//! reserves become ordinary allocations, so nothing that happens during a pass can upset it.

use super::{cache::NO_BIN, packing::Packing, request::Label, shard::State, Core, Exclusive};
use crate::{
    allocator::{Allocation, AllocationInfo, AllocatorPool},
    error::Outcome,
    ffi,
    util::{lock, log_error},
    Result,
};
use std::{any::Any, cmp::Reverse, collections::HashMap, mem, ops::Range, ptr, sync::Weak};

const FAST: u32 = ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FAST_BIT;
const BALANCED: u32 = ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_BALANCED_BIT;
const FULL: u32 = ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FULL_BIT;
const EXTENSIVE: u32 = ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT;

/// To move an allocation within its block, VMA walks over all the others there. The balanced
/// algorithm leaves such moves out of a pass in which they could take more steps than this.
const MAX_BALANCED_STEPS: usize = 1 << 18;

type Mover = Weak<dyn Any + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct MoveLimits {
    pub algorithm: ffi::VmaDefragmentationFlags,
    pub max_bytes: u64,
    pub max_moves: u32,
    /// Whether to give the empty default blocks back to the driver first.
    pub frees_spares: bool,
}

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
        self.trim();
        lock(&self.vma).epoch
    }

    /// The running totals of the blocks and the bytes that were given back to the driver.
    pub fn freed_so_far(&self) -> (u32, u64) {
        let vma = lock(&self.vma);
        let blocks = vma.blocks();
        (blocks.freed_count, blocks.freed_bytes)
    }

    /// The owned objects in a pool, or in the default ones, that have asked to be movable, and how
    /// many there are. Only `range` of them is returned, counting from those that should move first.
    pub fn movers(
        &self,
        pool: Option<&AllocatorPool>,
        range: Range<usize>,
    ) -> Result<(Vec<Mover>, usize)> {
        let pool = pool.map(|pool| self.pool_id(pool)).transpose()?;
        let all = self.exclusive();
        let packing = Packing::new(&all, pool);
        let mut movers = Vec::new();
        for shard in &all.shards {
            for (_, slot) in shard.live_slots() {
                let block = shard.block_of(slot);
                if block.pool == pool && !block.dedicated {
                    let mover = slot.label.as_ref().and_then(|label| label.mover.as_ref());
                    let place = Reverse((packing.load(slot.block).rank, slot.offset));
                    movers.extend(mover.map(|mover| (place, mover)));
                }
            }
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

    /// The allocations in a pool whose handles callers hold.
    pub fn allocations_in(&self, pool: &AllocatorPool) -> Result<Vec<Allocation>> {
        self.pool_memory_type(pool)?;
        let mut found = Vec::new();
        for home in 0..super::SHARD_COUNT {
            let shard = self.shard(home);
            let slots = shard.live_slots().filter(|(_, slot)| {
                shard.block_of(slot).pool == Some(pool.id) && !slot.state.contains(State::OWNED)
            });
            found.extend(slots.map(|(index, slot)| self.handle(home, index, slot)));
        }
        Ok(found)
    }

    /// The pool that a live allocation is in, and the size of its block.
    pub fn surroundings(&self, allocation: &Allocation) -> Result<(Option<AllocatorPool>, u64)> {
        let shard = self.lock_live(allocation)?;
        let block = shard.block_of(shard.slot(allocation.index()));
        Ok((
            block.pool.map(|id| AllocatorPool {
                allocator: self.id,
                id,
            }),
            block.size,
        ))
    }

    /// Plans one pass over a pool, or over the default ones. Only allocations in `movable` are
    /// moved; those that are stale, dedicated or elsewhere are passed over. Each move must be ended.
    pub fn plan_moves(
        &self,
        pool: Option<&AllocatorPool>,
        movable: &[Allocation],
        limits: MoveLimits,
    ) -> Result<Vec<Move>> {
        let mut all = self.exclusive();
        let pool_id = pool.map(|pool| self.pool_id(pool)).transpose()?;
        let state = pool.map(|pool| all.vma.pool(pool)).transpose()?;
        let raw_pool = state.map_or(ptr::null_mut(), |state| state.raw);
        if state.is_some_and(|state| state.options.linear)
            || limits.max_bytes == 0
            || limits.max_moves == 0
        {
            return Ok(Vec::new());
        }
        all.trim();
        if limits.frees_spares {
            all.vma.free_spares();
        }
        if let Some(pool) = pool_id {
            all.vma.free_empty_blocks(pool);
        }
        let packing = Packing::new(&all, pool_id);

        let (mut sources, mut steps) = (HashMap::new(), 0usize);
        for allocation in movable {
            let shard = &all.shards[allocation.shard()];
            if self.check_live(shard, allocation).is_err() {
                continue;
            }
            let slot = shard.slot(allocation.index());
            let block = shard.block_of(slot);
            // VMA gives up on a pass after a run of allocations that are over its budget.
            let fits = || all.vma.placement(slot.raw).allocationInfo.size <= limits.max_bytes;
            if block.pool == pool_id
                && !block.dedicated
                && !slot.state.contains(State::MOVING)
                && fits()
            {
                sources.insert(slot.raw, *allocation);
                steps = steps.saturating_add(packing.load(slot.block).allocations);
            }
        }
        let algorithm = match limits.algorithm {
            BALANCED if steps > MAX_BALANCED_STEPS => FAST,
            BALANCED if has_only_empty_blocks_of_a_type(&packing) => FULL,
            chosen => chosen,
        };
        if algorithm == FAST {
            // In a list of one block, even this algorithm would move allocations within it.
            for blocks in packing.blocks_by_type().filter(|blocks| blocks.len() == 1) {
                sources.retain(|_, source| {
                    all.shards[source.shard()].slot(source.index()).block != blocks[0].0
                });
            }
        }
        if sources.is_empty() {
            return Ok(Vec::new());
        }

        let epoch = all.vma.epoch;
        let mut run = |algorithm| {
            let limits = MoveLimits {
                algorithm,
                ..limits
            };
            self.run_planner(&mut all, raw_pool, &packing, &mut sources, limits)
        };
        let mut moves = run(algorithm)?;
        // The extensive algorithm can spend its whole budget on moves that are then rejected.
        if moves.is_empty() && algorithm == EXTENSIVE {
            moves = run(FULL)?;
        }
        if moves.is_empty() {
            // Rejected moves have left the layout as it was.
            all.vma.epoch = epoch;
        }
        drop(all);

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

    fn run_planner(
        &self,
        all: &mut Exclusive<'_>,
        pool: ffi::VmaPool,
        packing: &Packing,
        sources: &mut HashMap<ffi::VmaAllocation, Allocation>,
        limits: MoveLimits,
    ) -> Result<Vec<Move>> {
        let vma = all.vma.raw;
        let info = ffi::VmaDefragmentationInfo {
            flags: limits.algorithm,
            pool,
            maxBytesPerPass: limits.max_bytes,
            maxAllocationsPerPass: limits.max_moves,
            ..Default::default()
        };
        let order: Vec<_> = packing
            .blocks
            .iter()
            .map(|(_, block)| block.memory)
            .collect();
        let mut context = ptr::null_mut();
        let mut pass = ffi::VmaDefragmentationPassMoveInfo::default();
        // SAFETY: every lock is held, the pool is live and not linear, and each slot's region is
        // live. The moves are copied out before the context that holds them ends.
        let proposed = unsafe {
            ffi::vma_erupt_begin_defragmentation(vma, &info, &mut context)
                .or_error("vmaBeginDefragmentation")?;
            ffi::vma_erupt_order_blocks(vma, pool, order.as_ptr(), order.len());
            // VMA takes an allocation whose user data is the context for a target, and leaves it.
            for (_, slot) in all.shards.iter().flat_map(|shard| shard.live_slots()) {
                let mark = if sources.contains_key(&slot.raw) {
                    ptr::null_mut()
                } else {
                    context.cast()
                };
                ffi::vmaSetAllocationUserData(vma, slot.raw, mark);
            }
            let _ = ffi::vmaBeginDefragmentationPass(vma, context, &mut pass);
            let proposed: Vec<_> = (0..pass.moveCount as usize)
                .map(|index| pass.pMoves.add(index).read())
                .collect();
            ffi::vmaEndDefragmentation(vma, context, ptr::null_mut());
            proposed
        };

        let (mut moves, mut rejected) = (Vec::new(), Vec::new());
        for proposal in proposed {
            let placed = all.vma.placement(proposal.dstTmpAllocation);
            let (region, block) = all.vma.register(proposal.dstTmpAllocation, &placed);
            let source = sources
                .get(&proposal.srcAllocation)
                .copied()
                .filter(|source| {
                    // The extensive algorithm also moves the other way, which could go on for ever.
                    let from = all.shards[source.shard()].slot(source.index()).block;
                    packing.load(region.block).rank <= packing.load(from).rank
                });
            let Some(source) = source else {
                rejected.push(region);
                continue;
            };
            sources.remove(&proposal.srcAllocation);

            let shard = &mut all.shards[source.shard()];
            let slot = shard.slot_mut(source.index());
            slot.state.insert(State::MOVING);
            // Owned, so that no sweep of its pool hands the target's handle out.
            let mut state = State::LIVE | State::OWNED | State::IN_TRANSIT;
            state.set(
                State::ALWAYS_MAPPED,
                slot.map_count > 0 || slot.state.contains(State::ALWAYS_MAPPED),
            );
            let (size, kind, usage, bin) = (slot.size, slot.kind, slot.usage, slot.bin);
            let index = shard.adopt(region, block, bin);
            let slot = shard.slot_mut(index);
            (slot.size, slot.kind, slot.usage, slot.state) = (size, kind, usage, state);
            slot.label = Some(Box::new(Label {
                name: Some("(held by defragmentation)".to_owned()),
                ..Label::default()
            }));
            let target = self.handle(source.shard(), index, slot);
            moves.push(Move {
                source,
                target,
                from: shard.info(source.index()),
                to: shard.info(index),
            });
        }
        rejected.into_iter().for_each(|region| all.vma.free(region));
        Ok(moves)
    }

    /// Leaves the source where it is, and frees the target.
    pub fn cancel_move(&self, planned: &Move) {
        self.release_source(planned);
        self.discard(
            &mut self.shard(planned.target.shard()),
            planned.target.index(),
        );
    }

    /// Lets the source be freed and moved again. The target is the caller's to free.
    pub fn release_source(&self, planned: &Move) {
        self.shard(planned.source.shard())
            .slot_mut(planned.source.index())
            .state
            .remove(State::MOVING);
    }

    /// Puts the source's handle at the new place, and frees the old one.
    pub fn relocate(&self, planned: &Move) -> Result<()> {
        let (source, target) = (planned.source.index(), planned.target.index());
        // The source may have been mapped since the move was planned.
        let mut shard = match self.info(&planned.source)?.mapped.is_null() {
            true => self.lock_live(&planned.target)?,
            false => self.lock_mapped(&planned.target)?,
        };
        // The new place has a fresh guard, so this is the last chance to tell of the old one.
        let damage = shard.damage(source);
        let place = |slot: &super::shard::Slot| (slot.raw, slot.block, slot.offset);
        let (old, new) = (place(shard.slot(source)), place(shard.slot(target)));
        for (index, place) in [(source, new), (target, old)] {
            let slot = shard.slot_mut(index);
            (slot.raw, slot.block, slot.offset) = place;
        }
        // The caller replaces the resource now, and may bind the new one by hand.
        shard
            .slot_mut(source)
            .state
            .remove(State::MOVING | State::CREATED_RESOURCE);
        self.discard(&mut shard, target);
        drop(shard);
        if let Some(damage) = damage {
            log_error(format_args!("{damage}"));
        }
        Ok(())
    }

    /// Gives the target the source's name and owner. The source stays until it is freed.
    pub fn hand_over(&self, planned: &Move) {
        let mut shard = self.shard(planned.source.shard());
        let mut label = shard.slot_mut(planned.target.index()).label.take();
        let source = shard.slot_mut(planned.source.index());
        mem::swap(&mut source.label, &mut label);
        source.bin = NO_BIN;
        source.state.insert(State::IN_TRANSIT);
        let target = shard.slot_mut(planned.target.index());
        target.label = label;
        target.state.remove(State::IN_TRANSIT);
    }
}

/// VMA's balanced algorithm divides by the number of allocations in each list of blocks.
fn has_only_empty_blocks_of_a_type(packing: &Packing) -> bool {
    packing
        .blocks_by_type()
        .any(|blocks| blocks.iter().all(|(_, block)| block.regions == 0))
}
