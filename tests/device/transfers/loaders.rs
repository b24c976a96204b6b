//! Uploading on one queue and drawing on another, with the same code on every device.

use std::sync::{mpsc, Barrier};
use std::thread;

use erupt::vk;
use vma_erupt::{Defragmenter, Error, FrameEnd, Frames, ImageRegion, Placement, SlicePool};

use super::renderer::{level, texture, Queues, Renderer, READABLE, RING};
use crate::owned::rig::{refused, run, Rig};
use crate::support::{assert_same_bytes, pattern, Gpu, Submit, PATIENCE};

#[test]
fn a_frame_uses_what_a_loader_submitted_and_the_host_never_waits() {
    for queues in Queues::USUAL.into_iter().chain([Queues::DOZEN]) {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let (mut mesh, mut image) = (
            rig.buffer(1000, Placement::gpu_only()),
            rig.image(&texture(64, 2)),
        );
        let expected = [pattern(1, 1000), level(2, 64, 0), level(2, 64, 1)];
        loader.upload(&mut mesh, 0, &expected[0]).unwrap();
        loader.submit().unwrap();
        loader
            .upload_image(
                &mut image,
                ImageRegion::all(),
                &expected[1..].concat(),
                READABLE,
            )
            .unwrap();
        let submission = loader.submit().unwrap();
        assert_eq!(rig.sim.commands().copies, 2);

        let frame = renderer.submit_frame(|frame| {
            frame.read(&mesh);
            (0..2).for_each(|index| frame.read_level(&image, index, 0));
        });
        assert!(!submission.is_done().unwrap());
        assert_eq!(
            frame.semaphores,
            usize::from(queues.queue(&rig) != rig.queue)
        );
        assert_eq!(renderer.finish(frame), expected);
        assert_eq!(renderer.frame(|frame| frame.read(&mesh)), expected[..1]);
        loader.submit().unwrap();
        renderer.transfer.submit().unwrap();
        assert_eq!(rig.sim.live().semaphores, 0);
    }
}

#[test]
fn it_works_on_the_drivers_own_queue_and_on_every_memory_layout() {
    for rig in Gpu::all().map(Rig::new) {
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(Queues::ONE);
        let mut image = rig.image(&texture(64, 1));
        let expected = [pattern(1, 1000), level(2, 64, 0)];
        let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
        let mesh = loader
            .create_buffer(&expected[0], usage, Placement::gpu_only())
            .unwrap();
        loader
            .upload_image(&mut image, ImageRegion::all(), &expected[1], READABLE)
            .unwrap();
        loader.submit().unwrap();
        let seen = renderer.frame(|frame| {
            frame.read(&mesh);
            frame.read_level(&image, 0, 0);
        });
        assert_eq!(seen, expected);
    }
}

#[test]
fn a_frame_without_the_acquire_or_without_its_waits_is_caught() {
    let rig = Queues::AMD.rig();
    for acquires in [false, true] {
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(Queues::AMD);
        let mut mesh = rig.buffer(4, Placement::gpu_only());
        loader.upload(&mut mesh, 0, &[1_u32]).unwrap();
        loader.submit().unwrap();
        rig.sim.run_all();
        let mut frame = renderer.begin();
        if acquires {
            // SAFETY: wrong on purpose, but the loader's batch has run.
            drop(unsafe { renderer.transfer.acquire(frame.commands) }.unwrap());
        }
        frame.read(&mesh);
        let frame = renderer.end(frame, Vec::new());
        renderer.finish(frame);
        rig.expect_violation(if acquires {
            "no semaphore"
        } else {
            "which has not acquired it"
        });
        drop((loader, renderer));
        // The transfer's own acquire comes too late.
        rig.take_violations();
    }
}

#[test]
fn a_submit_acquires_what_has_finished_and_waits_for_nothing_else() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let [mut early, mut late] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
    loader.upload(&mut early, 0, &[1_u8; 4]).unwrap();
    let first = loader.submit().unwrap();
    loader.upload(&mut late, 0, &[2_u8; 4]).unwrap();
    let second = loader.submit().unwrap();
    for (submission, buffer, value) in [(&first, &early, 1), (&second, &late, 2)] {
        submission.wait().unwrap();
        renderer.transfer.submit().unwrap();
        let frame = renderer.submit_plain_frame(|frame| frame.read(buffer));
        assert_eq!(renderer.finish(frame), [[value; 4]]);
        assert_eq!(second.is_done().unwrap(), value == 2);
    }
}

#[test]
fn a_long_upload_of_one_loader_holds_up_only_what_writes_the_same_resource() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let [mut slow, mut quick] =
        [2, 1].map(|family| renderer.loader(Queues(Queues::AMD.0, family, 0)));
    let [mut large, mut small] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
    slow.upload(&mut large, 0, &[1_u8; 4]).unwrap();
    let long = slow.submit().unwrap();

    quick.upload(&mut small, 0, &[2_u8; 2]).unwrap();
    quick.submit().unwrap().wait().unwrap();
    renderer.transfer.submit().unwrap();
    let frame = renderer.submit_plain_frame(|frame| frame.read_bytes(&small, 0, 2));
    assert_eq!(renderer.finish(frame), [[2; 2]]);
    quick.upload(&mut small, 2, &[3_u8; 2]).unwrap();
    quick.submit().unwrap();
    assert_eq!(
        renderer.transfer.read_back::<u8>(&small, ..).unwrap(),
        [2, 2, 3, 3]
    );
    assert!(!long.is_done().unwrap());

    quick.upload(&mut large, 3, &[4_u8]).unwrap();
    quick.submit().unwrap().wait().unwrap();
    assert!(!long.is_done().unwrap());
    renderer.transfer.submit().unwrap();
    let frame = renderer.submit_plain_frame(|frame| frame.read(&large));
    assert_eq!(renderer.finish(frame), [[1, 1, 1, 4]]);
}

#[test]
fn the_renderers_transfer_acquires_whatever_it_is_given() {
    for queues in Queues::USUAL {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let [mut mesh, mut other, mut copy] =
            [(); 3].map(|()| rig.buffer(4, Placement::gpu_only()));
        let (mut image, texels) = (rig.image(&texture(8, 1)), level(1, 8, 0));
        loader.upload(&mut mesh, 0, &[1_u8; 4]).unwrap();
        refused(
            renderer.transfer.read_back::<u8>(&mesh, ..),
            "call Loader::submit first",
        );
        renderer.transfer.hold(&mesh).unwrap();
        loader.submit().unwrap();
        renderer.transfer.upload(&mut mesh, 3, &[2_u8]).unwrap();
        assert_eq!(
            renderer.transfer.read_back::<u8>(&mesh, ..).unwrap(),
            [1, 1, 1, 2]
        );

        loader
            .upload_image(&mut image, ImageRegion::all(), &texels, READABLE)
            .unwrap();
        loader.submit().unwrap();
        assert_same_bytes(
            &renderer
                .transfer
                .read_back_image(&image, ImageRegion::all())
                .unwrap(),
            &texels,
        );

        // `record` returns no waits, so the transfer has to make them itself.
        loader.upload(&mut other, 0, &[3_u8; 4]).unwrap();
        loader.submit().unwrap();
        renderer.transfer.copy(&other, .., &mut copy, 0).unwrap();
        let mut frame = renderer.begin();
        // SAFETY: the command buffer is recording, and is submitted before the transfer is.
        unsafe { renderer.transfer.record(frame.commands) }.unwrap();
        frame.read(&copy);
        let frame = renderer.end(frame, Vec::new());
        renderer.transfer.submit().unwrap();
        assert_eq!(renderer.finish(frame), [[3; 4]]);
    }
}

#[test]
fn more_than_the_ring_is_loaded_before_any_frame() {
    for queues in Queues::USUAL.into_iter().chain([Queues::DOZEN]) {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let (mut mesh, mut image) = (
            rig.buffer(3 * RING, Placement::gpu_only()),
            rig.image(&texture(512, 1)),
        );
        let expected = [pattern(1, 3 * RING as usize), level(2, 512, 0)];
        // The second time, the renderer's queue has to make the copies.
        for data in [
            &[pattern(3, 3 * RING as usize), level(4, 512, 0)],
            &expected,
        ] {
            loader
                .upload_image(&mut image, ImageRegion::all(), &data[1], READABLE)
                .unwrap();
            loader.upload(&mut mesh, 0, &data[0]).unwrap();
            loader.submit().unwrap();
        }
        let seen = renderer.frame(|frame| {
            frame.read(&mesh);
            frame.read_level(&image, 0, 0);
        });
        assert!(seen == expected);
    }
}

#[test]
fn what_is_dropped_before_its_acquire_lives_until_that_has_run() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut image = rig.image(&texture(8, 1));
    loader
        .upload_image(&mut image, ImageRegion::all(), &level(1, 8, 0), READABLE)
        .unwrap();
    drop(image);
    drop(loader);
    let frame = renderer.submit_frame(|_| {});
    renderer.transfer.submit().unwrap();
    assert_eq!(rig.sim.live().images, 1);
    renderer.finish(frame);
    run(&mut renderer.transfer);
    run(&mut renderer.transfer);
    assert_eq!((rig.allocation_count(), rig.sim.live().semaphores), (0, 0));
}

#[test]
fn nothing_is_moved_on_its_way_to_the_renderer() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let all = (0..64).map(|_| rig.buffer(RING, Placement::gpu_only().movable()));
    let mut kept = Vec::from_iter(Vec::from_iter(all).into_iter().step_by(8));
    for (buffer, value) in kept.iter_mut().zip(0_u8..) {
        loader
            .upload(buffer, 0, &vec![value; RING as usize])
            .unwrap();
    }
    loader.submit().unwrap();
    let mut defragmenter = Defragmenter::new(&rig.allocator);
    assert!(defragmenter
        .begin_pass(&mut renderer.transfer)
        .unwrap()
        .is_none());
    renderer.frame(|_| {});

    // An upload while the moves are queued calls off that of its buffer.
    let pass = defragmenter
        .begin_pass(&mut renderer.transfer)
        .unwrap()
        .unwrap();
    let last = kept.last_mut().unwrap();
    let handle = last.handle();
    loader.upload(last, 0, &[99_u8; 4]).unwrap();
    loader.submit().unwrap();
    renderer.frame(|_| {});
    assert!(!pass.finish().unwrap().replacements().is_empty());
    assert_eq!(last.handle(), handle);
    let seen = renderer.frame(|frame| {
        kept.iter()
            .for_each(|buffer| frame.read_bytes(buffer, 3, 2))
    });
    assert_eq!(
        seen,
        [
            [0, 0],
            [1, 1],
            [2, 2],
            [3, 3],
            [4, 4],
            [5, 5],
            [6, 6],
            [99, 7]
        ]
    );
}

#[test]
fn loaders_fill_staging_memory_at_once_and_while_the_queue_is_locked() {
    for queues in [Queues::AMD, Queues::ONE] {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let (all_inside, (filled, have_filled)) = (Barrier::new(3), mpsc::channel());
        let buffers = thread::scope(|scope| {
            let guard = rig.allocator.lock_queue(queues.queue(&rig));
            let threads = [1_u8, 2, 3].map(|value| {
                let (mut loader, mut buffer) = (
                    renderer.loader(queues),
                    rig.buffer(4, Placement::gpu_only()),
                );
                let (all_inside, filled) = (&all_inside, filled.clone());
                scope.spawn(move || {
                    let fill = |bytes: &mut [u8]| {
                        all_inside.wait();
                        bytes.fill(value);
                        Ok::<_, Error>(())
                    };
                    loader.upload_with(&mut buffer, 0, 4, fill).unwrap();
                    filled.send(()).unwrap();
                    loader.submit().unwrap();
                    buffer
                })
            });
            (0..3).for_each(|_| have_filled.recv_timeout(PATIENCE).unwrap());
            assert_eq!(rig.sim.calls("vkQueueSubmit"), 0);
            // The thread that has the lock can go on using the queue.
            renderer.frame(|_| {});
            drop(guard);
            threads.map(|thread| thread.join().unwrap())
        });
        let seen = renderer.frame(|frame| buffers.iter().for_each(|buffer| frame.read(buffer)));
        assert_eq!(seen, [[1; 4], [2; 4], [3; 4]]);
    }
}

#[test]
fn a_loader_that_waits_for_room_holds_up_no_frame() {
    let rig = Queues::ONE.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::ONE);
    let (mut mesh, data) = (
        rig.buffer(2 * RING, Placement::gpu_only()),
        pattern(1, 2 * RING as usize),
    );
    thread::scope(|scope| {
        let parking = rig.sim.park_next("vkWaitForFences");
        scope.spawn(|| {
            loader.upload(&mut mesh, 0, &data).unwrap();
            loader.submit().unwrap();
        });
        parking.wait_until_taken();
        renderer.frame(|_| {});
        renderer.transfer.release_staging().unwrap();
    });
    assert!(renderer.frame(|frame| frame.read(&mesh)) == [data]);
}

#[test]
fn slices_are_loaded_beside_those_that_frames_in_flight_read() {
    for queues in Queues::USUAL {
        let rig = Rig::new(queues.gpu().api_version(vk::API_VERSION_1_2));
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
        let pool = SlicePool::new(&rig.allocator, RING, usage, Placement::gpu_only()).unwrap();
        let timeline = renderer.commands.semaphore(vk::SemaphoreType::TIMELINE);
        // SAFETY: the queue is the device's, and only this thread uses it.
        let mut frames = unsafe { Frames::new(&rig.allocator, rig.queue) }.unwrap();
        let (mut slices, mut submitted) = (Vec::new(), Vec::new());
        for number in 1..=4_u8 {
            let mut slice = pool.allocate(4).unwrap();
            loader.upload(&mut slice, 0, &[number; 4]).unwrap();
            slices.push(slice);
            // A frame has declared that it reads this one, so the renderer's queue rewrites it.
            loader.upload(&mut slices[0], 0, &[number; 4]).unwrap();
            let before = rig.sim.commands();
            loader.submit().unwrap();
            assert_eq!(
                (rig.sim.commands() - before).copies,
                1 + u64::from(number == 1)
            );

            // SAFETY: the submission below signals this value after the frame.
            unsafe { frames.begin_frame(FrameEnd::Timeline(timeline, number.into())) }.unwrap();
            slices.iter().for_each(|slice| frames.reads(slice).unwrap());
            submitted.push(
                renderer
                    .submit_frame(|frame| slices.iter().for_each(|slice| frame.read_slice(slice))),
            );
            (renderer.commands).submit(&Submit::default().signal(timeline, number.into()), drop);
        }
        let readback = renderer
            .transfer
            .read_back_later::<u8>(&slices[2], ..)
            .unwrap();
        drop(slices);
        for (frame, number) in submitted.into_iter().zip(1..) {
            let expected = [number]
                .into_iter()
                .chain(2..=number)
                .map(|value| [value; 4]);
            assert_eq!(renderer.finish(frame), Vec::from_iter(expected));
        }
        renderer.transfer.submit().unwrap();
        assert_eq!(readback.wait().unwrap(), [3; 4]);
    }
}
