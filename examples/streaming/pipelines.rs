//! Plain Vulkan that never changes: the render pass, and the pipelines of the terrain and the sky.

use std::ffi::CStr;

use anyhow::Result;
use vma_erupt::erupt::{vk, DeviceLoader};

use crate::{shader, world};

pub const COLOUR: vk::Format = vk::Format::R8G8B8A8_SRGB;
pub const DEPTH: vk::Format = vk::Format::D16_UNORM;
/// The bindings of `terrain.wgsl`, in order.
pub const BINDINGS: [vk::DescriptorType; 3] = [
    vk::DescriptorType::UNIFORM_BUFFER,
    vk::DescriptorType::SAMPLED_IMAGE,
    vk::DescriptorType::SAMPLER,
];

#[derive(Default)]
pub struct Pipelines {
    pub pass: vk::RenderPass,
    pub sampler: vk::Sampler,
    pub set_layout: vk::DescriptorSetLayout,
    pub layout: vk::PipelineLayout,
    pub terrain: vk::Pipeline,
    pub sky: vk::Pipeline,
    shader: vk::ShaderModule,
}

impl Pipelines {
    /// Fills in the handles. After a failure, those that exist are still to be destroyed.
    pub fn create(&mut self, device: &DeviceLoader, extent: vk::Extent2D) -> Result<()> {
        let code = shader::compile(include_str!("terrain.wgsl"))?;
        self.pass = render_pass(device)?;
        // SAFETY: each create-info names only objects made above it.
        unsafe {
            let info = vk::ShaderModuleCreateInfoBuilder::new().code(&code);
            self.shader = device.create_shader_module(&info, None).result()?;
            let info = vk::SamplerCreateInfoBuilder::new()
                .mag_filter(vk::Filter::LINEAR)
                .min_filter(vk::Filter::LINEAR)
                .mipmap_mode(vk::SamplerMipmapMode::LINEAR)
                .mip_lod_bias(-0.75)
                .max_lod(vk::LOD_CLAMP_NONE)
                .address_mode_u(vk::SamplerAddressMode::CLAMP_TO_EDGE)
                .address_mode_v(vk::SamplerAddressMode::CLAMP_TO_EDGE);
            self.sampler = device.create_sampler(&info, None).result()?;
            let bindings = [0, 1, 2].map(|index| {
                vk::DescriptorSetLayoutBindingBuilder::new()
                    .binding(index)
                    .descriptor_type(BINDINGS[index as usize])
                    .descriptor_count(1)
                    .stage_flags(vk::ShaderStageFlags::VERTEX | vk::ShaderStageFlags::FRAGMENT)
            });
            let info = vk::DescriptorSetLayoutCreateInfoBuilder::new().bindings(&bindings);
            self.set_layout = device.create_descriptor_set_layout(&info, None).result()?;
            let set_layouts = [self.set_layout];
            let info = vk::PipelineLayoutCreateInfoBuilder::new().set_layouts(&set_layouts);
            self.layout = device.create_pipeline_layout(&info, None).result()?;
        }
        let bindings = [vk::VertexInputBindingDescriptionBuilder::new()
            .stride(size_of::<world::Vertex>() as u32)];
        let attributes =
            [vk::VertexInputAttributeDescriptionBuilder::new()
                .format(vk::Format::R32G32B32_SFLOAT)];
        let none = vk::PipelineVertexInputStateCreateInfoBuilder::new();
        let mesh = none
            .vertex_binding_descriptions(&bindings)
            .vertex_attribute_descriptions(&attributes);
        self.terrain = self.pipeline(
            device,
            extent,
            [c"terrain_vertex", c"terrain_fragment"],
            &mesh,
        )?;
        self.sky = self.pipeline(device, extent, [c"sky_vertex", c"sky_fragment"], &none)?;
        Ok(())
    }

    fn pipeline(
        &self,
        device: &DeviceLoader,
        extent: vk::Extent2D,
        [vertex, fragment]: [&CStr; 2],
        input: &vk::PipelineVertexInputStateCreateInfo,
    ) -> Result<vk::Pipeline> {
        let stage = vk::PipelineShaderStageCreateInfoBuilder::new().module(self.shader);
        let stages = [
            stage.stage(vk::ShaderStageFlagBits::VERTEX).name(vertex),
            stage
                .stage(vk::ShaderStageFlagBits::FRAGMENT)
                .name(fragment),
        ];
        let assembly = vk::PipelineInputAssemblyStateCreateInfoBuilder::new()
            .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let viewports = [vk::ViewportBuilder::new()
            .width(extent.width as f32)
            .height(extent.height as f32)
            .max_depth(1.0)];
        let scissors = [vk::Rect2DBuilder::new().extent(extent)];
        let viewport = vk::PipelineViewportStateCreateInfoBuilder::new()
            .viewports(&viewports)
            .scissors(&scissors);
        let raster = vk::PipelineRasterizationStateCreateInfoBuilder::new().line_width(1.0);
        let samples = vk::PipelineMultisampleStateCreateInfoBuilder::new()
            .rasterization_samples(vk::SampleCountFlagBits::_1);
        let depth = vk::PipelineDepthStencilStateCreateInfoBuilder::new()
            .depth_test_enable(true)
            .depth_write_enable(true)
            .depth_compare_op(vk::CompareOp::LESS_OR_EQUAL);
        let opaque = [vk::PipelineColorBlendAttachmentStateBuilder::new()
            .color_write_mask(vk::ColorComponentFlags::all())];
        let blend = vk::PipelineColorBlendStateCreateInfoBuilder::new().attachments(&opaque);
        let info = vk::GraphicsPipelineCreateInfoBuilder::new()
            .stages(&stages)
            .vertex_input_state(input)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&raster)
            .multisample_state(&samples)
            .depth_stencil_state(&depth)
            .color_blend_state(&blend)
            .layout(self.layout)
            .render_pass(self.pass);
        // SAFETY: the create-info names live objects, and locals.
        Ok(
            unsafe { device.create_graphics_pipelines(Default::default(), &[info], None) }
                .result()?[0],
        )
    }

    /// # Safety
    ///
    /// `device` is the one given to `create`, and has finished with all of these.
    pub unsafe fn destroy(&self, device: &DeviceLoader) {
        // SAFETY: the caller's contract. Null handles are safe to destroy.
        unsafe {
            device.destroy_pipeline(self.sky, None);
            device.destroy_pipeline(self.terrain, None);
            device.destroy_pipeline_layout(self.layout, None);
            device.destroy_descriptor_set_layout(self.set_layout, None);
            device.destroy_sampler(self.sampler, None);
            device.destroy_shader_module(self.shader, None);
            device.destroy_render_pass(self.pass, None);
        }
    }
}

fn render_pass(device: &DeviceLoader) -> Result<vk::RenderPass> {
    use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
    let layouts = [
        vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL,
        vk::ImageLayout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL,
    ];
    let cleared = vk::AttachmentDescriptionBuilder::new()
        .samples(vk::SampleCountFlagBits::_1)
        .load_op(vk::AttachmentLoadOp::CLEAR);
    let attachments = [
        cleared.format(COLOUR).final_layout(layouts[0]),
        cleared
            .format(DEPTH)
            .final_layout(layouts[1])
            .store_op(vk::AttachmentStoreOp::DONT_CARE),
    ];
    let used = [0, 1].map(|index| {
        vk::AttachmentReferenceBuilder::new()
            .attachment(index)
            .layout(layouts[index as usize])
    });
    let subpasses = [vk::SubpassDescriptionBuilder::new()
        .color_attachments(&used[..1])
        .depth_stencil_attachment(&used[1])];
    // Every frame draws to the same two images, after the frame before it.
    let stages =
        Stage::COLOR_ATTACHMENT_OUTPUT | Stage::EARLY_FRAGMENT_TESTS | Stage::LATE_FRAGMENT_TESTS;
    let writes = Access::COLOR_ATTACHMENT_WRITE | Access::DEPTH_STENCIL_ATTACHMENT_WRITE;
    let dependencies = [vk::SubpassDependencyBuilder::new()
        .src_subpass(vk::SUBPASS_EXTERNAL)
        .src_stage_mask(stages)
        .src_access_mask(writes)
        .dst_stage_mask(stages)
        .dst_access_mask(writes | Access::DEPTH_STENCIL_ATTACHMENT_READ)];
    let info = vk::RenderPassCreateInfoBuilder::new()
        .attachments(&attachments)
        .subpasses(&subpasses)
        .dependencies(&dependencies);
    // SAFETY: the create-info points to locals.
    Ok(unsafe { device.create_render_pass(&info, None) }.result()?)
}
