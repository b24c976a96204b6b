//! Plain Vulkan for each frame: fences, command buffers, views, descriptors and draws.

use std::collections::HashMap;

use anyhow::Result;
use vma_erupt::erupt::{vk, DeviceLoader};

use crate::common::Context;
use crate::pipelines::{Pipelines, BINDINGS, COLOUR, DEPTH};
use crate::world;

const FRAMES_IN_FLIGHT: usize = 3;

/// A buffer, and an offset in it.
pub type Place = (vk::Buffer, u64);

pub struct Draw {
    /// As given to [`Renderer::set_texture`].
    pub tile: usize,
    pub vertices: Place,
    pub uniforms: Place,
}

/// What one frame in flight has to itself.
#[derive(Default)]
struct Slot {
    fence: vk::Fence,
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
    descriptors: vk::DescriptorPool,
    /// Replaced during this frame, and so unused once it is done.
    old_views: Vec<vk::ImageView>,
}

pub struct Renderer<'a> {
    device: &'a DeviceLoader,
    extent: vk::Extent2D,
    pipelines: Pipelines,
    targets: [vk::ImageView; 2],
    framebuffer: vk::Framebuffer,
    textures: HashMap<usize, vk::ImageView>,
    /// The current frame's is the first.
    slots: [Slot; FRAMES_IN_FLIGHT],
}

impl<'a> Renderer<'a> {
    /// # Safety
    ///
    /// `colour` and `depth` are attachments of this extent and of the pipelines' formats, and
    /// outlive the renderer.
    pub unsafe fn new(
        gpu: &'a Context,
        extent: vk::Extent2D,
        colour: vk::Image,
        depth: vk::Image,
    ) -> Result<Self> {
        let device = &*gpu.device;
        // Null handles are safe to destroy, so an early return cleans up what exists by then.
        let mut this = Self {
            device,
            extent,
            pipelines: Default::default(),
            targets: Default::default(),
            framebuffer: Default::default(),
            textures: Default::default(),
            slots: Default::default(),
        };
        this.pipelines.create(device, extent)?;
        // SAFETY: each create-info names only objects made above it, and the caller's images.
        unsafe {
            this.targets[0] = this.view(colour, COLOUR, vk::ImageAspectFlags::COLOR)?;
            this.targets[1] = this.view(depth, DEPTH, vk::ImageAspectFlags::DEPTH)?;
            let info = vk::FramebufferCreateInfoBuilder::new()
                .render_pass(this.pipelines.pass)
                .attachments(&this.targets)
                .width(extent.width)
                .height(extent.height)
                .layers(1);
            this.framebuffer = device.create_framebuffer(&info, None).result()?;
            for slot in &mut this.slots {
                let info = vk::FenceCreateInfoBuilder::new().flags(vk::FenceCreateFlags::SIGNALED);
                slot.fence = device.create_fence(&info, None).result()?;
                let info =
                    vk::CommandPoolCreateInfoBuilder::new().queue_family_index(gpu.queue_family);
                slot.pool = device.create_command_pool(&info, None).result()?;
                let info = vk::CommandBufferAllocateInfoBuilder::new()
                    .command_pool(slot.pool)
                    .command_buffer_count(1);
                slot.commands = device.allocate_command_buffers(&info).result()?[0];
                let sets = world::TILES as u32;
                let sizes = BINDINGS.map(|kind| {
                    vk::DescriptorPoolSizeBuilder::new()
                        ._type(kind)
                        .descriptor_count(sets)
                });
                let info = vk::DescriptorPoolCreateInfoBuilder::new()
                    .max_sets(sets)
                    .pool_sizes(&sizes);
                slot.descriptors = device.create_descriptor_pool(&info, None).result()?;
            }
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// `image` is alive, and has this format and aspect.
    unsafe fn view(
        &self,
        image: vk::Image,
        format: vk::Format,
        aspect: vk::ImageAspectFlags,
    ) -> Result<vk::ImageView> {
        let range = vk::ImageSubresourceRangeBuilder::new()
            .aspect_mask(aspect)
            .level_count(vk::REMAINING_MIP_LEVELS)
            .layer_count(1);
        let info = vk::ImageViewCreateInfoBuilder::new()
            .image(image)
            .view_type(vk::ImageViewType::_2D)
            .format(format)
            .subresource_range(*range);
        // SAFETY: the caller's contract.
        Ok(unsafe { self.device.create_image_view(&info, None) }.result()?)
    }

    /// Waits for the oldest frame. Returns its fence, still signalled, and its command buffer, begun.
    pub fn next_frame(&mut self) -> Result<(vk::Fence, vk::CommandBuffer)> {
        self.slots.rotate_left(1);
        let (device, slot) = (self.device, &mut self.slots[0]);
        // SAFETY: after the wait, the GPU uses nothing of this slot.
        unsafe {
            device
                .wait_for_fences(&[slot.fence], true, u64::MAX)
                .result()?;
            (slot.old_views.drain(..)).for_each(|view| device.destroy_image_view(view, None));
            device
                .reset_descriptor_pool(slot.descriptors, Default::default())
                .result()?;
            device
                .reset_command_pool(slot.pool, Default::default())
                .result()?;
            device
                .begin_command_buffer(slot.commands, &Default::default())
                .result()?;
        }
        Ok((slot.fence, slot.commands))
    }

    /// Draws a tile with this image from the current frame on.
    ///
    /// # Safety
    ///
    /// `image` is a live texture in the format [`COLOUR`].
    pub unsafe fn set_texture(&mut self, tile: usize, image: vk::Image) -> Result<()> {
        // SAFETY: the caller's contract.
        let view = unsafe { self.view(image, COLOUR, vk::ImageAspectFlags::COLOR) }?;
        self.slots[0]
            .old_views
            .extend(self.textures.insert(tile, view));
        Ok(())
    }

    /// Records the current frame's render pass.
    ///
    /// # Safety
    ///
    /// The buffers and the tiles' textures are ready when the frame runs, and live until it is done.
    pub unsafe fn draw(&self, indices: Place, index_count: u32, draws: &[Draw]) -> Result<()> {
        let (device, pipelines, commands) = (self.device, &self.pipelines, self.slots[0].commands);
        let graphics = vk::PipelineBindPoint::GRAPHICS;
        let far = vk::ClearValue {
            depth_stencil: vk::ClearDepthStencilValue {
                depth: 1.0,
                stencil: 0,
            },
        };
        let clears = [vk::ClearValue::default(), far];
        let pass = vk::RenderPassBeginInfoBuilder::new()
            .render_pass(pipelines.pass)
            .framebuffer(self.framebuffer)
            .render_area(*vk::Rect2DBuilder::new().extent(self.extent))
            .clear_values(&clears);
        // SAFETY: the caller's contract, and `next_frame` has begun the command buffer.
        unsafe {
            device.cmd_begin_render_pass(commands, &pass, vk::SubpassContents::INLINE);
            device.cmd_bind_pipeline(commands, graphics, pipelines.terrain);
            device.cmd_bind_index_buffer(commands, indices.0, indices.1, vk::IndexType::UINT16);
            for draw in draws {
                let set = self.descriptor_set(draw)?;
                device.cmd_bind_descriptor_sets(
                    commands,
                    graphics,
                    pipelines.layout,
                    0,
                    &[set],
                    &[],
                );
                device.cmd_bind_vertex_buffers(commands, 0, &[draw.vertices.0], &[draw.vertices.1]);
                device.cmd_draw_indexed(commands, index_count, 1, 0, 0, 0);
            }
            device.cmd_bind_pipeline(commands, graphics, pipelines.sky);
            device.cmd_draw(commands, 3, 1, 0, 0);
            device.cmd_end_render_pass(commands);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// That of [`Self::draw`].
    unsafe fn descriptor_set(&self, draw: &Draw) -> Result<vk::DescriptorSet> {
        let layouts = [self.pipelines.set_layout];
        let info = vk::DescriptorSetAllocateInfoBuilder::new()
            .descriptor_pool(self.slots[0].descriptors)
            .set_layouts(&layouts);
        let uniforms = [vk::DescriptorBufferInfoBuilder::new()
            .buffer(draw.uniforms.0)
            .offset(draw.uniforms.1)
            .range(size_of::<[f32; 4]>() as u64)];
        let texture = [vk::DescriptorImageInfoBuilder::new()
            .image_view(self.textures[&draw.tile])
            .image_layout(vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL)
            .sampler(self.pipelines.sampler)];
        // SAFETY: the set is new, and the caller vouches for what it is given.
        unsafe {
            let set = self.device.allocate_descriptor_sets(&info).result()?[0];
            let write = |index: usize| {
                vk::WriteDescriptorSetBuilder::new()
                    .dst_set(set)
                    .dst_binding(index as u32)
                    .descriptor_type(BINDINGS[index])
            };
            let writes = [
                write(0).buffer_info(&uniforms),
                write(1).image_info(&texture),
                write(2).image_info(&texture),
            ];
            self.device.update_descriptor_sets(&writes, &[]);
            Ok(set)
        }
    }

    /// Submits the current frame with its fence, to run after these semaphores.
    ///
    /// # Safety
    ///
    /// `queue` is the graphics queue, which no other thread is using, and the waits are valid.
    pub unsafe fn submit(
        &self,
        queue: vk::Queue,
        semaphores: &[vk::Semaphore],
        stages: &[vk::PipelineStageFlags],
    ) -> Result<()> {
        let (fence, commands) = (self.slots[0].fence, [self.slots[0].commands]);
        let batch = vk::SubmitInfoBuilder::new()
            .wait_semaphores(semaphores)
            .wait_dst_stage_mask(stages)
            .command_buffers(&commands);
        // SAFETY: the caller's contract, and `next_frame` has waited for the fence.
        unsafe {
            self.device.end_command_buffer(commands[0]).result()?;
            self.device.reset_fences(&[fence]).result()?;
            Ok(self.device.queue_submit(queue, &[batch], fence).result()?)
        }
    }
}

impl Drop for Renderer<'_> {
    fn drop(&mut self) {
        let device = self.device;
        // SAFETY: these are ours, and the GPU is idle. The loader's thread has ended by now.
        unsafe {
            let _ = device.device_wait_idle();
            device.destroy_framebuffer(self.framebuffer, None);
            let old_views = self.slots.iter().flat_map(|slot| &slot.old_views);
            for &view in old_views.chain(self.textures.values()).chain(&self.targets) {
                device.destroy_image_view(view, None);
            }
            for slot in &self.slots {
                device.destroy_descriptor_pool(slot.descriptors, None);
                device.destroy_command_pool(slot.pool, None);
                device.destroy_fence(slot.fence, None);
            }
            self.pipelines.destroy(device);
        }
    }
}
