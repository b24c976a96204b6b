//! Blocks that have left their lists, and are freed once no lock is held.

use super::block::Block;
use crate::{
    allocator::core::heaps::{Activity, Heaps},
    util::rarely,
};
use std::{
    mem::{self, ManuallyDrop},
    sync::Arc,
};

/// Dropping this frees them, so declare it before any guard.
pub(crate) struct Retired<'a> {
    pub(super) heaps: &'a Heaps,
    /// Nearly always empty, and then without an allocation, so a free skips the call that drops it.
    blocks: ManuallyDrop<Vec<(Arc<Block>, Activity<'a>)>>,
}

impl Drop for Retired<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_empty() {
            rarely(|| drop(mem::take(&mut *self.blocks)));
        }
    }
}

impl<'a> Retired<'a> {
    #[inline]
    pub fn new(heaps: &'a Heaps) -> Self {
        Self {
            heaps,
            blocks: ManuallyDrop::default(),
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub(super) fn push(&mut self, block: Arc<Block>) {
        let activity = self.heaps.begin_activity(block.memory_type());
        self.blocks.push((block, activity));
    }
}
