//! Submitting batches, and keeping what they use until the GPU is done.

use super::{batch::Batch, ring::Ring};
use crate::{
    allocator::{core::Core, device::Device, routing::loaded},
    error::{ensure, Outcome},
    resource::{
        memory::{Memory, Object},
        ticket::Ticket,
    },
    Allocator, ErrorKind, Result,
};
use erupt::vk;
use std::{
    collections::VecDeque,
    mem,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Weak,
    },
};

struct InFlight {
    ticket: Arc<Ticket>,
    commands: vk::CommandBuffer,
    ring_position: u64,
    _batch: Batch,
}

pub(crate) struct Queue {
    pub allocator: Arc<Allocator>,
    pub id: u64,
    pub batch: Batch,
    pub(super) ring: Ring,
    pub(super) abilities: vk::QueueFamilyProperties,
    /// Part of the open batch is in a command buffer that the caller has yet to submit.
    pub(super) awaits_caller: bool,
    /// What the caller's own work may use until the caller next submits.
    pub held: Vec<Arc<Object>>,
    /// The memory that waits for the open batch's ticket.
    pub(super) claimed: Vec<Weak<Memory>>,
    handle: vk::Queue,
    pool: vk::CommandPool,
    idle_commands: Vec<vk::CommandBuffer>,
    /// The open batch's, made when it is first needed.
    ticket: Option<Arc<Ticket>>,
    in_flight: VecDeque<InFlight>,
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
        // SAFETY: the function is loaded, and the physical device was checked.
        let families = unsafe {
            device
                .instance
                .get_physical_device_queue_family_properties(device.physical, None)
        };
        let can_copy =
            vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        let Some(&abilities) = families
            .get(family as usize)
            .filter(|family| family.queue_flags.intersects(can_copy))
        else {
            crate::error::refuse!(
                "queue family {family} is not one of this device's {} that can copy",
                families.len()
            );
        };
        let info = vk::CommandPoolCreateInfoBuilder::new()
            .flags(
                vk::CommandPoolCreateFlags::TRANSIENT
                    | vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER,
            )
            .queue_family_index(family);
        // SAFETY: the family is checked.
        let pool = unsafe {
            device
                .loader
                .create_command_pool(&info, device.command_pool_callbacks())
        };
        Ok(Self {
            pool: pool.or_error("vkCreateCommandPool")?,
            allocator: allocator.clone(),
            id: NEXT_ID.fetch_add(1, Relaxed),
            batch: Batch::default(),
            ring: Ring::default(),
            abilities,
            awaits_caller: false,
            held: Vec::new(),
            claimed: Vec::new(),
            handle,
            idle_commands: Vec::new(),
            ticket: None,
            in_flight: VecDeque::new(),
        })
    }

    /// The ticket of the open batch.
    pub fn ticket(&mut self) -> Result<Arc<Ticket>> {
        match &self.ticket {
            Some(ticket) => Ok(ticket.clone()),
            None => Ok(self
                .ticket
                .insert(Ticket::new(&self.allocator, self.id)?)
                .clone()),
        }
    }

    /// The bytes of the ring that the open batch has taken.
    pub(super) fn staged_in_batch(&self) -> u64 {
        self.ring.taken_since(
            self.in_flight
                .back()
                .map_or(0, |newest| newest.ring_position),
        )
    }

    /// Lets go of what finished batches held.
    pub fn reclaim(&mut self) -> Result<()> {
        while self
            .in_flight
            .front()
            .map_or(Ok(false), |oldest| oldest.ticket.is_done())?
        {
            if let Some(done) = self.in_flight.pop_front() {
                self.ring.release(done.ring_position);
                self.idle_commands.push(done.commands);
            }
        }
        Ok(())
    }

    /// Waits for the oldest batch. Returns false if none is in flight.
    pub(super) fn wait_for_oldest(&mut self) -> Result<bool> {
        let Some(oldest) = self.in_flight.front() else {
            return Ok(false);
        };
        oldest.ticket.wait()?;
        self.reclaim().map(|()| true)
    }

    /// Submits the open batch. On failure it stays open, and can be submitted again.
    pub(super) fn submit(&mut self, core: &Core) -> Result<Arc<Ticket>> {
        let ticket = self.ticket()?;
        self.send(core, &ticket)?;
        (self.ticket, self.awaits_caller) = (None, false);
        self.held.clear();
        self.claimed.clear();
        Ok(ticket)
    }

    /// Sends the steps so far to the GPU, to signal `ticket`.
    fn send(&mut self, core: &Core, ticket: &Arc<Ticket>) -> Result<()> {
        self.reclaim()?;
        let loader = &core.device.loader;
        if self.idle_commands.is_empty() {
            let info = vk::CommandBufferAllocateInfoBuilder::new()
                .command_pool(self.pool)
                .command_buffer_count(1);
            // SAFETY: the pool is live, and `&mut self` is its lock.
            self.idle_commands.extend(
                unsafe { loader.allocate_command_buffers(&info) }
                    .or_error("vkAllocateCommandBuffers")?,
            );
        }
        let last = self.idle_commands.len() - 1;
        let commands = self.idle_commands[last];
        let begin = vk::CommandBufferBeginInfoBuilder::new()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the command buffer is not pending, and the queue is ours by the contract of
        // `Transfer::new`. The reset clears what a failed try left behind.
        unsafe {
            loader
                .reset_command_buffer(commands, vk::CommandBufferResetFlags::empty())
                .or_error("vkResetCommandBuffer")?;
            loader
                .begin_command_buffer(commands, &begin)
                .or_error("vkBeginCommandBuffer")?;
            self.batch.record(&core.device, commands);
            loader
                .end_command_buffer(commands)
                .or_error("vkEndCommandBuffer")?;
            let buffers = [commands];
            let submit = vk::SubmitInfoBuilder::new().command_buffers(&buffers);
            loader
                .queue_submit(self.handle, &[submit], ticket.fence)
                .or_error("vkQueueSubmit")?;
        }
        ticket.mark_submitted();
        self.idle_commands.truncate(last);
        self.in_flight.push_back(InFlight {
            ticket: ticket.clone(),
            commands,
            ring_position: self.ring.head(),
            _batch: mem::take(&mut self.batch),
        });
        Ok(())
    }

    /// Submits for the crate's own reasons, which must not overtake the caller's command buffer.
    pub(super) fn submit_early(&mut self, core: &Core) -> Result<Arc<Ticket>> {
        self.check_not_awaiting_caller()?;
        if self.held.is_empty() {
            return self.submit(core);
        }
        // The work that the holds are for may be yet to come, so the batch's ticket stays open.
        let interim = Ticket::new(&self.allocator, self.id)?;
        self.send(core, &interim)?;
        self.held.iter().for_each(|object| self.batch.keep(object));
        for memory in mem::take(&mut self.claimed)
            .iter()
            .filter_map(Weak::upgrade)
        {
            let mut state = memory.lock();
            if !self
                .held
                .iter()
                .any(|held| Arc::ptr_eq(&held.backing, &state.backing))
            {
                state.pending = Arc::downgrade(&interim);
            }
        }
        Ok(interim)
    }

    pub(super) fn check_not_awaiting_caller(&self) -> Result<()> {
        ensure!(
            !self.awaits_caller,
            "this needs to submit, but copies were recorded into a command buffer of yours; submit \
             that, then call Transfer::submit"
        );
        Ok(())
    }

    /// Waits until the GPU can no longer be using anything.
    fn drain(&mut self, core: &Core) -> Result<()> {
        let newest = self.in_flight.back().filter(|_| self.ticket.is_none());
        let waited = newest.is_some_and(|newest| newest.ticket.wait().is_ok());
        if waited || (self.in_flight.is_empty() && self.ticket.is_none()) {
            return Ok(());
        }
        // SAFETY: the queue is ours by the contract of `Transfer::new`.
        match unsafe { core.device.loader.queue_wait_idle(self.handle) }.or_error("vkQueueWaitIdle")
        {
            // A lost device runs nothing more.
            Err(error) if *error.kind() != ErrorKind::Vulkan(vk::Result::ERROR_DEVICE_LOST) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Runs what is queued, and frees everything once the GPU is done.
    fn close(&mut self, core: &Core) -> Result<()> {
        let submitted = match self.ticket {
            Some(_) => self.submit(core).map(drop),
            None => Ok(()),
        };
        self.drain(core)?;
        // SAFETY: none of the pool's command buffers is pending.
        unsafe {
            core.device
                .loader
                .destroy_command_pool(self.pool, core.device.command_pool_callbacks())
        };
        drop(self.take_batches());
        submitted
    }

    fn take_batches(&mut self) -> (Vec<InFlight>, Batch, Option<Arc<Ticket>>) {
        let in_flight = self.in_flight.drain(..).collect();
        (in_flight, mem::take(&mut self.batch), self.ticket.take())
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        /// Leaks what the GPU may still be using, even if a logger or a callback panics.
        struct LeakUnfinished<'a>(&'a mut Queue);
        impl Drop for LeakUnfinished<'_> {
            fn drop(&mut self) {
                mem::forget(self.0.take_batches());
            }
        }
        let allocator = self.allocator.clone();
        let this = LeakUnfinished(self);
        allocator.call_or_log("dropping a Transfer", |core| this.0.close(core));
    }
}
