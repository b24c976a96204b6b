//! Submitting batches, and keeping what they use until the GPU is done.

use super::{
    batch::{
        barrier::Barrier,
        scope::{Scope, Usages},
        Batch,
    },
    delivery::{Delivery, Receipt, Semaphore},
    family::Family,
    staging::ring::Ring,
};
use crate::{
    allocator::{
        core::{needs_sync, Core, HostSync},
        device::Device,
        routing::loaded,
        timeline::{Timeline, Work},
    },
    error::{ensure, Outcome},
    resource::{binding::Binding, fence::Fence},
    Allocator, Error, ErrorKind, Result,
};
use erupt::vk;
use std::{
    collections::VecDeque,
    mem,
    ops::Range,
    panic::RefUnwindSafe,
    slice,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Weak,
    },
};

pub(super) const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;
/// Acquiring a resource happens in no particular stage, so only this is sure to hold it back.
pub(super) const WAIT_STAGE: vk::PipelineStageFlags = vk::PipelineStageFlags::ALL_COMMANDS;

pub(super) fn code_of(error: &Error) -> Option<vk::Result> {
    match error.kind() {
        ErrorKind::Vulkan(code) => Some(*code),
        _ => None,
    }
}

struct InFlight {
    number: u64,
    /// An empty batch has none.
    commands: Option<vk::CommandBuffer>,
    ring_position: u64,
    receipts: Vec<Receipt>,
    _signalled: Option<Arc<Semaphore>>,
}

/// How a loader's batch ends.
#[derive(Default)]
pub(super) struct Release {
    pub barrier: Barrier,
    pub semaphore: Option<Arc<Semaphore>>,
}

/// Copies that join a batch only as it is recorded. Until then they stand in nobody's way.
pub(crate) trait LateCopies: Send + Sync + RefUnwindSafe {
    fn add_to(&self, queue: &mut Queue);
}

pub(crate) struct Queue {
    pub allocator: Arc<Allocator>,
    pub(super) id: u64,
    pub(super) handle: vk::Queue,
    pub family: Family,
    /// Counts the batches.
    pub copies: Arc<Timeline>,
    /// Counts the caller's submits that end a hold, which the transfer's own do not.
    pub(super) holds: Arc<Timeline>,
    pub(super) has_holds: bool,
    /// Of the buffers that the caller's work may have written and the host is to see.
    pub(super) shown_to_host: Option<Usages>,
    pub batch: Batch,
    late_copies: Vec<Weak<dyn LateCopies>>,
    pub(super) ring: Ring,
    /// Part of the open batch is in a command buffer that the caller has yet to submit.
    pub(super) awaits_caller: bool,
    /// Staging memory that the host has written for the open batch, where that needs a flush.
    unflushed: Vec<(Binding, Range<u64>)>,
    /// The deliveries that the open batch acquires.
    receipts: Vec<Receipt>,
    /// How many of those have had their semaphores waited on.
    waited: usize,
    pool: vk::CommandPool,
    idle_commands: Vec<vk::CommandBuffer>,
    /// The open batch's, made when it is first needed.
    fence: Option<Arc<Fence>>,
    in_flight: VecDeque<InFlight>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Open,
    Closed,
    /// Closed without knowing that the GPU is done.
    Leaked,
}

fn check_functions(device: &Device) -> Result<()> {
    let loader = &device.loader;
    loaded(
        device.instance.get_physical_device_queue_family_properties,
        "vkGetPhysicalDeviceQueueFamilyProperties",
    )?;
    loaded(loader.create_command_pool, "vkCreateCommandPool")?;
    loaded(loader.destroy_command_pool, "vkDestroyCommandPool")?;
    loaded(loader.allocate_command_buffers, "vkAllocateCommandBuffers")?;
    loaded(loader.begin_command_buffer, "vkBeginCommandBuffer")?;
    loaded(loader.end_command_buffer, "vkEndCommandBuffer")?;
    loaded(loader.reset_command_buffer, "vkResetCommandBuffer")?;
    loaded(loader.queue_submit, "vkQueueSubmit")?;
    loaded(loader.queue_wait_idle, "vkQueueWaitIdle")?;
    loaded(loader.create_fence, "vkCreateFence")?;
    loaded(loader.destroy_fence, "vkDestroyFence")?;
    loaded(loader.wait_for_fences, "vkWaitForFences")?;
    loaded(loader.cmd_pipeline_barrier, "vkCmdPipelineBarrier")?;
    loaded(loader.cmd_copy_image, "vkCmdCopyImage")?;
    loaded(loader.cmd_copy_buffer_to_image, "vkCmdCopyBufferToImage")?;
    loaded(loader.cmd_copy_image_to_buffer, "vkCmdCopyImageToBuffer")?;
    Ok(())
}

impl Queue {
    pub(super) fn new(
        core: &Core,
        allocator: &Arc<Allocator>,
        handle: vk::Queue,
        family: u32,
    ) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let device = &core.device;
        check_functions(device)?;
        ensure!(
            !handle.0.is_null(),
            "the queue is null; take it from get_device_queue"
        );
        let family = Family::query(device, family)?;
        let info = vk::CommandPoolCreateInfoBuilder::new()
            .flags(
                vk::CommandPoolCreateFlags::TRANSIENT
                    | vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER,
            )
            .queue_family_index(family.index);
        // SAFETY: the family is checked.
        let pool = unsafe {
            device
                .loader
                .create_command_pool(&info, device.command_pool_callbacks())
        };
        let pool = pool.or_error("vkCreateCommandPool")?;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        allocator.timelines.learn_family(handle, family.index);
        Ok(Self {
            allocator: allocator.clone(),
            id,
            handle,
            family,
            copies: allocator.timelines.open(Work::Copies(id), handle),
            holds: allocator.timelines.open(Work::Held(id), handle),
            has_holds: false,
            shown_to_host: None,
            batch: Batch::default(),
            late_copies: Vec::new(),
            ring: Ring::default(),
            awaits_caller: false,
            unflushed: Vec::new(),
            receipts: Vec::new(),
            waited: 0,
            pool,
            idle_commands: Vec::new(),
            fence: None,
            in_flight: VecDeque::new(),
            state: State::Open,
        })
    }

    /// Precedes anything that is recorded as a use, so that the drop knows to submit it.
    #[inline]
    pub fn open_batch(&mut self) -> Result<&Arc<Fence>> {
        match &mut self.fence {
            Some(fence) => Ok(fence),
            none => Ok(none.insert(Fence::new(&self.allocator)?)),
        }
    }

    /// Has `copies` end the open batch, unless they are dropped first.
    pub fn add_late(&mut self, copies: Weak<dyn LateCopies>) -> Result<()> {
        self.open_batch()?;
        self.late_copies.retain(|other| other.strong_count() > 0);
        self.late_copies.push(copies);
        Ok(())
    }

    fn add_late_copies(&mut self) {
        let all = mem::take(&mut self.late_copies);
        (all.iter().filter_map(Weak::upgrade)).for_each(|copies| copies.add_to(self));
    }

    /// The bytes of the ring that the open batch has taken.
    #[inline]
    pub(super) fn staged_in_batch(&self) -> u64 {
        let sent = self
            .in_flight
            .back()
            .map_or(0, |newest| newest.ring_position);
        self.ring.taken_since(sent)
    }

    /// Has bytes that the host wrote flushed, together with their neighbours, before the batch runs.
    #[inline]
    pub(super) fn flush_later(&mut self, staging: &Binding, bytes: Range<u64>) {
        if needs_sync(staging.properties) {
            match self.unflushed.last_mut() {
                Some((last, known))
                    if last.resource == staging.resource && known.end <= bytes.start =>
                {
                    known.end = bytes.end
                }
                _ => self.unflushed.push((*staging, bytes)),
            }
        }
    }

    fn flush(&mut self, core: &Core) -> Result<()> {
        for (staging, bytes) in &self.unflushed {
            staging.sync(core, bytes.start, bytes.end - bytes.start, HostSync::Flush)?;
        }
        self.unflushed.clear();
        Ok(())
    }

    /// Makes deliveries part of the open batch.
    pub(super) fn receive(&mut self, deliveries: Vec<Delivery>) {
        let receipts = deliveries
            .into_iter()
            .map(|one| one.add_to(&mut self.batch));
        self.receipts.extend(receipts);
    }

    /// The semaphores that the open batch has yet to wait on. A loader's last covers its earlier ones.
    fn waits(&self) -> Vec<vk::Semaphore> {
        let (mut channels, mut semaphores) = (Vec::new(), Vec::new());
        for receipt in self.receipts[self.waited..].iter().rev() {
            let channel = Arc::as_ptr(&receipt.channel);
            if let Some(semaphore) = receipt
                .semaphore
                .as_ref()
                .filter(|_| !channels.contains(&channel))
            {
                channels.push(channel);
                semaphores.push(semaphore.handle);
            }
        }
        semaphores
    }

    /// Makes all later work on the queue wait for the deliveries that were received so far.
    pub(super) fn submit_waits(&mut self, core: &Core) -> Result<()> {
        let waits = self.waits();
        if !waits.is_empty() {
            self.submit_info(core, &waits, None, None, vk::Fence::default())
                .inspect_err(|error| self.note_error(error))?;
            self.waited = self.receipts.len();
        }
        Ok(())
    }

    /// Records the open batch into the caller's command buffer, and returns what that must wait on.
    ///
    /// # Safety
    ///
    /// As for [`Transfer::record`](super::Transfer::record).
    pub(super) unsafe fn record(
        &mut self,
        core: &Core,
        commands: vk::CommandBuffer,
    ) -> Result<Vec<vk::Semaphore>> {
        self.flush(core)?;
        self.add_late_copies();
        // SAFETY: the caller's contract.
        unsafe { self.batch.record(&core.device, &self.family, commands) };
        self.batch.clear();
        // Even with nothing to record: what is queued from now on is to follow the caller's commands.
        self.awaits_caller = true;
        let waits = self.waits();
        self.waited = self.receipts.len();
        Ok(waits)
    }

    /// Lets go of what finished batches held.
    pub fn reclaim(&mut self) -> Result<()> {
        while let Some(oldest) = self.in_flight.front() {
            if !self.copies.is_done(oldest.number)? {
                break;
            }
            for Receipt {
                channel, number, ..
            } in &oldest.receipts
            {
                channel.timeline.is_done(*number)?;
                self.allocator.timelines.release(&channel.timeline);
            }
            self.ring.release(oldest.ring_position);
            self.idle_commands.extend(oldest.commands);
            self.in_flight.pop_front();
        }
        self.holds.poll()?;
        self.allocator.timelines.release(&self.copies);
        self.allocator.timelines.release(&self.holds);
        Ok(())
    }

    /// Waits for the oldest batch. Returns false if none is in flight.
    pub(super) fn wait_for_oldest(&mut self) -> Result<bool> {
        let Some(oldest) = self.in_flight.front() else {
            return Ok(false);
        };
        self.copies.wait(oldest.number)?;
        self.reclaim().map(|()| true)
    }

    /// Submits the open batch. On failure it stays open, and can be submitted again.
    pub(super) fn submit(&mut self, core: &Core) -> Result<Arc<Fence>> {
        let fence = self.send(core, Release::default())?;
        (self.awaits_caller, self.shown_to_host) = (false, None);
        if mem::take(&mut self.has_holds) {
            self.holds.submit(fence.clone());
        }
        Ok(fence)
    }

    /// Sends the commands so far to the GPU.
    pub(super) fn send(&mut self, core: &Core, release: Release) -> Result<Arc<Fence>> {
        self.copies.set_sending(!self.late_copies.is_empty());
        let sent = (self.try_send(core, release)).inspect_err(|error| self.note_error(error));
        self.copies.set_sending(false);
        sent
    }

    /// Passes a lost device on to whoever waits for the open batch.
    fn note_error(&self, error: &Error) {
        if code_of(error) == Some(LOST) {
            self.copies.fail(LOST);
            self.holds.fail(LOST);
            self.receipts.iter().for_each(|one| one.channel.fail(LOST));
        }
    }

    fn try_send(&mut self, core: &Core, release: Release) -> Result<Arc<Fence>> {
        let fence = self.open_batch()?.clone();
        self.reclaim()?;
        self.flush(core)?;
        self.add_late_copies();
        let has_commands =
            self.batch.has_steps() || self.shown_to_host.is_some() || !release.barrier.is_empty();
        let commands = has_commands
            .then(|| self.record_own(core, &release.barrier))
            .transpose()?;
        let signalled = release.semaphore.as_ref().map(|semaphore| semaphore.handle);
        self.submit_info(core, &self.waits(), commands, signalled, fence.handle)?;

        if has_commands {
            self.idle_commands.pop();
        }
        for receipt in &self.receipts {
            receipt.channel.timeline.submit(fence.clone());
        }
        self.in_flight.push_back(InFlight {
            number: self.copies.next(),
            commands,
            ring_position: self.ring.head(),
            receipts: mem::take(&mut self.receipts),
            _signalled: release.semaphore,
        });
        self.copies.submit(fence.clone());
        self.batch.forget_commands();
        (self.fence, self.waited) = (None, 0);
        Ok(fence)
    }

    /// Records the open batch into the last of the idle command buffers.
    fn record_own(&mut self, core: &Core, release: &Barrier) -> Result<vk::CommandBuffer> {
        let (device, family) = (&core.device, &self.family);
        let loader = &device.loader;
        if self.idle_commands.is_empty() {
            let info = vk::CommandBufferAllocateInfoBuilder::new()
                .command_pool(self.pool)
                .command_buffer_count(1);
            // SAFETY: the pool is live, and `&mut self` is its lock.
            let new = unsafe { loader.allocate_command_buffers(&info) };
            self.idle_commands
                .extend(new.or_error("vkAllocateCommandBuffers")?);
        }
        let commands = self.idle_commands[self.idle_commands.len() - 1];
        let begin = vk::CommandBufferBeginInfoBuilder::new()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the command buffer is not pending. The reset clears what a failed try left behind.
        unsafe {
            loader
                .reset_command_buffer(commands, vk::CommandBufferResetFlags::empty())
                .or_error("vkResetCommandBuffer")?;
            loader
                .begin_command_buffer(commands, &begin)
                .or_error("vkBeginCommandBuffer")?;
            self.batch.record(device, family, commands);
            if let Some(usages) = self.shown_to_host {
                let scopes = [usages.scope(device, family.flags), Scope::HOST];
                Barrier::default().record(device, commands, family.index, scopes);
            }
            if !release.is_empty() {
                release.record(device, commands, family.index, [Scope::COPIES; 2]);
            }
            loader
                .end_command_buffer(commands)
                .or_error("vkEndCommandBuffer")?;
        }
        Ok(commands)
    }

    fn submit_info(
        &self,
        core: &Core,
        waits: &[vk::Semaphore],
        commands: Option<vk::CommandBuffer>,
        signalled: Option<vk::Semaphore>,
        fence: vk::Fence,
    ) -> Result<()> {
        let stages = vec![WAIT_STAGE; waits.len()];
        let info = vk::SubmitInfoBuilder::new()
            .wait_semaphores(waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(commands.as_slice())
            .signal_semaphores(signalled.as_slice());
        let queue = self.allocator.lock_queue(self.handle);
        // SAFETY: the queue is locked, which is enough by the contract of `Transfer::new`. Each
        // semaphore's signal was submitted before it was posted, and is waited on only here.
        unsafe {
            core.device
                .loader
                .queue_submit(*queue, slice::from_ref(&info), fence)
        }
        .or_error("vkQueueSubmit")
    }

    /// Submits for the crate's own reasons, which must not overtake the caller's command buffer. It
    /// ends no hold, since the work that those are for may be yet to come.
    pub fn submit_early(&mut self, core: &Core) -> Result<()> {
        self.check_not_awaiting_caller()?;
        self.send(core, Release::default()).map(drop)
    }

    /// Runs the open batch to its end.
    pub(super) fn finish_batch(&mut self, core: &Core) -> Result<()> {
        let number = self.copies.next();
        self.submit_early(core)?;
        self.copies.wait(number)?;
        self.reclaim()
    }

    pub fn check_not_awaiting_caller(&self) -> Result<()> {
        ensure!(
            !self.awaits_caller,
            "this needs to submit, but copies were recorded into a command buffer of yours; submit \
             that, then call Transfer::submit"
        );
        Ok(())
    }

    fn has_unsubmitted_work(&self) -> bool {
        self.fence.is_some()
            || self.has_holds
            || self.batch.has_steps()
            || !self.receipts.is_empty()
    }

    /// Waits until the GPU can no longer be using anything.
    fn drain(&mut self, core: &Core) -> Result<()> {
        if !self.has_unsubmitted_work() && self.copies.wait(self.copies.next() - 1).is_ok() {
            return Ok(());
        }
        let queue = self.allocator.lock_queue(self.handle);
        // SAFETY: the queue is locked, which is enough by the contract of `Transfer::new`.
        unsafe { core.device.loader.queue_wait_idle(*queue) }.or_error("vkQueueWaitIdle")
    }

    /// Runs what is queued, and frees everything once the GPU is done. If that cannot be known, the
    /// timelines stay open, and keep what the GPU may be using.
    fn try_close(&mut self, core: &Core) -> Result<()> {
        let submitted = match self.has_unsubmitted_work() {
            true => self.submit(core).map(drop),
            false => Ok(()),
        };
        let failure = match self.drain(core) {
            // A lost device runs nothing more.
            Err(error) if code_of(&error) == Some(LOST) => Some(LOST),
            Err(error) => return Err(error),
            Ok(()) => submitted.as_ref().err().and_then(code_of),
        };
        self.state = State::Closed;
        // SAFETY: none of the pool's command buffers is pending.
        unsafe {
            (core.device.loader)
                .destroy_command_pool(self.pool, core.device.command_pool_callbacks())
        };
        // The work that a hold was for is the caller's own, and has run unless the device is lost.
        let lost = failure.filter(|&code| code == LOST);
        let sent = self.in_flight.iter().flat_map(|batch| &batch.receipts);
        for (receipt, failure) in sent
            .map(|one| (one, lost))
            .chain(self.receipts.iter().map(|one| (one, failure)))
        {
            match failure {
                Some(code) => receipt.channel.fail(code),
                // A loader that lives on must not keep what was dropped.
                None => drop(receipt.channel.timeline.poll()),
            }
            self.allocator.timelines.release(&receipt.channel.timeline);
        }
        self.allocator.timelines.close(&self.copies, failure);
        self.allocator.timelines.close(&self.holds, lost);
        submitted
    }

    /// Ends the queue, once. Returns false if the GPU may still be running its work.
    pub(super) fn close(&mut self) -> bool {
        if self.state == State::Open {
            self.state = State::Leaked;
            let allocator = self.allocator.clone();
            allocator.call_or_log("dropping a Transfer", |core| self.try_close(core));
        }
        self.state == State::Closed
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if !self.close() {
            mem::forget((
                mem::take(&mut self.in_flight),
                mem::take(&mut self.receipts),
            ));
        }
    }
}
