//! Evicting what is worth least.

use super::{
    plan::{Outcome, Plan},
    policy::{CALM_AFTER, COLD_AFTER, SURVEY_EVERY},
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
    /// Those up to this priority that have been unused for more than `idle` frames,
    pub priority: i16,
    pub idle: u64,
    /// and with this all of a lower one.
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

    pub fn covers(self, priority: i8, last_use: u64, now: u64) -> bool {
        let is_idle = now.saturating_sub(last_use) > self.idle;
        self.outranks(priority) || (i16::from(priority) <= self.priority && is_idle)
    }
}

#[derive(Default)]
pub(super) struct Victims {
    /// The first and the last frame of the latest stretch in which even resources in use could go.
    pressure: (u64, u64),
    /// Host memory had no room, and is not asked again before this frame.
    paused_until: u64,
    last_eviction: Option<u64>,
}

impl Victims {
    /// Evicts about `bytes`, from the lowest rank up, as far as the claim and the frame allow.
    /// Returns how many that were.
    pub fn evict(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        claim: Claim,
        bytes: u64,
    ) -> Result<u64> {
        let (now, mut evicted, mut passed) = (plan.now(), 0, None);
        if claim.outranks && bytes > 0 {
            let goes_on = now - self.pressure.1 <= COLD_AFTER && self.pressure.0 > 0;
            self.pressure = (if goes_on { self.pressure.0 } else { now }, now);
        }
        while evicted < bytes && !plan.is_spent && plan.looks > 0 && now >= self.paused_until {
            let next = (plan.allocator().evictables.lock()).resident_after(space.heap, passed);
            let Some((rank, mover)) = next else { break };
            if !claim.covers(rank.priority, rank.last_use, now) {
                if i16::from(rank.priority) >= claim.priority {
                    break;
                }
                passed = Some(Rank::end_of(rank.priority));
                continue;
            }
            passed = Some(rank);
            let Some(memory) = Memory::of(&mover).filter(|memory| !plan.is_moving(memory)) else {
                continue;
            };
            plan.looks -= 1;
            let (id, last_use) = (memory.evictable().id, memory.last_use());
            // Where all are in use, ranking them anew would never end. Those seen in use since the
            // pressure began count as equal.
            let is_as_good = claim.outranks(rank.priority) && rank.last_use + 1 >= self.pressure.0;
            if last_use > rank.last_use && !is_as_good {
                plan.allocator().evictables.lock().touch(id, last_use);
                continue;
            }
            match self.evict_one(plan, space, &memory)? {
                Outcome::Moves(from, _) => {
                    (evicted, plan.looks) = (evicted + from.size, plan.looks + 1)
                }
                // It must not keep those behind it from their turn.
                Outcome::NotNow | Outcome::NoRoom => {
                    plan.allocator().evictables.lock().touch(id, now)
                }
                Outcome::Spent => {}
            }
        }
        Ok(evicted)
    }

    pub fn evict_one(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        memory: &Arc<Memory>,
    ) -> Result<Outcome> {
        let outcome = plan.try_move(memory, Destination::Refuge)?;
        match &outcome {
            Outcome::Moves(from, _) => {
                space.note_departure(plan.now(), from);
                self.last_eviction = Some(plan.now());
            }
            Outcome::NoRoom if memory.evictable().habitat.refuges != 0 => {
                self.paused_until = plan.now() + SURVEY_EVERY
            }
            _ => {}
        }
        Ok(outcome)
    }

    pub fn has_evicted_lately(&self, now: u64) -> bool {
        (self.last_eviction).is_some_and(|frame| now <= frame + CALM_AFTER)
    }

    /// Whether host memory has lately had no room.
    pub fn is_paused(&self, now: u64) -> bool {
        now < self.paused_until
    }
}
