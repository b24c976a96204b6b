//! What loaders pass to the renderer's transfer, and the list where it waits.

use super::batch::{Batch, Handover, ImageUse, Past};
use crate::{
    allocator::timeline::{Point, Signal, Timeline},
    error::Outcome,
    resource::{binding::Binding, fence::Fence, ImageShape},
    util::lock,
    Allocator, Result,
};
use erupt::vk;
use std::sync::{Arc, Mutex, OnceLock};

/// A binary semaphore that is signalled once, and waited on once at most.
#[derive(Debug)]
pub(super) struct Semaphore {
    allocator: Arc<Allocator>,
    pub handle: vk::Semaphore,
}

impl Semaphore {
    pub fn new(allocator: &Arc<Allocator>) -> Result<Arc<Self>> {
        allocator.call(|core| {
            let (device, info) = (&core.device, vk::SemaphoreCreateInfo::default());
            // SAFETY: the create-info is the default one.
            let handle = unsafe {
                device
                    .loader
                    .create_semaphore(&info, device.host_callbacks())
            };
            Ok(Arc::new(Self {
                handle: handle.or_error("vkCreateSemaphore")?,
                allocator: allocator.clone(),
            }))
        })
    }
}

impl Drop for Semaphore {
    fn drop(&mut self) {
        self.allocator.call_or_log("dropping a semaphore", |core| {
            let device = &core.device;
            // SAFETY: the batches that signal it and wait on it each keep it until they are done.
            unsafe {
                device
                    .loader
                    .destroy_semaphore(self.handle, device.host_callbacks())
            };
            Ok(())
        });
    }
}

/// Numbers the deliveries of one loader. One is done when the renderer's batch that acquires it is.
pub(super) struct Channel {
    allocator: Arc<Allocator>,
    pub timeline: Arc<Timeline>,
    failure: OnceLock<vk::Result>,
}

impl Channel {
    pub fn new(allocator: &Arc<Allocator>, timeline: Arc<Timeline>) -> Arc<Self> {
        Arc::new(Self {
            allocator: allocator.clone(),
            timeline,
            failure: OnceLock::new(),
        })
    }

    /// Notes that an upload will never arrive.
    pub fn fail(&self, code: vk::Result) {
        self.timeline.fail(*self.failure.get_or_init(|| code));
    }
}

impl Drop for Channel {
    /// The loader and each batch that names a delivery keep the channel until their work is done.
    fn drop(&mut self) {
        (self.allocator.timelines).close(&self.timeline, self.failure.get().copied());
    }
}

/// An image with its layouts, kept for a command that is added later.
#[derive(Clone, Copy)]
pub(super) struct ImageTarget {
    pub binding: Binding,
    pub shape: ImageShape,
    pub before: vk::ImageLayout,
    pub after: vk::ImageLayout,
}

impl ImageTarget {
    pub fn as_use(&self) -> ImageUse<'_> {
        ImageUse {
            binding: &self.binding,
            shape: &self.shape,
            before: self.before,
            after: self.after,
        }
    }
}

/// A command that a loader leaves to the renderer's queue. The buffers are staging memory.
pub(super) enum Forwarded {
    Buffer(vk::Buffer, Binding, vk::BufferCopy),
    Image(
        vk::Buffer,
        ImageTarget,
        Past,
        Vec<vk::BufferImageCopyBuilder<'static>>,
    ),
    Mips(ImageTarget, vk::Filter),
}

/// What the renderer's batch keeps of a delivery until it is done.
pub(super) struct Receipt {
    pub channel: Arc<Channel>,
    pub number: u64,
    /// `None` if the queue's own order is enough.
    pub semaphore: Option<Arc<Semaphore>>,
}

impl Receipt {
    pub fn is_for(&self, timeline: &Arc<Timeline>, number: u64) -> bool {
        Arc::ptr_eq(&self.channel.timeline, timeline) && self.number == number
    }
}

/// Some loaders' deliveries, each loader's up to a number.
#[derive(Default)]
pub(super) struct Selection(Vec<Point>);

impl Selection {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, timeline: &Arc<Timeline>, number: u64) {
        match (self.0.iter_mut()).find(|last| Arc::ptr_eq(&last.timeline, timeline)) {
            Some(last) => last.number = last.number.max(number),
            None => self.0.push(Point {
                timeline: timeline.clone(),
                number,
            }),
        }
    }

    fn contains(&self, timeline: &Arc<Timeline>, number: u64) -> bool {
        (self.0.iter()).any(|last| Arc::ptr_eq(&last.timeline, timeline) && number <= last.number)
    }

    fn has(&self, delivery: &Delivery) -> bool {
        self.contains(&delivery.receipt.channel.timeline, delivery.receipt.number)
    }

    fn include(&mut self, delivery: &Delivery) {
        self.add(&delivery.receipt.channel.timeline, delivery.receipt.number);
    }
}

/// All that a loader did between two of its submits.
pub(super) struct Delivery {
    pub receipt: Receipt,
    /// Tells when the loader's own copies are done.
    pub fence: Arc<Fence>,
    /// `None` if it made none.
    pub handover: Option<Handover>,
    pub forwarded: Vec<Forwarded>,
    /// Those of other loaders that write the same resources.
    pub follows: Selection,
}

impl Delivery {
    pub fn add_to(self, batch: &mut Batch) -> Receipt {
        if let Some(handover) = self.handover {
            batch.acquire(handover);
        }
        for command in self.forwarded {
            match command {
                Forwarded::Buffer(from, to, region) => batch.upload_buffer(from, &to, region),
                Forwarded::Image(from, to, past, regions) => {
                    batch.upload_image(from, to.as_use(), past, regions)
                }
                Forwarded::Mips(image, filter) => batch.generate_mips(image.as_use(), filter),
            }
        }
        self.receipt
    }
}

/// The deliveries that have been submitted and not acquired, oldest first. Those of one loader, or
/// to one resource, are acquired in that order, since one may write over another.
#[derive(Default)]
pub(super) struct Inbox(Mutex<InboxState>);

#[derive(Default)]
struct InboxState {
    deliveries: Vec<Delivery>,
    /// Those that have left the list, until their timelines have been told.
    taken: Selection,
    is_closed: bool,
}

/// Where a delivery is.
#[derive(PartialEq)]
pub(super) enum Progress {
    WithLoader,
    Waiting,
    Acquired,
}

impl Inbox {
    pub fn is_closed(&self) -> bool {
        lock(&self.0).is_closed
    }

    /// Returns false, and drops the delivery, if nobody is left to acquire it.
    pub fn post(&self, delivery: Delivery) -> bool {
        let mut state = lock(&self.0);
        if !state.is_closed {
            state.deliveries.push(delivery);
        }
        !state.is_closed
    }

    pub fn progress(&self, timeline: &Arc<Timeline>, number: u64) -> Progress {
        let state = lock(&self.0);
        if number < timeline.next() || state.taken.contains(timeline, number) {
            return Progress::Acquired;
        }
        match (state.deliveries.iter()).any(|one| one.receipt.is_for(timeline, number)) {
            true => Progress::Waiting,
            false => Progress::WithLoader,
        }
    }

    pub fn all(&self) -> Selection {
        let mut all = Selection::default();
        (lock(&self.0).deliveries.iter()).for_each(|one| all.include(one));
        all
    }

    /// Those whose copies on the loader's queue are done.
    pub fn finished(&self) -> Result<Selection> {
        // Asking the driver may run the caller's callbacks: not under the lock.
        let describe = |one: &Delivery| {
            let timeline = one.receipt.channel.timeline.clone();
            (timeline, one.receipt.number, one.fence.clone())
        };
        let waiting = Vec::from_iter(lock(&self.0).deliveries.iter().map(describe));
        let mut finished = Selection::default();
        for (timeline, number, fence) in waiting.iter().rev() {
            if !finished.contains(timeline, *number) && fence.wait_for(0)? {
                finished.add(timeline, *number);
            }
        }
        Ok(finished)
    }

    /// Takes the `wanted` deliveries and all that they follow, oldest first.
    pub fn take(&self, mut wanted: Selection) -> Vec<Delivery> {
        if wanted.is_empty() {
            return Vec::new();
        }
        let state = &mut *lock(&self.0);
        for delivery in state.deliveries.iter().rev() {
            if wanted.has(delivery) {
                (delivery.follows.0.iter())
                    .for_each(|last| wanted.add(&last.timeline, last.number));
            }
        }
        let (taken, left): (Vec<_>, _) =
            state.deliveries.drain(..).partition(|one| wanted.has(one));
        state.deliveries = left;
        (state.taken.0).retain(|last| last.number >= last.timeline.next());
        taken.iter().for_each(|one| state.taken.include(one));
        taken
    }

    /// Refuses all later deliveries.
    pub fn close(&self) {
        lock(&self.0).is_closed = true;
    }
}
