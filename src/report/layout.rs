//! Decides which blocks share a row of the picture, and which allocations share a mark.

use crate::{AllocationReport, BlockReport, Report, Statistics};
use std::cmp::Reverse;

/// The rows that the groups divide among themselves. Each group gets at least one.
const ROWS: usize = 128;
/// The most rows for a group whose blocks share rows, and for dedicated blocks, which show little.
const PACKED_ROWS: usize = 32;
/// A memory type with more pools than this has them drawn as one group.
const POOLS_APART: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owner {
    Allocator,
    Pool(usize),
    ManyPools,
}

/// Blocks that are drawn under one heading and to one scale.
pub(super) struct Group<'a> {
    pub memory_type: u32,
    pub owner: Owner,
    pub dedicated: bool,
    pub rows: Vec<Row<'a>>,
}

/// One block, or several end to end where there are too many for a row each.
#[derive(Default)]
pub(super) struct Row<'a> {
    /// Each with its index in the report.
    pub blocks: Vec<(usize, &'a BlockReport)>,
    pub sums: Statistics,
}

/// One allocation, or neighbours that are too small to be seen apart.
pub(super) struct Mark<'a> {
    /// In bytes from the start of the row.
    pub start: u64,
    pub end: u64,
    pub allocations: Vec<&'a AllocationReport>,
}

/// Every block of the report, ordered by heap and memory type.
pub(super) fn groups(report: &Report) -> Vec<Group<'_>> {
    let mut pool_counts = vec![0; report.memory_types.len()];
    for pool in &report.pools {
        pool_counts[pool.memory_type as usize] += usize::from(pool.statistics.block_count > 0);
    }
    let key = |block: &BlockReport| {
        let memory_type = block.memory_type as usize;
        let owner = match block.pool {
            None => Owner::Allocator,
            Some(_) if pool_counts[memory_type] > POOLS_APART => Owner::ManyPools,
            Some(pool) => Owner::Pool(pool),
        };
        let heap = report.memory_types[memory_type].heap;
        (heap, block.memory_type, owner, block.dedicated)
    };
    let mut blocks: Vec<_> = report.blocks.iter().enumerate().collect();
    blocks.sort_by_key(|(_, block)| {
        let size = block.dedicated.then_some(block.statistics.block_bytes);
        (key(block), Reverse(size))
    });
    let lists: Vec<_> = blocks.chunk_by(|a, b| key(a.1) == key(b.1)).collect();

    let row_count = |list: &[(usize, &BlockReport)], limit: usize| match list.len() <= limit
        && !list[0].1.dedicated
    {
        true => list.len(),
        false => list.len().min(limit).min(PACKED_ROWS),
    };
    let fits = |&limit: &usize| {
        lists
            .iter()
            .map(|list| row_count(list, limit))
            .sum::<usize>()
            <= ROWS
    };
    let limit = (1..=ROWS).rev().find(fits).unwrap_or(1);
    let group = |list: &&[_]| {
        let (_, first) = list[0];
        let (_, memory_type, owner, dedicated) = key(first);
        Group {
            memory_type,
            owner,
            dedicated,
            rows: pack(list, row_count(list, limit)),
        }
    };
    lists.iter().map(group).collect()
}

/// Gives each block a row if `limit` allows, and otherwise fills rows about equally.
fn pack<'a>(blocks: &[(usize, &'a BlockReport)], limit: usize) -> Vec<Row<'a>> {
    let sizes = || blocks.iter().map(|(_, block)| block.statistics.block_bytes);
    let full = match blocks.len() <= limit {
        true => 0,
        false => sizes().fold(sizes().sum::<u64>().div_ceil(limit as u64), u64::max),
    };
    let (mut rows, mut row) = (Vec::new(), Row::default());
    for &(index, block) in blocks {
        row.blocks.push((index, block));
        row.sums.add(&block.statistics);
        if row.sums.block_bytes >= full {
            rows.push(std::mem::take(&mut row));
        }
    }
    rows.extend((!row.blocks.is_empty()).then_some(row));
    rows
}

impl<'a> Row<'a> {
    /// The blocks, each with where it starts in the row.
    pub fn placed_blocks(&self) -> impl Iterator<Item = (u64, &'a BlockReport)> + '_ {
        self.blocks.iter().scan(0, |next, &(_, block)| {
            let start = *next;
            *next += block.statistics.block_bytes;
            Some((start, block))
        })
    }

    /// Merges neighbours of fewer than `grain` bytes into marks that span about three times that.
    pub fn marks(&self, grain: u64) -> Vec<Mark<'a>> {
        let mut marks: Vec<Mark<'a>> = Vec::new();
        for (block_start, block) in self.placed_blocks() {
            for allocation in &block.allocations {
                let start = block_start + allocation.offset;
                let end = start + allocation.size;
                let joins = |mark: &&mut Mark<'_>| {
                    allocation.size.max(mark.allocations[0].size) < grain
                        && (start - mark.start) / 3 < grain
                };
                if let Some(mark) = marks.last_mut().filter(joins) {
                    mark.end = end;
                    mark.allocations.push(allocation);
                } else {
                    let allocations = vec![allocation];
                    marks.push(Mark {
                        start,
                        end,
                        allocations,
                    });
                }
            }
        }
        marks
    }
}
