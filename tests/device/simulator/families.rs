//! What each queue family reports and refuses, and the counts of commands.

use erupt::vk::{self, ImageLayout, PipelineStageFlags as Stage};

use super::Plain;
use crate::support::{CommandCounts, Commands, Gpu, QueueFamily, Resource, Submit};

pub const COLOUR: vk::ImageAspectFlags = vk::ImageAspectFlags::COLOR;

impl Plain {
    /// An image of 40 by 40 texels and two levels.
    pub(super) fn bound_image(&self, format: vk::Format) -> vk::Image {
        let info = vk::ImageCreateInfoBuilder::new()
            .image_type(vk::ImageType::_2D)
            .format(format)
            .extent(vk::Extent3D {
                width: 40,
                height: 40,
                depth: 1,
            })
            .mip_levels(2)
            .array_layers(1)
            .samples(vk::SampleCountFlagBits::_1)
            .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST);
        // SAFETY: the driver supports such an image, and the memory is as it asks.
        unsafe {
            let image = self.device.create_image(&info, None).unwrap();
            let size = self.sim.requirements(Resource::Image(image)).size;
            let memory = self.allocate(0, size).unwrap();
            self.device.bind_image_memory(image, memory, 0).unwrap();
            image
        }
    }

    /// A barrier for one level, between all commands.
    pub(super) fn image_barrier(
        &self,
        commands: vk::CommandBuffer,
        (image, level): (vk::Image, u32),
        [old, new]: [ImageLayout; 2],
        [from, to]: [u32; 2],
    ) {
        let barrier = vk::ImageMemoryBarrierBuilder::new()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
            .old_layout(old)
            .new_layout(new)
            .src_queue_family_index(from)
            .dst_queue_family_index(to)
            .image(image)
            .subresource_range(vk::ImageSubresourceRange {
                aspect_mask: COLOUR,
                base_mip_level: level,
                level_count: 1,
                base_array_layer: 0,
                layer_count: vk::REMAINING_ARRAY_LAYERS,
            });
        let all = Stage::ALL_COMMANDS;
        // SAFETY: the command buffer is recording, and the image is bound.
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                all,
                all,
                Default::default(),
                &[],
                &[],
                &[barrier],
            )
        };
    }

    fn stage_barrier(&self, commands: vk::CommandBuffer, earlier: Stage, later: Stage) {
        // SAFETY: the command buffer is recording.
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                earlier,
                later,
                Default::default(),
                &[],
                &[],
                &[],
            )
        };
    }
}

/// A square of a level, at the start of a buffer.
pub fn square(mip_level: u32, start: i32, side: u32) -> vk::BufferImageCopyBuilder<'static> {
    vk::BufferImageCopyBuilder::new()
        .image_subresource(vk::ImageSubresourceLayers {
            aspect_mask: COLOUR,
            mip_level,
            base_array_layer: 0,
            layer_count: 1,
        })
        .image_offset(vk::Offset3D {
            x: start,
            y: start,
            z: 0,
        })
        .image_extent(vk::Extent3D {
            width: side,
            height: side,
            depth: 1,
        })
}

#[test]
fn families_and_their_queues_are_reported() {
    let families = [QueueFamily::GRAPHICS.with_queues(2), QueueFamily::AMD[2]];
    let gpu = Gpu::real().queue_families(&families).build();
    // SAFETY: plain queries; the simulator refuses a queue that it lacks.
    unsafe {
        let found =
            (gpu.instance).get_physical_device_queue_family_properties(gpu.physical_device, None);
        let describe = |family: &vk::QueueFamilyProperties| {
            (
                family.queue_flags,
                family.queue_count,
                family.min_image_transfer_granularity.depth,
            )
        };
        assert_eq!(
            Vec::from_iter(found.iter().map(describe)),
            [(families[0].flags, 2, 1), (vk::QueueFlags::TRANSFER, 1, 8)]
        );
        let [a, b, c] = [(0, 0), (0, 1), (1, 0)]
            .map(|(family, index)| gpu.device.get_device_queue(family, index));
        assert!(a == gpu.queue && a != b && b != c && a != c);
        assert!(gpu.device.get_device_queue(1, 1).0.is_null());
    }
    gpu.expect_violation("family 1 has no queue 1");
}

#[test]
fn a_stage_that_the_family_lacks_is_caught() {
    let gpu = Plain::new(Gpu::real().queue_families(&QueueFamily::AMD));
    for (stage, families_with_it) in [
        (Stage::FRAGMENT_SHADER, 1),
        (Stage::VERTEX_INPUT, 1),
        (Stage::ALL_GRAPHICS, 1),
        (Stage::COMPUTE_SHADER, 2),
        (Stage::DRAW_INDIRECT, 2),
        (Stage::TRANSFER, 3),
        (Stage::ALL_COMMANDS, 3),
    ] {
        for family in 0..3 {
            let mut queue = Commands::new(&gpu, family, 0);
            queue.run(|commands| {
                gpu.stage_barrier(commands, stage, Stage::TRANSFER);
                gpu.stage_barrier(commands, Stage::TRANSFER, stage);
            });
            let waits = vec![(queue.semaphore(vk::SemaphoreType::TIMELINE), 0, stage)];
            let commands = queue.begin();
            let _ = queue.try_submit(
                commands,
                &Submit {
                    waits,
                    ..Submit::default()
                },
            );
            let found = gpu.take_violations();
            assert_eq!(
                found.len(),
                if family < families_with_it { 0 } else { 3 },
                "{stage:?} on {family}"
            );
            assert!(found.iter().all(|one| one.contains("lacks the stage")));
        }
    }
}

#[test]
fn a_copy_that_breaks_the_granularity_is_caught() {
    let families = [
        QueueFamily::GRAPHICS,
        QueueFamily::AMD[2],
        QueueFamily::DOZEN[2],
        QueueFamily::TRANSFER.with_granularity([8; 3]),
    ];
    let gpu = Plain::new(Gpu::real().bc_textures().queue_families(&families));
    let (buffer, _) = gpu.bound_buffer(0, 40 * 40 * 4);
    let [plain, compressed] = [vk::Format::R8G8B8A8_UNORM, vk::Format::BC1_RGB_UNORM_BLOCK]
        .map(|format| gpu.bound_image(format));
    for (family, image, region, is_legal) in [
        (0, plain, square(0, 3, 5), true),
        (1, plain, square(0, 16, 16), true),
        (1, plain, square(0, 32, 8), true),
        (1, plain, square(1, 16, 4), true),
        (1, plain, square(0, 8, 16), false),
        (1, plain, square(0, 16, 8), false),
        (2, plain, square(1, 0, 20), true),
        (2, plain, square(0, 0, 20), false),
        (2, plain, square(0, 32, 8), false),
        (3, plain, square(0, 8, 8), true),
        (3, compressed, square(0, 8, 8), false),
        (3, compressed, square(0, 32, 8), true),
    ] {
        let mut queue = Commands::new(&gpu, family, 0);
        let layout = ImageLayout::GENERAL;
        // SAFETY: the command buffers are recording, and the region lies in both resources.
        unsafe {
            gpu.device
                .cmd_copy_buffer_to_image(queue.begin(), buffer, image, layout, &[region]);
            gpu.device
                .cmd_copy_image_to_buffer(queue.begin(), image, layout, buffer, &[region]);
        }
        let found = gpu.take_violations();
        assert_eq!(
            found.len(),
            if is_legal { 0 } else { 2 },
            "{region:?} on {family}"
        );
        assert!(found
            .iter()
            .all(|one| one.contains("minImageTransferGranularity")));
    }
}

#[test]
fn commands_are_counted_and_need_their_family() {
    let gpu = Plain::new(Gpu::real().queue_families(&QueueFamily::AMD));
    let [(from, _), (to, _)] = [(); 2].map(|()| gpu.bound_buffer(0, 64));
    let image = gpu.bound_image(vk::Format::R8G8B8A8_UNORM);
    let [mut graphics, mut compute] = [0, 1].map(|family| Commands::new(&gpu, family, 0));
    let before = gpu.sim.commands();
    let commands = compute.begin();
    gpu.stage_barrier(commands, Stage::ALL_COMMANDS, Stage::TRANSFER);
    gpu.stage_barrier(commands, Stage::ALL_COMMANDS, Stage::ALL_COMMANDS);
    let word = |offset| vk::BufferCopyBuilder::new().dst_offset(offset).size(4);
    let corners = [vk::Offset3D::default(), vk::Offset3D { x: 1, y: 1, z: 1 }];
    let blit = vk::ImageBlitBuilder::new()
        .src_subresource(square(0, 0, 1).image_subresource)
        .dst_subresource(square(1, 0, 1).image_subresource)
        .src_offsets(corners)
        .dst_offsets(corners);
    let layout = ImageLayout::GENERAL;
    // SAFETY: the command buffer is recording, and never runs.
    unsafe {
        gpu.device
            .cmd_copy_buffer(commands, from, to, &[word(0), word(8)]);
        gpu.device.cmd_blit_image(
            commands,
            image,
            layout,
            image,
            layout,
            &[blit],
            vk::Filter::NEAREST,
        );
    }
    gpu.expect_violation("vkCmdBlitImage: on family 1, it needs one of GRAPHICS");
    let expected = CommandCounts {
        barriers: 2,
        full_barriers: 1,
        copies: 1,
        blits: 1,
    };
    assert_eq!(gpu.sim.commands() - before, expected);
    assert!(graphics.try_submit(commands, &Submit::default()).is_err());
    gpu.expect_violation("a command buffer of family 1 is given to family 0");
}
