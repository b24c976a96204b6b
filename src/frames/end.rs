//! The fence or the semaphore value that ends a frame.

use crate::{
    allocator::{device::Device, routing::loaded, timeline::Signal},
    error::{ensure, refuse, Outcome},
    Result,
};
use erupt::vk;
use std::sync::{Arc, PoisonError, RwLock};

/// What the GPU signals once it has finished a frame. A `vk::Fence` converts into one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FrameEnd {
    /// This fence is signalled.
    Fence(vk::Fence),
    /// This timeline semaphore reaches this value.
    Timeline(vk::Semaphore, u64),
}

impl From<vk::Fence> for FrameEnd {
    fn from(fence: vk::Fence) -> Self {
        Self::Fence(fence)
    }
}

fn wait_semaphores(device: &Device) -> Result<vk::PFN_vkWaitSemaphores> {
    let loader = &device.loader;
    let core = (loader.wait_semaphores).filter(|_| device.version >= vk::API_VERSION_1_2);
    loaded(core.or(loader.wait_semaphores_khr), "vkWaitSemaphores")
}

impl FrameEnd {
    /// Refuses what cannot be waited for, and a value that would make the frame seem done already.
    ///
    /// # Safety
    ///
    /// The handle is null, or as for [`Self::wait_for`].
    pub(crate) unsafe fn check(self, device: &Device) -> Result<()> {
        match self {
            Self::Fence(fence) => {
                ensure!(
                    fence.0 != 0,
                    "the fence is null; pass the one that the frame is submitted with"
                );
            }
            Self::Timeline(semaphore, value) => {
                ensure!(
                    semaphore.0 != 0,
                    "the semaphore is null; pass the timeline semaphore that the frame signals"
                );
                ensure!(
                    // SAFETY: the caller's contract.
                    !unsafe { self.wait_for(device, 0) }?,
                    "the semaphore has already reached {value}; pass the value that this frame \
                     will signal"
                );
            }
        }
        Ok(())
    }

    /// Returns false if the time ran out.
    ///
    /// # Safety
    ///
    /// The handle is live and of `device`. A fence is not reset or submitted meanwhile, and a
    /// semaphore is a timeline.
    pub(crate) unsafe fn wait_for(self, device: &Device, nanoseconds: u64) -> Result<bool> {
        let loader = &device.loader;
        let (result, function) = match self {
            Self::Fence(fence) => {
                let wait = loaded(loader.wait_for_fences, "vkWaitForFences")?;
                // SAFETY: the caller's contract.
                let result = unsafe { wait(loader.handle, 1, &fence, vk::TRUE, nanoseconds) };
                (result, "vkWaitForFences")
            }
            Self::Timeline(semaphore, value) => {
                let info = vk::SemaphoreWaitInfo {
                    semaphore_count: 1,
                    p_semaphores: &semaphore,
                    p_values: &value,
                    ..Default::default()
                };
                // SAFETY: the caller's contract, and `info` points to locals.
                let result = unsafe { wait_semaphores(device)?(loader.handle, &info, nanoseconds) };
                (result, "vkWaitSemaphores")
            }
        };
        Ok(result != vk::Result::TIMEOUT && result.or_error(function).map(|()| true)?)
    }
}

/// A [`FrameEnd`] that the caller has lent to every thread. Once a wait on it has succeeded, no
/// thread is using the handle or will again, so the caller can reset or destroy it.
pub(super) struct LentEnd {
    device: Arc<Device>,
    pub end: FrameEnd,
    /// Read-locked for as long as the driver is asked.
    state: RwLock<Loan>,
}

#[derive(Clone, Copy, PartialEq)]
enum Loan {
    Running,
    Signalled,
    /// The handle may be gone, and it will never be known whether the frame is done.
    Revoked,
}

impl LentEnd {
    /// # Safety
    ///
    /// From the first wait until it is returned, `end` is as [`FrameEnd::wait_for`] needs it.
    pub unsafe fn new(device: &Arc<Device>, end: FrameEnd) -> Self {
        Self {
            device: device.clone(),
            end,
            state: RwLock::new(Loan::Running),
        }
    }

    /// For one that has signalled, which the threads that wait on it are about to see.
    pub fn give_back(&self) {
        *(self.state.write()).unwrap_or_else(PoisonError::into_inner) = Loan::Signalled;
    }

    /// Returns the handle without knowing whether it has signalled.
    pub fn revoke(&self) {
        let mut state = (self.state.write()).unwrap_or_else(PoisonError::into_inner);
        if *state == Loan::Running {
            *state = Loan::Revoked;
        }
    }
}

impl Signal for LentEnd {
    fn wait_for(&self, nanoseconds: u64) -> Result<bool> {
        let state = (self.state.read()).unwrap_or_else(PoisonError::into_inner);
        match *state {
            Loan::Running => {}
            Loan::Signalled => return Ok(true),
            Loan::Revoked => refuse!("this waits for a frame whose Frames failed to wait for it"),
        }
        // SAFETY: the contract of `new`.
        let has_signalled = unsafe { self.end.wait_for(&self.device, nanoseconds) }?;
        drop(state);
        if has_signalled {
            self.give_back();
        }
        Ok(has_signalled)
    }
}
