//! Emptying chosen blocks, which is the only way for a heap to get memory back.

use super::{
    plan::{Outcome, Plan},
    policy::{COLD_AFTER, DRAIN_PATIENCE, EXTRA_EVICTIONS, HOLE_PATIENCE, MOST_LOOKS},
    space::Space,
    victims::{Claim, Victims},
};
use crate::{
    allocator::core::{Core, Destination, Load},
    resource::memory::Memory,
    Result,
};
use std::sync::{Arc, Weak};

/// Why blocks are emptied, which decides what becomes of a resource that finds no hole.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Purpose {
    /// The heap is over its target. Something is evicted.
    #[default]
    Shrink,
    /// No hole fits a resource that is wanted. What that may displace is evicted.
    MakeRoom(Claim),
    /// There is much waste. The block is kept after all.
    Compact { may_grow: bool },
}

struct Closed {
    load: Load,
    /// The next look goes on below this offset.
    cursor: u64,
    /// The last of its resources that could not be moved at all.
    culprit: Weak<Memory>,
}

/// A block that could not be emptied.
struct Shunned {
    load: Load,
    until: u64,
    patience: u64,
    culprit: Weak<Memory>,
}

/// The resources of one sweep that found no hole.
#[derive(Default)]
struct Homeless {
    bytes: u64,
    priority: Option<i16>,
}

#[derive(Default)]
pub(super) struct Drain {
    pub purpose: Purpose,
    /// In the order in which they were chosen.
    closed: Vec<Closed>,
    shunned: Vec<Shunned>,
    /// The last frame in which anything moved or was chosen.
    progress: u64,
    /// The last in which holes were made for it, and how often more had to be.
    holes_made: u64,
    extra_evictions: u32,
    /// The holes that there were when it last failed by choice, and not for the budget, and the bytes
    /// that had been evicted by then. It does not try again until the heap has changed much.
    failure: Option<(u64, u64)>,
}

impl Drain {
    pub fn is_closed(&self, load: &Load) -> bool {
        self.closed.iter().any(|one| one.load.serial == load.serial)
    }

    pub fn has_closed_blocks(&self) -> bool {
        !self.closed.is_empty()
    }

    /// Whether resources have yet to leave.
    pub fn is_busy(&self, space: &Space<'_>) -> bool {
        (space.blocks.iter()).any(|block| block.is_closed && block.live > 0)
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn note_failure(&mut self, space: &Space<'_>) {
        self.failure = Some((space.holes, space.departed()));
    }

    pub fn shuns(&self, load: &Load, now: u64) -> bool {
        (self.shunned.iter()).any(|one| one.load.serial == load.serial && now < one.until)
    }

    /// Forgets the blocks that are gone, and goes on shunning those whose culprit is still stuck.
    pub fn catch_up(&mut self, plan: &Plan<'_>, space: &Space<'_>) -> Result<()> {
        let exists = |load: &Load| (space.blocks.iter()).any(|one| one.load.serial == load.serial);
        self.closed.retain(|one| exists(&one.load));
        self.shunned.retain(|one| exists(&one.load));
        for one in self
            .shunned
            .iter_mut()
            .filter(|one| plan.now() >= one.until)
        {
            let Some(culprit) = std::mem::take(&mut one.culprit).upgrade() else {
                continue;
            };
            let is_inside = culprit.lock().contents.info.memory == one.load.memory;
            if is_inside && !plan.is_ready(&culprit)? {
                (one.until, one.culprit) = (plan.now() + DRAIN_PATIENCE, Arc::downgrade(&culprit));
            }
        }
        self.failure.take_if(|&mut (holes, evicted)| {
            space.holes.abs_diff(holes) > holes / 2 || space.departed() - evicted > holes / 4
        });
        Ok(())
    }

    pub fn close(&mut self, plan: &Plan<'_>, space: &mut Space<'_>, index: usize, why: Purpose) {
        if !self.is_busy(space) || why != self.purpose {
            self.extra_evictions = 0;
        }
        (self.purpose, self.progress, self.holes_made) = (why, plan.now(), plan.now());
        let block = &mut space.blocks[index];
        space.holes -= block.holes();
        block.is_closed = true;
        plan.core.set_closed(&block.load, true);
        self.closed.push(Closed {
            load: block.load,
            cursor: u64::MAX,
            culprit: Weak::new(),
        });
    }

    pub fn reopen_all(&mut self, core: &Core) {
        (self.closed.drain(..)).for_each(|one| core.set_closed(&one.load, false));
    }

    /// Keeps the last block chosen that is not empty yet.
    fn give_up_one(&mut self, plan: &Plan<'_>, space: &mut Space<'_>) {
        let blocks = &mut space.blocks;
        let index_of = |one: &Closed| {
            (blocks.iter()).position(|block| block.load.serial == one.load.serial && block.live > 0)
        };
        let mut positions = self.closed.iter().enumerate().rev();
        let Some((position, index)) = positions.find_map(|(at, one)| Some((at, index_of(one)?)))
        else {
            return;
        };
        let Closed { load, culprit, .. } = self.closed.remove(position);
        plan.core.set_closed(&load, false);
        blocks[index].is_closed = false;
        space.holes += blocks[index].holes();
        if self.purpose != Purpose::Shrink && culprit.strong_count() == 0 {
            self.note_failure(space);
        }

        let earlier = (self.shunned.iter()).position(|one| one.load.serial == load.serial);
        let earlier = earlier.map(|position| self.shunned.swap_remove(position));
        let patience = earlier.map_or(DRAIN_PATIENCE, |one| one.patience.saturating_mul(2));
        self.shunned.push(Shunned {
            load,
            until: plan.now().saturating_add(patience),
            patience,
            culprit,
        });
    }

    /// Moves resources out of the closed blocks, as far as the frame allows.
    pub fn advance(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        victims: &mut Victims,
    ) -> Result<()> {
        if !self.is_busy(space) {
            return Ok(());
        }
        let now = plan.now();
        let has_all_holes = space.pending() == 0
            || (now >= self.holes_made + HOLE_PATIENCE && self.purpose != Purpose::Shrink);
        let homeless = self.sweep(plan, space, victims, has_all_holes)?;
        if plan.is_spent || (!has_all_holes && self.purpose == Purpose::Shrink) {
            self.progress = now;
        } else if let Some(priority) = homeless.priority.filter(|_| has_all_holes) {
            let has_tries = self.extra_evictions < EXTRA_EVICTIONS;
            let claim = match self.purpose {
                Purpose::Shrink if has_tries => Some(Claim::outranking(priority)),
                // What is left cannot be evicted itself.
                Purpose::Shrink => Some(Claim::ALL),
                Purpose::MakeRoom(claim) => has_tries.then_some(claim),
                Purpose::Compact { .. } => None,
            };
            let evict = |claim| victims.evict(plan, space, claim, 2 * homeless.bytes);
            if claim.map_or(Ok(0), evict)? > 0 {
                self.extra_evictions += 1;
                (self.progress, self.holes_made) = (now, now);
            } else if self.purpose == Purpose::Shrink && has_tries {
                self.extra_evictions = EXTRA_EVICTIONS;
            } else if !plan.is_spent {
                self.give_up_one(plan, space);
            }
        }
        while now >= self.progress + DRAIN_PATIENCE && self.is_busy(space) {
            self.give_up_one(plan, space);
        }
        Ok(())
    }

    fn sweep(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        victims: &mut Victims,
        has_all_holes: bool,
    ) -> Result<Homeless> {
        const AT_ONCE: usize = 64;
        let (mut homeless, mut failures) = (Homeless::default(), 0);
        for position in 0..self.closed.len() {
            let block = self.closed[position].load.memory;
            loop {
                let cursor = self.closed[position].cursor;
                let some = plan.allocator().movers.below(block, cursor, AT_ONCE);
                if some.is_empty() {
                    self.closed[position].cursor = u64::MAX;
                    break;
                }
                for (offset, mover) in some {
                    if let Some(memory) = Memory::of(&mover).filter(|one| !plan.is_moving(one)) {
                        let id = memory.evictable().id;
                        let record = plan.allocator().evictables.lock().record(id).clone();
                        let priority = record.priority;
                        match self.rehome(plan, space, victims, &memory, priority, has_all_holes)? {
                            Outcome::Moves(..) => self.progress = plan.now(),
                            Outcome::Spent => return Ok(homeless),
                            Outcome::NotNow => {
                                self.closed[position].culprit = Arc::downgrade(&memory);
                                failures += 1;
                            }
                            Outcome::NoRoom => {
                                homeless.bytes += record.size;
                                homeless.priority = homeless.priority.max(Some(priority.into()));
                                failures += 1;
                            }
                        }
                    }
                    self.closed[position].cursor = offset;
                    if failures == MOST_LOOKS {
                        return Ok(homeless);
                    }
                }
            }
        }
        Ok(homeless)
    }

    /// Moves one resource to a hole, or evicts it if the purpose calls for that.
    fn rehome(
        &self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        victims: &mut Victims,
        memory: &Arc<Memory>,
        priority: i8,
        has_all_holes: bool,
    ) -> Result<Outcome> {
        let (now, last_use) = (plan.now(), memory.last_use());
        let may_grow = self.purpose == Purpose::Compact { may_grow: true };
        let outcome = plan.try_move(memory, Destination::SameType { may_grow })?;
        if let Outcome::Moves(from, to) = &outcome {
            space.note_departure(now, from);
            space.note_arrival(to);
        }
        let is_worth_least = || {
            let lowest = plan.allocator().evictables.lock().heaps[space.heap].lowest_priority();
            now.saturating_sub(last_use) > COLD_AFTER && lowest == Some(priority)
        };
        let goes_instead = matches!(outcome, Outcome::NoRoom)
            && match self.purpose {
                Purpose::Shrink => {
                    has_all_holes && (self.extra_evictions >= EXTRA_EVICTIONS || is_worth_least())
                }
                Purpose::MakeRoom(claim) => claim.covers(priority, last_use, now),
                Purpose::Compact { .. } => false,
            };
        match goes_instead {
            true => victims.evict_one(plan, space, memory),
            false => Ok(outcome),
        }
    }
}
