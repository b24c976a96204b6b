//! Bringing back what frames use, and making room for it.

use super::{
    plan::{Outcome, Plan},
    policy::{
        LONGEST_PAUSE, MOST_FREE_DIVISOR, MOST_IDLE_MISSES, MOST_LOOKS, OUTRANKING_SLACK_DIVISOR,
        PROVEN_RUN, RESERVE_DIVISOR, RESERVE_FRAMES, RESERVE_LIFETIME, RETRY_AFTER, STALE_AFTER,
    },
    space::Space,
    victims::{Claim, Victims},
};
use crate::{
    allocator::core::{Destination, Habitat},
    resource::memory::Memory,
    Result,
};
use std::sync::{Arc, Weak};

/// The resources with the strongest claim, of those that found no room in this frame.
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

    fn join(self, other: Self) -> Self {
        let strength = |one: &Self| (one.is_proven(), one.claim.priority, one.claim.outranks);
        let oldest = if other.since < self.since {
            other
        } else {
            self
        };
        match strength(&self).cmp(&strength(&other)) {
            std::cmp::Ordering::Less => other,
            std::cmp::Ordering::Greater => self,
            std::cmp::Ordering::Equal => Self {
                bytes: self.bytes + other.bytes,
                ..oldest
            },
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
    /// One that came back at its first use, with that frame. It shows whether such uses go on.
    sample: Option<(Weak<Memory>, u64)>,
    /// Those that found no room in this frame, and whether each may evict what is in use.
    missed: Vec<(Arc<Memory>, bool)>,
    has_restored: bool,
    refusals: Refusals,
}

impl Demand {
    fn follow_sample(&mut self, now: u64) {
        let is_due = |&mut (_, since): &mut (_, u64)| now > since + PROVEN_RUN + LONGEST_PAUSE;
        if let Some((memory, since)) = self.sample.take_if(is_due) {
            if (memory.upgrade()).is_some_and(|memory| memory.last_use() >= since + PROVEN_RUN) {
                self.proven_at = since + PROVEN_RUN;
            }
        }
    }

    pub fn expire_reserve(&mut self, now: u64) {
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
    ) -> Result<Option<Shortfall>> {
        let now = plan.now();
        let most_misses = match std::mem::take(&mut self.has_restored) || space.pending() > 0 {
            true => MOST_LOOKS,
            false => MOST_IDLE_MISSES,
        };
        let (mut shortfall, mut passed, mut lapses) = (None::<Shortfall>, None, 0);
        while self.missed.len() < most_misses && lapses < MOST_LOOKS && !plan.is_spent {
            let next = (plan.allocator().evictables.lock()).wanted_after(space.heap, passed);
            let Some((wanted, record)) = next else { break };
            let priority = i16::from(record.priority);
            // They would take back the room that they have just been made to give up.
            if shortfall.is_some_and(|one| one.claim.outranks && priority < one.claim.priority) {
                break;
            }
            passed = Some(wanted.turn);
            let Some(memory) = Memory::of(&record.mover) else {
                continue;
            };
            let last_use = memory.last_use();
            if now.saturating_sub(last_use) > LONGEST_PAUSE {
                memory.await_use();
                lapses += 1;
                continue;
            }
            let is_proven = last_use >= wanted.since + PROVEN_RUN;
            if is_proven {
                self.proven_at = now;
            }
            match self.bring_back(plan, space, &memory, record.size)? {
                Outcome::Moves(..) if !is_proven => {
                    (self.sample).get_or_insert_with(|| (Arc::downgrade(&memory), wanted.since));
                }
                Outcome::Moves(..) | Outcome::Spent => {}
                Outcome::NotNow => self.missed.push((memory, false)),
                Outcome::NoRoom => {
                    let rivals = shortfall.filter(|one| one.claim.outranks);
                    let bytes = record.size + rivals.map_or(0, |one| one.bytes);
                    let claim = match is_proven {
                        true if wanted.may_outrank && would_fit(plan, space, priority, bytes) => {
                            Claim::outranking(priority)
                        }
                        true => Claim::cold(priority),
                        false => Claim {
                            idle: STALE_AFTER,
                            ..Claim::cold(priority)
                        },
                    };
                    self.missed.push((memory, claim.outranks));
                    let own = Shortfall {
                        claim,
                        bytes: record.size,
                        size: record.size,
                        since: wanted.since,
                    };
                    if record.size <= space.capacity {
                        shortfall = Some(shortfall.map_or(own, |others| others.join(own)));
                    }
                }
            }
        }
        Ok(shortfall)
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

    /// Evicts for the shortfall, up to `most_free` bytes of room, and refills the reserve.
    pub fn make_room(
        &mut self,
        plan: &mut Plan<'_>,
        space: &mut Space<'_>,
        victims: &mut Victims,
        shortfall: Option<(Shortfall, u64)>,
    ) -> Result<()> {
        if let Some((shortfall, most_free)) = shortfall {
            let room_and = |bytes| space.room().saturating_add(bytes).min(most_free);
            if shortfall.is_proven() {
                let most = (space.capacity / RESERVE_DIVISOR)
                    .min(plan.max_bytes().saturating_mul(RESERVE_FRAMES));
                let reserve = self.reserve.max(room_and(shortfall.bytes.min(most)));
                self.reserve = reserve.min(space.capacity / MOST_FREE_DIVISOR);
                self.priority = shortfall.claim.priority;
            }
            let lack = room_and(shortfall.bytes).saturating_sub(space.supply());
            victims.evict(plan, space, shortfall.claim, lack)?;
        }
        if self.has_restored {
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

/// Whether `bytes` more of a priority would fit if all of a lower one were evicted.
fn would_fit(plan: &Plan<'_>, space: &Space<'_>, priority: i16, bytes: u64) -> bool {
    let staying = plan.allocator().evictables.lock().heaps[space.heap].bytes_from(priority as i8);
    staying + bytes <= space.capacity - space.capacity / OUTRANKING_SLACK_DIVISOR
}
