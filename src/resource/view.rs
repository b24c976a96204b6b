//! The one way to the bytes of a buffer, an image or a slice, for the host and for transfers.

use super::{
    binding::Binding,
    memory::{Member, Memory, State},
    owned::Owned,
    tracking::{Access, Tracking, User},
};
use crate::{
    allocator::core::Core,
    util::{lock, prefetch},
    Allocator, Error, ErrorKind, Result,
};
use erupt::vk;
use std::sync::{atomic::AtomicU64, Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// A range of a buffer that is never moved or aliased, with uses of its own.
pub(crate) struct Part {
    pub offset: u64,
    /// As in a [`Memory`].
    last_frame: AtomicU64,
    /// Made when it is first needed, which keeps the slices of a scene close together.
    tracking: OnceLock<Box<Mutex<Tracking>>>,
}

impl Part {
    #[inline]
    pub fn new(offset: u64) -> Self {
        Self {
            offset,
            last_frame: AtomicU64::new(0),
            tracking: OnceLock::new(),
        }
    }

    /// Its uses, if any was ever recorded.
    #[inline]
    pub(super) fn tracking(&mut self) -> Option<&Tracking> {
        let tracking = self.tracking.get_mut()?.get_mut();
        Some(tracking.unwrap_or_else(PoisonError::into_inner))
    }
}

/// A borrowed resource.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub owned: &'a Owned,
    part: Option<&'a Part>,
    /// The bytes of a buffer or slice; 0 for an image.
    pub size: u64,
}

/// A locked resource. Nothing that may run the caller's callbacks is done with one in hand.
pub(crate) struct Locked<'a> {
    owned: &'a Owned,
    guard: Guard<'a>,
}

enum Guard<'a> {
    Whole(MutexGuard<'a, State>),
    Part(&'a Part, MutexGuard<'a, Tracking>),
}

impl<'a> View<'a> {
    #[inline]
    pub fn whole(owned: &'a Owned, size: u64) -> Self {
        Self {
            owned,
            part: None,
            size,
        }
    }

    /// Narrows a buffer to a slice.
    #[inline]
    pub(super) fn part(self, part: &'a Part, size: u64) -> Self {
        Self {
            part: Some(part),
            size,
            ..self
        }
    }

    /// Where the main renderer stamps the number of a frame that uses it.
    #[inline]
    pub fn last_frame(self) -> &'a AtomicU64 {
        self.part
            .map_or(self.owned.last_frame(), |part| &part.last_frame)
    }

    #[inline]
    pub fn allocator(self) -> &'a Arc<Allocator> {
        self.owned.allocator()
    }

    pub fn shares_memory_with(self, other: View<'_>) -> bool {
        std::ptr::eq(self.owned.memory(), other.owned.memory())
    }

    /// Whether it was placed for the host.
    pub fn is_mappable(self) -> bool {
        self.owned.abilities().for_host
    }

    /// False for a slice.
    #[inline]
    pub fn is_whole(self) -> bool {
        self.part.is_none()
    }

    pub fn is_aliasable(self) -> bool {
        self.owned.abilities().aliasable
    }

    /// Like [`Allocator::call`], and names the resource in a refusal.
    #[inline]
    pub fn call<T>(self, work: impl FnOnce(&Core) -> Result<T>) -> Result<T> {
        self.allocator()
            .call(|core| work(core).map_err(|error| self.blame(core, error)))
    }

    /// Adds the resource's name, if it has one, to a refusal.
    pub fn blame(self, core: &Core, error: Error) -> Error {
        let allocation = self.lock().binding().allocation;
        match core.name(&allocation) {
            Some(name) if matches!(error.kind(), ErrorKind::Config(_)) => match self.part {
                Some(Part { offset, .. }) => {
                    error.context(format_args!("for the slice at {offset} in {name:?}"))
                }
                None => error.context(format_args!("for {name:?}")),
            },
            _ => error,
        }
    }

    /// Starts fetching what [`Self::lock`] will need.
    #[inline]
    pub fn prefetch(self) {
        let start = std::ptr::from_ref(self.owned.memory()).addr();
        (0..size_of::<Memory>())
            .step_by(64)
            .for_each(|offset| prefetch(start + offset));
    }

    /// Locks it, whoever is using it.
    #[inline]
    pub fn lock(self) -> Locked<'a> {
        let guard = match self.part {
            None => {
                let mut state = self.owned.memory().lock();
                (state.tracking).catch_up(self.allocator(), self.last_frame());
                Guard::Whole(state)
            }
            Some(part) => {
                let mut tracking = lock(part.tracking.get_or_init(Box::default));
                tracking.catch_up(self.allocator(), &part.last_frame);
                Guard::Part(part, tracking)
            }
        };
        Locked {
            owned: self.owned,
            guard,
        }
    }

    /// Locks it once nothing stands in the way of `access`. Refuses if a guard does, or work that
    /// has not been submitted.
    #[inline]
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
    #[inline]
    pub fn tracking(&mut self) -> &mut Tracking {
        match &mut self.guard {
            Guard::Whole(state) => &mut state.tracking,
            Guard::Part(_, tracking) => tracking,
        }
    }

    #[inline]
    pub fn binding(&self) -> Binding {
        let of = |state: &State| (state.contents).binding(state.contents.member(self.owned.key()));
        match &self.guard {
            Guard::Whole(state) => of(state),
            Guard::Part(part, _) => {
                let whole = of(&self.owned.memory().lock());
                Binding {
                    base: part.offset,
                    start: whole.start + part.offset,
                    ..whole
                }
            }
        }
    }

    /// Whether nothing has written it, held it or moved it, as far as the crate was told.
    pub fn is_unchanged(&self) -> bool {
        matches!(&self.guard, Guard::Whole(state) if state.version == 0)
    }

    /// The state of an image.
    pub fn member(&mut self) -> &mut Member {
        match &mut self.guard {
            Guard::Whole(state) => state.contents.member_mut(self.owned.key()),
            Guard::Part(..) => unreachable!("a slice is no image"),
        }
    }

    /// Notes that it may change in a way that leaves its aliases as they are, which calls off a move.
    pub fn note_change(&mut self) {
        self.tracking().note_written_up_to(u64::MAX);
        if let Guard::Whole(state) = &mut self.guard {
            state.version += 1;
            state.tracking.blank = None;
        }
    }

    /// Notes a write to some of its bytes, which also leaves aliased images on them undefined.
    #[inline]
    pub fn note_write(&mut self, offset: u64, size: u64) {
        self.tracking().note_written_up_to(offset + size);
        if let Guard::Whole(state) = &mut self.guard {
            let start = state.contents.member(self.owned.key()).span.start + offset;
            let granularity = self.owned.allocator().buffer_image_granularity();
            state.note_write(self.owned.key(), start..start + size, granularity);
        }
    }

    /// Notes that an image was written and left in `layout`, or with `UNDEFINED` was discarded.
    pub fn set_layout(&mut self, layout: vk::ImageLayout) {
        let span = self.member().span.clone();
        match layout {
            vk::ImageLayout::UNDEFINED => self.note_change(),
            _ => self.note_write(0, span.end - span.start),
        }
        self.member().layout = layout;
        self.tracking().blank = None;
    }
}
