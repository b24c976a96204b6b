//! When what is dropped is freed.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{mem, thread};

use erupt::vk;
use vma_erupt::{BufferSlice, FrameEnd, Frames, Image, Placement, Pool, SlicePool};

use super::renderer::{lazy_rig, Pacing, Renderer, IN_FLIGHT, PACINGS};
use crate::owned::rig::{failed, refused, rgba, run};
use crate::support::{Commands, Fault, Live, Logs, Submit};

const _: () = {
    const fn plain<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    plain::<(Frames, FrameEnd, SlicePool, BufferSlice)>();
};

#[test]
fn every_kind_of_resource_lives_until_the_frames_that_had_begun_are_done() {
    for pacing in PACINGS {
        let rig = lazy_rig();
        let mut renderer = Renderer::new(&rig, pacing);
        let usage = vk::BufferUsageFlags::empty();
        let pool = Pool::for_buffers(&rig.allocator, usage, Placement::gpu_only());
        let pooled = rig.buffer(64, Placement::gpu_only().pool(&pool.build().unwrap()));
        let shared = rig.buffer(4096, Placement::gpu_only().aliasable());
        let alias = Image::new(&rig.allocator, &rgba(2), shared.alias(0)).unwrap();
        let movable = rig.buffer(64, Placement::gpu_only().movable());
        let slices = SlicePool::new(&rig.allocator, 4096, usage, Placement::gpu_only()).unwrap();
        let slice = slices.allocate(64).unwrap();
        let all = (
            pooled,
            shared,
            alias,
            movable,
            rig.image(&rgba(2)),
            slices,
            slice,
        );

        renderer.empty_frame();
        renderer.begin();
        thread::scope(|scope| drop(scope.spawn(|| drop(all))));
        renderer.submit_nothing();
        let counts = || (rig.sim.live().buffers, rig.sim.live().images);
        for _ in 1..IN_FLIGHT {
            renderer.empty_frame();
            assert_eq!(
                (counts(), rig.allocation_count()),
                ((4, 2), 5),
                "{pacing:?}"
            );
        }
        renderer.empty_frame();
        assert_eq!(
            (counts(), rig.allocation_count()),
            ((0, 0), 0),
            "{pacing:?}"
        );
        assert_eq!(renderer.pending(), IN_FLIGHT, "nothing waited");
        assert!(rig.allocator.report().unwrap().pools.is_empty());
    }
}

#[test]
fn a_drop_between_frames_waits_only_for_those_that_have_ended() {
    for pacing in PACINGS {
        let rig = lazy_rig();
        let mut renderer = Renderer::new(&rig, pacing);
        drop(rig.buffer(64, Placement::gpu_only()));
        assert_eq!(rig.allocation_count(), 0, "no frame has begun");
        renderer.empty_frame();
        renderer.frames.end_frame();
        drop(rig.buffer(64, Placement::gpu_only()));
        rig.allocator.trim();
        assert_eq!(rig.allocation_count(), 1);
        renderer.wait_for(0);
        rig.allocator.trim();
        assert_eq!(rig.allocation_count(), 0);
        drop(rig.buffer(64, Placement::gpu_only()));
        assert_eq!(rig.allocation_count(), 0);
    }
}

#[test]
fn a_skipped_frame_frees_nothing_that_an_earlier_one_uses() {
    for pacing in PACINGS {
        let rig = lazy_rig();
        let mut renderer = Renderer::new(&rig, pacing);
        let [source, target] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
        renderer.begin();
        renderer.submit_copies(&[(source.handle(), 0, 4)], target.handle());
        renderer.begin();
        drop(source);
        renderer.begin();
        renderer.empty_frame();
        renderer.empty_frame();
        assert_eq!(rig.allocation_count(), 2, "{pacing:?}");
        (0..2).for_each(|_| renderer.empty_frame());
        assert_eq!(rig.allocation_count(), 1, "{pacing:?}");
    }
}

#[test]
fn a_drop_waits_for_every_renderer_and_every_transfer() {
    for last in 0..3 {
        let rig = lazy_rig();
        let mut renderers =
            [0, 1].map(|queue| Renderer::on_queue(&rig, PACINGS[queue], queue as _));
        let (mut transfer, buffer) = (rig.transfer(), rig.buffer(4, Placement::gpu_only()));
        renderers.iter_mut().for_each(Renderer::empty_frame);
        transfer.hold(&buffer).unwrap();
        drop(buffer);
        for user in (last + 1..=last + 3).map(|user| user % 3) {
            assert_eq!(rig.allocation_count(), 1, "{last}");
            match renderers.get_mut(user) {
                Some(renderer) => renderer.frames.wait_idle().unwrap(),
                None => run(&mut transfer),
            }
            rig.allocator.trim();
        }
        assert_eq!(rig.allocation_count(), 0, "{last}");
    }
}

#[test]
fn dropping_the_frames_waits_for_an_open_frame_and_touches_no_fence() {
    let rig = lazy_rig();
    let mut commands = Commands::new(&rig, 0, 0);
    for _ in 0..2 {
        let [source, target] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
        // SAFETY: the frame is submitted with the fence, which outlives it.
        let (frames, fence) = unsafe {
            let mut frames = Frames::new(&rig.allocator, rig.queue).unwrap();
            let fence = rig.device.create_fence(&Default::default(), None).unwrap();
            frames.begin_frame(fence).unwrap();
            commands.submit(&Submit::default(), |commands| {
                let region = vk::BufferCopyBuilder::new().size(4);
                (rig.device).cmd_copy_buffer(commands, source.handle(), target.handle(), &[region]);
            });
            rig.device.queue_submit(rig.queue, &[], fence).unwrap();
            (frames, fence)
        };
        drop((source, target));
        assert_eq!(rig.allocation_count(), 2);
        drop(frames);
        assert_eq!(rig.allocation_count(), 0);
        assert_eq!(rig.sim.calls("vkWaitForFences"), 0);
        // SAFETY: the queue is idle.
        unsafe { rig.device.destroy_fence(fence, None) };
    }
}

#[test]
fn a_lost_device_is_reported_and_everything_is_still_freed() {
    let (rig, logs) = (lazy_rig(), Logs::capture());
    let mut commands = Commands::new(&rig, 0, 0);
    let end = FrameEnd::Timeline(commands.semaphore(vk::SemaphoreType::TIMELINE), 1);
    let result = rig.buffer(4, Placement::readback());
    let lost = vk::Result::ERROR_DEVICE_LOST;
    // SAFETY: the semaphore outlives the frames, and the lost device runs nothing.
    unsafe {
        let mut frames = Frames::new(&rig.allocator, rig.queue).unwrap();
        frames.begin_frame(end).unwrap();
        frames.writes(&result).unwrap();
        drop(rig.buffer(4, Placement::gpu_only()));
        rig.sim.fail(Fault::nth(1).onward().with(lost));
        failed(frames.begin_frame(end), lost, "vkWaitSemaphores");
        failed(frames.wait_idle(), lost, "vkQueueWaitIdle");
    }
    assert!(logs.take_errors()[0].contains("dropping Frames"));
    rig.sim.clear_fault();
    failed(result.read::<u8>(..), lost, "did not run");
    drop((result, commands));
    assert_eq!(
        Live {
            memories: 0,
            ..rig.sim.live()
        },
        Live::default()
    );
}

#[test]
fn a_fence_is_not_given_back_while_another_thread_waits_on_it() {
    let rig = lazy_rig();
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    let mut buffer = rig.buffer(4, Placement::staging());
    renderer.begin();
    renderer.frames.reads(&buffer).unwrap();
    renderer.submit_nothing();
    (1..IN_FLIGHT).for_each(|_| renderer.empty_frame());
    let parking = rig.sim.park_next("vkWaitForFences");
    thread::scope(|scope| {
        scope.spawn(|| buffer.write(0, &[1_u32]).unwrap());
        parking.wait_until_taken();
        let polls = rig.sim.calls("vkWaitForFences");
        let frame = scope.spawn(|| renderer.empty_frame());
        // The renderer's own wait, and the look that finds the fence signalled.
        while rig.sim.calls("vkWaitForFences") < polls + 2 {
            thread::yield_now();
        }
        thread::sleep(std::time::Duration::from_millis(20));
        assert!(!frame.is_finished(), "the fence was reset under the waiter");
        drop(parking);
    });
}

#[test]
fn a_skipped_frame_that_was_ended_goes_on_when_its_value_is_passed_again() {
    let rig = lazy_rig();
    let mut renderer = Renderer::new(&rig, Pacing::Timeline);
    let [mut source, target] = [(); 2].map(|()| rig.buffer(4, Placement::staging()));
    renderer.empty_frame();
    for _ in 0..3 {
        renderer.begin();
        renderer.frames.reads(&source).unwrap();
        renderer.frames.end_frame();
    }
    renderer.begin();
    refused(source.write(0, &[1_u32]), "has not ended");
    renderer.submit_copies(&[(source.handle(), 0, 4)], target.handle());
    drop(source);
    for count in [2, 2, 1] {
        renderer.empty_frame();
        assert_eq!(rig.allocation_count(), count);
    }
}

#[test]
fn two_alternating_frames_can_share_one_ring_of_fences() {
    let rig = lazy_rig();
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    // SAFETY: only this thread uses the queue.
    let mut other = unsafe { Frames::new(&rig.allocator, rig.queue) }.unwrap();
    let mut buffer = rig.buffer(4, Placement::staging());
    renderer.begin();
    renderer.frames.reads(&buffer).unwrap();
    renderer.submit_nothing();
    for _ in 0..IN_FLIGHT {
        mem::swap(&mut renderer.frames, &mut other);
        renderer.empty_frame();
    }
    buffer.write(0, &[1_u32]).unwrap();
    assert_eq!(renderer.pending(), IN_FLIGHT, "it waited for a later frame");
}
