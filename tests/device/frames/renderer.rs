//! A frame loop as an engine has one.

use erupt::vk;
use vma_erupt::{FrameEnd, Frames};

use crate::owned::rig::Rig;
use crate::support::{Commands, Gpu, GpuBuilder, Layout, QueueFamily, Schedule, Submit};

pub const IN_FLIGHT: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pacing {
    Fences,
    Timeline,
}

pub const PACINGS: [Pacing; 2] = [Pacing::Fences, Pacing::Timeline];

/// A GPU with two queues of one family, which run only what the host waits for.
pub fn lazy(layout: Layout) -> GpuBuilder {
    Gpu::simulated(layout)
        .queue_families(&[QueueFamily::GRAPHICS.with_queues(2)])
        .schedule(Schedule::Lazy(1))
}

pub fn lazy_rig() -> Rig {
    Rig::new(lazy(Layout::DISCRETE_NO_BAR))
}

pub struct Renderer<'a> {
    // Before `commands`, which owns the semaphore.
    pub frames: Frames,
    pub commands: Commands<'a>,
    rig: &'a Rig,
    pacing: Pacing,
    fences: [vk::Fence; IN_FLIGHT],
    semaphore: vk::Semaphore,
    /// The frames submitted so far.
    pub count: u64,
}

impl<'a> Renderer<'a> {
    pub fn new(rig: &'a Rig, pacing: Pacing) -> Self {
        Self::on_queue(rig, pacing, 0)
    }

    pub fn on_queue(rig: &'a Rig, pacing: Pacing, index: u32) -> Self {
        let mut commands = Commands::new(rig, 0, index);
        let info = vk::FenceCreateInfoBuilder::new().flags(vk::FenceCreateFlags::SIGNALED);
        // SAFETY: the info has no pointers, and the queue is the device's.
        unsafe {
            Self {
                frames: Frames::new(&rig.allocator, commands.queue).unwrap(),
                fences: [(); IN_FLIGHT].map(|()| rig.device.create_fence(&info, None).unwrap()),
                semaphore: commands.semaphore(vk::SemaphoreType::TIMELINE),
                commands,
                rig,
                pacing,
                count: 0,
            }
        }
    }

    /// What ends the frame that has `index` frames before it.
    pub fn end_of(&self, index: u64) -> FrameEnd {
        match self.pacing {
            Pacing::Fences => self.fences[index as usize % IN_FLIGHT].into(),
            Pacing::Timeline => FrameEnd::Timeline(self.semaphore, index + 1),
        }
    }

    /// Waits for a frame without telling the crate.
    pub fn wait_for(&self, index: u64) {
        let device = &self.rig.device;
        // SAFETY: the handles are live, and the frame was submitted.
        let waited = unsafe {
            match self.end_of(index) {
                FrameEnd::Fence(fence) => device.wait_for_fences(&[fence], true, u64::MAX),
                _ => {
                    let (semaphores, values) = ([self.semaphore], [index + 1]);
                    let info = vk::SemaphoreWaitInfoBuilder::new()
                        .semaphores(&semaphores)
                        .values(&values);
                    device.wait_semaphores(&info, u64::MAX)
                }
            }
        };
        waited.unwrap();
    }

    pub fn begin(&mut self) {
        if let Some(oldest) = self.count.checked_sub(IN_FLIGHT as u64) {
            self.wait_for(oldest);
        }
        // SAFETY: the frame is submitted or skipped before the next begins, and the drop waits.
        unsafe { self.frames.begin_frame(self.end_of(self.count)) }.unwrap();
    }

    /// Submits a recording command buffer as the open frame's last.
    pub fn submit(&mut self, commands: vk::CommandBuffer) {
        let device = &self.rig.device;
        let to_host = vk::MemoryBarrierBuilder::new()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::HOST_READ | vk::AccessFlags::TRANSFER_WRITE);
        let copies = vk::PipelineStageFlags::TRANSFER;
        let (later, flags) = (copies | vk::PipelineStageFlags::HOST, Default::default());
        // SAFETY: the command buffer is recording, and `begin` has waited for the fence.
        unsafe {
            device.cmd_pipeline_barrier(commands, copies, later, flags, &[to_host], &[], &[]);
            if let FrameEnd::Fence(fence) = self.end_of(self.count) {
                device.end_command_buffer(commands).unwrap();
                device.reset_fences(&[fence]).unwrap();
                let buffers = [commands];
                let batch = vk::SubmitInfoBuilder::new().command_buffers(&buffers);
                (device.queue_submit(self.commands.queue, &[batch], fence)).unwrap();
            } else {
                let signal = Submit::default().signal(self.semaphore, self.count + 1);
                self.commands.try_submit(commands, &signal).unwrap();
            }
        }
        self.count += 1;
    }

    /// Submits the open frame, which copies each source to the next bytes of `target`.
    pub fn submit_copies(&mut self, sources: &[(vk::Buffer, u64, u64)], target: vk::Buffer) {
        let (commands, mut end) = (self.commands.begin(), 0);
        for &(buffer, offset, size) in sources {
            let region = vk::BufferCopyBuilder::new()
                .src_offset(offset)
                .dst_offset(end)
                .size(size);
            // SAFETY: the command buffer is recording, and the simulator checks the handles.
            unsafe { (self.rig.device).cmd_copy_buffer(commands, buffer, target, &[region]) };
            end += size;
        }
        self.submit(commands);
    }

    pub fn submit_nothing(&mut self) {
        self.submit_copies(&[], vk::Buffer::default());
    }

    pub fn empty_frame(&mut self) {
        self.begin();
        self.submit_nothing();
    }

    /// How many batches of its queue the GPU has yet to run.
    pub fn pending(&self) -> usize {
        self.rig.sim.pending_batches(self.commands.queue)
    }
}

impl Drop for Renderer<'_> {
    fn drop(&mut self) {
        self.rig.sim.clear_fault();
        self.frames.wait_idle().unwrap();
        for fence in self.fences {
            // SAFETY: the queue is idle.
            unsafe { self.rig.device.destroy_fence(fence, None) };
        }
    }
}
