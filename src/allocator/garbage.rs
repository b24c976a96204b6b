//! What was dropped while the GPU could be using it.

use super::{
    device::Resource,
    slice_pools::{SliceKey, SliceSource},
    Allocation, Allocator,
};
use std::sync::Arc;

/// Dropping it frees it. The two common kinds take no host allocation.
pub(crate) enum Garbage {
    Resource(Arc<Allocator>, Resource, Allocation),
    /// A place in a pool.
    Slice(Arc<dyn SliceSource>, SliceKey),
    /// What frees itself when its last clone goes.
    Shared(Arc<dyn Send + Sync>),
}

impl Garbage {
    /// Lets several timelines keep it.
    pub fn share(self) -> Arc<dyn Send + Sync> {
        match &self {
            Self::Shared(shared) => shared.clone(),
            _ => Arc::new(self),
        }
    }
}

impl Drop for Garbage {
    fn drop(&mut self) {
        match self {
            // SAFETY: each timeline that used it has let go of it.
            Self::Resource(allocator, resource, allocation) => unsafe {
                allocator.free_owned(Some(*resource), allocation)
            },
            Self::Slice(pool, key) => pool.free(*key),
            Self::Shared(_) => {}
        }
    }
}

impl Allocator {
    /// # Safety
    ///
    /// The GPU is done with both, and neither is used again.
    #[inline]
    pub(crate) unsafe fn free_owned(&self, resource: Option<Resource>, allocation: &Allocation) {
        self.call_or_log(
            "freeing a resource",
            #[inline(always)]
            // SAFETY: the caller's contract.
            |core| unsafe { core.free(allocation, resource) },
        );
    }
}
