//! Which blocks a defragmentation fills, and which it empties. It fills the large ones, so that few
//! are left.

use super::{
    blocks::{block::Block, list::Load, store::MemoryPool},
    policy::PACKING_SLACK_DIVISOR,
};
use rustc_hash::{FxHashMap, FxHashSet};
use std::{cmp::Reverse, ops::Range, sync::Arc};

pub(super) struct Packing {
    /// The shared blocks in use, by rank, without the room that moves hold for a while. Allocations
    /// move only to a lower rank, so moving ends.
    pub loads: Vec<Load>,
    /// By the blocks' serial numbers.
    ranks: FxHashMap<u64, usize>,
}

impl Packing {
    /// `in_transit` has the bytes that moves hold, by the blocks' serial numbers. The `pinned`
    /// blocks cannot be emptied, so they are filled first.
    pub fn new(
        pools: &[Arc<MemoryPool>],
        in_transit: &FxHashMap<u64, u64>,
        pinned: &FxHashSet<u64>,
    ) -> Self {
        let mut loads = Vec::new();
        for pool in pools {
            let list = pool.list();
            loads.extend((list.loads()).filter(|load| !load.is_dedicated && load.used > 0));
        }
        for load in &mut loads {
            load.used -= in_transit.get(&load.serial).unwrap_or(&0);
        }
        let is_pinned = |load: &Load| pinned.contains(&load.serial);
        loads.sort_by_key(|load| {
            let size_then_use = Reverse((load.used > 0, load.size, load.used));
            (
                load.memory_type,
                !is_pinned(load),
                size_then_use,
                load.serial,
            )
        });
        for of_a_type in loads.chunk_by_mut(|a, b| a.memory_type == b.memory_type) {
            let total: u64 = of_a_type.iter().map(|load| load.used).sum();
            let (staying, others) = of_a_type.split_at_mut(of_a_type.partition_point(is_pinned));
            let room = staying.iter().map(|load| load.size).sum();
            let rest = (total + total / PACKING_SLACK_DIVISOR).saturating_sub(room);
            end_with_smallest_fit(others, rest);
        }
        let ranks = loads.iter().map(|load| load.serial).zip(0..).collect();
        Self { loads, ranks }
    }

    /// `None` for a block that is dedicated, or in another pool.
    pub fn rank(&self, block: &Block) -> Option<usize> {
        self.ranks.get(&block.serial).copied()
    }

    /// The ranks that an allocation may move to from the block of this one.
    pub fn targets(&self, rank: usize) -> Range<usize> {
        let memory_type = self.loads[rank].memory_type;
        (self.loads).partition_point(|load| load.memory_type < memory_type)..rank
    }
}

/// Lets the bytes that do not fill a large block go to the smallest one that has room for them.
fn end_with_smallest_fit(blocks: &mut [Load], mut bytes: u64) {
    let mut filled = 0;
    while blocks.get(filled).is_some_and(|load| load.size < bytes) {
        bytes -= blocks[filled].size;
        filled += 1;
    }
    let rest = &mut blocks[filled..];
    let fitting = (0..rest.len()).filter(|&position| rest[position].size >= bytes);
    if let Some(smallest) = fitting.min_by_key(|&position| rest[position].size) {
        rest[..=smallest].rotate_right(1);
    }
}
