//! Drivers that fail, and loaders and transfers that go first.

use erupt::vk;
use vma_erupt::{Error, Image, ImageRegion, Placement};

use super::renderer::{level, paste, texture, tile, Queues, Renderer, READABLE, RING};
use crate::owned::retrying::{fail_each_call_in_turn, retry};
use crate::owned::rig::{failed, out_of_memory, refused, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, Fault, Logs, KIB};

const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;

fn loading_scenario(rig: &Rig) {
    let (data, texels) = (pattern(1, 70_000), level(2, 64, 0));
    let mut transfer = retry(rig, || rig.try_transfer(SMALL_RING));
    // SAFETY: the queue is the device's, and only this thread uses it.
    let mut loader = retry(rig, || unsafe {
        transfer.loader(Queues::AMD.queue(rig), 2)
    });
    let mut mesh = retry(rig, || rig.try_buffer(70_000, Placement::gpu_only()));
    let mut image = retry(rig, || {
        Image::new(&rig.allocator, &texture(64, 2), Placement::gpu_only())
    });
    let decode = |bytes: &mut [u8]| {
        bytes.copy_from_slice(&data);
        Ok::<_, Error>(())
    };
    retry(rig, || {
        loader.upload_image(&mut image, ImageRegion::mip(0), &texels, READABLE)
    });
    retry(rig, || loader.upload(&mut mesh, 0, &data));
    retry(rig, || loader.upload_with(&mut mesh, 0, 70_000, decode));
    retry(rig, || loader.submit());
    retry(rig, || {
        loader.upload_image(&mut image, tile(0, 0, 1), &texels[..4], READABLE)
    });
    retry(rig, || loader.generate_mips(&mut image));
    retry(rig, || loader.submit());
    let later = retry(rig, || {
        transfer.read_back_image_later(&image, ImageRegion::mip(0))
    });
    retry(rig, || transfer.submit());
    assert_same_bytes(&retry(rig, || later.wait()), &texels);
    assert_same_bytes(&retry(rig, || transfer.read_back(&mesh, ..)), &data);
    // Leaves both drops something to do.
    retry(rig, || loader.upload(&mut mesh, 0, &data[..64]));
}

#[test]
fn failing_each_driver_call_in_turn_loses_and_leaks_nothing() {
    let functions = [
        "vkCreateSemaphore",
        "vkQueueSubmit",
        "vkFlushMappedMemoryRanges",
        "vkWaitForFences",
    ];
    fail_each_call_in_turn(&Queues::AMD.rig(), loading_scenario, &functions);
}

#[test]
fn a_lost_device_reaches_whoever_waits_for_an_upload_or_a_readback() {
    for loader_fails in [true, false] {
        let (rig, _logs) = (Queues::AMD.rig(), Logs::capture());
        let mut transfer = rig.transfer();
        transfer.always_stage(true);
        // SAFETY: the queue is the device's, and only this thread uses it.
        let mut loader = unsafe { transfer.loader(Queues::AMD.queue(&rig), 2) }.unwrap();
        let [source, mut target] = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
        let readback = transfer.read_back_later::<u8>(&source, ..).unwrap();
        loader.upload(&mut target, 0, &[1_u32]).unwrap();
        refused(target.read::<u8>(..), "call Loader::submit");
        if !loader_fails {
            loader.submit().unwrap().wait().unwrap();
        }
        rig.sim
            .fail(Fault::nth(1).of("vkQueueSubmit").onward().with(LOST));
        failed(loader.submit(), LOST, "vkQueueSubmit");
        failed(transfer.submit(), LOST, "vkQueueSubmit");
        let assert_lost = || {
            failed(target.read::<u8>(..), LOST, "did not run");
            failed(readback.poll(), LOST, "did not run");
        };
        assert_lost();
        drop((loader, transfer));
        assert_lost();
        drop((source, target, readback));
        assert_eq!(rig.allocation_count(), 0);
    }
}

#[test]
fn a_device_that_is_lost_in_the_middle_of_a_loaders_upload_is_reported_too() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    renderer.transfer.always_stage(true);
    let mut loader = renderer.loader(Queues::AMD);
    let (mut target, data) = (
        rig.buffer(2 * RING, Placement::readback()),
        pattern(1, 2 * RING as usize),
    );
    rig.sim.fail(Fault::nth(1).of("vkQueueSubmit").with(LOST));
    failed(loader.upload(&mut target, 0, &data), LOST, "vkQueueSubmit");
    failed(target.read::<u8>(..4), LOST, "did not run");
}

#[test]
fn a_device_that_is_lost_as_record_waits_for_a_loader_is_reported_too() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let mut source = rig.buffer(4, Placement::gpu_only());
    loader.upload(&mut source, 0, &[1_u32]).unwrap();
    loader.submit().unwrap();
    let readback = renderer
        .transfer
        .read_back_later::<u8>(&source, ..)
        .unwrap();
    let commands = renderer.begin().commands;
    rig.sim.fail(Fault::nth(1).of("vkQueueSubmit").with(LOST));
    // SAFETY: the command buffer is recording, and the call fails before it records anything.
    failed(
        unsafe { renderer.transfer.record(commands) },
        LOST,
        "vkQueueSubmit",
    );
    failed(readback.poll(), LOST, "did not run");
}

#[test]
fn a_failed_upload_leaves_its_target_as_free_of_the_loader_as_it_was() {
    let rig = Rig::with(Queues::AMD.gpu(), |builder| {
        builder.heap_limit(1, 160 * KIB)
    });
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let corrupt = |_: &mut [u8]| Err(anyhow::anyhow!("corrupt"));
    let [mut new, mut sent, mut queued] = [(); 3].map(|()| rig.buffer(4, Placement::gpu_only()));
    loader.upload(&mut sent, 0, &[1_u8; 4]).unwrap();
    loader.submit().unwrap();
    loader.upload(&mut queued, 0, &[2_u8; 4]).unwrap();
    for buffer in [&mut new, &mut queued, &mut sent] {
        loader.upload_with(buffer, 0, 4, corrupt).unwrap_err();
    }
    let transfer = &mut renderer.transfer;
    transfer.upload(&mut new, 0, &[3_u8; 4]).unwrap();
    assert_eq!(transfer.read_back::<u8>(&sent, ..).unwrap(), [1; 4]);
    refused(transfer.read_back::<u8>(&queued, ..), "call Loader::submit");

    // Dropping the target gives its memory back at once, without a submit and a frame.
    let images = rig.sim.live().images;
    let [mut small, mut large] = [8, 512].map(|side| rig.image(&texture(side, 1)));
    loader
        .upload_image_with(&mut small, ImageRegion::all(), READABLE, corrupt)
        .unwrap_err();
    out_of_memory(
        loader.upload_image(&mut large, tile(1, 1, 256), &level(1, 256, 0), READABLE),
        "upload staging",
    );
    drop((small, large));
    assert_eq!(rig.sim.live().images, images);
    loader.submit().unwrap();
    let seen = renderer.frame(|frame| [&new, &queued].into_iter().for_each(|one| frame.read(one)));
    assert_eq!(seen, [[3; 4], [2; 4]]);
}

#[test]
fn a_dropped_transfer_acquires_what_was_submitted_and_its_loaders_say_so() {
    let (rig, logs) = (Queues::AMD.rig(), Logs::capture());
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let [mut early, mut late] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
    loader.upload(&mut early, 0, &[1_u8; 4]).unwrap();
    loader.submit().unwrap();
    loader.upload(&mut late, 0, &[2_u8; 4]).unwrap();
    drop(renderer);
    let mut transfer = rig.transfer();
    assert_eq!(transfer.read_back::<u8>(&early, ..).unwrap(), [1; 4]);
    refused(loader.upload(&mut late, 0, &[3_u8; 4]), "was dropped");
    refused(loader.submit(), "was dropped");
    drop(loader);
    assert!(format!("{:?}", logs.take()).contains("dropping a Loader"));
    failed(
        transfer.read_back::<u8>(&late, ..),
        vk::Result::ERROR_UNKNOWN,
        "did not run",
    );
    transfer.upload(&mut late, 0, &[4_u8; 4]).unwrap();
    assert_eq!(transfer.read_back::<u8>(&late, ..).unwrap(), [4; 4]);
}

#[test]
fn a_loader_makes_do_with_a_nearly_full_heap() {
    let rig = Rig::with(Queues::AMD.gpu(), |builder| builder.heap_limit(1, 96 * KIB));
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let (mut image, mut texels) = (rig.image(&texture(512, 1)), level(1, 512, 0));
    loader
        .upload_image(&mut image, ImageRegion::all(), &texels, READABLE)
        .unwrap();
    loader.submit().unwrap();
    // A copy for the renderer's queue is staged whole: first in place of the ring, then not at all.
    let patch = level(2, 128, 0);
    loader
        .upload_image(&mut image, tile(5, 5, 128), &patch, READABLE)
        .unwrap();
    paste(&mut texels, (5, 5, 128), &patch);
    out_of_memory(
        loader.upload_image(&mut image, tile(0, 0, 128), &patch, READABLE),
        "upload staging",
    );
    loader.submit().unwrap();
    assert_same_bytes(
        &renderer.frame(|frame| frame.read_level(&image, 0, 0))[0],
        &texels,
    );
}

#[test]
fn a_loader_that_cannot_work_is_refused() {
    let (rig, other) = (Queues::AMD.rig(), Rig::discrete());
    let mut renderer = Renderer::new(&rig);
    // SAFETY: each call is refused before it uses its arguments.
    unsafe {
        refused(
            renderer.transfer.loader(vk::Queue::default(), 2),
            "the queue is null",
        );
        refused(
            renderer.transfer.loader(Queues::AMD.queue(&rig), 3),
            "queue family 3",
        );
        refused(renderer.transfer.loader(rig.queue, 2), "not of family 2");
        refused(
            renderer.transfer.acquire(vk::CommandBuffer::default()),
            "command buffer is null",
        );
    }
    let mut foreign = other.buffer(4, Placement::gpu_only());
    refused(
        renderer
            .loader(Queues::AMD)
            .upload(&mut foreign, 0, &[0_u8]),
        "another allocator",
    );
}
