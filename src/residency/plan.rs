//! The moves of one frame: choosing them within the limits, and carrying them out.

use super::{
    policy::{DEFAULT_MAX_BYTES, DEFAULT_MAX_MOVES},
    MoveKind, ResourceMove,
};
use crate::{
    allocator::{
        core::{Core, Destination, Habitat},
        timeline::Point,
    },
    defragment::{
        readiness::{poll_readiness, Handoff},
        relocation::{Relocation, Relocations},
    },
    resource::memory::Memory,
    transfer::queue::Queue,
    AllocationInfo, Allocator, Result,
};
use rustc_hash::FxHashSet;
use std::sync::Arc;

/// How much may move, and how much has.
pub(super) struct Allowance {
    pub max_bytes: u64,
    pub max_moves: u32,
    /// In `frame`, with what a large resource has left to be made up for.
    spent: u64,
    frame: u64,
}

impl Default for Allowance {
    fn default() -> Self {
        Self {
            max_bytes: DEFAULT_MAX_BYTES,
            max_moves: DEFAULT_MAX_MOVES,
            spent: 0,
            frame: 0,
        }
    }
}

pub(super) enum Outcome {
    /// With the place that it leaves, and the one that it goes to.
    Moves(AllocationInfo, AllocationInfo),
    NoRoom,
    /// It is in other hands, or has been given a move already.
    NotNow,
    /// The frame can take no more moves.
    Spent,
}

pub(super) struct Plan<'a> {
    pub core: &'a Core,
    queue: &'a mut Queue,
    frame: Point,
    allowance: &'a mut Allowance,
    bytes: u64,
    pub is_spent: bool,
    /// How many more residents of the heap at hand may be looked at in vain, in search of one to evict.
    pub looks: usize,
    moves: Vec<(Relocation, MoveKind)>,
    moving: FxHashSet<usize>,
    /// The sizes that have found no room, each with the memory type that it was in.
    full: Vec<((Destination, Habitat, u32), u64)>,
}

impl<'a> Plan<'a> {
    pub fn new(
        core: &'a Core,
        queue: &'a mut Queue,
        frame: Point,
        allowance: &'a mut Allowance,
    ) -> Self {
        let regained = (allowance.max_bytes).saturating_mul(frame.number - allowance.frame);
        allowance.spent = allowance.spent.saturating_sub(regained);
        allowance.frame = frame.number;
        Self {
            core,
            queue,
            frame,
            bytes: 0,
            is_spent: allowance.spent >= allowance.max_bytes,
            looks: 0,
            allowance,
            moves: Vec::new(),
            moving: FxHashSet::default(),
            full: Vec::new(),
        }
    }

    pub fn allocator(&self) -> &Allocator {
        &self.queue.allocator
    }

    /// The number of the open frame.
    pub fn now(&self) -> u64 {
        self.frame.number
    }

    pub fn has_completed(&self, frame: u64) -> bool {
        self.frame.timeline.has_completed(frame)
    }

    pub fn max_bytes(&self) -> u64 {
        self.allowance.max_bytes
    }

    pub fn is_moving(&self, memory: &Memory) -> bool {
        self.moving.contains(&memory.evictable().id)
    }

    pub fn is_ready(&self, memory: &Memory) -> Result<bool> {
        Ok(!self.is_moving(memory) && poll_readiness(memory, self.queue, Handoff::InQueueOrder)?)
    }

    pub fn try_move(&mut self, memory: &Arc<Memory>, destination: Destination) -> Result<Outcome> {
        if self.is_spent {
            return Ok(Outcome::Spent);
        }
        if !self.is_ready(memory)? {
            return Ok(Outcome::NotNow);
        }
        let (from, evictable) = (memory.lock().contents.info.clone(), memory.evictable());
        let kind = match destination {
            Destination::Home => MoveKind::Restored,
            Destination::Refuge => MoveKind::Evicted,
            Destination::SameType { .. } => MoveKind::Compacted,
        };
        let route = (destination, evictable.habitat, from.memory_type);
        let is_full = |&(other, size): &(_, u64)| other == route && size <= from.size;
        if self.full.iter().any(is_full) || (kind == MoveKind::Evicted && route.1.refuges == 0) {
            return Ok(Outcome::NoRoom);
        }
        let (max_bytes, spent) = (self.max_bytes(), self.allowance.spent + self.bytes);
        if from.size <= max_bytes && from.size > max_bytes - spent {
            self.is_spent = true;
            return Ok(Outcome::Spent);
        }

        let Some(relocation) = Relocation::to(self.core, memory, destination)? else {
            // Another thread may have dropped it meanwhile.
            if !self.is_ready(memory)? {
                return Ok(Outcome::NotNow);
            }
            self.full.push((route, from.size));
            return Ok(Outcome::NoRoom);
        };
        let to = relocation.target().clone();
        self.moves.push((relocation, kind));
        self.moving.insert(evictable.id);
        self.bytes += from.size;
        self.is_spent =
            spent + from.size >= max_bytes || self.moves.len() >= self.allowance.max_moves as usize;
        Ok(Outcome::Moves(from, to))
    }

    /// Submits the copies and swaps the handles, or fails and swaps none.
    pub fn carry_out(self) -> Result<Vec<ResourceMove>> {
        if self.moves.is_empty() {
            return Ok(Vec::new());
        }
        let (relocations, kinds): (Vec<_>, Vec<_>) = self.moves.into_iter().unzip();
        let relocations = Relocations::queue(relocations, self.queue)?;
        self.queue.submit_early(self.core)?;
        self.allowance.spent += self.bytes;
        let commit = |(relocation, kind): (&Relocation, _)| {
            Some(ResourceMove {
                replacement: relocation.commit(self.core, &relocations.batch).pop()?,
                key: relocation.memory().evictable().key,
                bytes: relocation.size(),
                kind,
            })
        };
        Ok(relocations
            .all
            .iter()
            .zip(kinds)
            .filter_map(commit)
            .collect())
    }
}
