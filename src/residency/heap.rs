//! What is done for one heap in a frame. [`Heap::update`] is the whole policy.

use super::{
    demand::{Demand, Shortfall},
    drain::{Drain, Purpose},
    plan::Plan,
    policy::{
        CALM_AFTER, DEVICE_WASTE_DIVISOR, HEADROOM_DIVISOR, HOLE_SLACK_DIVISOR, HOST_WASTE_DIVISOR,
        MOST_CALM_LOOKS, MOST_LOOKS, MOST_URGENT_LOOKS, SLACK_DIVISOR, SURVEY_EVERY,
        TOLERATED_WASTE, WASTED_STEPS,
    },
    space::{Block, Departures, Space},
    victims::{Claim, Victims},
};
use crate::{allocator::core::Core, HeapBudget, Result};
use std::mem;

pub(super) struct Heap {
    pub index: usize,
    /// Whether it is the device's, and there is host memory to evict to.
    evicts: bool,
    was_over_target: bool,
    next_survey: u64,
    departures: Departures,
    victims: Victims,
    demand: Demand,
    drain: Drain,
}

impl Heap {
    pub fn new(core: &Core, index: usize) -> Self {
        let has_host_heap = (0..core.device.heaps().len()).any(|one| !core.is_device_heap(one));
        Self {
            index,
            evicts: core.is_device_heap(index) && has_host_heap,
            was_over_target: false,
            next_survey: 0,
            departures: Departures::default(),
            victims: Victims::default(),
            demand: Demand::default(),
            drain: Drain::default(),
        }
    }

    /// Returns the usage to stay within, and has new evictable resources keep to it.
    pub fn set_target(&self, core: &Core, budget: u64, headroom: Option<u64>) -> u64 {
        if !self.evicts {
            return u64::MAX;
        }
        let headroom = headroom.unwrap_or(budget / HEADROOM_DIVISOR);
        let kept_free = headroom.saturating_add(budget / SLACK_DIVISOR);
        core.keep_free(self.index, Some(kept_free));
        budget.saturating_sub(headroom)
    }

    /// Undoes all that it has asked of the allocator.
    pub fn release(&mut self, core: &Core) {
        core.keep_free(self.index, None);
        self.drain.reopen_all(core);
    }

    pub fn update(
        &mut self,
        plan: &mut Plan<'_>,
        HeapBudget { usage, budget }: HeapBudget,
        headroom: Option<u64>,
    ) -> Result<()> {
        let (core, now) = (plan.core, plan.now());
        let target = self.set_target(core, budget, headroom);
        self.demand.begin_frame(now);
        let is_over_target = usage > target;
        if is_over_target && core.evictable_blocks(self.index).is_empty() {
            return Ok(());
        }
        if !mem::replace(&mut self.was_over_target, is_over_target) && is_over_target {
            core.relieve_heap(self.index);
        }
        if !is_over_target && self.drain.purpose == Purpose::Shrink {
            self.drain.reopen_all(core);
        }
        if is_over_target || self.drain.has_closed_blocks() {
            core.free_empty_evictable_blocks(self.index);
        } else if now < self.next_survey
            && !plan.allocator().evictables.lock().heaps[self.index].has_wanted()
        {
            return Ok(());
        }

        let last_want = plan.allocator().evictables.lock().heaps[self.index].last_want;
        let is_calm = now > last_want + CALM_AFTER && !self.victims.has_evicted_lately(now);
        plan.looks = match is_over_target {
            true if usage > budget => MOST_URGENT_LOOKS,
            false if is_calm => MOST_CALM_LOOKS,
            _ => MOST_LOOKS,
        };
        let mut departures = mem::take(&mut self.departures);
        departures.forget_completed(plan);
        let is_closed = |load: &_| self.drain.is_closed(load);
        let mut space = Space::survey(
            plan,
            self.index,
            (usage, target),
            is_closed,
            &mut departures,
        );
        let outcome = self.tend(plan, &mut space, is_over_target);
        self.departures = departures;
        outcome.inspect_err(|_| self.demand.end_frame(plan, false))
    }

    fn tend(&mut self, plan: &mut Plan<'_>, space: &mut Space<'_>, is_over: bool) -> Result<()> {
        self.drain.catch_up(plan, space)?;
        if is_over {
            self.shrink(plan, space)?;
        }
        self.drain.advance(plan, space, &mut self.victims)?;
        let is_draining = self.drain.is_busy(space);
        if is_draining && self.drain.purpose == Purpose::Shrink {
            return Ok(());
        }

        let shortfalls = self.demand.restore(plan, space)?;
        // Where no block could be emptied, only more holes can help.
        let most_free = match self.drain.has_failed() {
            true => space.capacity,
            false => (shortfalls.iter().map(|one| one.most_free(space)).max()).unwrap_or(0),
        };
        (self.demand).make_room(plan, space, &mut self.victims, &shortfalls, most_free)?;

        if !self.drain.is_busy(space) && !plan.is_spent && !is_over && !self.drain.has_failed() {
            let proven = || shortfalls.iter().copied().filter(Shortfall::is_proven);
            for shortfall in proven() {
                if !self.drain.has_closed_blocks() {
                    self.join_holes(plan, space, shortfall);
                }
            }
            if !self.drain.is_busy(space) {
                self.compact(plan, space, proven().next().is_some());
            }
        }
        if !plan.is_spent {
            self.next_survey = plan.now() + SURVEY_EVERY;
        }
        let is_at_rest = space.pending() == 0 && !self.drain.has_closed_blocks();
        let has_tried_all = !plan.is_spent && plan.looks > 0;
        self.demand.end_frame(plan, is_at_rest && has_tried_all);
        Ok(())
    }

    /// The open block that is cheapest to empty for a gain of `bytes`, of those that `suits` accepts.
    fn cheapest(
        &self,
        plan: &Plan<'_>,
        space: &Space<'_>,
        bytes: u64,
        suits: impl Fn(&Block) -> bool,
    ) -> Option<usize> {
        let cost = |block: &Block| block.live as f64 / block.load.size.min(bytes.max(1)) as f64;
        let blocks = space.blocks.iter().enumerate().filter(|(_, block)| {
            block.is_open() && !self.drain.shuns(&block.load, plan.now()) && suits(block)
        });
        let cheapest = blocks.min_by(|a, b| cost(a.1).total_cmp(&cost(b.1)));
        cheapest.map(|(index, _)| index)
    }

    /// Evicts until the rest would fit the heap's capacity, and then closes the emptiest blocks.
    fn shrink(&mut self, plan: &mut Plan<'_>, space: &mut Space<'_>) -> Result<()> {
        let loads = space.blocks.iter().map(|block| &block.load);
        let shunned = loads.filter(|load| self.drain.shuns(load, plan.now()));
        space.capacity = space.capacity.max(shunned.map(|load| load.size).sum());
        let excess = space.live.saturating_sub(space.capacity);
        self.victims.evict(plan, space, Claim::ALL, excess)?;
        if space.live > space.capacity && (plan.is_spent || plan.looks == 0) {
            return Ok(());
        }

        // What cannot be evicted must find room in the blocks that stay.
        let staying = match self.victims.is_host_full(plan.now()) {
            true => space.live,
            false => plan.allocator().evictables.lock().heaps[self.index].confined_bytes,
        };
        let staying = staying + staying / HOLE_SLACK_DIVISOR;
        while let Some(excess @ 1..) = space.kept().checked_sub(space.capacity) {
            let kept = space.kept();
            let is_spare = |block: &Block| block.live == 0 || kept - block.load.size >= staying;
            let Some(index) = self.cheapest(plan, space, excess, is_spare) else {
                break;
            };
            self.drain.close(plan, space, index, Purpose::Shrink);
        }
        if self.drain.is_busy(space) {
            self.drain.purpose = Purpose::Shrink;
            let excess = space.live.saturating_sub(space.kept());
            self.victims.evict(plan, space, Claim::ALL, excess)?;
        }
        Ok(())
    }

    /// Empties a block for a resource that fits no hole, so that a new one can be allocated for it.
    fn join_holes(&mut self, plan: &Plan<'_>, space: &mut Space<'_>, shortfall: Shortfall) {
        let is_at_limit = space.pending() == 0 && space.room() >= shortfall.most_free(space);
        // Where all is in use, the little that is left between them is not worth the moves.
        let is_worth_it = self.victims.has_evicted_lately(plan.now())
            || space.holes > space.capacity / DEVICE_WASTE_DIVISOR;
        if !(is_worth_it && space.room() >= 2 * shortfall.size || is_at_limit) {
            return;
        }
        let lack = shortfall.size.saturating_sub(space.growth);
        match self.cheapest(plan, space, lack, |block| fits_elsewhere(space, block, 0)) {
            Some(index) => {
                (self.drain).close(plan, space, index, Purpose::MakeRoom(shortfall.claim))
            }
            None if is_at_limit => self.drain.note_failure(space),
            None => {}
        }
    }

    /// Closes the emptiest blocks, for as long as the waste is worth it.
    fn compact(&mut self, plan: &Plan<'_>, space: &mut Space<'_>, is_short: bool) {
        let divisor = match plan.core.is_device_heap(self.index) {
            true => DEVICE_WASTE_DIVISOR,
            false => HOST_WASTE_DIVISOR,
        };
        let reserve = self.demand.reserve * u64::from(!is_short);
        // The newest block has yet to fill up, and would only be allocated again.
        let newest = space.blocks.iter().max_by_key(|block| block.load.serial);
        let unfilled = newest.map_or(0, Block::holes).min(2 * space.step);
        let tolerated = TOLERATED_WASTE + space.live / divisor + reserve + unfilled;
        // Empty blocks are kept for reuse, and go by themselves.
        let in_use = |space: &Space<'_>| -> u64 {
            let blocks = space.blocks.iter().filter(|block| block.load.used > 0);
            blocks.map(Block::holes).sum()
        };
        if in_use(space) <= tolerated {
            return;
        }
        // As targets they would only take the place of the blocks that are emptied.
        let into_holes = Purpose::Compact { may_grow: false };
        for index in 0..space.blocks.len() {
            if space.blocks[index].is_open() && space.blocks[index].load.used == 0 {
                self.drain.close(plan, space, index, into_holes);
            }
        }

        let mut leaving = 0;
        while space.holes.saturating_sub(leaving) > tolerated {
            let fits = |block: &Block| fits_elsewhere(space, block, leaving);
            let Some(index) = self.cheapest(plan, space, u64::MAX, fits) else {
                break;
            };
            leaving += space.blocks[index].live;
            self.drain.close(plan, space, index, into_holes);
        }
        let is_far_too_large = |block: &Block| {
            block.holes() > WASTED_STEPS * space.step && space.growth >= block.live + space.step
        };
        if let (0, Some(index)) = (
            leaving,
            self.cheapest(plan, space, u64::MAX, is_far_too_large),
        ) {
            (self.drain).close(plan, space, index, Purpose::Compact { may_grow: true });
        }
    }
}

/// Whether the holes of the other blocks should take a block's resources, besides `promised` bytes.
fn fits_elsewhere(space: &Space<'_>, block: &Block, promised: u64) -> bool {
    let bytes = block.live + promised;
    space.holes - block.holes() >= bytes + bytes / HOLE_SLACK_DIVISOR
}
