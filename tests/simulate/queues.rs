//! Several queues over the driver's one, in programs that do more than allocate.

use std::sync::mpsc;
use std::thread;

use erupt::vk;
use vma_erupt::simulate::{Fault, Gpu};
use vma_erupt::{Buffer, Image, ImageRegion, Loader, Placement, Transfer};

use crate::common::driver::Driver;
use crate::common::plain_device;
use crate::rig::{named, Rig, MIB};

#[test]
fn every_family_of_every_gpu_copies_on_its_own_thread_with_vulkan_1_0() {
    for gpu in Gpu::all() {
        let rig = Rig::with(&gpu, vk::API_VERSION_1_0, &[]);
        let families =
            Vec::from_iter((0..gpu.queue_families.len() as u32).map(|family| (family, 1)));
        let device = rig.device_with(&families, plain_device()).unwrap();
        let allocator = rig.allocator(&device);
        let round_trip = |family: u32| {
            // SAFETY: the queue is of this family, and of this thread alone.
            let transfer =
                unsafe { Transfer::new(&allocator, device.get_device_queue(family, 0), family) };
            let mut transfer = transfer.unwrap();
            let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
            let mut buffer = Buffer::new(&allocator, 400, usage, Placement::gpu_only()).unwrap();
            transfer.upload(&mut buffer, 0, &[family + 1; 100]).unwrap();
            assert_eq!(
                transfer.read_back::<u32>(&buffer, ..).unwrap(),
                [family + 1; 100]
            );
        };
        thread::scope(|scope| {
            for &(family, _) in &families {
                scope.spawn(move || round_trip(family));
            }
        });
    }
}

#[test]
fn two_loaders_stream_past_the_end_of_a_shrunk_heap() {
    const SIDE: u32 = 200;
    const BYTES: usize = (SIDE * SIDE * 4) as usize;
    for (name, family) in [
        ("geforce-920m", 1),
        ("radeon-rx-6800-xt", 2),
        ("geforce-rtx-3080-dozen", 1),
    ] {
        let mut gpu = named(name);
        let is_local =
            |heap: &&mut vk::MemoryHeap| heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL);
        gpu.heaps
            .iter_mut()
            .filter(is_local)
            .for_each(|heap| heap.size = 4 * MIB);
        let rig = Rig::new(&gpu);
        let device = rig
            .device_with(&[(0, 1), (family, 1)], plain_device())
            .unwrap();
        let allocator = rig.allocator(&device);
        // SAFETY: each queue is of its family, and is used through the allocator alone.
        let (mut transfer, loaders) = unsafe {
            let mut transfer = Transfer::new(&allocator, device.get_device_queue(0, 0), 0).unwrap();
            let queue = device.get_device_queue(family, 0);
            let loaders = [(); 2].map(|()| transfer.loader(queue, family).unwrap());
            (transfer, loaders)
        };
        let load = |loader: &mut Loader, byte: u8| {
            let (bytes, place) = (vec![byte; BYTES], Placement::gpu_only);
            let extent = vk::Extent2D {
                width: SIDE,
                height: SIDE,
            };
            let format = vk::Format::R8G8B8A8_UNORM;
            let usage = vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST;
            let mut image = Image::new_2d(&allocator, extent, format, usage, place()).unwrap();
            let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
            let mut buffer = Buffer::new(&allocator, BYTES as u64, usage, place()).unwrap();
            let layout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
            loader
                .upload_image(&mut image, ImageRegion::mip(0), &bytes, layout)
                .unwrap();
            loader.upload(&mut buffer, 0, &bytes).unwrap();
            loader.submit().unwrap();
            (byte, image, buffer)
        };
        let (done, loaded) = mpsc::channel();
        let mut kept = Vec::new();
        thread::scope(|scope| {
            for mut loader in loaders {
                let done = done.clone();
                scope.spawn(move || {
                    (1..=40).for_each(|byte| done.send(load(&mut loader, byte)).unwrap())
                });
            }
            drop(done);
            for (byte, image, buffer) in loaded {
                assert!(transfer.read_back::<u8>(&buffer, ..).unwrap() == [byte; BYTES]);
                // The rest leave holes for the other kind of resource.
                kept.extend((byte % 2 == 0).then_some((image, buffer)));
            }
        });
        let has_spilled = kept.iter().any(|(_, buffer)| {
            let flags = gpu.memory_types[buffer.allocation_info().get_memory_type() as usize]
                .property_flags;
            !flags.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
        });
        assert!(has_spilled, "{name}");
    }
}

#[test]
fn every_gpu_takes_part_of_an_image_on_its_first_queue_with_heaps_of_12_mib() {
    for mut gpu in Gpu::all() {
        gpu.heaps.iter_mut().for_each(|heap| heap.size = 12 * MIB);
        let rig = Rig::new(&gpu);
        let device = rig.device();
        let allocator = rig.allocator(&device);
        // SAFETY: the device has this queue, and only this thread uses it.
        let mut transfer =
            unsafe { Transfer::new(&allocator, device.get_device_queue(0, 0), 0) }.unwrap();
        let (width, height, format) = (1024, 2048, vk::Format::R8G8B8A8_UNORM);
        let usage = vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST;
        let extent = vk::Extent2D { width, height };
        let mut image =
            Image::new_2d(&allocator, extent, format, usage, Placement::gpu_only()).unwrap();
        let (width, height) = (width - 3, height - 5);
        let part = ImageRegion::mip(0).area(
            vk::Offset3D { x: 3, y: 5, z: 0 },
            vk::Extent3D {
                width,
                height,
                depth: 1,
            },
        );
        let texels = vec![7_u8; (4 * width * height) as usize];
        let layout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
        transfer
            .upload_image(&mut image, part, &texels, layout)
            .unwrap();
        transfer.submit().unwrap().wait().unwrap();
    }
}

#[test]
fn a_second_queue_can_be_named_and_labelled() {
    let rig = Rig::new(&named("geforce-920m"));
    let device = rig.device_with(&[(0, 1), (1, 1)], plain_device()).unwrap();
    // SAFETY: the queue is the device's, and of this thread alone.
    unsafe {
        let queue = device.get_device_queue(1, 0);
        let name = vk::DebugUtilsObjectNameInfoEXTBuilder::new()
            .object_type(vk::ObjectType::QUEUE)
            .object_handle(queue.0 as u64)
            .object_name(c"loader");
        device.set_debug_utils_object_name_ext(&name).unwrap();
        let label = vk::DebugUtilsLabelEXTBuilder::new().label_name(c"uploads");
        device.queue_begin_debug_utils_label_ext(queue, &label);
        device.queue_insert_debug_utils_label_ext(queue, &label);
        device.queue_end_debug_utils_label_ext(queue);
    }
}

/// Always on SwiftShader, since older releases of lavapipe have no headless surface.
#[test]
fn frames_are_presented_from_another_family_than_draws_them() {
    if Driver::from_env().unwrap() == Some(Driver::Lavapipe) {
        let name = "queues::frames_are_presented_from_another_family_than_draws_them";
        let status = std::process::Command::new(std::env::current_exe().unwrap())
            .args(["--exact", name])
            .env("VMA_ERUPT_DRIVER", "swiftshader")
            .env_remove("VK_ICD_FILENAMES")
            .status();
        return assert!(status.unwrap().success());
    }
    let extensions = [c"VK_KHR_surface", c"VK_EXT_headless_surface"];
    let rig = Rig::with(
        &named("radeon-rx-6800-xt"),
        vk::API_VERSION_1_1,
        &extensions,
    );
    let swapchains = [c"VK_KHR_swapchain".as_ptr()];
    let device = rig
        .device_with(
            &[(0, 1), (1, 1)],
            plain_device().enabled_extension_names(&swapchains),
        )
        .unwrap();
    let (instance, no_fence) = (&rig.instance, vk::Fence::default());
    // SAFETY: every object is of this device, and is destroyed once it is idle.
    unsafe {
        let surface = instance
            .create_headless_surface_ext(&Default::default(), None)
            .unwrap();
        let presents = |family| {
            instance
                .get_physical_device_surface_support_khr(rig.physical, family, surface)
                .unwrap()
        };
        assert_eq!([0, 1, 2].map(presents), [true, true, false]);
        let info = vk::SwapchainCreateInfoKHRBuilder::new()
            .surface(surface)
            .min_image_count(2)
            .image_format(vk::Format::B8G8R8A8_UNORM)
            .image_extent(vk::Extent2D {
                width: 8,
                height: 8,
            })
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::COLOR_ATTACHMENT)
            .image_sharing_mode(vk::SharingMode::CONCURRENT)
            .queue_family_indices(&[0, 1])
            .pre_transform(vk::SurfaceTransformFlagBitsKHR::IDENTITY_KHR)
            .composite_alpha(vk::CompositeAlphaFlagBitsKHR::OPAQUE_KHR)
            .present_mode(vk::PresentModeKHR::FIFO_KHR);
        let swapchain = [device.create_swapchain_khr(&info, None).unwrap()];
        let images = device.get_swapchain_images_khr(swapchain[0], None).unwrap();
        let [acquired, drawn] =
            [(); 2].map(|()| [device.create_semaphore(&Default::default(), None).unwrap()]);
        let pool = device
            .create_command_pool(&Default::default(), None)
            .unwrap();
        let [graphics, presenter] = [0, 1].map(|family| device.get_device_queue(family, 0));
        let all = [vk::PipelineStageFlags::ALL_COMMANDS];
        let (fine, suboptimal) = (vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR);
        let inject = |function, result| {
            if result != fine {
                let fault = Fault::nth(1).of(function).with(result);
                rig.simulator.fail(fault).unwrap();
            }
        };
        // Each frame needs the semaphores and the images of those before it to have been given up.
        for (on_acquire, on_present) in [
            (fine, fine),
            (fine, vk::Result::ERROR_OUT_OF_DATE_KHR),
            (suboptimal, suboptimal),
            (fine, vk::Result::ERROR_SURFACE_LOST_KHR),
            (fine, fine),
        ] {
            inject("vkAcquireNextImageKHR", on_acquire);
            let next = device.acquire_next_image_khr(swapchain[0], u64::MAX, acquired[0], no_fence);
            assert_eq!(next.raw, on_acquire);
            let index = [next.unwrap()];
            let info = vk::CommandBufferAllocateInfoBuilder::new()
                .command_pool(pool)
                .command_buffer_count(1);
            let commands = device.allocate_command_buffers(&info).unwrap();
            let to_present = vk::ImageMemoryBarrierBuilder::new()
                .image(images[index[0] as usize])
                .new_layout(vk::ImageLayout::PRESENT_SRC_KHR)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .subresource_range(vk::ImageSubresourceRange {
                    aspect_mask: vk::ImageAspectFlags::COLOR,
                    level_count: 1,
                    layer_count: 1,
                    ..Default::default()
                });
            device
                .begin_command_buffer(commands[0], &Default::default())
                .unwrap();
            device.cmd_pipeline_barrier(
                commands[0],
                all[0],
                all[0],
                Default::default(),
                &[],
                &[],
                &[to_present],
            );
            device.end_command_buffer(commands[0]).unwrap();
            let batch = vk::SubmitInfoBuilder::new()
                .wait_semaphores(&acquired)
                .wait_dst_stage_mask(&all)
                .command_buffers(&commands)
                .signal_semaphores(&drawn);
            let present = vk::PresentInfoKHRBuilder::new()
                .wait_semaphores(&drawn)
                .swapchains(&swapchain)
                .image_indices(&index);
            assert!(device.queue_present_khr(presenter, &present).is_err());
            rig.expect("vkQueuePresentKHR", "no signal has been submitted");
            device.queue_submit(graphics, &[batch], no_fence).unwrap();
            // Running out of memory leaves the semaphore signalled.
            inject("vkQueuePresentKHR", vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
            assert!(device.queue_present_khr(presenter, &present).is_err());
            inject("vkQueuePresentKHR", on_present);
            let mut each = [vk::Result::ERROR_UNKNOWN];
            let result = device.queue_present_khr(presenter, &present.results(&mut each));
            assert_eq!([result.raw, each[0]], [on_present; 2]);
            device.device_wait_idle().unwrap();
        }
        device.destroy_command_pool(pool, None);
        device.destroy_semaphore(acquired[0], None);
        device.destroy_semaphore(drawn[0], None);
        device.destroy_swapchain_khr(swapchain[0], None);
        instance.destroy_surface_khr(surface, None);
    }
}

#[test]
fn a_program_hears_of_a_lost_device_only_once_the_driver_has_finished() {
    let rig = Rig::new(&named("mali-g72"));
    let device = rig.device();
    let allocator = rig.allocator(&device);
    // SAFETY: the device has this queue, and only this thread uses it.
    let mut transfer =
        unsafe { Transfer::new(&allocator, device.get_device_queue(0, 0), 0) }.unwrap();
    let (size, usage) = (128 * MIB, vk::BufferUsageFlags::empty());
    let buffer = || Buffer::new(&allocator, size, usage, Placement::staging()).unwrap();
    let (source, mut target) = (buffer(), buffer());
    transfer.copy(&source, .., &mut target, 0).unwrap();
    let submission = transfer.submit().unwrap();
    let loss = Fault::nth(1).onward().with(vk::Result::ERROR_DEVICE_LOST);
    rig.simulator.fail(loss).unwrap();
    assert!(submission.wait().is_err());
    // A copy that was still running would now write to freed memory.
    drop((submission, source, target, transfer));
}
