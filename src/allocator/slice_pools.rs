//! What an allocator knows of the pools that cut its buffers into slices.

use super::{core::Core, Report, SliceReport};
use crate::util::lock;
use erupt::vk;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

/// One buffer of a pool, at one moment.
pub(crate) struct SlicedBuffer {
    pub memory: vk::DeviceMemory,
    pub offset: u64,
    pub size: u64,
    pub slices: Vec<SliceReport>,
    /// Keeps any other allocation from taking its place.
    pub _buffer: Arc<dyn Send + Sync>,
}

/// What it takes to give a slice's place back. It repeats what the pool knows, which saves a miss of
/// the CPU's cache.
#[derive(Clone, Copy)]
pub(crate) struct SliceKey {
    pub region: u32,
    pub chunk: u32,
    /// The size of the place in the pool's units, if that is a size class; otherwise 0.
    pub class_units: u32,
}

pub(crate) trait SliceSource: Send + Sync {
    /// Gives back the place of a slice that the GPU is done with.
    fn free(&self, key: SliceKey);
    /// Frees its empty buffer, unless that is outside the given heap. Returns whether it did.
    fn trim(&self, heap: Option<usize>) -> bool;
    fn buffers(&self) -> Vec<SlicedBuffer>;
}

#[derive(Default)]
pub(crate) struct SlicePools(Mutex<Vec<Weak<dyn SliceSource>>>);

impl SlicePools {
    pub fn add(&self, pool: Weak<dyn SliceSource>) {
        let mut pools = lock(&self.0);
        pools.retain(|pool| pool.strong_count() > 0);
        pools.push(pool);
    }

    fn all(&self) -> Vec<Arc<dyn SliceSource>> {
        lock(&self.0).iter().filter_map(Weak::upgrade).collect()
    }

    /// Frees the empty buffers in one heap, or in all. Returns whether there were any.
    pub(super) fn trim(&self, heap: Option<usize>) -> bool {
        self.all().iter().filter(|pool| pool.trim(heap)).count() > 0
    }
}

impl Core {
    pub(super) fn report_with_slices(&self) -> Report {
        let pools = self.slice_pools.all();
        let mut buffers: HashMap<_, _> = (pools.iter().flat_map(|pool| pool.buffers()))
            .map(|buffer| ((buffer.memory, buffer.offset), buffer))
            .collect();
        let mut report = self.report();
        for block in &mut report.blocks {
            for allocation in &mut block.allocations {
                if buffers.is_empty() {
                    break;
                }
                let buffer = buffers.remove(&(block.memory, allocation.offset));
                allocation.slices = buffer.map(|buffer| buffer.slices);
            }
        }
        report
    }
}
