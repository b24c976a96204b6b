//! The renderer's side of loaders: making them, and acquiring what they have uploaded.

use super::{
    batch::Batch,
    delivery::{Channel, Inbox, Progress, Selection},
    loader::{outbox::Outbox, Shared},
    queue::WAIT_STAGE,
    Loader, Transfer,
};
use crate::{
    allocator::{routing::loaded, timeline::Work},
    error::{ensure, refuse},
    resource::view::Locked,
    Result,
};
use erupt::vk;
use std::sync::{Arc, TryLockError, Weak};

/// What a command buffer must wait on, from [`Transfer::acquire`]. The two lists are those of
/// `VkSubmitInfo`; add your own waits to them.
#[derive(Debug)]
#[must_use = "the command buffer must be submitted with these waits"]
#[non_exhaustive]
pub struct SemaphoreWaits {
    /// Binary semaphores, which the crate owns: one for each loader on another queue that has
    /// delivered anything.
    pub semaphores: Vec<vk::Semaphore>,
    /// The stages at which to wait for each.
    pub stages: Vec<vk::PipelineStageFlags>,
}

#[derive(Default)]
pub(super) struct Loaders {
    inbox: Arc<Inbox>,
    all: Vec<Weak<Shared>>,
}

impl Transfer {
    /// Creates a [`Loader`], which uploads on `queue` for use on this transfer's queue. It has a
    /// staging ring of its own, with the same full size as this transfer's, and keeps the
    /// [`always_stage`](Self::always_stage) that this has now.
    ///
    /// `queue` may be of any family that can copy, may be shared by several loaders, and may be this
    /// transfer's own.
    ///
    /// # Safety
    ///
    /// - `queue` belongs to the allocator's device and to `queue_family`. Other threads use it during
    ///   a call on the loader, or its drop, only under
    ///   [`Allocator::lock_queue`](crate::Allocator::lock_queue).
    /// - The resources given to the loader are new, or fit to be given to this transfer.
    /// - GPU work of your own on the bytes of a buffer that the loader writes has finished, or was
    ///   declared with [`hold`](Self::hold) or to [`Frames`](crate::Frames). If this queue has
    ///   `Frames`, reading what the crate has written needs no declaration.
    /// - GPU work of your own that writes an image was declared likewise, or with
    ///   [`Image::assume_layout`](crate::Image::assume_layout) even if it kept the layout. An upload
    ///   to a part of a level that seems never to have had contents discards the rest of that level.
    /// - Your work uses what the loader writes only after this transfer has acquired it.
    pub unsafe fn loader(&mut self, queue: vk::Queue, queue_family: u32) -> Result<Loader> {
        self.call(|this, core| {
            loaded(core.device.loader.create_semaphore, "vkCreateSemaphore")?;
            loaded(core.device.loader.destroy_semaphore, "vkDestroySemaphore")?;
            let (own, allocator) = (&this.queue, &this.queue.allocator);
            ensure!(
                queue != own.handle || queue_family == own.family.index,
                "the queue is this Transfer's, of family {}, and not of family {queue_family}",
                own.family.index
            );
            // SAFETY: the caller's contract.
            let mut inner = unsafe {
                Self::with_staging_size(allocator, queue, queue_family, this.staging.full_size)
            }?;
            let loaders = this.loaders.get_or_insert_default();
            let timeline = allocator
                .timelines
                .open(Work::Deliveries(own.id), own.handle);
            let channel = Channel::new(allocator, timeline);
            inner.outbox = Some(Box::new(Outbox::new(
                channel,
                loaders.inbox.clone(),
                own.family,
            )));
            inner.queue.batch = Batch::for_loader();
            inner.always_stages = this.always_stages;
            let loader = Loader::new(inner);
            loaders.all.retain(|other| other.strong_count() > 0);
            loaders.all.push(loader.downgrade());
            Ok(loader)
        })
    }

    /// Like [`record`](Self::record), and first acquires all that this transfer's loaders have
    /// submitted. What follows in `commands` can use it. The host does not wait.
    ///
    /// # Safety
    ///
    /// As for [`record`](Self::record), and `commands` must be submitted with the returned waits.
    /// If you acquire into several command buffers, submit them in the same order.
    pub unsafe fn acquire(&mut self, commands: vk::CommandBuffer) -> Result<SemaphoreWaits> {
        self.call(|this, core| {
            ensure!(!commands.0.is_null(), "the command buffer is null");
            this.receive(Inbox::all);
            // SAFETY: the caller's contract.
            let semaphores = unsafe { this.queue.record(core, commands) }?;
            Ok(SemaphoreWaits {
                stages: vec![WAIT_STAGE; semaphores.len()],
                semaphores,
            })
        })
    }

    /// Makes deliveries part of the open batch. No resource may be locked.
    pub(super) fn receive(&mut self, select: impl FnOnce(&Inbox) -> Selection) {
        if let Some(Loaders { inbox, .. }) = &self.loaders {
            self.queue.receive(inbox.take(select(inbox)));
        }
    }

    pub(super) fn receive_finished(&mut self) {
        // If the driver cannot tell, taking all is slower at worst; a lost device fails the submit.
        self.receive(|inbox| inbox.finished().unwrap_or_else(|_| inbox.all()));
    }

    /// The deliveries that must be received before the open batch can use a resource, if any.
    #[inline]
    pub(super) fn deliveries_needed(&self, resource: &mut Locked<'_>) -> Result<Option<Selection>> {
        let Some(loaders) = &self.loaders else {
            return Ok(None);
        };
        let mut needed = None::<Selection>;
        for (timeline, number) in resource.tracking().pending() {
            if timeline.work == Work::Deliveries(self.queue.id) {
                match loaders.inbox.progress(timeline, number) {
                    Progress::Acquired => {}
                    Progress::Waiting => needed.get_or_insert_default().add(timeline, number),
                    Progress::WithLoader => {
                        // Reports a failure, if that is why.
                        timeline.is_done(number)?;
                        refuse!(
                            "a Loader has yet to submit its upload to this; call Loader::submit \
                             first"
                        )
                    }
                }
            }
        }
        Ok(needed)
    }

    /// Visits each loader that is not in a call.
    pub(super) fn for_each_idle_loader(&self, mut visit: impl FnMut(&mut Transfer)) {
        let all = self.loaders.iter().flat_map(|loaders| &loaders.all);
        for shared in all.filter_map(Weak::upgrade) {
            let mut inner = match shared.try_lock() {
                Ok(inner) => inner,
                Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => continue,
            };
            inner.iter_mut().for_each(&mut visit);
        }
    }

    /// Leaves all that was delivered to the last batch.
    pub(super) fn close_inbox(&mut self) {
        if let Some(loaders) = &self.loaders {
            loaders.inbox.close();
            self.receive(Inbox::all);
        }
    }
}
