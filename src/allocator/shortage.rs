//! Freeing what was dropped, before a request fails for lack of room.

use super::{
    core::{Core, Request},
    timeline::{Point, Work},
};
use crate::{ffi, Error, ErrorKind, Result};
use erupt::vk;
use std::sync::Arc;

/// A request's flag that neither VMA nor the caller can set. Its owner has a fallback of its own.
pub(crate) const NEVER_WAIT: ffi::VmaAllocationCreateFlags = 1 << 30;

/// How often a request lists the work to wait for. Other threads may take the room that it waited for
/// and drop more, but one that can never fit must not follow a running renderer for ever.
const ROUNDS: usize = 3;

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
    /// Frees what can go without a wait, for a request that would rather be in `memory_type` than in
    /// slower memory or over budget. Returns whether there was any. The caller holds no lock.
    pub(super) fn free_unused_for(&self, memory_type: u32) -> bool {
        // In this order, since the first can leave a pool's buffer empty.
        let has_collected = self.timelines.collect();
        let heap = self.device.heap_of(memory_type);
        self.slice_pools.trim(Some(heap)) || has_collected
    }

    /// Repeats `attempt` while it lacks room and more can be freed. If `may_wait`, that includes what
    /// waits for work that has yet to finish. The caller holds no lock.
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
        let rounds = (0..if may_wait { ROUNDS } else { 0 }).map(|_| self.timelines.awaited());
        let mut awaited = rounds.flatten();
        let mut stalled: Vec<Point> = Vec::new();
        loop {
            self.timelines.collect();
            let has_trimmed = self.slice_pools.trim(None);
            if has_trimmed || self.timelines.releases() != releases {
                releases = self.timelines.releases();
                match attempt() {
                    Err(again) if again.is_lack_of_room() => error = again,
                    outcome => return outcome,
                }
            }
            let is_moving = |point: &Point| {
                !(stalled.iter()).any(|other| Arc::ptr_eq(&other.timeline, &point.timeline))
            };
            let Some(point) = awaited.find(is_moving) else {
                break;
            };
            match point.wait_a_while() {
                Ok(true) => {}
                Err(failure) if matches!(failure.kind(), ErrorKind::Vulkan(_)) => {
                    return Err(failure)
                }
                _ => stalled.push(point),
            }
        }
        if stalled.iter().any(Point::is_submitted) {
            return Err(error.note(
                "dropped resources wait for a frame or a batch that has not finished; it may be \
                 waiting for the host, or never have been submitted",
            ));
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
