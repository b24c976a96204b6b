//! What a pool and its slices share.

use super::space::Space;
use crate::{
    allocator::{
        core::QuickLock,
        slice_pools::{SliceKey, SliceSource, SlicedBuffer},
    },
    resource::recipe::Recipe,
    Allocator, Buffer, Placement,
};
use erupt::vk;
use std::{
    panic::RefUnwindSafe,
    sync::{Arc, Mutex},
};

/// One buffer of a pool. It is never moved, and no use is recorded on it: each slice has its own.
pub(super) struct PoolBuffer {
    pub buffer: Buffer,
    /// The pool has the buffer too. That circle ends when the buffer is empty, and spares each slice
    /// a count of its own.
    pub pool: Arc<Shared>,
    pub id: u64,
    pub heap: usize,
    /// If the usage allows one.
    pub address: Option<vk::DeviceAddress>,
}

pub(super) struct Shared {
    /// Held only briefly, and never while the driver is called.
    pub space: QuickLock<Space<PoolBuffer>>,
    /// Held while a buffer is added, so that threads which lack room together add one.
    pub growing: Mutex<()>,
    pub allocator: Arc<Allocator>,
    pub recipe: Recipe,
    pub placement: Placement,
    pub buffer_size: u64,
    pub alignment: u64,
}

// None of the caller's code runs while `space` is locked.
impl RefUnwindSafe for Shared {}

impl SliceSource for Shared {
    #[inline]
    fn free(&self, key: SliceKey) {
        let unneeded = self.space.lock().free(key);
        drop(unneeded);
    }

    fn trim(&self, heap: Option<usize>) -> bool {
        let is_in_heap = |spare: &PoolBuffer| heap.is_none_or(|heap| heap == spare.heap);
        let unneeded = self.space.lock().trim_if(is_in_heap);
        unneeded.is_some()
    }

    fn buffers(&self) -> Vec<SlicedBuffer> {
        let buffers = self.space.lock().describe();
        let described = buffers.into_iter().map(|(shared, mut slices)| {
            slices.sort_unstable_by_key(|slice| slice.offset);
            let info = shared.buffer.allocation_info();
            SlicedBuffer {
                memory: info.memory,
                offset: info.offset,
                size: shared.buffer.size(),
                slices,
                _buffer: shared,
            }
        });
        described.collect()
    }
}
