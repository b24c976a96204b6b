//! Knowing when the GPU has finished a batch of copies.

use crate::{
    error::{ensure, Outcome},
    Allocator, Result,
};
use erupt::vk;
use std::sync::{
    atomic::{AtomicBool, Ordering},
    Arc,
};

/// The fence of one batch. It is never reset, so any thread may wait on it at any time.
#[derive(Debug)]
pub(crate) struct Ticket {
    pub allocator: Arc<Allocator>,
    pub fence: vk::Fence,
    /// Identifies the `Transfer`, whose batches run in order.
    pub owner: u64,
    submitted: AtomicBool,
    done: AtomicBool,
}

impl Ticket {
    pub fn new(allocator: &Arc<Allocator>, owner: u64) -> Result<Arc<Self>> {
        allocator.call(|core| {
            let device = &core.device;
            // SAFETY: the create-info is the default one.
            let fence = unsafe {
                device
                    .loader
                    .create_fence(&vk::FenceCreateInfo::default(), device.host_callbacks())
            };
            Ok(Arc::new(Self {
                fence: fence.or_error("vkCreateFence")?,
                allocator: allocator.clone(),
                owner,
                submitted: AtomicBool::new(false),
                done: AtomicBool::new(false),
            }))
        })
    }

    /// Until this is called only the owner touches the fence, as `vkQueueSubmit` requires.
    pub fn mark_submitted(&self) {
        self.submitted.store(true, Ordering::Release);
    }

    pub fn is_done(&self) -> Result<bool> {
        Ok(self.submitted.load(Ordering::Acquire) && self.wait_for(0)?)
    }

    pub fn wait(&self) -> Result<()> {
        ensure!(
            self.submitted.load(Ordering::Acquire),
            "this waits for copies that a Transfer has not submitted yet; call Transfer::submit first"
        );
        while !self.wait_for(u64::MAX)? {}
        Ok(())
    }

    fn wait_for(&self, nanoseconds: u64) -> Result<bool> {
        if !self.done.load(Ordering::Acquire) {
            // SAFETY: the fence is live, and has been submitted.
            let waited = unsafe {
                self.allocator
                    .device()
                    .wait_for_fences(&[self.fence], true, nanoseconds)
            };
            if waited.raw == vk::Result::TIMEOUT {
                return Ok(false);
            }
            waited.or_error("vkWaitForFences")?;
            self.done.store(true, Ordering::Release);
        }
        Ok(true)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.allocator.call_or_log("dropping a fence", |core| {
            // SAFETY: the owner keeps a submitted ticket until it is done.
            unsafe {
                core.device
                    .loader
                    .destroy_fence(self.fence, core.device.host_callbacks())
            };
            Ok(())
        });
    }
}
