//! The fence of one of the crate's own submissions.

use crate::{allocator::timeline::Signal, error::Outcome, Allocator, Result};
use erupt::vk;
use std::sync::{
    atomic::{AtomicBool, Ordering},
    Arc,
};

/// It is never reset, so once it has been submitted any thread may wait on it at any time.
#[derive(Debug)]
pub(crate) struct Fence {
    pub allocator: Arc<Allocator>,
    pub handle: vk::Fence,
    has_signalled: AtomicBool,
}

impl Fence {
    pub fn new(allocator: &Arc<Allocator>) -> Result<Arc<Self>> {
        allocator.call(|core| {
            let device = &core.device;
            // SAFETY: the create-info is the default one.
            let handle = unsafe {
                device
                    .loader
                    .create_fence(&vk::FenceCreateInfo::default(), device.host_callbacks())
            };
            Ok(Arc::new(Self {
                handle: handle.or_error("vkCreateFence")?,
                allocator: allocator.clone(),
                has_signalled: AtomicBool::new(false),
            }))
        })
    }
}

impl Signal for Fence {
    fn wait_for(&self, nanoseconds: u64) -> Result<bool> {
        if !self.has_signalled.load(Ordering::Acquire) {
            // SAFETY: the fence is live, and is shared only once it has been submitted.
            let waited = unsafe {
                self.allocator
                    .device()
                    .wait_for_fences(&[self.handle], true, nanoseconds)
            };
            if waited.raw == vk::Result::TIMEOUT {
                return Ok(false);
            }
            waited.or_error("vkWaitForFences")?;
            self.has_signalled.store(true, Ordering::Release);
        }
        Ok(true)
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        self.allocator.call_or_log("dropping a fence", |core| {
            // SAFETY: a timeline keeps a submitted fence until it is done.
            unsafe {
                core.device
                    .loader
                    .destroy_fence(self.handle, core.device.host_callbacks())
            };
            Ok(())
        });
    }
}
