//! Who waits for whom, and what becomes of work that never runs.

use std::sync::{Barrier, Mutex};
use std::thread;

use erupt::vk;
use vma_erupt::{Defragmenter, Placement};

use super::rig::{failed, refused, run, Rig};
use crate::support::{Fault, Logs};

#[test]
fn readers_wait_for_no_reader_and_a_writer_for_all() {
    let rig = Rig::discrete();
    let (mut first, mut second) = (rig.transfer(), rig.transfer());
    let [mut source, mut one, mut two] = [(); 3].map(|()| rig.buffer(4, Placement::readback()));
    source.write(0, &[7_u32]).unwrap();
    rig.sim.hold_queue();
    first.copy(&source, .., &mut one, 0).unwrap();
    second.copy(&source, .., &mut two, 0).unwrap();
    assert_eq!(source.read::<u32>(..).unwrap(), [7]);

    let submission = second.submit().unwrap();
    assert_eq!(source.read::<u32>(..).unwrap(), [7]);
    assert!(rig.sim.is_queue_held());
    refused(source.write(0, &[8_u32]), "Transfer::submit first");
    first.submit().unwrap();
    source.write(0, &[8_u32]).unwrap();
    assert!(submission.is_done().unwrap());
    assert_eq!(
        [one, two].map(|copy| copy.read::<u32>(..).unwrap()),
        [[7]; 2]
    );
}

#[test]
fn a_buffer_is_read_back_while_another_thread_has_yet_to_submit_its_own_read() {
    let rig = Rig::discrete();
    let (mut first, second) = (rig.transfer(), Mutex::new(rig.transfer()));
    let [mut source, mut copy] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
    first.upload(&mut source, 0, &[7_u32]).unwrap();
    run(&mut first);
    first.copy(&source, .., &mut copy, 0).unwrap();
    let read = || second.lock().unwrap().read_back::<u32>(&source, ..);
    let found = thread::scope(|scope| scope.spawn(read).join().unwrap());
    assert_eq!(found.unwrap(), [7]);
}

#[test]
fn a_dropped_buffer_waits_for_every_transfer_that_reads_it() {
    let rig = Rig::discrete();
    let mut transfers = [(); 3].map(|()| rig.transfer());
    let source = rig.buffer(4, Placement::gpu_only());
    let mut copies = [(); 3].map(|()| rig.buffer(4, Placement::gpu_only()));
    for (transfer, copy) in transfers.iter_mut().zip(&mut copies) {
        transfer.copy(&source, .., copy, 0).unwrap();
    }
    drop(source);
    for transfer in transfers {
        assert_eq!(rig.sim.live().buffers, 4);
        drop(transfer);
    }
    assert_eq!(rig.sim.live().buffers, 3);
}

#[test]
fn bytes_that_a_lost_device_never_wrote_report_the_loss() {
    let (rig, _logs) = (Rig::discrete(), Logs::capture());
    let mut transfer = rig.transfer();
    let [source, mut target] = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
    transfer.copy(&source, .., &mut target, 0).unwrap();
    let lost = vk::Result::ERROR_DEVICE_LOST;
    rig.sim
        .fail(Fault::nth(1).of("vkQueueSubmit").onward().with(lost));
    failed(transfer.submit(), lost, "vkQueueSubmit");
    failed(target.read::<u8>(..), lost, "did not run");
    drop(transfer);
    failed(target.read::<u8>(..), lost, "did not run");
    failed(target.map::<u8>(..), lost, "did not run");
    source.read::<u8>(..).unwrap();
    drop((source, target));
    assert_eq!(rig.allocation_count(), 0);
}

#[test]
fn bytes_that_a_dropped_transfer_failed_to_write_can_be_replaced_but_not_read() {
    let (rig, _logs) = (Rig::discrete(), Logs::capture());
    let mut transfer = rig.transfer();
    let placement = Placement::readback().movable();
    let [source, mut target] = [(); 2].map(|()| rig.buffer(4, placement.clone()));
    transfer.copy(&source, .., &mut target, 0).unwrap();
    rig.sim.fail(Fault::nth(1).of("vkQueueSubmit"));
    drop(transfer);
    let full = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
    failed(target.read::<u8>(..), full, "did not run");
    let mut defragmenter = Defragmenter::new(&rig.allocator).move_mapped();
    drop(defragmenter.begin_pass(&mut rig.transfer()).unwrap());
    target.write(0, &[3_u32]).unwrap();
    assert_eq!(target.read::<u32>(..).unwrap(), [3]);
}

#[test]
fn threads_that_make_the_first_use_of_a_buffer_together_free_it_once() {
    let rig = Rig::discrete();
    let buffers = Vec::from_iter((0..2000).map(|_| rig.buffer(4, Placement::readback())));
    let start = Barrier::new(2);
    let read_all = || {
        start.wait();
        (buffers.iter()).for_each(|buffer| drop(buffer.read::<u8>(..).unwrap()));
    };
    thread::scope(|scope| drop([scope.spawn(read_all), scope.spawn(read_all)]));
    assert_eq!(rig.allocation_count(), 2000);
    drop(buffers);
    let report = rig.allocator.report().unwrap();
    assert_eq!(
        (report.total.allocation_count, report.refused_calls),
        (0, 0)
    );
}
