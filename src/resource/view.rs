//! The one way to the bytes of a buffer, an image or a slice, for the host and for transfers.

use super::{
    binding::Binding,
    memory::{Member, State},
    owned::Owned,
    tracking::{Access, Tracking, User},
};
use crate::{allocator::core::Core, Allocator, Error, ErrorKind, Result};
use erupt::vk;
use std::sync::{Arc, MutexGuard};

/// A borrowed resource.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    owned: &'a Owned,
    /// The bytes of a buffer or slice; 0 for an image.
    pub size: u64,
}

/// A locked resource. Nothing that may run the caller's callbacks is done with one in hand.
pub(crate) struct Locked<'a> {
    owned: &'a Owned,
    state: MutexGuard<'a, State>,
}

impl<'a> View<'a> {
    #[inline]
    pub fn whole(owned: &'a Owned, size: u64) -> Self {
        Self { owned, size }
    }

    #[inline]
    pub fn allocator(self) -> &'a Arc<Allocator> {
        &self.owned.memory.allocator
    }

    pub fn shares_memory_with(self, other: View<'_>) -> bool {
        Arc::ptr_eq(&self.owned.memory, &other.owned.memory)
    }

    /// Whether it was placed for the host.
    pub fn is_mappable(self) -> bool {
        self.owned.memory.abilities.for_host
    }

    /// Like [`Allocator::call`], and names the resource in a refusal.
    pub fn call<T>(self, work: impl FnOnce(&Core) -> Result<T>) -> Result<T> {
        self.allocator()
            .call(|core| work(core).map_err(|error| self.blame(core, error)))
    }

    /// Adds the resource's name, if it has one, to a refusal.
    pub fn blame(self, core: &Core, error: Error) -> Error {
        let allocation = self.lock().binding().allocation;
        match core.name(&allocation) {
            Some(name) if matches!(error.kind(), ErrorKind::Config(_)) => {
                error.context(format_args!("for {name:?}"))
            }
            _ => error,
        }
    }

    /// Locks it, whoever is using it.
    pub fn lock(self) -> Locked<'a> {
        Locked {
            owned: self.owned,
            state: self.owned.memory.lock(),
        }
    }

    /// Locks it once nothing stands in the way of `access`. Refuses if a guard does, or work that
    /// has not been submitted.
    pub fn acquire(self, user: User<'_>, access: Access) -> Result<Locked<'a>> {
        loop {
            let mut locked = self.lock();
            locked.tracking().check_not_borrowed()?;
            let Some(blocker) = locked.tracking().blocker(user, access) else {
                return Ok(locked);
            };
            drop(locked);
            blocker.wait()?;
        }
    }

    /// Like [`Self::acquire`], but gives up instead of waiting or refusing.
    pub fn try_acquire(self, user: User<'_>, access: Access) -> Result<Option<Locked<'a>>> {
        loop {
            let mut locked = self.lock();
            if locked.tracking().is_borrowed {
                return Ok(None);
            }
            let Some(blocker) = locked.tracking().blocker(user, access) else {
                return Ok(Some(locked));
            };
            drop(locked);
            if !blocker.is_done()? {
                return Ok(None);
            }
        }
    }
}

impl Locked<'_> {
    pub fn tracking(&mut self) -> &mut Tracking {
        &mut self.state.tracking
    }

    pub fn binding(&self) -> Binding {
        let contents = &self.state.contents;
        contents.binding(contents.member(self.owned.key))
    }

    /// The state of an image.
    pub fn member(&mut self) -> &mut Member {
        self.state.contents.member_mut(self.owned.key)
    }

    /// Notes that it may change in a way that leaves its aliases as they are, which calls off a move.
    pub fn note_change(&mut self) {
        self.state.version += 1;
    }

    /// Notes a write to some of its bytes, which also leaves aliased images on them undefined.
    pub fn note_write(&mut self, offset: u64, size: u64) {
        let start = self.member().span.start + offset;
        let granularity = self.owned.memory.allocator.buffer_image_granularity();
        (self.state).note_write(self.owned.key, start..start + size, granularity);
    }

    /// Notes that an image was written and left in `layout`, or with `UNDEFINED` was discarded.
    pub fn set_layout(&mut self, layout: vk::ImageLayout) {
        let span = self.member().span.clone();
        match layout {
            vk::ImageLayout::UNDEFINED => self.note_change(),
            _ => self.note_write(0, span.end - span.start),
        }
        self.member().layout = layout;
    }
}
