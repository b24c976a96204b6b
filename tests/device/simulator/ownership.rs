//! Resources that pass between queue families, rightly and wrongly.

use erupt::vk::{self, ImageLayout, PipelineStageFlags as Stage};

use super::families::square;
use super::{buffer_info, Plain};
use crate::support::{Commands, Gpu, QueueFamily, Schedule, Submit};

const GRAPHICS: u32 = 0;
const TRANSFER: u32 = 2;
const KEPT: [u32; 2] = [vk::QUEUE_FAMILY_IGNORED; 2];

fn amd() -> Plain {
    Plain::new(
        Gpu::real()
            .synchronization2()
            .queue_families(&QueueFamily::AMD),
    )
}

impl Plain {
    /// Either half of passing the first `size` bytes from the transfer family to graphics.
    fn pass(&self, commands: vk::CommandBuffer, buffer: vk::Buffer, size: u64) {
        self.pass_in(Stage::TRANSFER, commands, buffer, size);
    }

    fn pass_in(&self, stage: Stage, commands: vk::CommandBuffer, buffer: vk::Buffer, size: u64) {
        let barrier = vk::BufferMemoryBarrierBuilder::new()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::TRANSFER_READ)
            .src_queue_family_index(TRANSFER)
            .dst_queue_family_index(GRAPHICS)
            .buffer(buffer)
            .size(size);
        // SAFETY: the command buffer is recording, and the buffer is bound.
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                stage,
                stage,
                Default::default(),
                &[],
                &[barrier],
                &[],
            )
        };
    }

    /// Copies 64 bytes to a new buffer, and returns its memory.
    fn read(&self, commands: vk::CommandBuffer, buffer: vk::Buffer) -> vk::DeviceMemory {
        let (target, memory) = self.bound_buffer(0, 64);
        let region = vk::BufferCopyBuilder::new().size(64);
        // SAFETY: the command buffer is recording, and both buffers are bound.
        unsafe {
            self.device
                .cmd_copy_buffer(commands, buffer, target, &[region])
        };
        memory
    }
}

#[test]
fn a_buffer_needs_a_matching_release_and_acquire_in_order() {
    let gpu = amd();
    for (released, acquired, waits, problem) in [
        (Some(64), Some(vk::WHOLE_SIZE), true, None),
        (
            Some(64),
            None,
            true,
            Some("family 2 released it to family 0, which has not acquired it"),
        ),
        (
            None,
            None,
            true,
            Some("family 2 owns it, and has not released it"),
        ),
        (None, Some(64), true, Some("family 2 has not released it")),
        (Some(32), Some(64), true, Some("does not match the release")),
        (Some(64), Some(64), false, Some("no semaphore or host wait")),
    ] {
        let (buffer, _) = gpu.bound_buffer(0, 64);
        let [mut graphics, mut transfer] =
            [GRAPHICS, TRANSFER].map(|family| Commands::new(&gpu, family, 0));
        let semaphore = transfer.semaphore(vk::SemaphoreType::BINARY);
        transfer.submit(&Submit::default().signal(semaphore, 0), |commands| {
            gpu.fill(buffer)(commands);
            released.inspect(|&size| gpu.pass(commands, buffer, size));
        });
        let sync = if waits {
            Submit::after(semaphore, 0)
        } else {
            Submit::default()
        };
        let commands = graphics.begin();
        acquired.inspect(|&size| gpu.pass(commands, buffer, size));
        let copy = gpu.read(commands, buffer);
        let fence = graphics.try_submit(commands, &sync).unwrap();
        graphics.wait(fence);
        match problem {
            Some(text) => gpu.expect_violation(text),
            None => assert_eq!(gpu.sim.read_memory(copy, 0, 64), [0xff; 64]),
        }
    }
}

#[test]
fn the_hosts_stage_in_a_transfer_of_ownership_is_caught() {
    let gpu = amd();
    let (buffer, _) = gpu.bound_buffer(0, 64);
    Commands::new(&gpu, TRANSFER, 0)
        .run(|commands| gpu.pass_in(Stage::TRANSFER | Stage::HOST, commands, buffer, 64));
    gpu.expect_violation("cannot name the host's stage");
}

#[test]
fn a_missing_semaphore_gives_stale_bytes_on_lazy_queues() {
    let families = [QueueFamily::GRAPHICS.with_queues(2)];
    let gpu = Plain::new(
        Gpu::real()
            .queue_families(&families)
            .schedule(Schedule::Lazy(0)),
    );
    let (buffer, memory) = gpu.bound_buffer(0, 64);
    gpu.sim.write_memory(memory, 0, &[0; 64]);
    let [mut reader, mut writer] = [0, 1].map(|index| Commands::new(&gpu, 0, index));
    let written = writer.submit(&Submit::default(), gpu.fill(buffer));
    let mut copy = None;
    reader.submit(&Submit::default(), |commands| {
        copy = Some(gpu.read(commands, buffer))
    });
    assert!(gpu.sim.run_next(reader.queue));
    assert_eq!(gpu.sim.read_memory(copy.unwrap(), 0, 64), [0; 64]);
    writer.wait(written);
    gpu.expect_violation("no semaphore or host wait");
}

#[test]
fn a_family_may_take_what_it_overwrites() {
    let gpu = amd();
    let (buffer, _) = gpu.bound_buffer(0, 64);
    for family in [GRAPHICS, TRANSFER, GRAPHICS] {
        let mut queue = Commands::new(&gpu, family, 0);
        queue.run(gpu.fill(buffer));
        queue.run(|commands| _ = gpu.read(commands, buffer));
    }
}

#[test]
fn mip_levels_change_owner_and_layout_one_by_one() {
    let gpu = amd();
    let image = gpu.bound_image(vk::Format::R8G8B8A8_UNORM);
    let [(source, filled), (target, copy)] = [(); 2].map(|()| gpu.bound_buffer(0, 6400));
    gpu.sim.write_memory(filled, 0, &[7; 6400]);
    let [mut graphics, mut transfer] =
        [GRAPHICS, TRANSFER].map(|family| Commands::new(&gpu, family, 0));
    let layouts = [
        ImageLayout::TRANSFER_DST_OPTIMAL,
        ImageLayout::TRANSFER_SRC_OPTIMAL,
    ];
    let whole = |level| [square(level, 0, 40 >> level)];
    transfer.run(|commands| {
        for level in 0..2 {
            gpu.image_barrier(
                commands,
                (image, level),
                [ImageLayout::UNDEFINED, layouts[0]],
                KEPT,
            );
            // SAFETY: the command buffer is recording, and the region lies in both resources.
            unsafe {
                gpu.device.cmd_copy_buffer_to_image(
                    commands,
                    source,
                    image,
                    layouts[0],
                    &whole(level),
                )
            };
            gpu.image_barrier(commands, (image, level), layouts, [TRANSFER, GRAPHICS]);
        }
    });
    // SAFETY: as above.
    let read = |commands, level| unsafe {
        gpu.device
            .cmd_copy_image_to_buffer(commands, image, layouts[1], target, &whole(level))
    };
    graphics.run(|commands| {
        gpu.image_barrier(commands, (image, 0), layouts, [TRANSFER, GRAPHICS]);
        read(commands, 0);
    });
    assert_eq!(gpu.sim.read_memory(copy, 0, 6400), [7; 6400]);
    assert_eq!(gpu.take_violations(), [""; 0]);
    graphics.run(|commands| read(commands, 1));
    gpu.expect_violation("which has not acquired it");

    // A transition keeps the contents, unless it is from UNDEFINED.
    transfer
        .run(|commands| gpu.image_barrier(commands, (image, 0), [layouts[1], layouts[0]], KEPT));
    gpu.expect_violation("family 0 owns it");
    transfer.run(|commands| {
        gpu.image_barrier(
            commands,
            (image, 1),
            [ImageLayout::UNDEFINED, layouts[0]],
            KEPT,
        )
    });
}

#[test]
fn concurrent_sharing_needs_no_transfer_within_its_families() {
    let gpu = amd();
    let create = |families: &[u32]| {
        let info = buffer_info(64)
            .sharing_mode(vk::SharingMode::CONCURRENT)
            .queue_family_indices(families);
        // SAFETY: the simulator keeps the families from the driver.
        unsafe { gpu.device.create_buffer(&info, None) }.unwrap()
    };
    for families in [&[0][..], &[0, 0], &[0, 3]] {
        create(families);
        gpu.expect_violation("two or more distinct queue families");
    }
    let buffer = create(&[GRAPHICS, TRANSFER]);
    gpu.bind(buffer, gpu.allocate(0, 4096).unwrap(), 0).unwrap();
    let [mut graphics, mut compute, mut transfer] =
        [0, 1, 2].map(|family| Commands::new(&gpu, family, 0));
    transfer.run(gpu.fill(buffer));
    graphics.run(|commands| _ = gpu.read(commands, buffer));
    assert_eq!(gpu.take_violations(), [""; 0]);
    compute.run(|commands| _ = gpu.read(commands, buffer));
    gpu.expect_violation("shared only by the families [0, 2]");
    gpu.pass(transfer.begin(), buffer, 64);
    gpu.expect_violation("no owner to change");
    gpu.pass(compute.begin(), gpu.bound_buffer(0, 64).0, 64);
    gpu.expect_violation("cannot pass");
}

#[test]
fn synchronization2_is_followed_too() {
    let gpu = amd();
    gpu.sim.set_schedule(Schedule::Lazy(0));
    let (buffer, _) = gpu.bound_buffer(0, 64);
    let [mut graphics, mut transfer] =
        [GRAPHICS, TRANSFER].map(|family| Commands::new(&gpu, family, 0));
    let timeline = transfer.semaphore(vk::SemaphoreType::TIMELINE);
    let commands = transfer.begin();
    gpu.fill(buffer)(commands);
    let release = [vk::BufferMemoryBarrier2Builder::new()
        .src_stage_mask(vk::PipelineStageFlags2::ALL_TRANSFER)
        .src_access_mask(vk::AccessFlags2::TRANSFER_WRITE)
        .src_queue_family_index(TRANSFER)
        .dst_queue_family_index(GRAPHICS)
        .buffer(buffer)
        .size(64)];
    let buffers = [vk::CommandBufferSubmitInfoBuilder::new().command_buffer(commands)];
    let signals = [vk::SemaphoreSubmitInfoBuilder::new()
        .semaphore(timeline)
        .value(1)
        .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)];
    let batch = vk::SubmitInfo2Builder::new()
        .command_buffer_infos(&buffers)
        .signal_semaphore_infos(&signals);
    // SAFETY: the feature is enabled, and the structures point only to locals.
    unsafe {
        (gpu.device).cmd_pipeline_barrier2(
            commands,
            &vk::DependencyInfoBuilder::new().buffer_memory_barriers(&release),
        );
        gpu.device.end_command_buffer(commands).unwrap();
        gpu.device
            .queue_submit2(transfer.queue, &[batch], vk::Fence::default())
            .unwrap();
    }
    let mut copy = None;
    let fence = graphics.submit(&Submit::after(timeline, 1), |commands| {
        gpu.pass(commands, buffer, 64);
        copy = Some(gpu.read(commands, buffer));
    });
    graphics.wait(fence);
    assert_eq!(gpu.sim.read_memory(copy.unwrap(), 0, 64), [0xff; 64]);
}
