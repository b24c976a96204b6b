//! A numbered list of blocks, and the allocations in each, taken while every shard is locked.

use super::{
    blocks::{block::Block, store::MemoryPool},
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
    pub serial: u64,
    pub sole_size: u64,
    pub is_mapped: bool,
}

pub(super) struct Census {
    pub blocks: Vec<BlockFacts>,
    /// By memory type or custom pool, and then by entry: the position in `blocks`.
    in_defaults: [Vec<usize>; vk::MAX_MEMORY_TYPES as usize],
    in_custom: BTreeMap<u64, Vec<usize>>,
}

impl Census {
    /// While the shards stay locked, no block that is in use comes or goes.
    pub fn of(_locked: &AllShards, pools: &[Arc<MemoryPool>]) -> Self {
        let (mut blocks, mut in_custom) = (Vec::new(), BTreeMap::new());
        let mut in_defaults: [Vec<_>; vk::MAX_MEMORY_TYPES as usize] = Default::default();
        for pool in pools {
            let mut by_entry = Vec::new();
            for (block, _) in pool.list().blocks() {
                by_entry.resize(block.entry as usize + 1, blocks.len());
                blocks.push(BlockFacts {
                    memory: block.memory.handle(),
                    size: block.size(),
                    memory_type: block.memory_type(),
                    pool: block.pool,
                    serial: block.serial,
                    sole_size: block.sole_size,
                    is_mapped: !block.mapped().is_null(),
                });
            }
            match pool.rules.pool {
                Some(id) => _ = in_custom.insert(id, by_entry),
                None => in_defaults[pool.rules.memory_type as usize] = by_entry,
            }
        }
        Self {
            blocks,
            in_defaults,
            in_custom,
        }
    }

    /// Where a block that is in use stands in the list, if its pool was counted.
    #[inline]
    pub fn position(&self, block: &Block) -> Option<usize> {
        let by_entry = match block.pool {
            Some(id) => self.in_custom.get(&id)?,
            None => &self.in_defaults[block.memory_type() as usize],
        };
        by_entry.get(block.entry as usize).copied()
    }

    /// Passes each live allocation in the counted blocks, with its block's position.
    #[inline(always)]
    pub fn visit<'a>(&self, all: &'a AllShards, mut visit: impl FnMut(usize, &'a Slot)) {
        for shard in all {
            for slot in shard.slots().iter().filter(|slot| slot.is_live()) {
                if let Some(position) = self.position(slot.block()) {
                    visit(position, slot);
                }
            }
        }
    }
}
