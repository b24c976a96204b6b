//! Uploads, readbacks and copies of buffers.

use erupt::vk;
use vma_erupt::{ImageRegion, Placement, Transfer};

use super::rig::{out_of_memory, refused, rgba, run, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, MIB};

#[test]
fn data_of_any_size_passes_through_a_small_ring() {
    let ring = SMALL_RING as usize;
    for rig in Rig::all() {
        let mut transfer = rig.transfer();
        for size in [1, 3, ring / 4, ring / 4 + 1, ring, ring + 1, 5 * ring + 7] {
            let mut buffer = rig.buffer(size as u64 + 10, Placement::gpu_only());
            let (mut expected, data) = (pattern(0, size + 10), pattern(size as u64, size));
            rig.device_write(&buffer, 0, &expected);
            transfer.upload(&mut buffer, 3, &data).unwrap();
            assert_same_bytes(
                &transfer.read_back(&buffer, 3..3 + size as u64).unwrap(),
                &data,
            );
            expected[3..3 + size].copy_from_slice(&data);
            assert_same_bytes(&rig.device_bytes(&buffer), &expected);
        }
    }
}

#[test]
fn an_upload_is_direct_only_while_the_buffer_is_mappable_and_idle() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut buffer = rig.buffer(4, Placement::mapped_on_host());
    transfer.upload(&mut buffer, 0, &[1_u8; 4]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [1; 4]);
    assert_eq!(rig.sim.live().buffers, 1, "nothing was staged");

    rig.sim.hold_queue();
    let mut snapshot = rig.buffer(4, Placement::gpu_only());
    transfer.copy(&buffer, .., &mut snapshot, 0).unwrap();
    transfer.submit().unwrap();
    transfer.upload(&mut buffer, 0, &[2_u8; 4]).unwrap();
    assert!(rig.sim.is_queue_held());
    assert_eq!(rig.device_bytes(&buffer), [1; 4]);
    run(&mut transfer);
    assert_eq!(rig.device_bytes(&snapshot), [1; 4]);
    assert_eq!(rig.device_bytes(&buffer), [2; 4]);

    transfer.upload(&mut buffer, 0, &[3_u8; 4]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [3; 4]);
    assert_eq!(rig.sim.calls("vkCmdCopyBuffer"), 2);
}

#[test]
fn many_small_uploads_share_one_submission_and_one_staging_buffer() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut buffer = rig.buffer(400, Placement::gpu_only());
    for round in 1..=20_u8 {
        for offset in (0..400).step_by(4) {
            transfer.upload(&mut buffer, offset, &[round; 4]).unwrap();
        }
        run(&mut transfer);
        assert_eq!(rig.device_bytes(&buffer), [round; 400]);
    }
    assert_eq!(rig.sim.calls("vkQueueSubmit"), 20);
    assert_eq!(rig.sim.calls("vkCreateBuffer"), 2);
    assert_eq!(rig.sim.calls("vkAllocateCommandBuffers"), 1);
}

#[test]
fn overlapping_uploads_and_copies_take_effect_in_the_order_of_the_calls() {
    const SIZE: usize = 30_000;
    for rig in Rig::all() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut transfer = rig.transfer();
        let mut buffers = [
            Placement::gpu_only(),
            Placement::dynamic(),
            Placement::readback(),
        ]
        .map(|placement| {
            let buffer = rig.buffer(SIZE as u64, placement);
            (rig.device_bytes(&buffer), buffer)
        });
        for step in 0..300 {
            random.shuffle(&mut buffers);
            let [(model, buffer), (source_model, source), _] = &mut buffers;
            let size = random.usize(1..SIZE / 2);
            let (to, from) = (random.usize(..SIZE - size), random.usize(..SIZE - size));
            let range = from as u64..(from + size) as u64;
            match random.u8(..20) {
                0 => drop(transfer.submit().unwrap()),
                1 => assert_same_bytes(
                    &transfer.read_back(buffer, range).unwrap(),
                    &model[from..][..size],
                ),
                2..10 => {
                    transfer.copy(source, range, buffer, to as u64).unwrap();
                    model[to..][..size].copy_from_slice(&source_model[from..][..size]);
                }
                _ => {
                    let data = pattern(step, size);
                    transfer.upload(buffer, to as u64, &data).unwrap();
                    model[to..][..size].copy_from_slice(&data);
                }
            }
        }
        run(&mut transfer);
        for (model, buffer) in &buffers {
            assert_same_bytes(&rig.device_bytes(buffer), model);
        }
    }
}

#[test]
fn uploading_512_mib_holds_no_more_than_64_mib_of_staging() {
    let rig = Rig::discrete();
    // SAFETY: the queue is the device's, and only this thread uses it.
    let mut transfer =
        unsafe { Transfer::new(&rig.allocator, rig.queue, rig.queue_family) }.unwrap();
    let mut buffer = rig.buffer(512 * MIB, Placement::gpu_only());
    // Untouched pages cost nothing, so each MiB gets a mark and is otherwise zero.
    let mut data = vec![0_u8; 512 * MIB as usize];
    for (index, chunk) in (1..).zip(data.chunks_mut(MIB as usize)) {
        chunk[..64].copy_from_slice(&pattern(index, 64));
    }
    transfer.upload(&mut buffer, 0, &data).unwrap();
    run(&mut transfer);
    assert_eq!(rig.sim.peak_heap_bytes(0), 512 * MIB);
    assert_eq!(rig.sim.peak_heap_bytes(1), 32 * MIB);

    let (memory, start) = rig.binding(&buffer);
    for (index, chunk) in (0..).zip(data.chunks(MIB as usize)) {
        assert_same_bytes(
            &rig.sim
                .read_memory(memory, start + index * MIB, chunk.len()),
            chunk,
        );
    }
    let tail: Vec<u8> = transfer.read_back(&buffer, 440 * MIB..).unwrap();
    assert_same_bytes(&tail, &data[440 * MIB as usize..]);
    assert_eq!(
        rig.sim.peak_heap_bytes(1),
        64 * MIB,
        "a readback adds a buffer of the ring's size"
    );
}

#[test]
fn copies_can_be_recorded_into_the_callers_command_buffer() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let [mut buffer, mine] = [(); 2].map(|()| rig.buffer(SMALL_RING, Placement::gpu_only()));
    let mut image = rig.image(&rgba(16));
    let data = pattern(1, 1024);
    transfer.upload(&mut buffer, 0, &data).unwrap();
    transfer
        .upload_image(
            &mut image,
            ImageRegion::all(),
            &data,
            vk::ImageLayout::GENERAL,
        )
        .unwrap();
    rig.submit(|commands| {
        // SAFETY: the command buffer is recording, and runs before the transfer's next submit.
        unsafe {
            transfer.record(commands).unwrap();
            let region = vk::BufferCopyBuilder::new().size(1024);
            rig.device
                .cmd_copy_buffer(commands, buffer.handle(), mine.handle(), &[region]);
        }
        refused(
            transfer.read_back::<u8>(&buffer, ..),
            "then call Transfer::submit",
        );
        refused(
            transfer.read_back_image::<u8>(&image, ImageRegion::all()),
            "then call Transfer::submit",
        );
        refused(
            transfer.upload(&mut buffer, 0, &[0_u8; SMALL_RING as usize]),
            "staging left",
        );
        transfer.upload(&mut buffer, 0, &[9_u8; 4]).unwrap();
    });
    assert_eq!(rig.sim.calls("vkQueueSubmit"), 0);
    assert_same_bytes(&rig.device_bytes(&mine)[..1024], &data);

    run(&mut transfer);
    assert_same_bytes(
        &rig.device_bytes(&buffer)[..1024],
        &[&[9; 4], &data[4..]].concat(),
    );
    assert_same_bytes(
        &transfer
            .read_back_image(&image, ImageRegion::all())
            .unwrap(),
        &data,
    );
}

#[test]
fn two_transfers_take_turns_on_one_buffer() {
    let rig = Rig::discrete();
    let (mut first, mut second) = (rig.transfer(), rig.transfer());
    let mut buffer = rig.buffer(4, Placement::gpu_only());
    rig.sim.hold_queue();
    first.upload(&mut buffer, 0, &[1_u8; 4]).unwrap();
    refused(
        second.upload(&mut buffer, 0, &[2_u8; 2]),
        "has not submitted yet",
    );
    let earlier = first.submit().unwrap();
    assert!(!earlier.is_done().unwrap());
    second.upload(&mut buffer, 0, &[2_u8; 2]).unwrap();
    assert!(
        earlier.is_done().unwrap(),
        "the second waited for the first"
    );
    run(&mut second);
    assert_eq!(first.read_back::<u8>(&buffer, ..).unwrap(), [2, 2, 1, 1]);
}

#[test]
fn a_transfer_that_cannot_work_is_refused() {
    let rig = Rig::discrete();
    refused(rig.try_transfer(SMALL_RING - 1), "at least 65536");
    out_of_memory(rig.try_transfer(u64::MAX), "GiB");
    // SAFETY: each call is refused before it uses its arguments.
    unsafe {
        refused(
            Transfer::new(&rig.allocator, vk::Queue::default(), 0),
            "the queue is null",
        );
        refused(
            Transfer::new(&rig.allocator, rig.queue, 99),
            "queue family 99",
        );
        refused(
            rig.transfer().record(vk::CommandBuffer::default()),
            "command buffer is null",
        );
    }
}

#[test]
fn bad_buffer_transfers_are_refused() {
    let (rig, other) = (Rig::discrete(), Rig::discrete());
    let mut transfer = rig.transfer();
    let [mut buffer, source] = [(); 2].map(|()| rig.buffer(100, Placement::gpu_only()));
    let mut foreign = other.buffer(100, Placement::staging());
    refused(transfer.upload(&mut buffer, 98, &[0_u8; 3]), "100");
    refused(
        transfer.upload(&mut buffer, 2, &[0_u32]),
        "not a multiple of 4",
    );
    refused(transfer.read_back::<u8>(&buffer, ..101), "100");
    refused(
        transfer.read_back::<u32>(&buffer, ..6),
        "not a whole number of u32",
    );
    refused(transfer.copy(&source, ..101, &mut buffer, 0), "100");
    refused(
        transfer.copy(&source, .., &mut buffer, 1),
        "the target buffer",
    );
    refused(
        transfer.upload(&mut foreign, 0, &[0_u8]),
        "another allocator",
    );
    refused(transfer.read_back::<u8>(&foreign, ..), "another allocator");
    refused(
        transfer.copy(&foreign, .., &mut buffer, 0),
        "another allocator",
    );
    refused(transfer.hold(&foreign), "another allocator");

    transfer.upload::<u8>(&mut buffer, 100, &[]).unwrap();
    transfer.copy(&source, 5..5, &mut buffer, 100).unwrap();
    assert!(transfer.read_back::<u8>(&buffer, 100..).unwrap().is_empty());
    run(&mut transfer);
    assert_eq!(rig.sim.calls("vkCmdCopyBuffer"), 0);
}

#[test]
fn a_refused_transfer_ties_nothing_to_the_batch() {
    let (rig, other) = (Rig::discrete(), Rig::discrete());
    let (mut transfer, mut second) = (rig.transfer(), rig.transfer());
    let mut source = rig.buffer(512, Placement::readback().aliasable());
    let mut alias = rig.buffer(256, source.alias(256));
    let [mut busy, mut foreign] = [&rig, &other].map(|rig| rig.buffer(512, Placement::gpu_only()));
    let blank = rig.image(&rgba(2));
    second.hold(&busy).unwrap();

    refused(
        transfer.copy(&source, 1..257, &mut alias, 0),
        "ranges overlap",
    );
    refused(
        transfer.copy(&source, .., &mut foreign, 0),
        "another allocator",
    );
    refused(
        transfer.copy(&source, .., &mut busy, 0),
        "not submitted yet",
    );
    refused(
        transfer.read_back_image::<u8>(&blank, ImageRegion::all()),
        "nothing was uploaded",
    );
    second.hold_image(&blank).unwrap();
    source.write(0, &[3_u8; 256]).unwrap();

    transfer.copy(&source, ..256, &mut alias, 0).unwrap();
    run(&mut transfer);
    assert_eq!(source.read::<u8>(..).unwrap(), [3; 512]);
}

#[test]
fn always_staging_leaves_mappable_memory_alone_until_the_batch_runs() {
    let rig = Rig::discrete();
    let (mut buffer, mut transfer) = (rig.buffer(4, Placement::staging()), rig.transfer());
    buffer.write(0, &[1u8; 4]).unwrap();
    transfer.always_stage(true);
    transfer.upload(&mut buffer, 0, &[2u8; 4]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [1; 4]);
    run(&mut transfer);
    assert_eq!(buffer.read::<u8>(..).unwrap(), [2; 4]);
}

#[test]
fn a_hold_on_one_buffer_does_not_tie_up_another_after_its_readback() {
    let rig = Rig::discrete();
    let (held, mut other) = (
        rig.buffer(4, Placement::staging()),
        rig.buffer(4, Placement::staging()),
    );
    let mut transfer = rig.transfer();
    other.write(0, &[1u32]).unwrap();
    transfer.hold(&held).unwrap();
    assert_eq!(transfer.read_back::<u32>(&other, ..).unwrap(), [1]);
    other.write(0, &[2u32]).unwrap();
    refused(held.read::<u32>(..), "Transfer::submit");
}
