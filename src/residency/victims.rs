//! Evicting what is worth least.

use super::{
    plan::{Outcome, Plan},
    policy::{CALM_AFTER, COLD_AFTER, HOST_REST, MOST_HOST_MISSES, PRIORITY_GRACE},
    space::Space,
};
use crate::{
    allocator::{core::Destination, evictables::Rank},
    resource::memory::Memory,
    Result,
};
use std::sync::Arc;

/// Which residents may be evicted for some purpose.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Claim {
    /// Those that have been unused for more than `idle` frames, or longer if they are above
    /// `priority`,
    pub priority: i16,
    pub idle: u64,
    /// and with this, once those are gone, all of a lower one.
    pub outranks: bool,
}

impl Claim {
    pub const ALL: Self = Self::outranking(i16::MAX);

    pub const fn cold(priority: i16) -> Self {
        Self {
            priority,
            idle: COLD_AFTER,
            outranks: false,
        }
    }

    pub const fn outranking(priority: i16) -> Self {
        Self {
            outranks: true,
            ..Self::cold(priority)
        }
    }

    fn outranks(self, priority: i8) -> bool {
        self.outranks && i16::from(priority) < self.priority
    }

    fn finds_idle(self, priority: i8, last_use: u64, now: u64) -> bool {
        let grace = PRIORITY_GRACE * u64::from(i16::from(priority) > self.priority);
        now.saturating_sub(last_use) > self.idle.max(grace)
    }

    pub fn covers(self, priority: i8, last_use: u64, now: u64) -> bool {
        self.outranks(priority) || self.finds_idle(priority, last_use, now)
    }
}

#[derive(Default)]
pub(super) struct Victims {
    /// The frame as of which resources count as unused. A search that takes several frames keeps
    /// it until `held_until`, or it would have to rank the same ones anew for ever.
    as_of: u64,
    held_until: u64,
    /// The last frame in which host memory had no room for a resource, and for how many.
    host_misses: Option<(u64, u32)>,
    last_eviction: Option<u64>,
    /// The last frame in which a resource left host memory.
    pub last_restore: Option<u64>,
}

impl Victims {
    /// Evicts about `bytes`, as far as the claim and the frame allow: what is unused before what is
    /// in use, and each from the lowest rank up. Returns how many that were.
    pub fn evict(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        claim: Claim,
        bytes: u64,
    ) -> Result<u64> {
        let now = plan.now();
        let is_held = now < self.held_until;
        if !is_held {
            self.as_of = now;
        }
        let (mut evicted, mut passed, mut takes_used) = (0, None, false);
        while evicted < bytes && !plan.is_spent && plan.looks > 0 && self.may_ask_host(now) {
            let next = (plan.allocator().evictables.lock()).resident_after(space.heap, passed);
            let (rank, mover) = match next {
                Some(next) if !takes_used || claim.outranks(next.0.priority) => next,
                None if !takes_used => {
                    (passed, takes_used) = (None, true);
                    continue;
                }
                _ => break,
            };
            if !takes_used && !claim.finds_idle(rank.priority, rank.last_use, self.as_of) {
                passed = Some(Rank::end_of(rank.priority));
                continue;
            }
            passed = Some(rank);
            let Some(memory) = Memory::of(&mover).filter(|memory| !plan.is_moving(memory)) else {
                continue;
            };
            let (id, last_use) = (memory.evictable().id, memory.last_use());
            // All that were seen in use as of then count as equal.
            let seen_at = match last_use <= rank.last_use || rank.last_use + 1 >= self.as_of {
                false => last_use,
                true => match self.evict_one(plan, space, &memory)? {
                    Outcome::Moves(from, _) => {
                        evicted += from.size;
                        continue;
                    }
                    // It must not keep those behind it from their turn.
                    Outcome::NotNow | Outcome::NoRoom => now,
                    Outcome::Spent => break,
                },
            };
            plan.looks -= 1;
            plan.allocator().evictables.lock().touch(id, seen_at);
        }
        if plan.looks == 0 || (is_held && claim == Claim::ALL) {
            self.held_until = now + COLD_AFTER;
        }
        Ok(evicted)
    }

    pub fn evict_one(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        memory: &Arc<Memory>,
    ) -> Result<Outcome> {
        let (outcome, now) = (plan.try_move(memory, Destination::Refuge)?, plan.now());
        match &outcome {
            Outcome::Moves(from, _) => {
                space.note_departure(now, from);
                self.last_eviction = Some(now);
            }
            Outcome::NoRoom if memory.evictable().habitat.refuges != 0 => {
                let earlier = self.host_misses.filter(|&(frame, _)| frame == now);
                self.host_misses = Some((now, earlier.map_or(1, |(_, count)| count + 1)));
            }
            _ => {}
        }
        Ok(outcome)
    }

    fn may_ask_host(&self, now: u64) -> bool {
        let lately = |frame: Option<u64>| frame.is_some_and(|frame| now <= frame + COLD_AFTER);
        match self.host_misses {
            Some((frame, count)) if frame == now => count < MOST_HOST_MISSES,
            _ => !self.is_host_full(now) || lately(self.last_restore) || lately(self.last_eviction),
        }
    }

    pub fn has_evicted_lately(&self, now: u64) -> bool {
        (self.last_eviction).is_some_and(|frame| now <= frame + CALM_AFTER)
    }

    /// Whether host memory has lately had no room.
    pub fn is_host_full(&self, now: u64) -> bool {
        (self.host_misses).is_some_and(|(frame, _)| now < frame + HOST_REST)
    }
}
