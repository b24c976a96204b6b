//! A numbered list of blocks, and the allocations in each, taken while every shard is locked.

use super::{
    blocks::{
        block::{Block, Role},
        store::MemoryPool,
    },
    slot::Slot,
    table::AllShards,
};
use erupt::vk;
use std::{collections::BTreeMap, sync::Arc};

/// A copy of what there is to know of a block. A reference would keep its memory from being freed.
#[derive(Clone, Copy)]
pub(super) struct BlockFacts {
    pub memory: vk::DeviceMemory,
    pub size: u64,
    pub memory_type: u32,
    pub pool: Option<u64>,
    pub entry: u32,
    pub serial: u64,
    pub role: Role,
    pub sole_size: u64,
    pub is_mapped: bool,
    pub is_empty: bool,
}

pub(super) struct Census {
    pub blocks: Vec<BlockFacts>,
    /// By pool and memory type, and then by entry: the position in `blocks`.
    positions: BTreeMap<(Option<u64>, u32), Vec<usize>>,
}

impl Census {
    /// While the shards stay locked, no block that is in use comes or goes.
    pub fn of(_locked: &AllShards, pools: &[Arc<MemoryPool>]) -> Self {
        let (mut blocks, mut positions) = (Vec::new(), BTreeMap::new());
        for pool in pools {
            let mut by_entry = Vec::new();
            for (block, is_empty) in pool.list().blocks() {
                by_entry.resize(block.entry as usize + 1, blocks.len());
                blocks.push(BlockFacts {
                    memory: block.memory.handle(),
                    size: block.size(),
                    memory_type: block.memory_type(),
                    pool: block.pool,
                    entry: block.entry,
                    serial: block.serial,
                    role: block.role,
                    sole_size: block.sole_size,
                    is_mapped: !block.mapped().is_null(),
                    is_empty,
                });
            }
            positions.insert((pool.rules.pool, pool.rules.memory_type), by_entry);
        }
        Self { blocks, positions }
    }

    /// Where a block that is in use stands in the list, if its pool was counted.
    pub fn position(&self, block: &Block) -> Option<usize> {
        let by_entry = self.positions.get(&(block.pool, block.memory_type()))?;
        Some(by_entry[block.entry as usize])
    }

    /// Passes each live allocation in the counted blocks, with its block's position.
    pub fn visit<'a>(&self, all: &'a AllShards, mut visit: impl FnMut(usize, &'a Slot)) {
        for shard in all {
            // Slots come in no order, and this table is far smaller than what it saves looking at.
            let by_span: Vec<_> = (shard.slabs.blocks())
                .map(|block| {
                    block
                        .and_then(|block| self.position(block))
                        .map_or(u32::MAX, |at| at as u32)
                })
                .collect();
            for (_, slot) in shard.live_slots() {
                let position = by_span[slot.spot.span as usize];
                if position != u32::MAX {
                    visit(position as usize, slot);
                }
            }
        }
    }

    /// Each block with its allocations, in no order.
    pub fn gather<T>(
        &self,
        all: &AllShards,
        describe: impl Fn(&Slot) -> T,
    ) -> Vec<(BlockFacts, Vec<T>)> {
        let mut lists: Vec<_> = self
            .blocks
            .iter()
            .map(|&block| (block, Vec::new()))
            .collect();
        self.visit(all, |position, slot| lists[position].1.push(describe(slot)));
        lists
    }
}
