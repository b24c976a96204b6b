//! What loaders pass to the renderer's transfer, and the list where it waits.

use super::batch::{Batch, Handover, ImageUse, Past};
use crate::{
    allocator::timeline::{Signal, Timeline},
    error::Outcome,
    resource::{binding::Binding, fence::Fence, ImageShape},
    util::lock,
    Allocator, Result,
};
use erupt::vk;
use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, OnceLock},
};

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

/// All that a loader did between two of its submits.
pub(super) struct Delivery {
    pub receipt: Receipt,
    /// Tells when the loader's own copies are done.
    pub fence: Arc<Fence>,
    /// `None` if it made none.
    pub handover: Option<Handover>,
    pub forwarded: Vec<Forwarded>,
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

/// The deliveries that have been submitted and not acquired, oldest first. They are acquired in that
/// order, since one may write over another.
#[derive(Default)]
pub(super) struct Inbox(Mutex<InboxState>);

#[derive(Default)]
struct InboxState {
    deliveries: VecDeque<Delivery>,
    /// The last number of each loader that has left the list, until its timeline has been told.
    taken: Vec<(Arc<Timeline>, u64)>,
    is_closed: bool,
}

/// Where a delivery is.
#[derive(PartialEq)]
pub(super) enum Progress {
    WithLoader,
    /// With this many in the inbox up to it, itself included.
    Waiting(usize),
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
            state.deliveries.push_back(delivery);
        }
        !state.is_closed
    }

    pub fn progress(&self, timeline: &Arc<Timeline>, number: u64) -> Progress {
        let state = lock(&self.0);
        let is_taken = |(other, last): &(_, u64)| Arc::ptr_eq(other, timeline) && number <= *last;
        if number < timeline.next() || state.taken.iter().any(is_taken) {
            return Progress::Acquired;
        }
        let position =
            (state.deliveries.iter()).position(|one| one.receipt.is_for(timeline, number));
        position.map_or(Progress::WithLoader, |index| Progress::Waiting(index + 1))
    }

    /// How many deliveries there are up to the last whose copies are done. Only the renderer, which
    /// alone takes any, may ask.
    pub fn count_finished(&self) -> Result<usize> {
        // Asking the driver may run the caller's callbacks: not under the lock.
        let fences = Vec::from_iter(lock(&self.0).deliveries.iter().map(|one| one.fence.clone()));
        for (index, fence) in fences.iter().enumerate().rev() {
            if fence.wait_for(0)? {
                return Ok(index + 1);
            }
        }
        Ok(0)
    }

    /// Takes the oldest `count` deliveries, or all that there are.
    pub fn take(&self, count: usize) -> Vec<Delivery> {
        let state = &mut *lock(&self.0);
        let count = count.min(state.deliveries.len());
        let taken = Vec::from_iter(state.deliveries.drain(..count));
        state
            .taken
            .retain(|(timeline, last)| *last >= timeline.next());
        for Receipt {
            channel, number, ..
        } in taken.iter().map(|one| &one.receipt)
        {
            (state.taken).retain(|(other, _)| !Arc::ptr_eq(other, &channel.timeline));
            state.taken.push((channel.timeline.clone(), *number));
        }
        taken
    }

    /// Refuses all later deliveries.
    pub fn close(&self) {
        lock(&self.0).is_closed = true;
    }
}
