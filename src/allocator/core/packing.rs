//! Which blocks a defragmentation fills, and which it empties. It fills the large ones, so that few
//! are left.

use super::{
    blocks::{
        block::{Block, Role},
        store::MemoryPool,
    },
    census::{BlockFacts, Census},
    policy::PACKING_SLACK_DIVISOR,
    slot::State,
    table::AllShards,
};
use std::{cmp::Reverse, ops::Range, sync::Arc};

/// What is in a block, apart from the room that moves hold for a while.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub block: BlockFacts,
    pub bytes: u64,
    pub allocations: usize,
    position: usize,
}

pub(super) struct Packing {
    /// The shared blocks in use, by rank. Allocations move only to a lower one, so moving ends.
    pub loads: Vec<Load>,
    census: Census,
    /// By position in the census.
    ranks: Vec<Option<usize>>,
}

impl Packing {
    pub fn new(all: &AllShards, pools: &[Arc<MemoryPool>]) -> Self {
        let census = Census::of(all, pools);
        let mut loads: Vec<_> = (census.blocks.iter().enumerate())
            .map(|(position, &block)| Load {
                block,
                bytes: 0,
                allocations: 0,
                position,
            })
            .collect();
        census.visit(all, |position, slot| {
            if !slot.state.contains(State::IN_TRANSIT) {
                loads[position].bytes += slot.size;
                loads[position].allocations += 1;
            }
        });
        loads.retain(|load| load.block.role == Role::Shared && !load.block.is_empty);
        loads.sort_by_key(|load| {
            let size_then_use = Reverse((load.bytes > 0, load.block.size, load.bytes));
            (load.block.memory_type, size_then_use, load.block.serial)
        });
        for of_a_type in loads.chunk_by_mut(|a, b| a.block.memory_type == b.block.memory_type) {
            let total: u64 = of_a_type.iter().map(|load| load.bytes).sum();
            end_with_smallest_fit(of_a_type, total + total / PACKING_SLACK_DIVISOR);
        }
        let mut ranks = vec![None; census.blocks.len()];
        for (rank, load) in loads.iter().enumerate() {
            ranks[load.position] = Some(rank);
        }
        Self {
            loads,
            census,
            ranks,
        }
    }

    /// `None` for a block that is dedicated, or in another pool.
    pub fn rank(&self, block: &Block) -> Option<usize> {
        self.ranks[self.census.position(block)?]
    }

    /// The ranks that an allocation may move to from the block of this one.
    pub fn targets(&self, rank: usize) -> Range<usize> {
        let memory_type = self.loads[rank].block.memory_type;
        (self.loads).partition_point(|load| load.block.memory_type < memory_type)..rank
    }
}

/// Lets the bytes that do not fill a large block go to the smallest one that has room for them.
fn end_with_smallest_fit(blocks: &mut [Load], mut bytes: u64) {
    let mut filled = 0;
    while blocks
        .get(filled)
        .is_some_and(|load| load.block.size < bytes)
    {
        bytes -= blocks[filled].block.size;
        filled += 1;
    }
    let rest = &mut blocks[filled..];
    let fitting = (0..rest.len()).filter(|&position| rest[position].block.size >= bytes);
    if let Some(smallest) = fitting.min_by_key(|&position| rest[position].block.size) {
        rest[..=smallest].rotate_right(1);
    }
}
