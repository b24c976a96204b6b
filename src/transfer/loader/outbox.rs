//! The delivery that a loader is putting together, and which queue each of its copies goes to.
//!
//! Ownership only ever passes from the loader's family to the renderer's. So the loader's queue
//! writes only what the renderer's cannot be using and whose old contents do not matter. Any other
//! copy is staged here and made there, in the renderer's order.

use super::ledger::{Ledger, Writes};
use crate::{
    allocator::{
        core::Core,
        device::Resource,
        timeline::{Timeline, Work},
    },
    error::{ensure, refuse},
    resource::{
        binding::Binding,
        fence::Fence,
        tracking::{Access, Tracking, User},
        view::{Locked, View},
    },
    transfer::{
        batch::barrier::KEPT,
        check_sharing,
        delivery::{Channel, Delivery, Forwarded, Inbox, Progress, Receipt, Selection, Semaphore},
        family::Family,
        queue::{code_of, Queue, Release, LOST},
        region::CheckedRegion,
        staging::supply::Staging,
        Route,
    },
    Error, Result,
};
use erupt::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use std::{mem, sync::Arc};

/// What an upload fails with that no transfer was left to acquire.
const UNDELIVERED: vk::Result = vk::Result::ERROR_UNKNOWN;
const NO_RENDERER: &str =
    "the Transfer that made this Loader was dropped; make another from a live one";

#[derive(Default)]
struct Open {
    /// Whether a resource waits for it.
    is_used: bool,
    has_own_copies: bool,
    /// The bytes that the loader's queue writes, of exclusive and of concurrent buffers.
    exclusive: Writes,
    concurrent: Writes,
    forwarded: Vec<Forwarded>,
    forwarded_bytes: Writes,
    forwarded_images: FxHashSet<vk::Image>,
    follows: Selection,
    /// The target that was last claimed, by handle and base, while it has no copy in this delivery;
    /// and the number of the loader's delivery to it before.
    unfilled: Option<((Resource, u64), u64)>,
    /// By buffer and slice: where the bytes start that had no contents before this delivery.
    unwritten: FxHashMap<(vk::Buffer, u64), u64>,
}

pub(in crate::transfer) struct Outbox {
    channel: Arc<Channel>,
    inbox: Arc<Inbox>,
    pub renderer: Family,
    /// That of the open delivery.
    number: u64,
    open: Open,
    ledger: Ledger,
    /// Staging memory that the forwarded copies of successive deliveries share, and how much of it is taken.
    pub chunk: Option<(Staging, u64)>,
}

impl Outbox {
    pub fn new(channel: Arc<Channel>, inbox: Arc<Inbox>, renderer: Family) -> Self {
        Self {
            number: channel.timeline.next(),
            channel,
            inbox,
            renderer,
            open: Open::default(),
            ledger: Ledger::default(),
            chunk: None,
        }
    }

    pub fn check_open(&self) -> Result<()> {
        ensure!(!self.inbox.is_closed(), "{NO_RENDERER}");
        Ok(())
    }

    /// Whether a timeline is that of another loader of the same transfer.
    fn is_sibling(&self, other: &Arc<Timeline>) -> bool {
        let own = &self.channel.timeline;
        other.work == own.work && !Arc::ptr_eq(other, own)
    }

    /// Locks a resource once the open delivery may write it.
    pub fn reach<'a>(&self, resource: View<'a>) -> Result<Locked<'a>> {
        let own = &self.channel.timeline;
        let mut locked = resource.acquire(User::Gpu(own), Access::Write)?;
        check_sharing(&locked.binding(), self.renderer.index)?;
        for (timeline, number) in locked.tracking().pending() {
            ensure!(
                !self.is_sibling(timeline)
                    || self.inbox.progress(timeline, number) != Progress::WithLoader,
                "another Loader has yet to submit its upload to this; call Loader::submit on that \
                 one first"
            );
        }
        Ok(locked)
    }

    /// Keeps a resource alive, and unmoved, until the renderer's queue is done with the open delivery.
    pub fn record_use(&mut self, tracking: &mut Tracking) {
        for (timeline, number) in tracking.pending() {
            if self.is_sibling(timeline) {
                self.open.follows.add(timeline, number);
            }
        }
        tracking.record_at(&self.channel.timeline, self.number, Access::Write);
        self.open.is_used = true;
    }

    /// The number of this loader's last delivery to a resource, or 0 if that is done.
    fn last_use(&self, tracking: &Tracking) -> u64 {
        let own = (tracking.pending()).find(|(one, _)| Arc::ptr_eq(one, &self.channel.timeline));
        own.map_or(0, |(_, number)| number)
    }

    /// Like [`Self::record_use`], for the target of a copy that may yet fail to be queued.
    pub fn claim(&mut self, target: &mut Locked<'_>) {
        let earlier = self.last_use(target.tracking());
        if earlier != self.number {
            let binding = target.binding();
            self.open.unfilled = Some(((binding.resource, binding.base), earlier));
            self.record_use(target.tracking());
        }
    }

    /// Lets go of the target of an upload that failed, unless the delivery has a copy to it.
    pub fn withdraw(&mut self, target: View<'_>) {
        let mut locked = target.lock();
        let Binding { resource, base, .. } = locked.binding();
        let is_claimed = self.last_use(locked.tracking()) == self.number;
        let unfilled = (self.open.unfilled).take_if(|one| is_claimed && one.0 == (resource, base));
        if let Some((_, earlier)) = unfilled {
            locked.tracking().withdraw(&self.channel.timeline, earlier);
            if let Resource::Buffer(buffer) = resource {
                self.open.unwritten.remove(&(buffer, base));
            }
        }
    }

    /// The kinds of work, other than this loader's, that may still be using a resource.
    fn other_users<'a>(&'a self, tracking: &'a Tracking) -> impl Iterator<Item = Work> + 'a {
        let others = tracking
            .pending()
            .filter(|(one, _)| !Arc::ptr_eq(one, &self.channel.timeline));
        others.map(|(timeline, _)| timeline.work)
    }

    /// Whether the renderer has frames that may read any contents without declaring it.
    pub fn has_frames(&self, queue: &Queue) -> bool {
        (queue.allocator.timelines).has_renderer_beside(&self.channel.timeline)
    }

    /// `buffer` is claimed, and has no aliases.
    pub fn route_bytes(
        &mut self,
        queue: &Queue,
        buffer: &mut Locked<'_>,
        offset: u64,
        size: u64,
    ) -> Route {
        let binding = buffer.binding();
        // What this delivery has written itself, no frame can be reading yet.
        let unwritten = (self.open.unwritten.entry((binding.buffer(), binding.base)))
            .or_insert(buffer.tracking().unwritten_from());
        let is_free = (offset >= *unwritten || !self.has_frames(queue))
            && binding.audience.admits(queue.family.index)
            && self.other_users(buffer.tracking()).next().is_none()
            && !self.open.forwarded_bytes.overlaps(&binding, offset, size)
            && !(self.ledger).overlaps(&self.channel.timeline, &binding, offset, size);
        match is_free {
            true => Route::Own,
            false => Route::Renderer,
        }
    }

    /// `image` is claimed, has `layers` layers and no aliases, and is to end up in `layout`.
    pub fn route_texels(
        &self,
        queue: &Queue,
        image: &mut Locked<'_>,
        layers: u32,
        region: &CheckedRegion,
        layout: vk::ImageLayout,
    ) -> Route {
        let (binding, before) = (image.binding(), image.member().layout);
        let is_new = image.is_unchanged() && before == vk::ImageLayout::UNDEFINED;
        let tracking = &*image.tracking();
        let is_still_here = |index| {
            queue.batch.has_used(&binding, index)
                && !self.open.forwarded_images.contains(&binding.image())
        };
        let is_blank = |index| {
            tracking
                .blank
                .as_ref()
                .is_some_and(|blank| blank.contains(index))
        };
        // Frames read only what has contents, but copies may change the layout of all of it.
        let is_copying = |work| matches!(work, Work::Copies(_) | Work::Deliveries(_));
        let is_free = binding.audience.admits(queue.family.index)
            && region.check_family(&queue.family).is_ok()
            && !self.other_users(tracking).any(is_copying)
            && (is_new
                || before == layout
                    && region
                        .part
                        .indices(layers)
                        .all(|one| is_blank(one) || is_still_here(one)));
        match is_free {
            true => Route::Own,
            false => Route::Renderer,
        }
    }

    pub fn note_own_bytes(&mut self, buffer: &Binding, offset: u64, size: u64) {
        (self.open.has_own_copies, self.open.unfilled) = (true, None);
        match buffer.audience.is_exclusive() {
            true => self.open.exclusive.insert(buffer, offset, size),
            false => self.open.concurrent.insert(buffer, offset, size),
        }
    }

    pub fn note_own_texels(&mut self) {
        (self.open.has_own_copies, self.open.unfilled) = (true, None);
    }

    pub fn forward(&mut self, command: Forwarded) {
        match &command {
            Forwarded::Buffer(_, target, region) => {
                (self.open.forwarded_bytes).insert(target, region.dst_offset, region.size)
            }
            Forwarded::Image(_, target, ..) | Forwarded::Mips(target, _) => {
                self.open.forwarded_images.insert(target.binding.image());
            }
        }
        self.open.forwarded.push(command);
        self.open.unfilled = None;
    }

    /// Submits the loader's copies with their releases, and posts the delivery. If the driver fails,
    /// all stays as it was.
    pub fn deliver(&mut self, core: &Core, queue: &mut Queue) -> Result<Arc<Fence>> {
        self.check_open()?;
        let families = match queue.family.index == self.renderer.index {
            true => KEPT,
            false => [queue.family.index, self.renderer.index],
        };
        let (mut barrier, mut handover) = queue.batch.hand_over(families);
        if families != KEPT {
            barrier.buffers.extend(
                self.open
                    .exclusive
                    .ranges()
                    .map(|(buffer, bytes)| (buffer, bytes, families)),
            );
            handover.barrier.buffers.clone_from(&barrier.buffers);
        }
        let needs_semaphore =
            self.open.has_own_copies && !self.channel.timeline.is_on(queue.handle);
        let semaphore = needs_semaphore
            .then(|| Semaphore::new(&queue.allocator))
            .transpose()?;
        let release = Release {
            barrier,
            semaphore: semaphore.clone(),
        };
        let fence = queue.send(core, release)?;
        queue.batch.clear();
        let open = mem::take(&mut self.open);
        if !open.is_used {
            return Ok(fence);
        }

        let mut writes = open.exclusive;
        writes.append(&open.concurrent);
        writes.append(&open.forwarded_bytes);
        self.ledger
            .push(&self.channel.timeline, self.number, writes);
        let delivery = Delivery {
            receipt: Receipt {
                channel: self.channel.clone(),
                number: self.number,
                semaphore,
            },
            fence: fence.clone(),
            handover: open.has_own_copies.then_some(handover),
            forwarded: open.forwarded,
            follows: open.follows,
        };
        self.number += 1;
        if !self.inbox.post(delivery) {
            self.channel.fail(UNDELIVERED);
            refuse!("{NO_RENDERER}");
        }
        Ok(fence)
    }

    /// Passes a lost device on to whoever waits for the open delivery.
    pub fn note_error(&self, error: &Error) {
        if code_of(error) == Some(LOST) {
            self.channel.fail(LOST);
        }
    }

    /// Delivers what is left, or marks it as lost.
    pub fn close(&mut self, core: &Core, queue: &mut Queue) -> Result<()> {
        if !self.open.is_used {
            return Ok(());
        }
        self.deliver(core, queue).map(drop).inspect_err(|error| {
            queue.batch.clear();
            self.channel.fail(code_of(error).unwrap_or(UNDELIVERED));
        })
    }
}
