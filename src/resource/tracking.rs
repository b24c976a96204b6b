//! Which submissions use a resource, and who therefore has to wait.

pub(crate) use crate::allocator::timeline::Point;

use super::blank::Blank;
use crate::{
    allocator::{
        garbage::Garbage,
        timeline::{Timeline, Work},
    },
    error::ensure,
    Allocator, Result,
};
use std::sync::{
    atomic::{AtomicU64, Ordering::Acquire},
    Arc,
};

/// Readers wait only for writers, and writers for both.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    /// A change of an image's layout is one too.
    Write,
}

/// Who wants to touch a resource.
#[derive(Clone, Copy)]
pub(crate) enum User<'a> {
    Host,
    /// The next submission of this timeline.
    Gpu(&'a Arc<Timeline>),
}

impl User<'_> {
    /// Whether a queue already orders it after the work of `other`.
    fn follows(self, other: &Timeline) -> bool {
        let Self::Gpu(own) = self else {
            return false;
        };
        match (own.work, other.work) {
            (
                Work::Copies(a) | Work::Held(a) | Work::Deliveries(a),
                Work::Copies(b) | Work::Held(b) | Work::Deliveries(b),
            ) => a == b,
            _ => own.shares_queue_with(other),
        }
    }
}

/// The last submissions of one timeline to use a resource, or 0.
#[derive(Debug, Clone)]
struct LastUse {
    timeline: Arc<Timeline>,
    /// To read or to write.
    used: u64,
    written: u64,
}

impl LastUse {
    #[inline]
    fn is_pending(&self) -> bool {
        !self.timeline.has_completed(self.used)
    }
}

/// The uses of the bytes of a resource and its aliases, or of one slice.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tracking {
    /// Most resources are used by one timeline at a time, which then costs no allocation.
    first: Option<LastUse>,
    others: Vec<LastUse>,
    /// A mapping guard exists. `&mut` cannot rule out a second through an alias.
    pub is_borrowed: bool,
    /// Its handle never left the crate, so no frame can be using it.
    pub is_internal: bool,
    /// The queue family that was last seen to use it, and so owns it if it is exclusive.
    pub family: Option<u8>,
    /// Of an image that uploads have filled only in part.
    pub blank: Option<Box<Blank>>,
    /// Of a buffer or slice: where the bytes end that have ever been written. The maximum is anywhere.
    written_end: u32,
}

impl Tracking {
    /// That of a resource of which nothing has been recorded.
    #[inline]
    pub fn unused() -> &'static Self {
        static UNUSED: Tracking = Tracking {
            first: None,
            others: Vec::new(),
            is_borrowed: false,
            is_internal: false,
            family: None,
            blank: None,
            written_end: 0,
        };
        &UNUSED
    }

    #[inline]
    fn uses(&self) -> impl Iterator<Item = &LastUse> {
        self.first.iter().chain(&self.others)
    }

    /// Notes a use by the next submission of `timeline`.
    #[inline]
    pub fn record(&mut self, timeline: &Arc<Timeline>, access: Access) {
        self.record_at(timeline, timeline.next(), access);
    }

    /// Takes in the read that a frame declared without the lock.
    #[inline]
    pub(super) fn catch_up(&mut self, allocator: &Allocator, last_frame: &AtomicU64) {
        let (frames, number) = (&allocator.timelines.main_frames, last_frame.load(Acquire));
        if !frames.has_completed(number) {
            self.record_at(frames, number, Access::Read);
        }
    }

    /// Notes a use by a submission that may lie beyond the next.
    #[inline]
    pub fn record_at(&mut self, timeline: &Arc<Timeline>, number: u64, access: Access) {
        let written = if access == Access::Write { number } else { 0 };
        self.family = timeline.family().or(self.family);
        let mut uses = self.first.iter_mut().chain(&mut self.others);
        if let Some(known) = uses.find(|known| Arc::ptr_eq(&known.timeline, timeline)) {
            known.used = known.used.max(number);
            known.written = known.written.max(written);
            return;
        }
        let new = LastUse {
            timeline: timeline.clone(),
            used: number,
            written,
        };
        self.others.retain(LastUse::is_pending);
        match &self.first {
            Some(first) if first.is_pending() => self.others.push(new),
            _ => self.first = Some(new),
        }
    }

    /// Takes back the last write of `timeline`, which only writes. `earlier` is the one before, or 0.
    pub fn withdraw(&mut self, timeline: &Arc<Timeline>, earlier: u64) {
        let mut uses = self.first.iter_mut().chain(&mut self.others);
        if let Some(known) = uses.find(|known| Arc::ptr_eq(&known.timeline, timeline)) {
            (known.used, known.written) = (earlier, earlier);
        }
    }

    #[inline]
    pub(super) fn note_written_up_to(&mut self, end: u64) {
        self.written_end = self.written_end.max(end.try_into().unwrap_or(u32::MAX));
    }

    /// From here on its bytes have never had contents, as far as the crate was told.
    pub fn unwritten_from(&self) -> u64 {
        match self.written_end {
            u32::MAX => u64::MAX,
            end => end.into(),
        }
    }

    /// The last use on each timeline, unless it has been seen to be done.
    #[inline]
    pub fn pending(&self) -> impl Iterator<Item = (&Arc<Timeline>, u64)> {
        let pending = self.uses().filter(|known| known.is_pending());
        pending.map(|known| (&known.timeline, known.used))
    }

    #[inline]
    pub fn check_not_borrowed(&self) -> Result<()> {
        ensure!(
            !self.is_borrowed,
            "the memory is mapped by a guard of an alias, or by one that was leaked; drop the guard \
             first"
        );
        Ok(())
    }

    /// A submission that `user` would have to wait for, and that has not been seen to be done. This
    /// does not ask the driver, whose callbacks must not run under a resource's lock.
    #[inline]
    pub fn blocker(&mut self, user: User<'_>, access: Access) -> Option<Point> {
        if access == Access::Write {
            // Bytes that never arrived are an error to read, but not to replace.
            let is_void = |known: &LastUse| known.is_pending() && known.timeline.was_abandoned();
            self.first.take_if(|first| is_void(first));
            self.others.retain(|known| !is_void(known));
        }
        self.uses().find_map(|known| {
            let number = match access {
                Access::Read => known.written,
                Access::Write => known.used,
            };
            let blocks = !known.timeline.has_completed(number) && !user.follows(&known.timeline);
            blocks.then(|| Point {
                timeline: known.timeline.clone(),
                number,
            })
        })
    }

    /// Whether work that the caller has yet to submit may write it.
    pub fn awaits_callers_write(&self) -> bool {
        self.uses().any(|known| {
            !matches!(known.timeline.work, Work::Copies(_))
                && known.written >= known.timeline.next()
                && known.is_pending()
        })
    }

    /// Whether the GPU may be using it, as far as has been seen.
    #[inline]
    pub fn may_be_in_use(&self, allocator: &Allocator) -> bool {
        (!self.is_internal && allocator.timelines.may_have_frames())
            || self.uses().any(LastUse::is_pending)
    }

    /// Drops `garbage` once the GPU cannot be using the resource any more. That may be at once, so
    /// no resource may be locked.
    pub fn drop_when_unused(&self, allocator: &Allocator, mut garbage: Garbage) {
        for known in self.uses() {
            if known.timeline.work != Work::Frames && known.is_pending() {
                let shared = garbage.share();
                known
                    .timeline
                    .keep(known.used, Garbage::Shared(shared.clone()));
                garbage = Garbage::Shared(shared);
            }
        }
        if !self.is_internal {
            allocator.timelines.keep_for_frames(garbage);
        }
    }
}
