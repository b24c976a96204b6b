//! All the timelines of one allocator, and freeing what waits on them.

use super::timeline::{Timeline, Work};
use crate::util::lock;
use erupt::vk;
use std::sync::{Arc, Mutex};

#[derive(Default)]
pub(crate) struct Timelines {
    open: Mutex<Vec<Arc<Timeline>>>,
}

impl Timelines {
    /// Starts a timeline, which must be [closed](Self::close).
    pub fn open(&self, work: Work, queue: vk::Queue) -> Arc<Timeline> {
        let timeline = Arc::new(Timeline::new(work, queue, 0));
        lock(&self.open).push(timeline.clone());
        timeline
    }

    /// Ends a timeline of which the GPU runs nothing more, and frees all that waited on it. With a
    /// `failure`, what it was still to write reports that error from now on.
    pub fn close(&self, timeline: &Arc<Timeline>, failure: Option<vk::Result>) {
        timeline.close(failure);
        self.release(timeline);
        lock(&self.open).retain(|other| !Arc::ptr_eq(other, timeline));
    }

    /// Frees what waited for the submissions that have been seen to be done. No resource may be
    /// locked.
    pub fn release(&self, timeline: &Timeline) {
        while let Some(garbage) = timeline.take_garbage() {
            drop(garbage);
        }
    }
}
