//! Nothing that the GPU uses is freed or reused early, and no failure loses anything.

use erupt::vk;
use vma_erupt::{Image, ImageRegion, Placement, Pool};

use super::retrying::{fail_each_call_in_turn, retry};
use super::rig::{failed, refused, rgba, run, Rig, NON_COHERENT, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Live, Logs};

#[test]
fn dropped_resources_live_until_their_batch_is_done() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let [mut source, mut target, held] = [(); 3].map(|()| rig.buffer(64, Placement::gpu_only()));
    let (mut image, held_image) = (rig.image(&rgba(4)), rig.image(&rgba(4)));
    let data = pattern(1, 64);
    rig.sim.hold_queue();
    transfer.upload(&mut source, 0, &data).unwrap();
    transfer.copy(&source, .., &mut target, 0).unwrap();
    transfer
        .upload_image(
            &mut image,
            ImageRegion::all(),
            &data,
            vk::ImageLayout::GENERAL,
        )
        .unwrap();
    transfer.hold(&held).unwrap();
    transfer.hold_image(&held_image).unwrap();
    let place = rig.binding(&source);
    drop((source, held, image, held_image));
    let submission = transfer.submit().unwrap();
    transfer.submit().unwrap();

    assert!(!submission.is_done().unwrap());
    assert_eq!((rig.sim.live().buffers, rig.sim.live().images), (4, 2));
    assert_ne!(rig.binding(&rig.buffer(64, Placement::gpu_only())), place);
    submission.wait().unwrap();
    assert!(submission.is_done().unwrap());
    run(&mut transfer);
    assert_eq!((rig.sim.live().buffers, rig.sim.live().images), (2, 0));
    assert_same_bytes(&rig.device_bytes(&target), &data);
}

#[test]
fn a_full_ring_waits_for_the_gpu_instead_of_overwriting() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let quarter = SMALL_RING as usize / 4;
    let mut buffer = rig.buffer(2 * SMALL_RING, Placement::gpu_only());
    let data = pattern(1, 8 * quarter);
    rig.sim.hold_queue();
    for (index, piece) in data.chunks(quarter).enumerate() {
        transfer
            .upload(&mut buffer, (index * quarter) as u64, piece)
            .unwrap();
        transfer.submit().unwrap();
        assert_eq!(rig.sim.is_queue_held(), index < 4);
    }
    run(&mut transfer);
    assert_same_bytes(&rig.device_bytes(&buffer), &data);
}

#[test]
fn host_access_waits_for_submitted_copies_and_refuses_to_wait_for_others() {
    let rig = Rig::on(NON_COHERENT);
    let mut transfer = rig.transfer();
    let (source, mut target) = (
        rig.buffer(4, Placement::gpu_only()),
        rig.buffer(4, Placement::readback()),
    );
    rig.device_write(&source, 0, &[7; 4]);
    rig.sim.hold_queue();
    transfer.copy(&source, .., &mut target, 0).unwrap();
    refused(target.read::<u8>(..), "call Transfer::submit first");
    refused(target.write(0, &[0_u8]), "call Transfer::submit first");
    refused(target.map::<u8>(..), "call Transfer::submit first");
    transfer.submit().unwrap();
    assert!(rig.sim.is_queue_held());
    assert_eq!(target.read::<u8>(..).unwrap(), [7; 4]);
}

#[test]
fn uploads_to_a_held_buffer_are_staged() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut buffer = rig.buffer(4, Placement::staging());
    buffer.write(0, &[1_u8; 4]).unwrap();
    transfer.hold(&buffer).unwrap();
    transfer.upload(&mut buffer, 0, &[2_u8; 4]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [1; 4]);
    run(&mut transfer);
    assert_eq!(rig.device_bytes(&buffer), [2; 4]);
}

#[test]
fn dropping_a_transfer_runs_what_is_left() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut buffer = rig.buffer(2, Placement::gpu_only());
    rig.sim.hold_queue();
    transfer.upload(&mut buffer, 0, &[1_u8]).unwrap();
    let submission = transfer.submit().unwrap();
    transfer.upload(&mut buffer, 1, &[2_u8]).unwrap();
    drop(transfer);
    assert_eq!(rig.device_bytes(&buffer), [1, 2]);
    assert!(submission.is_done().unwrap());
}

#[test]
fn a_lost_device_is_an_error_and_everything_can_still_be_dropped() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut buffer = rig.buffer(4, Placement::gpu_only());
    transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
    let submission = transfer.submit().unwrap();
    rig.sim.release_queue();
    let (lost, _logs) = (vk::Result::ERROR_DEVICE_LOST, Logs::capture());
    rig.sim.fail(Fault::nth(1).onward().with(lost));
    failed(submission.wait(), lost, "vkWaitForFences");
    failed(transfer.submit(), lost, "DEVICE_LOST");
    drop((transfer, submission, buffer));
    assert_eq!(
        Live {
            memories: 0,
            ..rig.sim.live()
        },
        Live::default()
    );
}

fn mixed_scenario(rig: &Rig) {
    let (all, general) = (ImageRegion::all, vk::ImageLayout::GENERAL);
    let (data, size) = (pattern(1, 160 * 160 * 4), 160 * 160 * 4);
    let mut transfer = retry(rig, || rig.try_transfer(SMALL_RING));
    let pool = retry(rig, || {
        let pool = Pool::for_buffers(&rig.allocator, Default::default(), Placement::gpu_only());
        pool.block_size(2 * size).min_blocks(1).build()
    });
    let mut early = retry(rig, || {
        rig.try_buffer(64, Placement::gpu_only().pool(&pool))
    });
    let mut large = retry(rig, || {
        rig.try_buffer(size, Placement::gpu_only().pool(&pool))
    });
    let mut host = retry(rig, || {
        rig.try_buffer(size, Placement::readback().aliasable().dedicated())
    });
    let mut alias = retry(rig, || rig.try_buffer(64, host.alias(0)));
    let mut image = retry(rig, || {
        Image::new(
            &rig.allocator,
            &rgba(160),
            Placement::gpu_only().dedicated(),
        )
    });

    // Queued once: no later failure may lose it.
    retry(rig, || transfer.upload(&mut early, 0, &data[..64]));
    retry(rig, || transfer.hold(&early));
    retry(rig, || transfer.upload(&mut large, 0, &data));
    retry(rig, || {
        transfer.upload_image(&mut image, all(), &data, general)
    });
    retry(rig, || transfer.copy(&large, .., &mut host, 0));
    let submission = retry(rig, || transfer.submit());
    retry(rig, || submission.wait());
    retry(rig, || alias.write(1, &data[1..9]));
    assert_same_bytes(&retry(rig, || host.read(..)), &data);
    assert_same_bytes(&retry(rig, || transfer.read_back(&large, ..)), &data);
    assert_same_bytes(
        &retry(rig, || transfer.read_back_image(&image, all())),
        &data,
    );
    assert_same_bytes(&rig.device_bytes(&early), &data[..64]);
    // Leaves the drop something to wait for.
    retry(rig, || transfer.upload(&mut early, 0, &data[..64]));
}

#[test]
fn failing_each_driver_call_in_turn_loses_and_leaks_nothing() {
    let rig = Rig::new(Gpu::simulated(NON_COHERENT));
    let functions = [
        "vkAllocateMemory",
        "vkMapMemory",
        "vkFlushMappedMemoryRanges",
        "vkCreateFence",
        "vkEndCommandBuffer",
        "vkQueueSubmit",
        "vkWaitForFences",
    ];
    fail_each_call_in_turn(&rig, mixed_scenario, &functions);
}

#[test]
fn a_hold_outlasts_the_submissions_that_a_transfer_makes_by_itself() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let [mut held, doomed] = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
    let mut large = rig.buffer(2 * SMALL_RING, Placement::gpu_only());
    held.write(0, &[1_u32]).unwrap();
    transfer.hold(&held).unwrap();
    transfer.hold(&doomed).unwrap();
    transfer
        .upload(&mut large, 0, &pattern(1, 2 * SMALL_RING as usize))
        .unwrap();
    assert_eq!(transfer.read_back::<u32>(&held, ..).unwrap(), [1]);

    // The caller's own work on both buffers would be submitted here.
    refused(held.write(0, &[2_u32]), "call Transfer::submit first");
    let count = rig.allocation_count();
    drop(doomed);
    rig.sim.hold_queue();
    let submission = transfer.submit().unwrap();
    assert_eq!(rig.allocation_count(), count);
    submission.wait().unwrap();
    run(&mut transfer);
    assert_eq!(rig.allocation_count(), count - 1);
    held.write(0, &[2_u32]).unwrap();
}
