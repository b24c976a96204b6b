//! Transfers make do with the staging memory that there is.

use erupt::vk;
use vma_erupt::{Buffer, ImageRegion, Placement, Transfer};

use super::rig::{image_info, out_of_memory, rgba, run, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Layout, KIB, MIB};

const HOST_HEAP: u32 = 1;
const BAR: u32 = 2;
const GENERAL: vk::ImageLayout = vk::ImageLayout::GENERAL;

fn tight(layout: Layout, heap: u32, limit: u64) -> Rig {
    Rig::with(Gpu::simulated(layout), |builder| {
        builder.heap_limit(heap, limit)
    })
}

fn refuse_all_memory(rig: &Rig) {
    rig.sim.fail(Fault::nth(1).of("vkAllocateMemory").onward());
}

fn filled(rig: &Rig, size: u64) -> (Buffer, Vec<u8>) {
    let (buffer, data) = (
        rig.buffer(size, Placement::gpu_only()),
        pattern(0, size as usize),
    );
    rig.device_write(&buffer, 0, &data);
    (buffer, data)
}

#[track_caller]
fn assert_uploads(rig: &Rig, transfer: &mut Transfer, buffer: &mut Buffer, size: u64) {
    let data = pattern(size + rig.sim.calls("vkQueueSubmit"), size as usize);
    transfer.upload(buffer, 0, &data).unwrap();
    run(transfer);
    assert_same_bytes(&rig.device_bytes(buffer)[..data.len()], &data);
}

#[test]
fn a_readback_that_the_heap_cannot_hold_goes_in_pieces() {
    let rig = tight(Layout::DISCRETE_NO_BAR, HOST_HEAP, 12 * MIB);
    let mut transfer = rig.try_transfer(32 * MIB).unwrap();
    let (buffer, data) = filled(&rig, 9 * MIB);
    transfer.read_back::<u8>(&buffer, ..4 * MIB).unwrap();
    assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
}

#[test]
fn an_image_is_read_back_through_what_there_is() {
    // With no room beside the ring, and with a little.
    for limit in [256 * KIB, 384 * KIB] {
        let rig = tight(NON_COHERENT, HOST_HEAP, limit);
        let mut transfer = rig.try_transfer(4 * MIB).unwrap();
        let (mut image, texels) = (rig.image(&rgba(500)), pattern(1, 500 * 500 * 4));
        transfer
            .upload_image(&mut image, ImageRegion::all(), &texels, GENERAL)
            .unwrap();
        let arrived = transfer.read_back_image(&image, ImageRegion::all());
        assert_same_bytes(&arrived.unwrap(), &texels);
    }
}

#[test]
fn a_readback_borrows_a_ring_that_fills_the_heap() {
    let rig = tight(Layout::DISCRETE_NO_BAR, HOST_HEAP, 16 * MIB);
    let mut transfer = rig.try_transfer(32 * MIB).unwrap();
    let mut buffer = rig.buffer(9 * MIB, Placement::gpu_only());
    for seed in 0..2 {
        let data = pattern(seed, 9 << 20);
        transfer.upload(&mut buffer, 0, &data).unwrap();
        assert_same_bytes(&transfer.read_back(&buffer, 4..8).unwrap(), &data[4..8]);
        assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
    }
}

#[test]
fn an_upload_takes_over_a_readback_buffer_that_fills_the_heap() {
    let rig = tight(Layout::DISCRETE_NO_BAR, HOST_HEAP, MIB);
    let mut transfer = rig.try_transfer(4 * MIB).unwrap();
    let (mut buffer, data) = filled(&rig, 2 * MIB);
    assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
    assert_uploads(&rig, &mut transfer, &mut buffer, 2 * MIB);
    let arrived = transfer.read_back(&buffer, ..).unwrap();
    assert_same_bytes(&arrived, &rig.device_bytes(&buffer));
}

#[test]
fn a_failed_readback_through_the_ring_spoils_no_later_upload() {
    let rig = tight(Layout::DISCRETE_NO_BAR, HOST_HEAP, 64 * KIB);
    let mut transfer = rig.try_transfer(MIB).unwrap();
    let (source, _) = filled(&rig, KIB);
    let mut target = rig.buffer(KIB, Placement::gpu_only());
    assert_uploads(&rig, &mut transfer, &mut target, KIB);
    rig.sim.fail(Fault::nth(1).of("vkQueueSubmit"));
    transfer.read_back::<u8>(&source, ..).unwrap_err();
    rig.sim.clear_fault();
    assert_uploads(&rig, &mut transfer, &mut target, KIB);
}

#[test]
fn staging_fits_into_the_holes_of_a_full_heap() {
    for hole in [MIB, 16 * KIB] {
        let rig = tight(Layout::UNCACHED_ONLY, 0, 16 * MIB);
        let (mut image, texels) = (rig.image(&rgba(128)), pattern(1, 128 * 128 * 4));
        let mut all = Vec::new();
        for size in [hole, 4 * KIB] {
            all.extend(std::iter::from_fn(|| {
                rig.try_buffer(size, Placement::gpu_only()).ok()
            }));
        }
        let _kept: Vec<_> = all.into_iter().step_by(2).collect();
        refuse_all_memory(&rig);
        let mut transfer = rig.try_transfer(4 * MIB).unwrap();
        transfer
            .upload_image(&mut image, ImageRegion::all(), &texels, GENERAL)
            .unwrap();
        let arrived = transfer.read_back_image(&image, ImageRegion::all());
        assert_same_bytes(&arrived.unwrap(), &texels);
    }
}

#[test]
fn staging_that_works_is_kept_when_the_driver_refuses_more() {
    let rig = Rig::discrete();
    let mut transfer = rig.try_transfer(4 * MIB).unwrap();
    let (mut buffer, data) = filled(&rig, 5 * MIB);
    transfer.upload(&mut buffer, 0, &data[..1 << 20]).unwrap();
    transfer.read_back::<u8>(&buffer, ..MIB).unwrap();
    refuse_all_memory(&rig);
    assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
    for size in [4 * MIB, 5 * MIB, 4] {
        assert_uploads(&rig, &mut transfer, &mut buffer, size);
    }
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 2 * MIB);
}

#[test]
fn short_staging_does_not_ask_for_memory_on_every_call() {
    let rig = tight(Layout::DISCRETE_NO_BAR, HOST_HEAP, 3 * MIB);
    let mut transfer = rig.try_transfer(4 * MIB).unwrap();
    let (mut buffer, data) = filled(&rig, 5 * MIB);
    let mut rounds = |count| {
        for _ in 0..count {
            transfer.upload(&mut buffer, 0, &data).unwrap();
            transfer.read_back::<u8>(&buffer, ..2 * MIB).unwrap();
        }
        ["vkAllocateMemory", "vkCreateBuffer"].map(|name| rig.sim.calls(name))
    };
    let warm = rounds(1);
    assert_eq!(rounds(32), warm);
    assert_eq!(rounds(2)[0], warm[0]);
}

#[test]
fn a_row_that_needs_a_larger_ring_gets_it_right_after_a_shortage() {
    let rig = Rig::discrete();
    let mut transfer = rig.try_transfer(4 * MIB).unwrap();
    let mut buffer = rig.buffer(KIB, Placement::gpu_only());
    let mut wide = rig.image(&image_info(vk::Format::R32G32B32A32_SFLOAT, 8192, 1));
    let row = pattern(1, 128 << 10);
    assert_uploads(&rig, &mut transfer, &mut buffer, KIB);
    let mut upload = || transfer.upload_image(&mut wide, ImageRegion::all(), &row, GENERAL);
    refuse_all_memory(&rig);
    out_of_memory(upload(), "");
    rig.sim.clear_fault();
    upload().unwrap();
}

#[test]
fn staging_stays_small_rather_than_go_into_the_bar() {
    let rig = tight(Layout::DISCRETE_SMALL_BAR, HOST_HEAP, 5 * MIB);
    let mut transfer = rig.try_transfer(8 * MIB).unwrap();
    let mut buffer = rig.buffer(5 * MIB, Placement::gpu_only());
    assert_uploads(&rig, &mut transfer, &mut buffer, 5 * MIB);
    transfer.read_back::<u8>(&buffer, ..).unwrap();
    assert_eq!(rig.sim.peak_heap_bytes(BAR), 0);
}

#[test]
fn the_ring_goes_into_the_bar_when_host_memory_is_full() {
    let rig = tight(Layout::DISCRETE_SMALL_BAR, HOST_HEAP, MIB);
    let _all = rig.buffer(MIB, Placement::staging().dedicated());
    let mut transfer = rig.try_transfer(4 * MIB).unwrap();
    let mut buffer = rig.buffer(MIB, Placement::gpu_only());
    assert_uploads(&rig, &mut transfer, &mut buffer, MIB);
    assert_eq!(rig.sim.heap_bytes(BAR), MIB);
}
