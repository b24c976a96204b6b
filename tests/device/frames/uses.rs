//! Declared uses, and the order of uploads.

use std::sync::Arc;

use vma_erupt::{DefragmentationPass, Defragmenter, Placement, Transfer};

use super::renderer::{lazy, lazy_rig, Pacing, Renderer, IN_FLIGHT, PACINGS};
use crate::owned::rig::{refused, run, Rig};
use crate::support::{Layout, KIB};

fn on_second_queue(rig: &Rig) -> Transfer {
    // SAFETY: the queue is the device's, and only this thread uses it.
    unsafe { Transfer::new(&rig.allocator, rig.sim.queue(0, 1), 0) }.unwrap()
}

#[test]
fn a_frame_in_flight_sees_the_old_bytes_on_every_gpu() {
    for layout in Layout::ALL {
        let rig = Rig::new(lazy(layout));
        let (mut renderer, mut transfer) = (Renderer::new(&rig, Pacing::Fences), rig.transfer());
        for placement in [
            Placement::gpu_only(),
            Placement::dynamic(),
            Placement::staging(),
        ] {
            let mut buffer =
                (transfer.create_buffer(&[1_u32], Default::default(), placement)).unwrap();
            let seen = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
            for seen in &seen {
                transfer.submit().unwrap();
                renderer.begin();
                renderer.frames.writes(seen).unwrap();
                renderer.submit_copies(&[(buffer.handle(), 0, 4)], seen.handle());
                transfer.upload(&mut buffer, 0, &[2_u32]).unwrap();
            }
            renderer.frames.end_frame();
            assert_eq!(seen.map(|seen| seen.read::<u32>(..).unwrap()), [[1], [2]]);
        }
    }
}

#[test]
fn what_no_frame_can_be_reading_is_still_written_directly() {
    let rig = Rig::new(lazy(Layout::UNCACHED_ONLY));
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    let (mut transfer, mut loader) = (rig.transfer(), on_second_queue(&rig));
    renderer.empty_frame();
    let placement = Placement::gpu_only();
    let mut buffer = (transfer.create_buffer(&[1_u8], Default::default(), placement)).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [1]);
    loader.upload(&mut buffer, 0, &[2_u8]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [2]);
    renderer.frames.wait_idle().unwrap();
    transfer.upload(&mut buffer, 0, &[3_u8]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [3]);
}

#[test]
fn a_declared_read_holds_up_writers_and_no_reader() {
    // The second renderer's declarations take another path than the first's.
    for (pacing, is_second) in [(Pacing::Fences, false), (Pacing::Timeline, true)] {
        let rig = lazy_rig();
        let _first = is_second.then(|| Renderer::on_queue(&rig, pacing, 1));
        let (mut renderer, mut loader) = (Renderer::new(&rig, pacing), on_second_queue(&rig));
        let [mut buffer, seen] = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
        buffer.write(0, &[1_u32]).unwrap();
        renderer.begin();
        renderer.frames.reads(&buffer).unwrap();
        renderer.submit_copies(&[(buffer.handle(), 0, 4)], seen.handle());
        assert_eq!(buffer.read::<u32>(..).unwrap(), [1]);
        assert_eq!(loader.read_back::<u32>(&buffer, ..).unwrap(), [1]);
        refused(buffer.write(0, &[2_u32]), "Frames::end_frame");
        refused(buffer.map::<u32>(..), "Frames::end_frame");
        refused(loader.upload(&mut buffer, 0, &[2_u32]), "Frames::end_frame");

        renderer.empty_frame();
        assert_eq!(renderer.pending(), 2);
        buffer.write(0, &[2_u32]).unwrap();
        assert_eq!(renderer.pending(), 1, "only for the frame that reads it");
        assert_eq!(seen.read::<u32>(..).unwrap(), [1]);
    }
}

#[test]
fn an_upload_on_another_queue_waits_for_the_frames_that_read_its_target() {
    for pacing in PACINGS {
        let rig = lazy_rig();
        let (mut renderer, mut loader) = (Renderer::new(&rig, pacing), on_second_queue(&rig));
        let placement = Placement::gpu_only();
        let mut mesh = Arc::new(
            loader
                .create_buffer(&[1_u32], Default::default(), placement)
                .unwrap(),
        );
        let seen = rig.buffer(4, Placement::readback());
        run(&mut loader);
        renderer.begin();
        renderer.frames.reads(&mesh).unwrap();
        renderer.submit_copies(&[(mesh.handle(), 0, 4)], seen.handle());
        renderer.frames.end_frame();
        let mesh = Arc::get_mut(&mut mesh).unwrap();
        loader.upload(mesh, 0, &[2_u32]).unwrap();
        run(&mut loader);
        renderer.wait_for(0);
        assert_eq!(seen.read::<u32>(..).unwrap(), [1]);
    }
}

#[test]
fn what_frames_read_is_moved_and_its_old_place_outlasts_them_but_what_they_write_stays() {
    let rig = lazy_rig();
    let (mut renderer, mut transfer) = (Renderer::new(&rig, Pacing::Fences), rig.transfer());
    let hole = rig.buffer(1024 * KIB, Placement::gpu_only());
    let [read, written] = [1_u8, 2].map(|byte| {
        let (data, placement) = (
            vec![byte; 300 * KIB as usize],
            Placement::gpu_only().movable(),
        );
        (transfer.create_buffer(&data, Default::default(), placement)).unwrap()
    });
    let seen = rig.buffer(4, Placement::readback());
    run(&mut transfer);
    drop(hole);
    let (handles, count) = ([read.handle(), written.handle()], rig.allocation_count());

    renderer.begin();
    renderer.frames.reads(&read).unwrap();
    let mut defragmenter = Defragmenter::new(&rig.allocator);
    let pass = defragmenter.begin_pass(&mut transfer).unwrap().unwrap();
    assert_eq!(rig.allocation_count(), count + 2, "both were to move");
    transfer.submit().unwrap();
    renderer.frames.reads(&read).unwrap();
    renderer.frames.writes(&written).unwrap();
    renderer.submit_copies(&[(read.handle(), 0, 4)], seen.handle());
    assert_eq!(pass.finish().unwrap().replacements().len(), 1);
    assert!(read.handle() != handles[0] && written.handle() == handles[1]);
    assert_eq!((renderer.pending(), rig.allocation_count()), (1, count + 1));
    renderer.frames.wait_idle().unwrap();
    assert_eq!(rig.allocation_count(), count);
    assert_eq!(seen.read::<u8>(..).unwrap(), [1; 4]);
}

#[test]
fn compaction_frees_as_much_when_frames_keep_the_old_places_for_a_while() {
    let held = [false, true].map(|has_frames| {
        let rig = lazy_rig();
        let (mut renderer, mut transfer) = (Renderer::new(&rig, Pacing::Fences), rig.transfer());
        let create = |_| rig.buffer(512 * KIB, Placement::gpu_only().movable());
        let all = Vec::from_iter((0..64).map(create));
        let _kept = Vec::from_iter(all.into_iter().step_by(31));
        let mut defragmenter = Defragmenter::new(&rig.allocator);
        let (mut pass, mut idle_frames) = (None::<DefragmentationPass>, 0);
        while idle_frames <= IN_FLIGHT {
            match has_frames {
                true => renderer.empty_frame(),
                false => rig.sim.release_queue(),
            }
            match pass.take() {
                Some(done) if done.is_done().unwrap() => drop(done.finish().unwrap()),
                Some(running) => pass = Some(running),
                None => {
                    pass = defragmenter.begin_pass(&mut transfer).unwrap();
                    transfer.submit().unwrap();
                    idle_frames = if pass.is_some() { 0 } else { idle_frames + 1 };
                }
            }
        }
        rig.allocator.report().unwrap().total.block_bytes
    });
    assert!(held[1] <= held[0] && held[0] < 16384 * KIB, "{held:?}");
}
