//! The blocks that one heap has for evictable resources, as this frame's moves will leave them.

use super::plan::Plan;
use crate::{allocator::core::Load, AllocationInfo};
use std::collections::VecDeque;

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub load: Load,
    /// The bytes of the resources that are to stay in it. The rest of what is used will be freed.
    pub live: u64,
    /// It is being emptied, and takes nothing new.
    pub is_closed: bool,
}

impl Block {
    pub fn is_open(&self) -> bool {
        !self.is_closed && !self.load.is_dedicated
    }

    pub fn holes(&self) -> u64 {
        (self.load.size - self.load.used) * u64::from(self.is_open())
    }
}

/// What has left open blocks, by the frame after which its places are free.
#[derive(Default)]
pub(super) struct Departures {
    pending: VecDeque<(u64, u64)>,
    total: u64,
}

impl Departures {
    pub fn forget_completed(&mut self, plan: &Plan<'_>) {
        while (self.pending.front()).is_some_and(|&(frame, _)| plan.has_completed(frame)) {
            self.pending.pop_front();
        }
    }

    fn add(&mut self, frame: u64, bytes: u64) {
        self.total += bytes;
        match self.pending.back_mut().filter(|last| last.0 == frame) {
            Some(last) => last.1 += bytes,
            None => self.pending.push_back((frame, bytes)),
        }
    }
}

pub(super) struct Space<'a> {
    pub heap: usize,
    pub blocks: Vec<Block>,
    /// The bytes that its blocks may take in all.
    pub capacity: u64,
    /// The bytes of new blocks that there is room for, and the size of an ordinary one.
    pub growth: u64,
    pub step: u64,
    pub live: u64,
    /// Those of the open blocks.
    pub holes: u64,
    departures: &'a mut Departures,
}

impl<'a> Space<'a> {
    /// `target` is the usage that the heap is to stay within, and `usage` what it was a moment ago.
    pub fn survey(
        plan: &Plan<'_>,
        heap: usize,
        (usage, target): (u64, u64),
        is_closed: impl Fn(&Load) -> bool,
        departures: &'a mut Departures,
    ) -> Self {
        let block = |load: Load| Block {
            live: plan.allocator().movers.bytes_in(load.memory),
            is_closed: is_closed(&load),
            load,
        };
        let blocks = Vec::from_iter(plan.core.evictable_blocks(heap).into_iter().map(block));
        let held = blocks.iter().map(|block| block.load.size).sum();
        // A block that has come or gone meanwhile must not pass for memory of another kind.
        let others = (usage.min(plan.core.budgets()[heap].usage)).saturating_sub(held);
        let (growth, step) = plan.core.evictable_growth(heap, held);
        Self {
            heap,
            capacity: target.saturating_sub(others),
            growth,
            step,
            live: blocks.iter().map(|block| block.live).sum(),
            holes: blocks.iter().map(Block::holes).sum(),
            blocks,
            departures,
        }
    }

    /// The bytes of the blocks that are not about to be freed.
    pub fn kept(&self) -> u64 {
        let stays = |block: &&Block| block.is_open() || (!block.is_closed && block.live > 0);
        (self
            .blocks
            .iter()
            .filter(stays)
            .map(|block| block.load.size))
        .sum()
    }

    /// What can be allocated now, though perhaps not in one piece.
    pub fn room(&self) -> u64 {
        self.holes.saturating_add(self.growth)
    }

    /// The holes that will open once the frames in flight are done.
    pub fn pending(&self) -> u64 {
        self.departures
            .pending
            .iter()
            .map(|&(_, bytes)| bytes)
            .sum()
    }

    /// The bytes that have ever left open blocks.
    pub fn departed(&self) -> u64 {
        self.departures.total
    }

    /// The room that there will be once every move so far has had its effect.
    pub fn supply(&self) -> u64 {
        let closed = self.blocks.iter().filter(|block| block.is_closed);
        let gain: u64 = closed.map(|block| block.load.size - block.live).sum();
        self.room().saturating_add(self.pending() + gain)
    }

    pub fn note_departure(&mut self, frame: u64, from: &AllocationInfo) {
        // Another thread may have created it since the survey.
        let block = self
            .blocks
            .iter_mut()
            .find(|block| block.load.memory == from.memory);
        if let Some(block) = block {
            let size = from.size.min(block.live);
            block.live -= size;
            self.live -= size;
            if !block.is_closed {
                self.departures.add(frame, size);
            }
        }
    }

    pub fn note_arrival(&mut self, to: &AllocationInfo) {
        self.live += to.size;
        let block = self
            .blocks
            .iter_mut()
            .find(|block| block.load.memory == to.memory);
        match block {
            Some(block) => {
                let size = to.size.min(block.holes());
                block.live += size;
                block.load.used += size;
                self.holes -= size;
            }
            None => self.growth = self.growth.saturating_sub(to.size),
        }
    }
}
