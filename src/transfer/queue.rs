//! Submitting batches, and keeping what they use until the GPU is done.

use super::{batch::Batch, ring::Ring};
use crate::{
    allocator::{
        core::Core,
        device::Device,
        routing::loaded,
        timeline::{Timeline, Work},
    },
    error::{ensure, Outcome},
    resource::fence::Fence,
    Allocator, ErrorKind, Result,
};
use erupt::vk;
use std::{
    collections::VecDeque,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc,
    },
};

const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;

struct InFlight {
    number: u64,
    commands: vk::CommandBuffer,
    ring_position: u64,
}

pub(crate) struct Queue {
    pub allocator: Arc<Allocator>,
    /// Counts the batches.
    pub copies: Arc<Timeline>,
    /// Counts the caller's submits that end a hold, which the transfer's own do not.
    pub(super) holds: Arc<Timeline>,
    pub(super) has_holds: bool,
    pub batch: Batch,
    pub(super) ring: Ring,
    pub(super) abilities: vk::QueueFamilyProperties,
    /// Part of the open batch is in a command buffer that the caller has yet to submit.
    pub(super) awaits_caller: bool,
    pub(super) handle: vk::Queue,
    pool: vk::CommandPool,
    idle_commands: Vec<vk::CommandBuffer>,
    /// The open batch's, made when it is first needed.
    fence: Option<Arc<Fence>>,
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
        let pool = pool.or_error("vkCreateCommandPool")?;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Ok(Self {
            pool,
            allocator: allocator.clone(),
            copies: allocator.timelines.open(Work::Copies(id), handle),
            holds: allocator.timelines.open(Work::Held(id), handle),
            has_holds: false,
            batch: Batch::default(),
            ring: Ring::default(),
            abilities,
            awaits_caller: false,
            handle,
            idle_commands: Vec::new(),
            fence: None,
            in_flight: VecDeque::new(),
        })
    }

    /// Precedes anything that is recorded as a use, so that the drop knows to submit it.
    pub fn open_batch(&mut self) -> Result<&Arc<Fence>> {
        match &mut self.fence {
            Some(fence) => Ok(fence),
            none => Ok(none.insert(Fence::new(&self.allocator)?)),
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
            .map_or(Ok(false), |oldest| self.copies.is_done(oldest.number))?
        {
            if let Some(done) = self.in_flight.pop_front() {
                self.ring.release(done.ring_position);
                self.idle_commands.push(done.commands);
            }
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
        let fence = self.send(core)?;
        self.awaits_caller = false;
        if std::mem::take(&mut self.has_holds) {
            self.holds.submit(fence.clone());
        }
        Ok(fence)
    }

    /// Sends the steps so far to the GPU. If the device is lost, whoever waits for them is told so.
    fn send(&mut self, core: &Core) -> Result<Arc<Fence>> {
        self.try_send(core).inspect_err(|error| {
            if *error.kind() == ErrorKind::Vulkan(LOST) {
                self.copies.fail(LOST);
                self.holds.fail(LOST);
            }
        })
    }

    fn try_send(&mut self, core: &Core) -> Result<Arc<Fence>> {
        let fence = self.open_batch()?.clone();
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
                .queue_submit(self.handle, &[submit], fence.handle)
                .or_error("vkQueueSubmit")?;
        }
        self.idle_commands.truncate(last);
        self.in_flight.push_back(InFlight {
            number: self.copies.next(),
            commands,
            ring_position: self.ring.head(),
        });
        self.copies.submit(fence.clone());
        self.batch.forget_steps();
        self.fence = None;
        Ok(fence)
    }

    /// Submits for the crate's own reasons, which must not overtake the caller's command buffer. It
    /// ends no hold, since the work that those are for may be yet to come.
    pub(super) fn submit_early(&mut self, core: &Core) -> Result<()> {
        self.check_not_awaiting_caller()?;
        self.send(core).map(drop)
    }

    pub(super) fn check_not_awaiting_caller(&self) -> Result<()> {
        ensure!(
            !self.awaits_caller,
            "this needs to submit, but copies were recorded into a command buffer of yours; submit \
             that, then call Transfer::submit"
        );
        Ok(())
    }

    fn has_unsubmitted_work(&self) -> bool {
        self.fence.is_some() || self.has_holds || self.batch.has_steps()
    }

    /// Waits until the GPU can no longer be using anything.
    fn drain(&mut self, core: &Core) -> Result<()> {
        if !self.has_unsubmitted_work() && self.copies.wait(self.copies.next() - 1).is_ok() {
            return Ok(());
        }
        // SAFETY: the queue is ours by the contract of `Transfer::new`.
        unsafe { core.device.loader.queue_wait_idle(self.handle) }.or_error("vkQueueWaitIdle")
    }

    /// Runs what is queued, and frees everything once the GPU is done. If that cannot be known, the
    /// timelines stay open, and keep what the GPU may be using.
    fn close(&mut self, core: &Core) -> Result<()> {
        let submitted = match self.has_unsubmitted_work() {
            true => self.submit(core).map(drop),
            false => Ok(()),
        };
        let failure = match (
            self.drain(core),
            submitted.as_ref().map_err(|error| error.kind()),
        ) {
            // A lost device runs nothing more.
            (Err(error), _) if *error.kind() == ErrorKind::Vulkan(LOST) => Some(LOST),
            (Err(error), _) => return Err(error),
            (Ok(()), Err(ErrorKind::Vulkan(code))) => Some(*code),
            (Ok(()), _) => None,
        };
        // SAFETY: none of the pool's command buffers is pending.
        unsafe {
            core.device
                .loader
                .destroy_command_pool(self.pool, core.device.command_pool_callbacks())
        };
        self.allocator.timelines.close(&self.copies, failure);
        // The work that a hold was for is the caller's own, and has run unless the device is lost.
        let lost = failure.filter(|&code| code == LOST);
        self.allocator.timelines.close(&self.holds, lost);
        submitted
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let allocator = self.allocator.clone();
        allocator.call_or_log("dropping a Transfer", |core| self.close(core));
    }
}
