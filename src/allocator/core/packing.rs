//! Which blocks a defragmentation fills, and which it empties.
//!
//! VMA fills the blocks with the fewest free bytes. That favours the small blocks that every pool
//! starts with, and so leaves up to three more than are needed. The order here favours large ones.

use super::{blocks::Block, shard::State, Exclusive};
use std::cmp::Reverse;

/// What is in a block, apart from the room that moves hold for a while.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    /// Allocations move only to blocks of a lower rank, so moving comes to an end.
    pub rank: usize,
    pub bytes: u64,
    pub allocations: usize,
}

pub(super) struct Packing {
    /// The blocks of the pool, by rank.
    pub blocks: Vec<(u32, Block)>,
    loads: Vec<Load>,
}

impl Packing {
    pub fn new(all: &Exclusive<'_>, pool: Option<u64>) -> Self {
        let known = all.vma.blocks();
        let mut loads = vec![Load::default(); known.index_limit()];
        for (_, slot) in all.shards.iter().flat_map(|shard| shard.live_slots()) {
            if !slot.state.contains(State::IN_TRANSIT) {
                let load = &mut loads[slot.block as usize];
                load.bytes += slot.size;
                load.allocations += 1;
            }
        }
        let mut blocks: Vec<_> = known
            .iter()
            .filter(|&(index, block)| {
                block.pool == pool && !block.dedicated && !all.vma.is_spare(index)
            })
            .map(|(index, block)| (index, *block))
            .collect();
        let used = |index: u32| loads[index as usize].bytes;
        blocks.sort_by_key(|&(index, block)| {
            let size_then_use = Reverse((used(index) > 0, block.size, used(index)));
            (block.memory_type, size_then_use, block.serial)
        });
        for of_a_type in blocks.chunk_by_mut(|a, b| a.1.memory_type == b.1.memory_type) {
            let total: u64 = of_a_type.iter().map(|&(index, _)| used(index)).sum();
            // Rounding, padding and gaps take room too.
            end_with_smallest_fit(of_a_type, total + total / 8);
        }
        for (rank, &(index, _)) in blocks.iter().enumerate() {
            loads[index as usize].rank = rank;
        }
        Self { blocks, loads }
    }

    pub fn load(&self, block: u32) -> Load {
        self.loads[block as usize]
    }

    pub fn blocks_by_type(&self) -> impl Iterator<Item = &[(u32, Block)]> {
        self.blocks
            .chunk_by(|a, b| a.1.memory_type == b.1.memory_type)
    }
}

/// Lets the bytes that do not fill a large block go to the smallest one that has room for them.
fn end_with_smallest_fit(blocks: &mut [(u32, Block)], mut bytes: u64) {
    let mut filled = 0;
    while blocks
        .get(filled)
        .is_some_and(|(_, block)| block.size < bytes)
    {
        bytes -= blocks[filled].1.size;
        filled += 1;
    }
    let rest = &mut blocks[filled..];
    let fitting = (0..rest.len()).filter(|&position| rest[position].1.size >= bytes);
    if let Some(smallest) = fitting.min_by_key(|&position| rest[position].1.size) {
        rest[..=smallest].rotate_right(1);
    }
}
