//! Freeing what was dropped, before a request fails for lack of room.

use super::{
    core::{Core, Request},
    timeline::Work,
};
use crate::{ffi, Error, ErrorKind, Result};
use erupt::vk;
use std::iter;

/// A request's flag that neither VMA nor the caller can set. Its owner has a fallback of its own.
pub(crate) const NEVER_WAIT: ffi::VmaAllocationCreateFlags = 1 << 30;

/// Whether a request with these flags stalls for the GPU rather than fail. One that only asks
/// whether there is room does not.
pub(crate) fn may_wait(flags: ffi::VmaAllocationCreateFlags) -> bool {
    let probing = ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT
        | ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT;
    flags & (probing | NEVER_WAIT) == 0
}

impl Request<'_> {
    pub(super) fn may_wait(&self) -> bool {
        may_wait(self.flags)
    }
}

impl Error {
    pub(crate) fn is_lack_of_room(&self) -> bool {
        matches!(
            *self.kind(),
            ErrorKind::Vulkan(
                vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
                    | vk::Result::ERROR_OUT_OF_HOST_MEMORY
                    | vk::Result::ERROR_TOO_MANY_OBJECTS
                    | vk::Result::ERROR_MEMORY_MAP_FAILED
            )
        )
    }
}

impl Core {
    /// Repeats `attempt` while it lacks room and more can be freed. If `may_wait`, that includes what
    /// waits for work that the GPU has yet to finish. The caller holds no lock.
    #[inline]
    pub(crate) fn with_room<T>(
        &self,
        may_wait: bool,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let releases = self.timelines.releases();
        match attempt() {
            Err(error) if error.is_lack_of_room() => {
                self.retry(error, releases, may_wait, &mut attempt)
            }
            outcome => outcome,
        }
    }

    #[cold]
    fn retry<T>(
        &self,
        mut error: Error,
        mut releases: u64,
        may_wait: bool,
        attempt: &mut dyn FnMut() -> Result<T>,
    ) -> Result<T> {
        // Listed once, or a request that can never fit would follow a running renderer for ever.
        let awaited = self.timelines.awaited().into_iter().filter(|_| may_wait);
        for submission in iter::once(None).chain(awaited.map(Some)) {
            submission.map_or(Ok(()), |submission| submission.wait())?;
            self.timelines.collect();
            let has_trimmed = self.slice_pools.trim();
            if has_trimmed || self.timelines.releases() != releases {
                releases = self.timelines.releases();
                match attempt() {
                    Err(again) if again.is_lack_of_room() => error = again,
                    outcome => return outcome,
                }
            }
        }
        if self.timelines.has_garbage(|work| work == Work::Frames) {
            error = error.note("dropped resources still wait for a frame; see Frames::end_frame");
        }
        if self.timelines.has_garbage(|work| work != Work::Frames) {
            error = error.note("dropped resources still wait for a batch; see Transfer::submit");
        }
        Err(error)
    }
}
