//! An upload that joins a batch under way takes a shorter way, on which every rule still holds.

use std::mem;

use vma_erupt::{Buffer, Placement, Transfer};

use super::renderer::{Queues, Renderer};
use crate::frames::renderer::{self as frames, lazy, lazy_rig, Pacing};
use crate::owned::rig::{refused, run, Rig};
use crate::support::Layout;

/// Stages an upload, and returns its target.
fn begin_batch(rig: &Rig, transfer: &mut Transfer) -> Buffer {
    let mut first = rig.buffer(4, Placement::gpu_only());
    transfer.always_stage(true);
    transfer.upload(&mut first, 0, &[0_u32]).unwrap();
    transfer.always_stage(false);
    first
}

#[test]
fn it_waits_for_the_frames_of_another_queue() {
    let rig = lazy_rig();
    let mut renderer = frames::Renderer::on_queue(&rig, Pacing::Fences, 1);
    let mut transfer = rig.transfer();
    let placement = Placement::gpu_only();
    let mut mesh = (transfer.create_buffer(&[1_u32], Default::default(), placement)).unwrap();
    let seen = rig.buffer(4, Placement::readback());
    run(&mut transfer);
    renderer.begin();
    renderer.frames.reads(&mesh).unwrap();
    let _first = begin_batch(&rig, &mut transfer);
    refused(transfer.upload(&mut mesh, 0, &[2_u32]), "Frames::end_frame");
    renderer.submit_copies(&[(mesh.handle(), 0, 4)], seen.handle());
    renderer.frames.end_frame();
    transfer.upload(&mut mesh, 0, &[2_u32]).unwrap();
    run(&mut transfer);
    renderer.wait_for(0);
    assert_eq!(seen.read::<u32>(..).unwrap(), [1]);
    assert_eq!(transfer.read_back::<u32>(&mesh, ..).unwrap(), [2]);
}

#[test]
fn it_follows_a_loaders_upload_to_the_same_buffer() {
    for queues in Queues::USUAL {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        let mut mesh = rig.buffer(8, Placement::gpu_only());
        loader.upload(&mut mesh, 0, &[1_u32, 1]).unwrap();
        let transfer = &mut renderer.transfer;
        let _first = begin_batch(&rig, transfer);
        transfer.always_stage(true);
        refused(transfer.upload(&mut mesh, 4, &[2_u32]), "Loader::submit");
        loader.submit().unwrap();
        transfer.upload(&mut mesh, 4, &[2_u32]).unwrap();
        assert_eq!(transfer.read_back::<u32>(&mesh, ..).unwrap(), [1, 2]);
    }
}

#[test]
fn it_writes_directly_where_it_can_and_refuses_what_the_first_would() {
    let (rig, other) = (Rig::new(lazy(Layout::UNCACHED_ONLY)), lazy_rig());
    let mut transfer = rig.transfer();
    let _first = begin_batch(&rig, &mut transfer);
    let mut buffer = rig.buffer(1, Placement::staging());
    transfer.upload(&mut buffer, 0, &[7_u8]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [7]);

    transfer.always_stage(true);
    refused(transfer.upload(&mut buffer, 1, &[8_u8]), "do not fit");
    let mut foreign = other.buffer(1, Placement::gpu_only());
    refused(
        transfer.upload(&mut foreign, 0, &[8_u8]),
        "another allocator",
    );
    mem::forget(buffer.map::<u8>(..).unwrap());
    refused(transfer.upload(&mut buffer, 0, &[8_u8]), "leaked");
    run(&mut transfer);
    assert_eq!(rig.device_bytes(&buffer), [7]);
}
