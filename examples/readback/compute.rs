//! The Vulkan boilerplate of running one compute shader on one storage buffer.

use anyhow::Result;
use vma_erupt::erupt::{vk, DeviceLoader};

/// A compute pipeline with its buffer bound at group 0, binding 0.
pub struct Compute<'a> {
    device: &'a DeviceLoader,
    shader: vk::ShaderModule,
    set_layout: vk::DescriptorSetLayout,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
    pool: vk::DescriptorPool,
    set: vk::DescriptorSet,
}

impl<'a> Compute<'a> {
    /// # Safety
    ///
    /// `buffer` must be a storage buffer of `device`, with memory bound to it.
    pub unsafe fn new(device: &'a DeviceLoader, wgsl: &str, buffer: vk::Buffer) -> Result<Self> {
        let code = crate::shader::compile(wgsl)?;
        let storage = vk::DescriptorType::STORAGE_BUFFER;
        // Null handles are safe to destroy, so an early return cleans up what exists by then.
        let mut this = Self {
            device,
            shader: Default::default(),
            set_layout: Default::default(),
            layout: Default::default(),
            pipeline: Default::default(),
            pool: Default::default(),
            set: Default::default(),
        };
        // SAFETY: each create-info names only objects made above it, and the caller's buffer.
        unsafe {
            let info = vk::ShaderModuleCreateInfoBuilder::new().code(&code);
            this.shader = device.create_shader_module(&info, None).result()?;

            let bindings = [vk::DescriptorSetLayoutBindingBuilder::new()
                .descriptor_type(storage)
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::COMPUTE)];
            let info = vk::DescriptorSetLayoutCreateInfoBuilder::new().bindings(&bindings);
            this.set_layout = device.create_descriptor_set_layout(&info, None).result()?;
            let set_layouts = [this.set_layout];
            let info = vk::PipelineLayoutCreateInfoBuilder::new().set_layouts(&set_layouts);
            this.layout = device.create_pipeline_layout(&info, None).result()?;

            let stage = vk::PipelineShaderStageCreateInfoBuilder::new()
                .stage(vk::ShaderStageFlagBits::COMPUTE)
                .module(this.shader)
                .name(c"main");
            let info = vk::ComputePipelineCreateInfoBuilder::new()
                .stage(*stage)
                .layout(this.layout);
            let pipelines = device.create_compute_pipelines(Default::default(), &[info], None);
            this.pipeline = pipelines.result()?[0];

            let sizes = [vk::DescriptorPoolSizeBuilder::new()
                ._type(storage)
                .descriptor_count(1)];
            let info = vk::DescriptorPoolCreateInfoBuilder::new()
                .max_sets(1)
                .pool_sizes(&sizes);
            this.pool = device.create_descriptor_pool(&info, None).result()?;
            let info = vk::DescriptorSetAllocateInfoBuilder::new()
                .descriptor_pool(this.pool)
                .set_layouts(&set_layouts);
            this.set = device.allocate_descriptor_sets(&info).result()?[0];

            let buffers = [vk::DescriptorBufferInfoBuilder::new()
                .buffer(buffer)
                .range(vk::WHOLE_SIZE)];
            let write = vk::WriteDescriptorSetBuilder::new()
                .dst_set(this.set)
                .descriptor_type(storage)
                .buffer_info(&buffers);
            device.update_descriptor_sets(&[write], &[]);
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// `commands` must be recording, and must finish before this or its buffer is destroyed.
    pub unsafe fn dispatch(&self, commands: vk::CommandBuffer, columns: u32, rows: u32) {
        let (device, compute) = (self.device, vk::PipelineBindPoint::COMPUTE);
        // SAFETY: the caller vouches for `commands`.
        unsafe {
            device.cmd_bind_pipeline(commands, compute, self.pipeline);
            device.cmd_bind_descriptor_sets(commands, compute, self.layout, 0, &[self.set], &[]);
            device.cmd_dispatch(commands, columns, rows, 1);
        }
    }
}

impl Drop for Compute<'_> {
    fn drop(&mut self) {
        // SAFETY: these are ours, and `dispatch` requires that the GPU is done with them.
        unsafe {
            self.device.destroy_descriptor_pool(self.pool, None);
            self.device.destroy_pipeline(self.pipeline, None);
            self.device.destroy_pipeline_layout(self.layout, None);
            self.device
                .destroy_descriptor_set_layout(self.set_layout, None);
            self.device.destroy_shader_module(self.shader, None);
        }
    }
}
