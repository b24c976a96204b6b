//! The owned resources that may be moved, by where they lie. Finding some costs the same however
//! many allocations there are.

use super::AllocationInfo;
use crate::util::lock;
use erupt::vk;
use rustc_hash::FxHashMap;
use std::{
    any::Any,
    collections::BTreeMap,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Mutex, Weak,
    },
};

/// A movable resource's state. Dropping that locks the lists that it is in, so it is never upgraded
/// under their locks.
pub(crate) type Mover = Weak<dyn Any + Send + Sync>;

struct InBlock {
    /// Unlike its handle, this is the same in every run.
    number: u64,
    bytes: u64,
    by_offset: BTreeMap<u64, Mover>,
}

/// Its lock is never held while another is taken.
#[derive(Default)]
pub(crate) struct Movers {
    blocks: Mutex<FxHashMap<vk::DeviceMemory, InBlock>>,
    blocks_so_far: AtomicU64,
}

impl Movers {
    /// Returns a number that stands for its block.
    pub fn insert(&self, place: &AllocationInfo, mover: Mover) -> u64 {
        let mut blocks = lock(&self.blocks);
        let block = blocks.entry(place.memory).or_insert_with(|| InBlock {
            number: self.blocks_so_far.fetch_add(1, Relaxed),
            bytes: 0,
            by_offset: BTreeMap::new(),
        });
        block.bytes += place.size;
        block.by_offset.insert(place.offset, mover);
        block.number
    }

    pub fn remove(&self, place: &AllocationInfo) -> Option<Mover> {
        let mut blocks = lock(&self.blocks);
        let block = blocks.get_mut(&place.memory)?;
        let mover = block.by_offset.remove(&place.offset)?;
        block.bytes -= place.size;
        if block.by_offset.is_empty() {
            blocks.remove(&place.memory);
        }
        Some(mover)
    }

    pub fn bytes_in(&self, block: vk::DeviceMemory) -> u64 {
        lock(&self.blocks)
            .get(&block)
            .map_or(0, |block| block.bytes)
    }

    /// Up to `count` of those that start below `end` in a block, with their offsets, from the top down.
    pub fn below(&self, block: vk::DeviceMemory, end: u64, count: usize) -> Vec<(u64, Mover)> {
        let blocks = lock(&self.blocks);
        let found = blocks.get(&block).into_iter();
        let found = found.flat_map(|block| block.by_offset.range(..end).rev().take(count));
        found
            .map(|(&offset, mover)| (offset, mover.clone()))
            .collect()
    }
}
