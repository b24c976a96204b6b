//! All the timelines of one allocator, and freeing what waits on them.

use super::{
    garbage::Garbage,
    timeline::{Point, Timeline, Work},
};
use crate::{util::lock, Result};
use erupt::vk;
use std::collections::BTreeMap;
use std::sync::{
    atomic::{
        AtomicBool, AtomicU64, AtomicUsize,
        Ordering::{AcqRel, Acquire, Release},
    },
    Arc, Mutex,
};

pub(crate) struct Timelines {
    open: Mutex<Vec<Arc<Timeline>>>,
    /// The frames of the first renderer, which most programs have alone. They are reached without a
    /// lock, and their numbers go on from one renderer to the next.
    pub main_frames: Arc<Timeline>,
    /// The family of each queue that has had a transfer, by its address.
    families: Mutex<BTreeMap<usize, u8>>,
    main_is_taken: AtomicBool,
    other_renderers: AtomicUsize,
    /// Held while garbage is freed, so that a request can wait for the room.
    releasing: Mutex<()>,
    releases: AtomicU64,
}

impl Default for Timelines {
    fn default() -> Self {
        let main_frames = Arc::new(Timeline::new(Work::Frames, vk::Queue::default()));
        Self {
            open: Mutex::new(vec![main_frames.clone()]),
            main_frames,
            families: Mutex::default(),
            main_is_taken: AtomicBool::new(false),
            other_renderers: AtomicUsize::new(0),
            releasing: Mutex::default(),
            releases: AtomicU64::new(0),
        }
    }
}

impl Timelines {
    /// Starts a timeline, which must be [closed](Self::close).
    pub fn open(&self, work: Work, queue: vk::Queue) -> Arc<Timeline> {
        let families = lock(&self.families);
        let family = families.get(&queue.0.addr()).copied();
        if work == Work::Frames {
            if !self.main_is_taken.swap(true, AcqRel) {
                self.main_frames.set_queue(queue);
                self.main_frames.set_family(family);
                return self.main_frames.clone();
            }
            self.other_renderers.fetch_add(1, Release);
        }
        let timeline = Arc::new(Timeline::new(work, queue));
        timeline.set_family(family);
        lock(&self.open).push(timeline.clone());
        timeline
    }

    /// Tells each timeline on `queue`, now and later, its family.
    pub fn learn_family(&self, queue: vk::Queue, family: u32) {
        let (mut families, family) = (lock(&self.families), family as u8);
        families.insert(queue.0.addr(), family);
        for timeline in lock(&self.open).iter().filter(|one| one.is_on(queue)) {
            timeline.set_family(Some(family));
        }
    }

    /// Ends a timeline of which the GPU runs nothing more, and frees all that waited on it. With a
    /// `failure`, what it was still to write reports that error from now on.
    pub fn close(&self, timeline: &Arc<Timeline>, failure: Option<vk::Result>) {
        let is_main = Arc::ptr_eq(timeline, &self.main_frames);
        if is_main && failure.is_none() {
            timeline.complete_all();
            self.main_is_taken.store(false, Release);
        } else {
            timeline.close(failure);
        }
        self.release(timeline);
        if !is_main {
            lock(&self.open).retain(|other| !Arc::ptr_eq(other, timeline));
            let was_renderer = usize::from(timeline.work == Work::Frames);
            self.other_renderers.fetch_sub(was_renderer, Release);
        }
    }

    fn all(&self) -> Vec<Arc<Timeline>> {
        lock(&self.open).clone()
    }

    /// False if no frame can be using anything.
    #[inline]
    pub fn may_have_frames(&self) -> bool {
        self.main_frames.is_busy() || self.other_renderers.load(Acquire) > 0
    }

    /// Whether frames on the queue of `timeline` are being followed, in flight or not.
    pub fn has_renderer_beside(&self, timeline: &Timeline) -> bool {
        let is_beside =
            |other: &Arc<Timeline>| other.work == Work::Frames && other.shares_queue_with(timeline);
        (self.main_is_taken.load(Acquire) && is_beside(&self.main_frames))
            || (self.other_renderers.load(Acquire) > 0
                && lock(&self.open).iter().skip(1).any(is_beside))
    }

    /// Whether a frame on `queue` has begun and has not been seen to be done.
    pub fn has_frames_on(&self, queue: vk::Queue) -> bool {
        let is_busy = |timeline: &Arc<Timeline>| timeline.is_busy() && timeline.is_on(queue);
        is_busy(&self.main_frames)
            || (self.other_renderers.load(Acquire) > 0 && lock(&self.open).iter().any(is_busy))
    }

    /// Has the other renderers let go of each fence that has signalled, since `own` may reuse it.
    pub fn poll_other_renderers(&self, own: &Arc<Timeline>) -> Result<()> {
        if self.other_renderers.load(Acquire) == 0 {
            return Ok(());
        }
        (self.all().iter())
            .filter(|other| other.work == Work::Frames && !Arc::ptr_eq(other, own))
            .try_for_each(|other| other.poll_each())
    }

    /// Keeps `garbage` until every frame that has begun is done.
    pub fn keep_for_frames(&self, mut garbage: Garbage) {
        if self.other_renderers.load(Acquire) > 0 {
            let shared = garbage.share();
            for timeline in lock(&self.open).iter().skip(1) {
                // This clone is not the last, so nothing is freed under the lock.
                timeline.keep(timeline.last_begun(), Garbage::Shared(shared.clone()));
            }
            garbage = Garbage::Shared(shared);
        }
        (self.main_frames).keep(self.main_frames.last_begun(), garbage);
    }

    /// Frees what waited for the submissions that have been seen to be done. No resource may be
    /// locked.
    pub fn release(&self, timeline: &Timeline) {
        if timeline.has_due_garbage() {
            let _releasing = lock(&self.releasing);
            while let Some(garbage) = timeline.take_garbage() {
                drop(garbage);
                self.releases.fetch_add(1, Release);
            }
        }
    }

    /// Rises whenever garbage has been let go of.
    pub fn releases(&self) -> u64 {
        self.releases.load(Acquire)
    }

    /// Asks the driver what is done, and frees what waited for that. Returns whether there was any.
    pub fn collect(&self) -> bool {
        let before = self.releases();
        for timeline in self.all() {
            if timeline.has_garbage() {
                // Its owner meets the same error, and reports it.
                let _ = timeline.poll();
                self.release(&timeline);
            }
        }
        drop(lock(&self.releasing));
        self.releases() != before
    }

    /// What garbage waits for and this thread can wait for: each timeline's in order, open frames last.
    pub(super) fn awaited(&self) -> Vec<Point> {
        let points = self.all().into_iter().flat_map(|timeline| {
            let numbers = timeline.awaited().into_iter();
            numbers.map(move |number| Point {
                timeline: timeline.clone(),
                number,
            })
        });
        let (submitted, open): (Vec<_>, Vec<_>) = points.partition(Point::is_submitted);
        [submitted, open].concat()
    }

    /// Whether something that was dropped waits for this kind of work.
    pub(super) fn has_garbage(&self, is_wanted: impl Fn(Work) -> bool) -> bool {
        (self.all().iter()).any(|one| is_wanted(one.work) && one.has_garbage())
    }
}
