//! Uploads and readbacks.

mod acquire;
pub(crate) mod batch;
mod buffers;
mod delivery;
pub(crate) mod family;
mod images;
mod loader;
mod mips;
mod pieces;
pub(crate) mod queue;
mod readback;
mod region;
mod shortcut;
mod slices;
mod staging;

pub(crate) use self::images::has_contents;
pub use self::{acquire::SemaphoreWaits, loader::Loader, readback::Readback, region::ImageRegion};

use self::{acquire::Loaders, loader::outbox::Outbox, queue::Queue, staging::Buffers};
use crate::{
    allocator::{
        core::Core,
        timeline::{Signal, Work},
    },
    error::ensure,
    resource::{
        binding::Binding,
        fence::Fence,
        tracking::{Access, Tracking, User},
        view::{Locked, View},
    },
    Allocator, Buffer, Image, Result,
};
use erupt::vk;
use std::{fmt, sync::Arc};

const DEFAULT_STAGING_SIZE: u64 = 32 << 20;
const MIN_STAGING_SIZE: u64 = 64 << 10;

/// Copies data to and from buffers and images, on one queue.
///
/// Uploads are collected into a batch, which [`submit`](Self::submit) sends to the GPU or
/// [`record`](Self::record) adds to a command buffer of yours. The copies take effect in the order
/// of the calls, after earlier work on the queue that uses their resources and before later work;
/// the barriers are included. Whatever a batch uses stays alive until it is done, even if you drop
/// it. Dropping the `Transfer` submits what is left, and waits.
///
/// To upload from other threads, or on a transfer queue, give each thread a
/// [`loader`](Self::loader). [Transfers](crate::guide::transfers) has the details.
pub struct Transfer {
    pub(crate) queue: Queue,
    always_stages: bool,
    staging: Buffers,
    /// Once it has made a loader.
    loaders: Option<Loaders>,
    /// If it works inside a loader.
    outbox: Option<Box<Outbox>>,
}

/// A batch that was sent to the GPU. Dropping it does not wait.
#[derive(Debug, Clone)]
pub struct Submission(Arc<Fence>);

impl Submission {
    /// Whether the batch, and all earlier work on its queue, has finished.
    pub fn is_done(&self) -> Result<bool> {
        self.0.allocator.call(|_| self.0.wait_for(0))
    }

    /// Blocks until it has.
    pub fn wait(&self) -> Result<()> {
        self.0.allocator.call(|_| {
            while !self.0.wait_for(u64::MAX)? {}
            Ok(())
        })
    }
}

/// The queue that makes a copy.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Route {
    Own,
    /// A loader leaves it to the transfer that it delivers to.
    Renderer,
}

impl Transfer {
    /// Creates a transfer whose staging ring starts at about the size of the first upload, and
    /// grows to 32 MiB as needed, or to what the largest heap allows.
    ///
    /// # Safety
    ///
    /// - `queue` belongs to the allocator's device and to `queue_family`. Other threads use it during
    ///   a call on this transfer, or its drop, only under [`Allocator::lock_queue`].
    /// - The resources given to it are owned by that queue family, or shared concurrently.
    /// - GPU work of your own on those resources has finished, or was submitted earlier to the same
    ///   queue. In the second case, have [`Frames`](crate::Frames) follow that work,
    ///   [`hold`](Self::hold) a buffer before you upload to it, or turn on
    ///   [`always_stage`](Self::always_stage). A use that a frame has declared is waited for.
    pub unsafe fn new(
        allocator: &Arc<Allocator>,
        queue: vk::Queue,
        queue_family: u32,
    ) -> Result<Self> {
        let most = allocator.call(|core| Ok(core.device.max_allocation_size))?;
        let bytes = most.clamp(MIN_STAGING_SIZE, DEFAULT_STAGING_SIZE);
        // SAFETY: the caller's contract.
        unsafe { Self::with_staging_size(allocator, queue, queue_family, bytes) }
    }

    /// Like [`new`](Self::new), with a ring that grows to `bytes`, at least 64 KiB. Readbacks use
    /// a second buffer of at most that size.
    ///
    /// # Safety
    ///
    /// As for [`new`](Self::new).
    pub unsafe fn with_staging_size(
        allocator: &Arc<Allocator>,
        queue: vk::Queue,
        queue_family: u32,
        bytes: u64,
    ) -> Result<Self> {
        allocator.call(|core| {
            ensure!(
                bytes >= MIN_STAGING_SIZE,
                "the staging size is {bytes}; it must be at least {MIN_STAGING_SIZE}"
            );
            if bytes > core.device.max_allocation_size {
                return Err(core.device.too_large(bytes));
            }
            Ok(Self {
                queue: Queue::new(core, allocator, queue, queue_family)?,
                always_stages: false,
                staging: Buffers::new(bytes),
                loaders: None,
                outbox: None,
            })
        })
    }

    fn call<T>(&mut self, work: impl FnOnce(&mut Self, &Core) -> Result<T>) -> Result<T> {
        self.queue.allocator.clone().call(|core| work(self, core))
    }

    /// Like [`Self::call`], for a resource that must be of this allocator. It is named in a refusal.
    #[inline]
    fn call_on<T>(
        &mut self,
        resource: View<'_>,
        work: impl FnOnce(&mut Self, &Core) -> Result<T>,
    ) -> Result<T> {
        resource.call(|core| {
            self.check_allocator(resource)?;
            work(self, core).inspect_err(|error| {
                self.withdraw(resource);
                self.outbox
                    .iter()
                    .for_each(|outbox| outbox.note_error(error));
            })
        })
    }

    /// Undoes a loader's claim on the target of an upload that has failed.
    #[cold]
    fn withdraw(&mut self, target: View<'_>) {
        if let Some(outbox) = &mut self.outbox {
            outbox.withdraw(target);
        }
    }

    /// Sets whether buffer uploads are staged even where they could be written directly. They then
    /// happen in queue order on every GPU, at the cost of a copy.
    pub fn always_stage(&mut self, enabled: bool) {
        self.always_stages = enabled;
    }

    /// Sends the batch to the GPU, and frees what finished batches held. An empty batch is fine, and
    /// records no barrier.
    ///
    /// The batch also acquires the uploads of each [`Loader`] submission that has finished.
    ///
    /// # Errors
    ///
    /// If the driver fails. The batch is kept, and can be submitted again.
    pub fn submit(&mut self) -> Result<Submission> {
        self.call(|this, core| {
            this.receive_finished();
            let fence = this.queue.submit(core)?;
            this.count_frame();
            Ok(Submission(fence))
        })
    }

    /// Records the copies queued so far into a command buffer of yours instead.
    ///
    /// Submit that command buffer, and then call [`submit`](Self::submit), whose fence tells the
    /// crate when the copies are done. In between you can queue and record more, but a call that
    /// would have to submit is refused: a blocking readback, or an upload that the ring has no room
    /// for even at its full size.
    ///
    /// # Safety
    ///
    /// `commands` must be recording, outside a render pass. It must be submitted exactly once, to
    /// this transfer's queue, before the next call of `submit` or the drop of this transfer.
    pub unsafe fn record(&mut self, commands: vk::CommandBuffer) -> Result<()> {
        self.call(|this, core| {
            ensure!(!commands.0.is_null(), "the command buffer is null");
            this.queue.submit_waits(core)?;
            // SAFETY: the caller's contract.
            unsafe { this.queue.record(core, commands) }.map(drop)
        })
    }

    /// Says that work which you submit to this queue, up to the next [`submit`](Self::submit), uses
    /// `buffer`.
    ///
    /// Until that batch is done the buffer is not freed, host access waits, and uploads to it are
    /// staged. Since your work may write it, the batch makes that visible to the host, a move that
    /// is under way is called off, and none begins before that `submit`.
    pub fn hold(&mut self, buffer: &Buffer) -> Result<()> {
        self.hold_view(buffer.view())
    }

    /// Like [`hold`](Self::hold), for an image.
    pub fn hold_image(&mut self, image: &Image) -> Result<()> {
        self.hold_view(image.view())
    }

    fn hold_view(&mut self, resource: View<'_>) -> Result<()> {
        self.call_on(resource, |this, _| {
            this.queue.open_batch()?;
            let mut locked = resource.acquire(User::Gpu(&this.queue.holds), Access::Write)?;
            locked.tracking().record(&this.queue.holds, Access::Write);
            locked.note_change();
            this.queue.has_holds = true;
            if resource.is_mappable() {
                this.show_to_host(&locked.binding());
            }
            Ok(())
        })
    }

    /// Has the batch make what earlier work on the queue wrote to a buffer visible to the host.
    fn show_to_host(&mut self, buffer: &Binding) {
        self.queue.shown_to_host.get_or_insert_default().add(buffer);
    }

    #[inline]
    fn check_allocator(&self, resource: View<'_>) -> Result<()> {
        ensure!(
            Arc::ptr_eq(resource.allocator(), &self.queue.allocator),
            "the resource belongs to another allocator than this Transfer"
        );
        Ok(())
    }

    /// Locks a resource once the open batch may use it.
    #[inline]
    fn reach<'a>(&mut self, resource: View<'a>, access: Access) -> Result<Locked<'a>> {
        self.queue.open_batch()?;
        if let Some(outbox) = &self.outbox {
            return outbox.reach(resource);
        }
        loop {
            let mut locked = resource.acquire(User::Gpu(&self.queue.copies), access)?;
            check_sharing(&locked.binding(), self.queue.family.index)?;
            let Some(needed) = self.deliveries_needed(&mut locked)? else {
                return Ok(locked);
            };
            drop(locked);
            self.receive(|_| needed);
        }
    }

    /// Ties a resource to the open batch, and returns it locked.
    #[inline]
    fn claim<'a>(&mut self, resource: View<'a>, access: Access) -> Result<Locked<'a>> {
        let mut locked = self.reach(resource, access)?;
        self.record_use(&mut locked, access);
        Ok(locked)
    }

    /// Ties a resource that was [reached](Self::reach) to the open batch, as written. Returns true
    /// only if no command of the batch can have touched its memory so far.
    #[inline]
    fn claim_to_upload(&mut self, resource: View<'_>, locked: &mut Locked<'_>) -> bool {
        let is_unused =
            resource.is_whole() && self.outbox.is_none() && is_unused(locked.tracking());
        self.record_use(locked, Access::Write);
        is_unused
    }

    #[inline]
    fn record_use(&mut self, resource: &mut Locked<'_>, access: Access) {
        match &mut self.outbox {
            Some(outbox) => outbox.record_use(resource.tracking()),
            None => resource.tracking().record(&self.queue.copies, access),
        }
    }
}

/// Whether no open batch can have used a resource.
#[inline]
fn is_unused(resource: &Tracking) -> bool {
    resource
        .pending()
        .all(|(timeline, number)| match timeline.work {
            Work::Copies(_) => number < timeline.next(),
            Work::Deliveries(_) => false,
            Work::Held(_) | Work::Frames => true,
        })
}

#[inline]
fn check_sharing(resource: &Binding, family: u32) -> Result<()> {
    ensure!(
        resource.audience.admits(family),
        "the resource is shared concurrently, but not with queue family {family}; add that to its \
         create-info"
    );
    Ok(())
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.close_inbox();
    }
}

impl fmt::Debug for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transfer")
            .field("staging_size", &self.staging.full_size)
            .finish_non_exhaustive()
    }
}
