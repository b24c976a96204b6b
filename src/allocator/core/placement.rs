//! Deciding where an allocation goes. [`Ladder::climb`] is the whole policy.

use super::{
    bins::Eviction,
    blocks::{block::Block, footprint::Footprint, store::MemoryPool},
    failure,
    growth::{Order, Setback},
    heaps::Reach,
    home::home_shard,
    policy::MAX_RESTARTS,
    request::Request,
    state::{pool_was_destroyed, Core},
    table::ShardGuard,
};
use crate::{
    allocator::device::Needs,
    error::ensure,
    ffi::{
        VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT as CAN_ALIAS,
        VMA_ALLOCATION_CREATE_MAPPED_BIT as MAPPED,
        VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT as NEVER_ALLOCATE,
        VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT as UPPER_ADDRESS,
        VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT as WITHIN_BUDGET,
    },
    Result,
};
use std::{ops::ControlFlow, sync::atomic::Ordering::Relaxed};

/// A slot with its place, in this thread's shard. That stays locked until the slot is live.
pub(super) type Seat<'a> = (ShardGuard<'a>, u32);

/// A rung ends the climb with a seat or with a setback that is final, or leads on to the next.
type Rung<'a> = ControlFlow<Option<Seat<'a>>>;

const NEXT: Rung = ControlFlow::Continue(());

#[inline(always)]
fn footprint(pool: &MemoryPool, needs: &Needs) -> Footprint {
    let requirements = &needs.requirements;
    pool.footprint(requirements.size, requirements.alignment, needs.tiling)
}

/// How hard to look for room in the blocks that exist.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    /// Asks only the blocks that the index points to.
    Quick,
    /// Asks every block, and takes one that the bind will have to wait for.
    Thorough,
    /// Also takes an empty block that is far too large.
    Desperate,
}

/// One request's way through the pools that could hold it.
pub(super) struct Ladder<'a, 'r> {
    core: &'a Core,
    needs: &'r Needs,
    request: &'r Request<'r>,
    /// A block of this size has proved too large to be mapped.
    unmappable_from: u64,
    setback: Setback,
    /// The activities that it has begun itself, which are no reason to start over.
    own_activities: u64,
}

impl<'a, 'r> Ladder<'a, 'r> {
    fn new(
        core: &'a Core,
        needs: &'r Needs,
        request: &'r Request<'r>,
        unmappable_from: u64,
    ) -> Self {
        Self {
            core,
            needs,
            request,
            unmappable_from,
            setback: Setback::NoRoom,
            own_activities: 0,
        }
    }

    /// The caller holds no lock.
    ///
    /// # Safety
    ///
    /// `needs.resource`, if set, is live.
    pub unsafe fn place(
        core: &'a Core,
        needs: &'r Needs,
        request: &'r Request<'r>,
        unmappable_from: u64,
    ) -> Result<Seat<'a>> {
        let custom = request.pool.map(|pool| core.pool(pool)).transpose()?;
        check(custom.as_deref(), needs, request)?;
        let defaults: Vec<_>;
        let pools = match &custom {
            Some(pool) => &[&**pool][..],
            None => {
                let wishes = request.wishes(needs.requirements.memory_type_bits);
                let ranking = wishes.rank_some(&core.device)?;
                let pool_of = |one| match request.is_evictable() {
                    true => &**core.store.evictable_pool(one),
                    false => core.store.default_pool(one),
                };
                defaults = ranking.iter().map(pool_of).collect();
                &defaults
            }
        };
        let types = (pools.iter()).fold(0, |bits, pool| bits | 1 << pool.rules.memory_type);
        let mut ladder = Self::new(core, needs, request, unmappable_from);
        let heaps = core.store.heaps();
        for _ in 0..MAX_RESTARTS {
            let changes = heaps.changes(types) - ladder.own_activities;
            match ladder.climb(pools) {
                ControlFlow::Break(Some((shard, index))) => {
                    let taken = shard.block(index).memory_type();
                    let ranked = pools.iter().map(|pool| pool.rules.memory_type);
                    (ranked.take_while(|&one| one != taken)).for_each(|one| heaps.note_passed(one));
                    return Ok((shard, index));
                }
                ControlFlow::Break(None) => break,
                _ if request.has(NEVER_ALLOCATE) => break,
                // The room may be in a block that another thread is allocating or freeing.
                _ => heaps.await_activities(types),
            }
            if heaps.changes(types) - ladder.own_activities == changes {
                break;
            }
        }
        match (request.pool, &custom) {
            (Some(handle), Some(pool)) if pool.is_destroyed.load(Relaxed) => {
                Err(pool_was_destroyed(handle))
            }
            _ => Err(failure::describe(
                core,
                needs,
                request,
                pools,
                ladder.setback,
            )),
        }
    }

    /// Places an evictable resource that has a place already, and so can do without another: only
    /// within the budgets, and with no step that stops other threads.
    ///
    /// # Safety
    ///
    /// As for [`Self::place`].
    pub unsafe fn place_moved(
        core: &'a Core,
        needs: &'r Needs,
        request: &'r Request<'r>,
    ) -> Result<Option<Seat<'a>>> {
        let mut ladder = Self::new(core, needs, request, u64::MAX);
        let wishes = request.wishes(needs.requirements.memory_type_bits);
        let mut types = wishes.rank(&core.device).iter();
        match types.try_for_each(|one| ladder.climb_gently(core.store.evictable_pool(one))) {
            ControlFlow::Break(Some(seat)) => Ok(Some(seat)),
            _ => ladder.setback.driver_error().map_or(Ok(None), Err),
        }
    }

    fn climb_gently(&mut self, pool: &MemoryPool) -> Rung<'a> {
        let (reach, size) = (Reach::EVICTABLE, footprint(pool, self.needs).size);
        let may_grow = !self.request.has(NEVER_ALLOCATE) && !self.lacks_headroom(pool, reach);
        let must_be_dedicated = self.request.calls_for_dedicated(self.needs).is_some();
        let prefers_dedicated = self.request.prefers_dedicated(self.needs)
            && !self.core.store.heaps().objects_are_scarce();
        if may_grow && (must_be_dedicated || prefers_dedicated || size > pool.rules.sizing.limit) {
            self.dedicated_memory(pool, reach)?;
        }
        if must_be_dedicated {
            return NEXT;
        }
        self.room_in_a_block(pool, Effort::Quick)?;
        self.room_in_a_block(pool, Effort::Thorough)?;
        if may_grow && size <= pool.rules.sizing.limit {
            self.new_block(pool, reach)?;
        }
        self.room_in_a_block(pool, Effort::Desperate)
    }

    /// Whether a request that can go elsewhere should not even try for a new memory object. The try
    /// would have the heap give up all that it holds for reuse.
    fn lacks_headroom(&self, pool: &MemoryPool, reach: Reach) -> bool {
        let room = || self.core.store.heaps().room(pool.rules.memory_type, reach);
        let least = || (pool.rules.sizing).worthwhile(footprint(pool, self.needs).size);
        reach.keeps_headroom && room() < least()
    }

    /// Tries each pool from the best down: first within the budgets, and only then beyond them.
    fn climb(&mut self, pools: &[&MemoryPool]) -> Rung<'a> {
        let (core, heaps) = (self.core, self.core.store.heaps());
        let must_be_dedicated = self.request.calls_for_dedicated(self.needs).is_some();
        let may_grow = !self.request.has(NEVER_ALLOCATE);
        let mut with_gaps_unopened = Vec::new();
        for is_last in [false, true] {
            let within_budget = self.request.has(WITHIN_BUDGET);
            let reach = Reach {
                is_last,
                within_budget,
                keeps_headroom: self.request.is_evictable() && pools.len() > 1 && !is_last,
                ..Reach::FIRST
            };
            for (position, &pool) in pools.iter().enumerate() {
                // What finished frames have left is better than slower memory, or going over budget.
                if position + usize::from(is_last) == 1
                    && core.free_unused_for(pools[0].rules.memory_type)
                {
                    return self.climb(pools);
                }
                let (memory_type, sizing) = (pool.rules.memory_type, pool.rules.sizing);
                let footprint = footprint(pool, self.needs);
                let size = footprint.size;
                let may_grow = may_grow && !self.lacks_headroom(pool, reach);
                let may_dedicate = may_grow && pool.rules.gives_dedicated();
                let prefers_dedicated =
                    self.request.prefers_dedicated(self.needs) && !heaps.objects_are_scarce();

                if may_dedicate && (must_be_dedicated || prefers_dedicated) {
                    self.dedicated_memory(pool, reach)?;
                }
                if must_be_dedicated {
                    continue;
                }
                self.room_in_a_block(pool, Effort::Quick)?;
                if !is_last && heaps.bars.is_barred(memory_type, size) {
                    continue;
                }
                if core.empty_bins(pool, Eviction::LargerHalf) {
                    self.room_in_a_block(pool, Effort::Thorough)?;
                }
                core.empty_bins(pool, Eviction::All);
                self.room_in_a_block(pool, Effort::Thorough)?;
                if core.recover_stranded(pool) {
                    self.room_in_a_block(pool, Effort::Thorough)?;
                }
                if may_grow && size <= sizing.limit {
                    self.new_block(pool, reach)?;
                } else if may_dedicate {
                    self.dedicated_memory(pool, reach)?;
                }
                // That stops every thread for long, so any other memory type is better, and so is
                // more from a driver that is already paging.
                if is_last && heaps.is_overcommitted(memory_type) {
                    with_gaps_unopened.push(pool);
                } else if is_last {
                    core.open_every_gap(pool, footprint);
                }
                self.room_in_a_block(pool, Effort::Desperate)?;
                if may_grow && pool.rules.overflows && size <= sizing.limit {
                    self.dedicated_memory(pool, reach)?;
                }
                if may_grow && !is_last && !within_budget && pool.rules.pool.is_none() {
                    heaps.bar(memory_type, size, sizing.worthwhile(size), reach);
                }
            }
        }
        if may_grow && !self.request.has(WITHIN_BUDGET) {
            self.overcommit(pools, must_be_dedicated)?;
        }
        for pool in with_gaps_unopened {
            core.open_every_gap(pool, footprint(pool, self.needs));
            self.room_in_a_block(pool, Effort::Desperate)?;
        }
        NEXT
    }

    /// Asks the driver for memory in heaps that are full by their size.
    fn overcommit(&mut self, pools: &[&MemoryPool], must_be_dedicated: bool) -> Rung<'a> {
        let (core, heaps) = (self.core, self.core.store.heaps());
        for &pool in pools.iter().filter(|pool| core.may_overcommit(pool)) {
            let (size, sizing) = (footprint(pool, self.needs).size, pool.rules.sizing);
            let least = match pool.rules.gives_dedicated() {
                true => size,
                false => sizing.largest,
            };
            let room = |reach| heaps.room(pool.rules.memory_type, reach);
            if room(Reach::LAST) >= least || room(Reach::BEYOND) < sizing.worthwhile(least) {
                continue;
            }
            if size <= sizing.limit && !must_be_dedicated && !pool.rules.overflows {
                self.new_block(pool, Reach::BEYOND)?;
            } else if pool.rules.gives_dedicated() {
                self.dedicated_memory(pool, Reach::BEYOND)?;
            }
        }
        NEXT
    }

    fn room_in_a_block(&self, pool: &MemoryPool, effort: Effort) -> Rung<'a> {
        let (footprint, strategy) = (footprint(pool, self.needs), self.request.strategy());
        let suits = |block: &Block| !block.awaits_mapping() || block.size() < self.unmappable_from;
        let is_ready = |block: &Block| suits(block) && !block.is_remapping();
        let mut shard = self.core.table.lock(home_shard());
        let mut list = pool.list();
        let mut region = match effort {
            Effort::Quick => list.place(footprint, strategy, is_ready),
            _ => (list.place_anywhere(footprint, strategy, is_ready))
                .or_else(|| list.place(footprint, strategy, suits)),
        };
        if region.is_none() && effort == Effort::Desperate {
            region = list.place_in_any_empty(footprint, strategy, suits);
        }
        region.map_or(NEXT, |region| {
            let index = shard.seat_single(region);
            ControlFlow::Break(Some((shard, index)))
        })
    }

    fn order<'p>(&self, pool: &'p MemoryPool, reach: Reach) -> Order<'p> {
        Order {
            pool,
            footprint: footprint(pool, self.needs),
            step: None,
            tied_to: None,
            // A shared block outlives the request that it was made for.
            priority: 0.5,
            is_mapped: self.request.has(MAPPED),
            reach,
        }
    }

    fn new_block(&mut self, pool: &MemoryPool, reach: Reach) -> Rung<'a> {
        let (core, heaps) = (self.core, self.core.store.heaps());
        let mut order = self.order(pool, reach);
        order.is_mapped |= pool.rules.margin > 0;
        let _activity = {
            let (mut retired, objects_are_scarce) =
                (core.store.retired(), heaps.objects_are_scarce());
            let mut list = pool.list();
            let Some(step) = list.expect_block(order.footprint.size) else {
                return NEXT;
            };
            order.step = Some(if objects_are_scarce {
                pool.rules.sizing.largest
            } else {
                step
            });
            // Its empty blocks are of no use to this request, and the new one can stand in for them.
            list.make_way(order.size(u64::MAX), order.footprint.size, &mut retired);
            // Under the lock, so that whoever finds the pool at its limit has this to wait for.
            heaps.begin_activity(pool.rules.memory_type)
        };
        self.own_activities += 1;
        // SAFETY: no resource is named.
        let block = unsafe { core.new_block(order) };
        let mut shard = core.table.lock(home_shard());
        let mut list = pool.list();
        list.stop_expecting();
        match block {
            Ok(block) if !pool.is_destroyed.load(Relaxed) => {
                let entry = list.add_shared(block);
                let region = list.place_in(entry, order.footprint, self.request.strategy());
                region.map_or(NEXT, |region| {
                    let index = shard.seat_single(region);
                    ControlFlow::Break(Some((shard, index)))
                })
            }
            unusable => {
                drop((list, shard));
                self.note(unusable.err())
            }
        }
    }

    fn dedicated_memory(&mut self, pool: &MemoryPool, reach: Reach) -> Rung<'a> {
        let (core, needs) = (self.core, self.needs);
        let ties = needs.requires_dedicated || !self.request.has(CAN_ALIAS);
        let mut order = self.order(pool, reach);
        order.footprint.size = needs.requirements.size;
        order.priority = self.request.priority;
        order.tied_to = needs
            .resource
            .filter(|_| ties && core.device.can_tie_memory());
        // SAFETY: the contract of `place`; the resource allows each of the ladder's types.
        let block = match unsafe { core.new_block(order) } {
            Ok(block) => block,
            Err(setback) => return self.note(Some(setback)),
        };
        let mut shard = core.table.lock(home_shard());
        let mut list = pool.list();
        if pool.is_destroyed.load(Relaxed) {
            drop((list, shard));
            return self.note(None);
        }
        let index = shard.seat_single(list.add_dedicated(block));
        ControlFlow::Break(Some((shard, index)))
    }

    /// `None` stands for a pool that was destroyed meanwhile.
    fn note(&mut self, setback: Option<Setback>) -> Rung<'a> {
        self.setback = setback.map_or(self.setback, |later| self.setback.or(later));
        match setback.is_none_or(Setback::is_final) {
            true => ControlFlow::Break(None),
            false => NEXT,
        }
    }
}

/// Refuses a request that contradicts itself or its custom pool.
fn check(pool: Option<&MemoryPool>, needs: &Needs, request: &Request) -> Result<()> {
    if let Some(reason) = request.calls_for_dedicated(needs) {
        ensure!(
            !request.has(NEVER_ALLOCATE),
            "NEVER_ALLOCATE forbids the dedicated memory that {reason} calls for; drop one of them"
        );
        ensure!(
            pool.is_none_or(|pool| pool.rules.gives_dedicated()),
            "a pool with a fixed size or number of blocks cannot give the dedicated memory that \
             {reason} calls for; allocate outside the pool"
        );
    }
    let Some(pool) = pool else {
        ensure!(
            !request.has(UPPER_ADDRESS),
            "UPPER_ADDRESS needs a linear pool with one block, but no pool was given"
        );
        return Ok(());
    };
    let (rules, type_bits) = (&pool.rules, needs.requirements.memory_type_bits);
    ensure!(
        type_bits & 1 << rules.memory_type != 0,
        "the pool has memory type {}, but the resource allows only the memory type bits {type_bits:#b}",
        rules.memory_type,
    );
    if request.has(UPPER_ADDRESS) {
        ensure!(
            rules.is_linear && rules.max_blocks == 1,
            "UPPER_ADDRESS needs a linear pool whose max_block_count is 1"
        );
        pool.list().check_upper()?;
    }
    Ok(())
}
