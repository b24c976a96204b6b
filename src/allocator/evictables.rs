//! The evictable resources of each heap: those in it, in the order in which they should leave, and
//! those outside that have been used, in the order in which they should return.
//!
//! A use of one that is in its heap is not reported here. So the frame that it is ranked by may be
//! too early, and whoever finds that out corrects it.

use super::movers::Mover;
use crate::util::lock;
use erupt::vk;
use slab::Slab;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
    sync::{atomic::AtomicBool, Mutex, MutexGuard},
};

/// A run of uses ends with a pause of more frames than this.
pub(crate) const LONGEST_PAUSE: u64 = 4;

/// The lowest leaves first. Equals leave a block at a time, which is what frees memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub priority: i8,
    pub last_use: u64,
    block: u64,
    id: usize,
}

impl Rank {
    /// Above all others of a priority.
    pub fn end_of(priority: i8) -> Self {
        Self {
            priority,
            last_use: u64::MAX,
            block: 0,
            id: 0,
        }
    }
}

/// The lowest returns first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Turn {
    priority: Reverse<i8>,
    number: u64,
    id: usize,
}

/// A resource that is in use outside its heap.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wanted {
    pub turn: Turn,
    /// The frame in which this run of uses began.
    pub since: u64,
    /// False once evicting all of a lower priority has not made room for it.
    pub may_outrank: bool,
}

#[derive(Debug, Clone, Copy)]
enum Standing {
    Resident { last_use: u64, block: u64 },
    Evicted,
    Wanted(Wanted),
}

#[derive(Clone)]
pub(crate) struct Record {
    pub mover: Mover,
    pub heap: usize,
    pub size: u64,
    pub priority: i8,
    /// No other heap can take it.
    pub is_confined: bool,
}

#[derive(Default)]
pub(crate) struct HeapRoll {
    /// Without the confined ones.
    residents: BTreeSet<Rank>,
    resident_bytes: BTreeMap<i8, u64>,
    wanted: BTreeSet<Turn>,
    pub confined_bytes: u64,
    pub evicted_bytes: u64,
    /// The last frame in which one that was evicted came into use.
    pub last_want: u64,
}

impl HeapRoll {
    pub fn has_wanted(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub fn lowest_priority(&self) -> Option<i8> {
        self.residents.first().map(|rank| rank.priority)
    }

    /// The bytes in the heap that a resource of this priority does not outrank.
    pub fn bytes_from(&self, priority: i8) -> u64 {
        let levels = self.resident_bytes.range(priority..);
        self.confined_bytes + levels.map(|(_, bytes)| bytes).sum::<u64>()
    }
}

#[derive(Default)]
pub(crate) struct Rolls {
    records: Slab<(Record, Standing)>,
    pub heaps: [HeapRoll; vk::MAX_MEMORY_HEAPS as usize],
    turns: u64,
}

#[derive(Default)]
pub(crate) struct Evictables {
    /// Never held while another lock is taken.
    rolls: Mutex<Rolls>,
    /// Whether the allocator has a `Residency`.
    pub is_managed: AtomicBool,
}

impl Evictables {
    pub fn lock(&self) -> MutexGuard<'_, Rolls> {
        lock(&self.rolls)
    }
}

impl Rolls {
    /// Returns its number. It counts as evicted until it is [settled](Self::settle).
    pub fn add(&mut self, record: Record) -> usize {
        let id = self.records.insert((record, Standing::Evicted));
        self.count(id, true);
        id
    }

    pub fn remove(&mut self, id: usize) {
        self.count(id, false);
        self.records.remove(id);
    }

    pub fn record(&self, id: usize) -> &Record {
        &self.records[id].0
    }

    /// Enters a record in its heap's lists and sums, or takes it out of them.
    fn count(&mut self, id: usize, enters: bool) {
        let (record, standing) = &self.records[id];
        let (roll, priority) = (&mut self.heaps[record.heap], record.priority);
        let sum = match *standing {
            Standing::Resident { .. } if record.is_confined => &mut roll.confined_bytes,
            Standing::Resident { last_use, block } => {
                let rank = Rank {
                    priority,
                    last_use,
                    block,
                    id,
                };
                list(&mut roll.residents, rank, enters);
                roll.resident_bytes.entry(priority).or_default()
            }
            Standing::Wanted(wanted) => {
                list(&mut roll.wanted, wanted.turn, enters);
                &mut roll.evicted_bytes
            }
            Standing::Evicted => &mut roll.evicted_bytes,
        };
        match enters {
            true => *sum += record.size,
            false => *sum -= record.size,
        }
    }

    fn edit(&mut self, id: usize, change: impl FnOnce(&mut Record, &mut Standing)) {
        self.count(id, false);
        let (record, standing) = &mut self.records[id];
        change(record, standing);
        self.count(id, true);
    }

    /// Notes that it lies in a block of its own heap, or with `None` that it waits outside for a use.
    pub fn settle(&mut self, id: usize, block: Option<u64>, last_use: u64) {
        let new = block.map_or(Standing::Evicted, |block| Standing::Resident {
            last_use,
            block,
        });
        self.edit(id, |_, standing| *standing = new);
    }

    /// Ranks a resident by a later frame.
    pub fn touch(&mut self, id: usize, frame: u64) {
        self.edit(id, |_, standing| {
            if let Standing::Resident { last_use, .. } = standing {
                *last_use = frame.max(*last_use);
            }
        });
    }

    fn next_turn(&mut self, id: usize) -> Turn {
        self.turns += 1;
        Turn {
            priority: Reverse(self.record(id).priority),
            number: self.turns,
            id,
        }
    }

    /// Notes that a run of uses has begun in `frame`, of one that is evicted.
    pub fn want(&mut self, id: usize, frame: u64) {
        self.heaps[self.records[id].0.heap].last_want = frame;
        let wanted = Wanted {
            turn: self.next_turn(id),
            since: frame,
            may_outrank: true,
        };
        self.edit(id, |_, standing| {
            if !matches!(standing, Standing::Resident { .. }) {
                *standing = Standing::Wanted(wanted);
            }
        });
    }

    /// Puts one that is wanted behind the others of its priority.
    pub fn postpone(&mut self, id: usize, may_outrank: bool) {
        let turn = self.next_turn(id);
        self.edit(id, |_, standing| {
            if let Standing::Wanted(wanted) = standing {
                wanted.turn = turn;
                wanted.may_outrank &= may_outrank;
            }
        });
    }

    pub fn set_priority(&mut self, id: usize, priority: i8) {
        self.edit(id, |record, standing| {
            if let (Standing::Wanted(wanted), true) = (standing, record.priority != priority) {
                (wanted.turn.priority, wanted.may_outrank) = (Reverse(priority), true);
            }
            record.priority = priority;
        });
    }

    /// The next to leave a heap, of those above `rank`.
    pub fn resident_after(&self, heap: usize, rank: Option<Rank>) -> Option<(Rank, Mover)> {
        let later = (rank.map_or(Unbounded, Excluded), Unbounded);
        let &rank = self.heaps[heap].residents.range(later).next()?;
        Some((rank, self.record(rank.id).mover.clone()))
    }

    /// The next to return to a heap, of those behind `turn`.
    pub fn wanted_after(&self, heap: usize, turn: Option<Turn>) -> Option<(Wanted, Record)> {
        let later = (turn.map_or(Unbounded, Excluded), Unbounded);
        let turn = self.heaps[heap].wanted.range(later).next()?;
        match &self.records[turn.id] {
            (record, Standing::Wanted(wanted)) => Some((*wanted, record.clone())),
            _ => unreachable!("only what is wanted has a turn"),
        }
    }
}

fn list<T: Ord>(set: &mut BTreeSet<T>, item: T, enters: bool) {
    match enters {
        true => set.insert(item),
        false => set.remove(&item),
    };
}
