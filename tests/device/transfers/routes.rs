//! Which of a loader's copies its own queue makes, and which it leaves to the renderer's.

use erupt::vk::{self, Format};
use vma_erupt::{Buffer, Frames, Image, ImageRegion, Loader, Placement};

use super::renderer::{level, paste, texture, tile, Queues, Renderer, READABLE, SAMPLED};
use crate::owned::rig::{image_info, refused, run, Rig};
use crate::support::{assert_same_bytes, Gpu, Layout, Schedule};

/// Submits, and returns how many copy commands went to the loader's own queue.
fn own_copies(rig: &Rig, loader: &mut Loader) -> u64 {
    let before = rig.sim.commands();
    loader.submit().unwrap();
    (rig.sim.commands() - before).copies
}

#[test]
fn mip_levels_and_layers_stream_in_while_frames_read_the_others() {
    for queues in Queues::USUAL.into_iter().chain([Queues::DOZEN]) {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let mut image = rig.image(&vk::ImageCreateInfo {
            array_layers: 2,
            ..texture(64, 3)
        });
        let (mut arrived, mut frames) = (Vec::new(), Vec::new());
        for (index, layer) in [(2, 0), (2, 1), (1, 1), (0, 1), (1, 0), (0, 0)] {
            let (region, texels) = (
                ImageRegion::mip(index).layers(layer..layer + 1),
                level(layer.into(), 64, index),
            );
            loader
                .upload_image(&mut image, region, &texels, READABLE)
                .unwrap();

            assert_eq!(own_copies(&rig, &mut loader), 1);
            // The upload overtakes every frame so far, if it has a queue of its own.
            while queues.queue(&rig) != rig.queue && rig.sim.run_next(queues.queue(&rig)) {}
            arrived.push((index, layer));
            frames.push(renderer.submit_frame(|frame| {
                arrived
                    .iter()
                    .for_each(|&(index, layer)| frame.read_level(&image, index, layer));
            }));
        }
        for frame in frames {
            for (seen, &(index, layer)) in renderer.finish(frame).iter().zip(&arrived) {
                assert_same_bytes(seen, &level(layer.into(), 64, index));
            }
        }
        let all = renderer
            .transfer
            .read_back_image::<u8>(&image, ImageRegion::mip(1));
        assert_same_bytes(&all.unwrap(), &[level(0, 64, 1), level(1, 64, 1)].concat());
    }
}

#[test]
fn tiles_of_an_image_in_use_arrive_between_frames() {
    for queues in Queues::USUAL {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let (mut atlas, mut texels) = (rig.image(&texture(64, 1)), level(0, 64, 0));
        loader
            .upload_image(&mut atlas, ImageRegion::all(), &texels, READABLE)
            .unwrap();
        let mut frames = Vec::new();
        // The first two are part of the image's first delivery, and the second breaks the granularity.
        for (round, tiles) in [
            &[(16, 16, 32), (3, 5, 20), (16, 0, 16)][..],
            &[(32, 32, 16)],
            &[(1, 1, 1)],
        ]
        .iter()
        .enumerate()
        {
            for &(x, y, side) in *tiles {
                let data = level((x + y + side).into(), side, 0);
                loader
                    .upload_image(&mut atlas, tile(x, y, side), &data, READABLE)
                    .unwrap();
                paste(&mut texels, (x, y, side), &data);
            }
            assert_eq!(own_copies(&rig, &mut loader) > 0, round == 0);
            frames.push((
                renderer.submit_frame(|frame| frame.read_level(&atlas, 0, 0)),
                texels.clone(),
            ));
        }
        for (frame, expected) in frames {
            assert_same_bytes(&renderer.finish(frame)[0], &expected);
        }
    }
}

#[test]
fn new_bytes_of_a_buffer_go_through_the_loaders_queue_and_rewrites_keep_their_order() {
    for queues in Queues::USUAL {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let [mut loader, mut second] = [(); 2].map(|()| renderer.loader(queues));
        let mut buffer = rig.buffer(8, Placement::gpu_only());
        for (offset, data, own) in [(0, [1_u8; 4], 1), (4, [2; 4], 1), (2, [3; 4], 0)] {
            loader.upload(&mut buffer, offset, &data).unwrap();
            refused(
                second.upload(&mut buffer, 0, &[0_u8]),
                "another Loader has yet to submit",
            );
            assert_eq!(own_copies(&rig, &mut loader), own);
        }
        second.upload(&mut buffer, 3, &[4_u8; 2]).unwrap();
        assert_eq!(own_copies(&rig, &mut second), 0);
        let first = renderer.submit_frame(|frame| frame.read(&buffer));
        assert_eq!(renderer.finish(first), [[1, 1, 3, 4, 4, 3, 2, 2]]);
        run(&mut renderer.transfer);
        renderer.transfer.submit().unwrap();

        // Once nothing uses the bytes they can be replaced there, but not while a frame is declared.
        loader.upload(&mut buffer, 0, &[5_u8; 4]).unwrap();
        assert_eq!(own_copies(&rig, &mut loader), 1);
        renderer.transfer.hold(&buffer).unwrap();
        let earlier = renderer.submit_frame(|frame| frame.read(&buffer));
        loader.upload(&mut buffer, 4, &[6_u8; 4]).unwrap();
        assert_eq!(own_copies(&rig, &mut loader), 0);
        assert_eq!(
            renderer.frame(|frame| frame.read(&buffer)),
            [[5, 5, 5, 5, 6, 6, 6, 6]]
        );
        assert_eq!(renderer.finish(earlier), [[5, 5, 5, 5, 4, 3, 2, 2]]);
    }
}

#[test]
fn with_frames_a_rewrite_keeps_its_order_undeclared_in_any_memory() {
    for (layout, new_copies) in [(Layout::DISCRETE_NO_BAR, 1), (Layout::UNCACHED_ONLY, 0)] {
        let gpu = Gpu::simulated(layout)
            .queue_families(Queues::AMD.0)
            .schedule(Schedule::Lazy(0));
        let rig = Rig::new(gpu);
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(Queues::AMD);
        // SAFETY: the queue is the device's, and only this thread uses it.
        let _frames = unsafe { Frames::new(&rig.allocator, rig.queue) }.unwrap();
        let mut buffer = rig.buffer(8, Placement::gpu_only());
        loader.upload(&mut buffer, 0, &[1_u8; 4]).unwrap();
        assert_eq!(own_copies(&rig, &mut loader), new_copies);
        renderer.frame(|_| {});
        run(&mut renderer.transfer);
        renderer.transfer.submit().unwrap();

        let earlier = renderer.submit_frame(|frame| frame.read_bytes(&buffer, 0, 4));
        loader.upload(&mut buffer, 4, &[2_u8; 4]).unwrap();
        assert_eq!(own_copies(&rig, &mut loader), new_copies);
        loader.upload(&mut buffer, 0, &[3_u8; 2]).unwrap();
        assert_eq!(own_copies(&rig, &mut loader), 0);
        while rig.sim.run_next(Queues::AMD.queue(&rig)) {}
        assert_eq!(
            renderer.frame(|frame| frame.read(&buffer)),
            [[3, 3, 1, 1, 2, 2, 2, 2]]
        );
        assert_eq!(renderer.finish(earlier), [[1; 4]]);
    }
}

#[test]
fn many_deliveries_to_one_buffer_wait_for_one_frame() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut buffer = rig.buffer(40, Placement::gpu_only());
    for (value, own) in [(1_u8, 1), (2, 0)] {
        for offset in 0..40 {
            loader.upload(&mut buffer, offset, &[value]).unwrap();
            assert_eq!(own_copies(&rig, &mut loader), own);
        }
    }
    let frame = renderer.submit_frame(|frame| frame.read(&buffer));
    assert_eq!(frame.semaphores, 1);
    assert_eq!(renderer.finish(frame), [[2; 40]]);
}

#[test]
fn a_loader_forgets_the_writes_that_the_renderer_has_made_for_it() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut buffers = [(); 40].map(|()| rig.buffer(4, Placement::gpu_only()));
    for buffer in &mut buffers {
        (0..2).for_each(|_| run(&mut renderer.transfer));
        renderer.transfer.hold(buffer).unwrap();
        loader.upload(buffer, 0, &[1_u32]).unwrap();
        loader.submit().unwrap().wait().unwrap();
    }
    loader.upload(&mut buffers[30], 0, &[2_u32]).unwrap();
    assert_eq!(own_copies(&rig, &mut loader), 1);
}

#[test]
fn depth_aliases_and_a_change_of_layout_are_left_to_the_renderer() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut depth = rig.image(&image_info(Format::D16_UNORM, 2, 2));
    let mut shared = rig.buffer(512, Placement::gpu_only().aliasable());
    let mut alias = rig.buffer(256, shared.alias(256));
    let mut image = rig.image(&texture(8, 3));
    let levels = [0, 1, 2].map(|index| level(1, 8, index));
    loader
        .upload_image(&mut image, ImageRegion::mip(2), &levels[2], SAMPLED)
        .unwrap();
    assert_eq!(own_copies(&rig, &mut loader), 1);

    loader
        .upload_image(&mut depth, ImageRegion::all(), &[1_u16, 2, 3, 4], SAMPLED)
        .unwrap();
    loader.upload(&mut shared, 0, &[1_u8; 512]).unwrap();
    loader.upload(&mut alias, 0, &[2_u8; 256]).unwrap();
    for index in [1, 0] {
        loader
            .upload_image(
                &mut image,
                ImageRegion::mip(index),
                &levels[index as usize],
                READABLE,
            )
            .unwrap();
    }
    assert_eq!(own_copies(&rig, &mut loader), 0);
    let transfer = &mut renderer.transfer;
    assert_eq!(
        transfer
            .read_back_image::<u16>(&depth, ImageRegion::all())
            .unwrap(),
        [1, 2, 3, 4]
    );
    assert_eq!(transfer.read_back::<u8>(&shared, 255..257).unwrap(), [1, 2]);
    assert_same_bytes(
        &transfer
            .read_back_image(&image, ImageRegion::all())
            .unwrap(),
        &levels.concat(),
    );
}

#[test]
fn a_level_waits_its_turn_while_the_renderer_changes_the_layout_of_all() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut image = rig.image(&texture(8, 3));
    let levels = [0, 1, 2].map(|index| level(1, 8, index));
    renderer
        .transfer
        .upload_image(&mut image, ImageRegion::mip(2), &levels[2], READABLE)
        .unwrap();
    for (index, own) in [(1, 0), (0, 1)] {
        loader
            .upload_image(
                &mut image,
                ImageRegion::mip(index),
                &levels[index as usize],
                READABLE,
            )
            .unwrap();
        assert_eq!(own_copies(&rig, &mut loader), own);
        renderer.frame(|_| {});
        run(&mut renderer.transfer);
        renderer.transfer.submit().unwrap();
    }
    assert_eq!(
        renderer.frame(|frame| (0..3).for_each(|index| frame.read_level(&image, index, 0))),
        levels
    );
}

#[test]
fn no_level_is_blank_once_the_callers_work_may_have_written_it() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    for is_held in [false, true] {
        let mut image = rig.image(&texture(8, 2));
        loader
            .upload_image(&mut image, ImageRegion::mip(1), &level(1, 8, 1), READABLE)
            .unwrap();
        loader.submit().unwrap();
        renderer.frame(|_| {});
        match is_held {
            true => renderer.transfer.hold_image(&image).unwrap(),
            // SAFETY: it is in that layout.
            false => unsafe { image.assume_layout(READABLE) },
        }
        loader
            .upload_image(&mut image, ImageRegion::mip(0), &level(1, 8, 0), READABLE)
            .unwrap();
        assert_eq!(own_copies(&rig, &mut loader), 0);
    }
}

#[test]
fn concurrent_resources_change_no_owner() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    for (families, own) in [([0, 2], Some(2)), ([0, 1], Some(0)), ([1, 2], None)] {
        let concurrent = vk::SharingMode::CONCURRENT;
        let buffer = vk::BufferCreateInfoBuilder::new()
            .size(4)
            .sharing_mode(concurrent)
            .queue_family_indices(&families);
        let image = texture(8, 1)
            .into_builder()
            .sharing_mode(concurrent)
            .queue_family_indices(&families);
        // SAFETY: both create-infos are valid.
        let (mut buffer, mut image) = unsafe {
            (
                Buffer::from_info(&rig.allocator, &buffer, Placement::gpu_only()).unwrap(),
                Image::from_info(&rig.allocator, &image, Placement::gpu_only()).unwrap(),
            )
        };
        let Some(own) = own else {
            refused(
                loader.upload(&mut buffer, 0, &[1_u32]),
                "not with queue family 0",
            );
            refused(
                renderer.transfer.upload(&mut buffer, 0, &[1_u32]),
                "not with queue family 0",
            );
            continue;
        };
        let expected = [vec![1; 4], level(1, 8, 0)];
        loader.upload(&mut buffer, 0, &expected[0]).unwrap();
        loader
            .upload_image(&mut image, ImageRegion::all(), &expected[1], READABLE)
            .unwrap();
        assert_eq!(own_copies(&rig, &mut loader), own);
        let seen = renderer.frame(|frame| {
            frame.read(&buffer);
            frame.read_level(&image, 0, 0);
        });
        assert_eq!(seen, expected);
    }
}
