//! Commands that only some families can run, and valid ones that must not be reported.

use erupt::vk::{self, ImageLayout, PipelineStageFlags as Stage};

use super::families::{square, COLOUR};
use super::{buffer_info, Plain};
use crate::support::{Commands, Gpu, QueueFamily, Resource, Submit};

const GRAPHICS: u32 = 0;
const COMPUTE: u32 = 1;
const TRANSFER: u32 = 2;
const GENERAL: ImageLayout = ImageLayout::GENERAL;
const RGBA: vk::Format = vk::Format::R8G8B8A8_UNORM;
const KEPT: [u32; 2] = [vk::QUEUE_FAMILY_IGNORED; 2];

fn amd() -> Plain {
    let builder = Gpu::real().synchronization2().bc_textures();
    Plain::new(builder.queue_families(&QueueFamily::AMD))
}

fn image_info(format: vk::Format, side: u32) -> vk::ImageCreateInfoBuilder<'static> {
    vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(format)
        .extent(square(0, 0, side).image_extent)
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST)
}

impl Plain {
    fn image_from(&self, info: &vk::ImageCreateInfo) -> vk::Image {
        // SAFETY: the driver supports such an image, and the memory is as it asks.
        unsafe {
            let image = self.device.create_image(info, None).unwrap();
            let size = self.sim.requirements(Resource::Image(image)).size;
            let memory = self.allocate(0, size).unwrap();
            self.device.bind_image_memory(image, memory, 0).unwrap();
            image
        }
    }

    /// Records on each family in turn. Only those in `able` may go without a violation by `call`.
    #[track_caller]
    fn runs_only_on(&self, able: &[u32], call: &str, record: impl Fn(vk::CommandBuffer)) {
        for family in [GRAPHICS, COMPUTE, TRANSFER] {
            record(Commands::new(self, family, 0).begin());
            let found = self.take_violations();
            assert!(found.iter().all(|one| one.contains(call)), "{found:?}");
            assert_eq!(
                found.is_empty(),
                able.contains(&family),
                "{call} on {family}"
            );
        }
    }
}

#[test]
fn depth_clears_resolves_and_blits_need_graphics() {
    let gpu = amd();
    let device = &gpu.device;
    let depth = gpu.image_from(&image_info(vk::Format::D32_SFLOAT, 8));
    let [from, to] = [(); 2].map(|()| gpu.image_from(&image_info(RGBA, 8)));
    let samples = gpu.image_from(&image_info(RGBA, 8).samples(vk::SampleCountFlagBits::_4));
    let (layers, extent) = (
        square(0, 0, 8).image_subresource,
        square(0, 0, 8).image_extent,
    );
    // SAFETY: the command buffers are recording, and each region lies in its images.
    unsafe {
        let range = vk::ImageSubresourceRangeBuilder::new()
            .aspect_mask(vk::ImageAspectFlags::DEPTH)
            .level_count(1)
            .layer_count(1);
        gpu.runs_only_on(&[GRAPHICS], "vkCmdClearDepthStencilImage", |commands| {
            device.cmd_clear_depth_stencil_image(
                commands,
                depth,
                GENERAL,
                &Default::default(),
                &[range],
            )
        });
        let region = vk::ImageResolveBuilder::new()
            .src_subresource(layers)
            .dst_subresource(layers)
            .extent(extent);
        gpu.runs_only_on(&[GRAPHICS], "vkCmdResolveImage", |commands| {
            device.cmd_resolve_image(commands, samples, GENERAL, to, GENERAL, &[region])
        });
        let regions = [vk::ImageResolve2Builder::new()
            .src_subresource(layers)
            .dst_subresource(layers)
            .extent(extent)];
        let info = vk::ResolveImageInfo2Builder::new()
            .src_image(samples)
            .src_image_layout(GENERAL)
            .dst_image(to)
            .dst_image_layout(GENERAL)
            .regions(&regions);
        gpu.runs_only_on(&[GRAPHICS], "vkCmdResolveImage2", |commands| {
            device.cmd_resolve_image2(commands, &info)
        });
        let corners = [Default::default(), vk::Offset3D { x: 8, y: 8, z: 1 }];
        let regions = [vk::ImageBlit2Builder::new()
            .src_subresource(layers)
            .src_offsets(corners)
            .dst_subresource(layers)
            .dst_offsets(corners)];
        let info = vk::BlitImageInfo2Builder::new()
            .src_image(from)
            .src_image_layout(GENERAL)
            .dst_image(to)
            .dst_image_layout(GENERAL)
            .regions(&regions);
        gpu.runs_only_on(&[GRAPHICS], "vkCmdBlitImage2", |commands| {
            device.cmd_blit_image2(commands, &info)
        });
    }
}

#[test]
fn queries_timestamps_and_events_need_their_family_and_stage() {
    let gpu = amd();
    let device = &gpu.device;
    // SAFETY: the command buffers are recording and never run, and are gone before what they name.
    unsafe {
        let [occlusion, times] = [vk::QueryType::OCCLUSION, vk::QueryType::TIMESTAMP].map(|kind| {
            let info = vk::QueryPoolCreateInfoBuilder::new()
                .query_type(kind)
                .query_count(1);
            device.create_query_pool(&info, None).unwrap()
        });
        let event = device.create_event(&Default::default(), None).unwrap();
        let (results, _) = gpu.bound_buffer(0, 64);
        let works = [GRAPHICS, COMPUTE];
        gpu.runs_only_on(&[GRAPHICS], "vkCmdBeginQuery", |commands| {
            device.cmd_begin_query(commands, occlusion, 0, Default::default())
        });
        gpu.runs_only_on(&works, "vkCmdResetQueryPool", |commands| {
            device.cmd_reset_query_pool(commands, times, 0, 1)
        });
        gpu.runs_only_on(&works, "vkCmdCopyQueryPoolResults", |commands| {
            device.cmd_copy_query_pool_results(
                commands,
                times,
                0,
                1,
                results,
                0,
                4,
                Default::default(),
            )
        });
        gpu.runs_only_on(&[GRAPHICS], "vkCmdWriteTimestamp", |commands| {
            device.cmd_write_timestamp(
                commands,
                vk::PipelineStageFlagBits::FRAGMENT_SHADER,
                times,
                0,
            )
        });
        gpu.runs_only_on(&works, "vkCmdWriteTimestamp2", |commands| {
            device.cmd_write_timestamp2(commands, vk::PipelineStageFlags2::COMPUTE_SHADER, times, 0)
        });
        gpu.runs_only_on(&works, "vkCmdSetEvent", |commands| {
            device.cmd_set_event(commands, event, Stage::TRANSFER)
        });
        gpu.runs_only_on(&[GRAPHICS], "vkCmdResetEvent", |commands| {
            device.cmd_reset_event(commands, event, Stage::VERTEX_SHADER)
        });
        device.destroy_event(event, None);
        device.destroy_query_pool(occlusion, None);
        device.destroy_query_pool(times, None);
    }
}

#[test]
fn a_secondary_command_buffer_runs_only_on_its_own_family() {
    let gpu = amd();
    let device = &gpu.device;
    // SAFETY: the secondary buffer is ended before it is used, and its pool goes with the test.
    unsafe {
        let pool = vk::CommandPoolCreateInfoBuilder::new().queue_family_index(COMPUTE);
        let info = vk::CommandBufferAllocateInfoBuilder::new()
            .command_pool(device.create_command_pool(&pool, None).unwrap())
            .level(vk::CommandBufferLevel::SECONDARY)
            .command_buffer_count(1);
        let secondary = device.allocate_command_buffers(&info).unwrap();
        let inherited = vk::CommandBufferInheritanceInfo::default();
        let begin = vk::CommandBufferBeginInfoBuilder::new().inheritance_info(&inherited);
        device.begin_command_buffer(secondary[0], &begin).unwrap();
        device.end_command_buffer(secondary[0]).unwrap();
        gpu.runs_only_on(&[COMPUTE], "vkCmdExecuteCommands", |commands| {
            device.cmd_execute_commands(commands, &secondary)
        });
    }
}

#[test]
fn the_second_forms_of_copies_keep_to_granularity_and_ownership() {
    let gpu = amd();
    let device = &gpu.device;
    let [(buffer, _), (other, _)] = [(); 2].map(|()| gpu.bound_buffer(0, 4096));
    let [image, target] = [(); 2].map(|()| gpu.image_from(&image_info(RGBA, 40)));
    let part = square(0, 3, 5);
    let (layers, works) = (part.image_subresource, [GRAPHICS, COMPUTE]);
    let regions = [vk::BufferImageCopy2Builder::new()
        .image_subresource(layers)
        .image_extent(part.image_extent)];
    // SAFETY: the command buffers are recording, and each region lies in its resources.
    unsafe {
        let info = vk::CopyBufferToImageInfo2Builder::new()
            .src_buffer(buffer)
            .dst_image(image)
            .dst_image_layout(GENERAL)
            .regions(&regions);
        gpu.runs_only_on(&works, "vkCmdCopyBufferToImage2", |commands| {
            device.cmd_copy_buffer_to_image2(commands, &info)
        });
        let info = vk::CopyImageToBufferInfo2Builder::new()
            .src_image(image)
            .src_image_layout(GENERAL)
            .dst_buffer(buffer)
            .regions(&regions);
        gpu.runs_only_on(&works, "vkCmdCopyImageToBuffer2", |commands| {
            device.cmd_copy_image_to_buffer2(commands, &info)
        });
        let regions = [vk::ImageCopy2Builder::new()
            .src_subresource(layers)
            .dst_subresource(layers)
            .extent(part.image_extent)];
        let info = vk::CopyImageInfo2Builder::new()
            .src_image(image)
            .src_image_layout(GENERAL)
            .dst_image(target)
            .dst_image_layout(GENERAL)
            .regions(&regions);
        gpu.runs_only_on(&works, "vkCmdCopyImage2", |commands| {
            device.cmd_copy_image2(commands, &info)
        });

        Commands::new(&gpu, TRANSFER, 0).run(gpu.fill(buffer));
        let regions = [vk::BufferCopy2Builder::new().size(64)];
        let info = vk::CopyBufferInfo2Builder::new()
            .src_buffer(buffer)
            .dst_buffer(other)
            .regions(&regions);
        Commands::new(&gpu, GRAPHICS, 0).run(|commands| device.cmd_copy_buffer2(commands, &info));
        gpu.expect_violation("family 2 owns it");
    }
}

#[test]
fn a_copy_between_block_sizes_is_measured_in_each_images_own_texels() {
    let gpu = amd();
    let plain = gpu.image_from(&image_info(vk::Format::R32G32_UINT, 32));
    let compressed = gpu.image_from(&image_info(vk::Format::BC1_RGB_UNORM_BLOCK, 128));
    let every = [GRAPHICS, COMPUTE, TRANSFER];
    // The transfer family's tiles have 16 blocks to a side.
    for (from, to, side, able) in [
        (plain, compressed, 2, &every[..2]),
        (plain, compressed, 16, &every),
        (compressed, plain, 16, &every[..2]),
        (compressed, plain, 64, &every),
    ] {
        let part = square(0, 0, side);
        let region = vk::ImageCopyBuilder::new()
            .src_subresource(part.image_subresource)
            .dst_subresource(part.image_subresource)
            .extent(part.image_extent);
        // SAFETY: the command buffer is recording, and the region lies in both images.
        gpu.runs_only_on(able, "vkCmdCopyImage", |commands| unsafe {
            gpu.device
                .cmd_copy_image(commands, from, GENERAL, to, GENERAL, &[region])
        });
    }
}

#[test]
fn two_queues_may_write_tiles_at_once_unless_they_overlap() {
    const SHARERS: [u32; 2] = [GRAPHICS, COMPUTE];
    let gpu = amd();
    let concurrent = vk::SharingMode::CONCURRENT;
    for (second, to_image) in [(16, true), (15, true), (16, false), (15, false)] {
        let image = gpu.image_from(
            &image_info(RGBA, 32)
                .sharing_mode(concurrent)
                .queue_family_indices(&SHARERS),
        );
        let info = buffer_info(4096)
            .sharing_mode(concurrent)
            .queue_family_indices(&SHARERS);
        // SAFETY: the create-info is valid.
        let buffer = unsafe { gpu.device.create_buffer(&info, None) }.unwrap();
        gpu.bind(buffer, gpu.allocate(0, 8192).unwrap(), 0).unwrap();
        let mut queues = SHARERS.map(|family| Commands::new(&gpu, family, 0));
        let layouts = [ImageLayout::UNDEFINED, GENERAL];
        queues[0].run(|commands| gpu.image_barrier(commands, (image, 0), layouts, KEPT));
        let fences = [(0, 0), (1, second)].map(|(queue, x)| {
            // The rows of the two tiles alternate in the buffer.
            let mut tile = square(0, 0, 16)
                .buffer_offset(4 * x as u64)
                .buffer_row_length(32);
            tile.image_offset.x = x;
            // SAFETY: the command buffer is recording, and the tile lies in both resources.
            queues[queue].submit(&Submit::default(), |commands| unsafe {
                match to_image {
                    true => (gpu.device).cmd_copy_buffer_to_image(
                        commands,
                        buffer,
                        image,
                        GENERAL,
                        &[tile],
                    ),
                    false => (gpu.device).cmd_copy_image_to_buffer(
                        commands,
                        image,
                        GENERAL,
                        buffer,
                        &[tile],
                    ),
                }
            })
        });
        fences.into_iter().for_each(|fence| queues[0].wait(fence));
        match second {
            16 => assert_eq!(gpu.take_violations(), [""; 0]),
            _ => gpu.expect_violation("no semaphore or host wait"),
        }
    }
}

#[test]
fn only_the_second_form_of_an_event_passes_ownership() {
    let gpu = amd();
    let device = &gpu.device;
    let image = gpu.image_from(&image_info(RGBA, 8));
    let range = vk::ImageSubresourceRange {
        aspect_mask: COLOUR,
        level_count: 1,
        layer_count: 1,
        ..Default::default()
    };
    let mut compute = Commands::new(&gpu, COMPUTE, 0);
    // SAFETY: the command buffers are recording, and the event is set before each wait.
    unsafe {
        let event = device.create_event(&Default::default(), None).unwrap();
        let wait = |commands, target| {
            let barrier = vk::ImageMemoryBarrierBuilder::new()
                .image(image)
                .subresource_range(range)
                .new_layout(GENERAL)
                .src_queue_family_index(COMPUTE)
                .dst_queue_family_index(target);
            let stage = Stage::TRANSFER;
            device.cmd_set_event(commands, event, stage);
            device.cmd_wait_events(commands, &[event], stage, stage, &[], &[], &[barrier]);
        };
        wait(Commands::new(&gpu, COMPUTE, 0).begin(), GRAPHICS);
        gpu.expect_violation("cannot transfer ownership");
        compute.run(|commands| wait(commands, COMPUTE));
        device.reset_event(event).unwrap();

        let release = [vk::ImageMemoryBarrier2Builder::new()
            .image(image)
            .subresource_range(range)
            .old_layout(GENERAL)
            .new_layout(GENERAL)
            .src_stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)
            .dst_stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)
            .src_queue_family_index(COMPUTE)
            .dst_queue_family_index(GRAPHICS)];
        let info = vk::DependencyInfoBuilder::new().image_memory_barriers(&release);
        compute.run(|commands| {
            device.cmd_set_event2(commands, event, &info);
            device.cmd_wait_events2(commands, &[event], &[info]);
        });
        Commands::new(&gpu, GRAPHICS, 0).run(|commands| {
            gpu.image_barrier(commands, (image, 0), [GENERAL; 2], [COMPUTE, GRAPHICS])
        });
        device.destroy_event(event, None);
    }
}
