//! Bringing back what frames use, and making room for it.

use super::{
    plan::{Outcome, Plan},
    policy::{
        LONGEST_PAUSE, MOST_FREE_DIVISOR, MOST_IDLE_MISSES, MOST_LOOKS, OUTRANKING_SLACK_DIVISOR,
        PROVEN_RUN, RESERVE_DIVISOR, RESERVE_FRAMES, RESERVE_LIFETIME, RETRY_AFTER,
        SHORTAGE_LIFETIME, STALE_AFTER,
    },
    space::Space,
    victims::{Claim, Victims},
};
use crate::{
    allocator::core::{Destination, Habitat},
    resource::memory::Memory,
    Result,
};
use std::{
    cmp::{min_by_key, Reverse},
    sync::{Arc, Weak},
};

/// The resources with one claim, of those that found no room in this frame.
#[derive(Clone, Copy)]
pub(super) struct Shortfall {
    pub claim: Claim,
    bytes: u64,
    /// Of the one that has waited longest: its size, and the frame of its first use.
    pub size: u64,
    pub since: u64,
}

impl Shortfall {
    pub fn is_proven(&self) -> bool {
        self.claim.idle < STALE_AFTER
    }

    /// How much of the heap's room may be freed for it by evicting here and there.
    pub fn most_free(&self, space: &Space<'_>) -> u64 {
        (space.capacity / MOST_FREE_DIVISOR).max(self.size)
    }

    /// Adds it to a list that has one for each claim, the strongest first.
    fn join(self, all: &mut Vec<Self>) {
        let weakness =
            |one: &Self| Reverse((one.is_proven(), one.claim.priority, one.claim.outranks));
        match all.binary_search_by_key(&weakness(&self), weakness) {
            Ok(index) => {
                all[index] = Self {
                    bytes: all[index].bytes + self.bytes,
                    ..min_by_key(all[index], self, |one| one.since)
                }
            }
            Err(index) => all.insert(index, self),
        }
    }
}

/// The sizes that the heap has had no room for, and what it was like then.
#[derive(Default)]
struct Refusals {
    sizes: Vec<(Habitat, u64)>,
    holes: u64,
    growth: u64,
    until: u64,
}

impl Refusals {
    fn still_hold(&self, space: &Space<'_>, now: u64) -> bool {
        let has_grown = |&(_, size): &(_, u64)| space.growth >= size.max(self.growth + 1);
        space.holes == self.holes && now < self.until && !self.sizes.iter().any(has_grown)
    }

    fn rule_out(&self, space: &Space<'_>, now: u64, habitat: &Habitat, size: u64) -> bool {
        let covers = |(other, least): &(Habitat, u64)| other == habitat && size >= *least;
        self.still_hold(space, now) && self.sizes.iter().any(covers)
    }

    fn add(&mut self, space: &Space<'_>, now: u64, habitat: &Habitat, size: u64) {
        if !self.still_hold(space, now) {
            self.sizes.clear();
            (self.holes, self.until) = (space.holes, now + RETRY_AFTER);
        }
        self.growth = space.growth;
        self.sizes.retain(|(other, _)| other != habitat);
        self.sizes.push((*habitat, size));
    }
}

#[derive(Default)]
pub(super) struct Demand {
    /// The room to keep ready, for resources of `priority`, and the last frame with a proven run.
    pub reserve: u64,
    priority: i16,
    proven_at: u64,
    /// Until this frame, proven runs count as short of room.
    short_until: u64,
    /// Whether the last sample was of a sporadic use, and no proven run has come back since.
    doubts_first_uses: bool,
    /// One that came back at its first use, with that frame. It shows whether such uses go on.
    sample: Option<(Weak<Memory>, u64)>,
    /// Those that found no room in this frame, and whether each may evict what is in use.
    missed: Vec<(Arc<Memory>, bool)>,
    has_restored: bool,
    refusals: Refusals,
}

impl Demand {
    /// It must see every frame, or sporadic uses could pass for a run.
    fn follow_sample(&mut self, now: u64) {
        let Some((sample, since)) = &self.sample else {
            return;
        };
        let last_use = sample.upgrade().map(|memory| memory.last_use());
        match last_use.filter(|&last_use| now <= last_use + LONGEST_PAUSE) {
            Some(last_use) if last_use < since + PROVEN_RUN => return,
            Some(_) => self.proven_at = now,
            None => self.doubts_first_uses = true,
        }
        self.sample = None;
    }

    pub fn begin_frame(&mut self, now: u64) {
        self.follow_sample(now);
        if now > self.proven_at + RESERVE_LIFETIME {
            self.reserve = 0;
        }
    }

    /// Brings back what is in use and finds room, from the highest priority down. It must be
    /// followed by [`Self::end_frame`].
    pub fn restore(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
    ) -> Result<Vec<Shortfall>> {
        let now = plan.now();
        let most_misses = match std::mem::take(&mut self.has_restored) || space.pending() > 0 {
            true => MOST_LOOKS,
            false => MOST_IDLE_MISSES,
        };
        // Sporadic uses are counted apart, or they could keep a lower priority from its turn.
        let (mut misses, mut sporadic) = (0, 0);
        let (mut shortfalls, mut passed) = (Vec::<Shortfall>::new(), None);
        while misses < most_misses && sporadic < MOST_LOOKS && !plan.is_spent {
            let next = (plan.allocator().evictables.lock()).wanted_after(space.heap, passed);
            let Some((wanted, record)) = next else { break };
            let priority = i16::from(record.priority);
            passed = Some(wanted.turn);
            let Some(memory) = Memory::of(&record.mover) else {
                continue;
            };
            let last_use = memory.last_use();
            if now.saturating_sub(last_use) > LONGEST_PAUSE {
                memory.await_use();
                sporadic += 1;
                continue;
            }
            let is_proven = last_use >= wanted.since + PROVEN_RUN;
            if is_proven {
                self.proven_at = now;
            }
            // It would take the room that is being made for others, and be evicted for them again.
            let is_outranked =
                |one: &Shortfall| one.claim.outranks && priority < one.claim.priority;
            let outcome = match shortfalls.iter().any(is_outranked)
                || (!is_proven && self.doubts_first_uses && now < self.short_until)
            {
                true => Outcome::NoRoom,
                false => self.bring_back(plan, space, &memory, record.size)?,
            };
            let has_missed = !matches!(outcome, Outcome::Moves(..));
            misses += usize::from(has_missed && is_proven);
            sporadic += usize::from(has_missed && !is_proven);
            match outcome {
                Outcome::Moves(..) if !is_proven => {
                    (self.sample).get_or_insert_with(|| (Arc::downgrade(&memory), wanted.since));
                }
                Outcome::Moves(..) => self.doubts_first_uses = false,
                Outcome::Spent => {}
                Outcome::NotNow => self.missed.push((memory, false)),
                Outcome::NoRoom => {
                    let fits = || would_fit(plan, space, priority, record.size, &shortfalls);
                    let claim = claim_for(priority, is_proven, || wanted.may_outrank && fits());
                    self.missed.push((memory, claim.outranks));
                    let own = Shortfall {
                        claim,
                        bytes: record.size,
                        size: record.size,
                        since: wanted.since,
                    };
                    if record.size <= space.capacity {
                        own.join(&mut shortfalls);
                    }
                }
            }
        }
        if shortfalls.first().is_some_and(Shortfall::is_proven) {
            self.short_until = now + SHORTAGE_LIFETIME;
        }
        Ok(shortfalls)
    }

    fn bring_back(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        memory: &Arc<Memory>,
        size: u64,
    ) -> Result<Outcome> {
        // Only a replacement can tell for sure, and creating one is a call to the driver.
        let (habitat, now) = (&memory.evictable().habitat, plan.now());
        if size > space.holes.max(space.growth)
            || space.live + size > space.capacity
            || self.refusals.rule_out(space, now, habitat, size)
        {
            return Ok(Outcome::NoRoom);
        }
        let outcome = plan.try_move(memory, Destination::Home)?;
        match &outcome {
            Outcome::Moves(_, to) => {
                space.note_arrival(to);
                self.has_restored = true;
            }
            Outcome::NoRoom => self.refusals.add(space, now, habitat, size),
            _ => {}
        }
        Ok(outcome)
    }

    /// Evicts for each shortfall, up to `most_free` bytes of room, and refills the reserve.
    pub fn make_room(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        victims: &mut Victims,
        shortfalls: &[Shortfall],
        most_free: u64,
    ) -> Result<()> {
        let room = space.room();
        let room_and = |bytes| room.saturating_add(bytes).min(most_free);
        if let Some(weakest) = shortfalls.iter().rfind(|one| one.is_proven()) {
            // With the proven ones alone, room would come as fast as it is needed, but always late.
            let missed: u64 = shortfalls.iter().map(|one| one.bytes).sum();
            let most = (space.capacity / RESERVE_DIVISOR)
                .min(plan.max_bytes().saturating_mul(RESERVE_FRAMES));
            let reserve = self.reserve.max(room_and(missed.min(most)));
            self.reserve = reserve.min(space.capacity / MOST_FREE_DIVISOR);
            self.priority = weakest.claim.priority;
        }
        let mut bytes = 0;
        for shortfall in shortfalls {
            // The stronger claims take their share of the room first.
            bytes += shortfall.bytes;
            let lack = room_and(bytes).saturating_sub(space.supply());
            victims.evict(plan, space, shortfall.claim, lack)?;
        }
        if self.has_restored {
            victims.last_restore = Some(plan.now());
            let lack = self.reserve.saturating_sub(space.supply());
            victims.evict(plan, space, Claim::cold(self.priority), lack)?;
        }
        Ok(())
    }

    /// Sends those that found no room to the back. If nothing more can be done for them, they stop
    /// evicting what is in use, which could otherwise leave and return for ever.
    pub fn end_frame(&mut self, plan: &Plan<'_>, is_hopeless: bool) {
        for (memory, outranks) in self.missed.drain(..) {
            let may_outrank = !(outranks && is_hopeless);
            (plan.allocator().evictables.lock()).postpone(memory.evictable().id, may_outrank);
        }
    }
}

/// What a resource that finds no room may have evicted for it.
fn claim_for(priority: i16, is_proven: bool, may_outrank: impl FnOnce() -> bool) -> Claim {
    match is_proven {
        true if may_outrank() => Claim::outranking(priority),
        true => Claim::cold(priority),
        false => Claim {
            idle: STALE_AFTER,
            ..Claim::cold(priority)
        },
    }
}

/// Whether `size` more of a priority would fit beside the `earlier` claims if all of a lower one were
/// evicted. It holds on once those are gone, or they would come back and be evicted again.
fn would_fit(
    plan: &Plan<'_>,
    space: &Space<'_>,
    priority: i16,
    size: u64,
    earlier: &[Shortfall],
) -> bool {
    let rivals = earlier.iter().filter(|one| one.claim.outranks);
    let bytes = size + rivals.map(|one| one.bytes).sum::<u64>();
    let staying = plan.allocator().evictables.lock().heaps[space.heap].bytes_from(priority as i8);
    staying + bytes <= space.capacity - space.capacity / OUTRANKING_SLACK_DIVISOR
}
