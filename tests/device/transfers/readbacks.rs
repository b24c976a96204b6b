//! Readbacks that are polled on later frames.

use std::sync::Barrier;
use std::thread;

use erupt::vk;
use vma_erupt::{ImageRegion, Placement};

use super::renderer::{level, texture, Queues, Renderer, SAMPLED};
use crate::owned::rig::{refused, run, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, Schedule};

#[test]
fn each_sees_its_point_in_the_batch_and_none_blocks() {
    for rig in Rig::all() {
        rig.sim.set_schedule(Schedule::Lazy(0));
        let mut transfer = rig.transfer();
        let (mut buffer, mut image) = (
            rig.buffer(8, Placement::gpu_only()),
            rig.image(&texture(5, 3)),
        );
        let texels = |seed| Vec::from_iter((0..3).flat_map(|index| level(seed, 5, index)));
        let readbacks = [1, 2].map(|value: u32| {
            transfer.upload(&mut buffer, 0, &[0, value]).unwrap();
            transfer
                .upload_image(
                    &mut image,
                    ImageRegion::all(),
                    &texels(value.into()),
                    SAMPLED,
                )
                .unwrap();
            let word = transfer.read_back_later::<u32>(&buffer, 4..).unwrap();
            (
                word,
                transfer
                    .read_back_image_later::<u8>(&image, ImageRegion::all())
                    .unwrap(),
            )
        });
        drop((buffer, image));
        refused(readbacks[0].0.wait(), "call Transfer::submit first");
        for _ in 0..3 {
            assert!(readbacks
                .iter()
                .all(|(a, b)| a.poll().unwrap().is_none() && b.poll().unwrap().is_none()));
            transfer.submit().unwrap();
        }
        assert_eq!(rig.sim.pending_batches(rig.queue), 3);
        rig.sim.release_queue();
        for ((word, picture), value) in readbacks.iter().zip(1..) {
            assert_eq!(word.poll().unwrap().unwrap(), [value]);
            assert_same_bytes(&picture.poll().unwrap().unwrap(), &texels(value.into()));
        }
    }
}

#[test]
fn one_can_be_recorded_in_a_frame_and_outlive_its_transfer_on_another_thread() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::with_ring(&rig, SMALL_RING);
    let (buffer, data) = (
        rig.buffer(4 * SMALL_RING, Placement::gpu_only()),
        pattern(1, 4 * SMALL_RING as usize),
    );
    rig.device_write(&buffer, 0, &data);
    let readback = renderer
        .transfer
        .read_back_later::<u8>(&buffer, ..)
        .unwrap();
    let nothing = renderer
        .transfer
        .read_back_later::<u8>(&buffer, 4..4)
        .unwrap();
    assert!(nothing.poll().unwrap().unwrap().is_empty());
    drop(
        renderer
            .transfer
            .read_back_later::<u8>(&buffer, ..)
            .unwrap(),
    );
    let frame = renderer.submit_frame(|_| {});
    assert!(readback.poll().unwrap().is_none());
    assert_eq!(rig.allocation_count(), 3);
    drop((frame, renderer));
    assert_same_bytes(
        &thread::spawn(move || readback.wait())
            .join()
            .unwrap()
            .unwrap(),
        &data,
    );
    assert_eq!(rig.allocation_count(), 1);
}

#[test]
fn bad_ones_are_refused_and_hold_nothing() {
    let rig = Rig::discrete();
    let (mut transfer, buffer) = (rig.transfer(), rig.buffer(6, Placement::gpu_only()));
    let image = rig.image(&texture(4, 1));
    refused(transfer.read_back_later::<u8>(&buffer, ..7), "6");
    refused(
        transfer.read_back_later::<u32>(&buffer, ..),
        "not a whole number",
    );
    refused(
        transfer.read_back_image_later::<u8>(&image, ImageRegion::all()),
        "nothing was uploaded",
    );
    assert_eq!(rig.allocation_count(), 2);
}

#[test]
fn two_threads_read_one_image_back_on_one_queue() {
    let rig = Rig::discrete();
    let (mut image, texels) = (rig.image(&texture(200, 1)), level(1, 200, 0));
    let mut transfers = [(); 2].map(|()| rig.transfer());
    transfers[0]
        .upload_image(
            &mut image,
            ImageRegion::all(),
            &texels,
            vk::ImageLayout::GENERAL,
        )
        .unwrap();
    run(&mut transfers[0]);
    let start = Barrier::new(2);
    thread::scope(|scope| {
        for transfer in &mut transfers {
            scope.spawn(|| {
                start.wait();
                for _ in 0..30 {
                    assert_same_bytes(
                        &transfer
                            .read_back_image(&image, ImageRegion::all())
                            .unwrap(),
                        &texels,
                    );
                }
            });
        }
    });
}
