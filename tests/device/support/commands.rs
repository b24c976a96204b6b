//! Recording and submitting through the simulator, as a renderer would.

use erupt::{vk, ExtendableFrom};

use super::Gpu;

/// A command pool for one queue. Dropping it waits for the queue, and destroys the fences and
/// semaphores that it made.
pub struct Commands<'a> {
    gpu: &'a Gpu,
    pub queue: vk::Queue,
    pub family: u32,
    pool: vk::CommandPool,
    fences: Vec<vk::Fence>,
    semaphores: Vec<vk::Semaphore>,
}

/// What a batch waits for and signals. The value of a binary semaphore is ignored.
#[derive(Clone, Default)]
pub struct Submit {
    pub waits: Vec<(vk::Semaphore, u64, vk::PipelineStageFlags)>,
    pub signals: Vec<(vk::Semaphore, u64)>,
}

impl Submit {
    pub fn after(semaphore: vk::Semaphore, value: u64) -> Self {
        Self {
            waits: vec![(semaphore, value, vk::PipelineStageFlags::ALL_COMMANDS)],
            ..Self::default()
        }
    }

    pub fn signal(mut self, semaphore: vk::Semaphore, value: u64) -> Self {
        self.signals.push((semaphore, value));
        self
    }
}

impl<'a> Commands<'a> {
    pub fn new(gpu: &'a Gpu, family: u32, index: u32) -> Self {
        let info = vk::CommandPoolCreateInfoBuilder::new()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(family);
        // SAFETY: the simulator refuses a family that it lacks.
        unsafe {
            Self {
                gpu,
                queue: gpu.device.get_device_queue(family, index),
                family,
                pool: gpu.device.create_command_pool(&info, None).unwrap(),
                fences: Vec::new(),
                semaphores: Vec::new(),
            }
        }
    }

    pub fn semaphore(&mut self, kind: vk::SemaphoreType) -> vk::Semaphore {
        let mut kind = vk::SemaphoreTypeCreateInfoBuilder::new().semaphore_type(kind);
        let info = vk::SemaphoreCreateInfoBuilder::new().extend_from(&mut kind);
        // SAFETY: every test device has timeline semaphores enabled.
        let semaphore = unsafe { self.gpu.device.create_semaphore(&info, None) }.unwrap();
        self.semaphores.push(semaphore);
        semaphore
    }

    /// A new command buffer, which is recording.
    pub fn begin(&mut self) -> vk::CommandBuffer {
        let info = vk::CommandBufferAllocateInfoBuilder::new()
            .command_pool(self.pool)
            .command_buffer_count(1);
        let device = &self.gpu.device;
        // SAFETY: `&mut self` is the pool's lock.
        unsafe {
            let commands = device.allocate_command_buffers(&info).unwrap()[0];
            device
                .begin_command_buffer(commands, &Default::default())
                .unwrap();
            commands
        }
    }

    /// Ends a command buffer and submits it with a new fence.
    pub fn try_submit(
        &mut self,
        commands: vk::CommandBuffer,
        sync: &Submit,
    ) -> Result<vk::Fence, vk::Result> {
        let (waits, wait_values): (Vec<_>, Vec<_>) =
            sync.waits.iter().map(|wait| (wait.0, wait.1)).unzip();
        let stages = Vec::from_iter(sync.waits.iter().map(|wait| wait.2));
        let (signals, signal_values): (Vec<_>, Vec<_>) = sync.signals.iter().copied().unzip();
        let mut values = vk::TimelineSemaphoreSubmitInfoBuilder::new()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let buffers = [commands];
        let batch = vk::SubmitInfoBuilder::new()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(&buffers)
            .signal_semaphores(&signals)
            .extend_from(&mut values);
        let device = &self.gpu.device;
        // SAFETY: the batch points only to locals; the simulator and the layer check the rest.
        unsafe {
            device.end_command_buffer(commands).result()?;
            let fence = device.create_fence(&Default::default(), None).result()?;
            self.fences.push(fence);
            device.queue_submit(self.queue, &[batch], fence).result()?;
            Ok(fence)
        }
    }

    /// Records one command buffer and submits it.
    #[track_caller]
    pub fn submit(&mut self, sync: &Submit, record: impl FnOnce(vk::CommandBuffer)) -> vk::Fence {
        let commands = self.begin();
        record(commands);
        self.try_submit(commands, sync).unwrap()
    }

    #[track_caller]
    pub fn wait(&self, fence: vk::Fence) {
        // SAFETY: the fence is alive.
        unsafe { self.gpu.device.wait_for_fences(&[fence], true, u64::MAX) }.unwrap();
    }

    /// Records one command buffer, submits it and waits.
    #[track_caller]
    pub fn run(&mut self, record: impl FnOnce(vk::CommandBuffer)) {
        let fence = self.submit(&Submit::default(), record);
        self.wait(fence);
    }

    pub fn is_signalled(&self, fence: vk::Fence) -> bool {
        // SAFETY: the fence is alive.
        unsafe { self.gpu.device.get_fence_status(fence) }.raw == vk::Result::SUCCESS
    }
}

impl Drop for Commands<'_> {
    fn drop(&mut self) {
        self.gpu.sim.release_queue();
        let device = &self.gpu.device;
        // SAFETY: all that can run has run, and the simulator reports anything else.
        unsafe {
            for &fence in &self.fences {
                device.destroy_fence(fence, None);
            }
            for &semaphore in &self.semaphores {
                device.destroy_semaphore(semaphore, None);
            }
            device.destroy_command_pool(self.pool, None);
        }
    }
}
