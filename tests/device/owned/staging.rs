//! The staging ring starts small, and grows to its full size only as uploads need it.

use erupt::vk;
use vma_erupt::{Buffer, ImageRegion, Placement, Transfer};

use super::rig::{failed, image_info, out_of_memory, refused, rgba, run, Rig};
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Layout, KIB, MIB};

const FULL: u64 = 4 * MIB;
const HOST_HEAP: u32 = 1;
const GENERAL: vk::ImageLayout = vk::ImageLayout::GENERAL;

/// A transfer, a buffer that only staging can reach, and what the buffer should come to hold.
struct Uploads {
    transfer: Transfer,
    buffer: Buffer,
    sent: Vec<u8>,
}

impl Uploads {
    fn new(rig: &Rig) -> Self {
        Self {
            transfer: rig.try_transfer(FULL).unwrap(),
            buffer: rig.buffer(4 * FULL, Placement::gpu_only()),
            sent: Vec::new(),
        }
    }

    fn append(&mut self, size: u64) -> vma_erupt::Result<()> {
        let offset = self.sent.len() as u64;
        let data = pattern(offset, size as usize);
        self.transfer.upload(&mut self.buffer, offset, &data)?;
        self.sent.extend(data);
        Ok(())
    }

    /// Runs `meanwhile` after the copies so far were recorded, and before they are submitted.
    fn while_recorded(&mut self, rig: &Rig, meanwhile: impl FnOnce(&mut Self)) {
        rig.submit(|commands| {
            // SAFETY: the command buffer is recording, and runs before the transfer's next submit.
            unsafe { self.transfer.record(commands) }.unwrap();
            meanwhile(self);
        });
    }

    #[track_caller]
    fn assert_arrive(&mut self, rig: &Rig) {
        run(&mut self.transfer);
        let arrived = rig.device_bytes(&self.buffer);
        assert_same_bytes(&arrived[..self.sent.len()], &self.sent);
    }
}

fn refuse_all_memory(rig: &Rig) {
    rig.sim.fail(Fault::nth(1).of("vkAllocateMemory").onward());
}

#[test]
fn the_ring_starts_at_about_the_size_of_the_first_upload() {
    let rig = Rig::discrete();
    for (size, ring) in [(4, 64 * KIB), (300 * KIB, 512 * KIB), (MIB, MIB)] {
        let mut uploads = Uploads::new(&rig);
        uploads.append(size).unwrap();
        uploads.assert_arrive(&rig);
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), ring);
    }
}

#[test]
fn the_ring_grows_rather_than_wait_or_submit_and_stops_at_its_full_size() {
    let rig = Rig::discrete();
    for submits_each in [false, true] {
        let mut uploads = Uploads::new(&rig);
        let [allocations, submits] =
            ["vkAllocateMemory", "vkQueueSubmit"].map(|name| rig.sim.calls(name));
        rig.sim.hold_queue();
        for _ in 0..100 {
            uploads.append(40 * KIB).unwrap();
            if submits_each {
                uploads.transfer.submit().unwrap();
            }
        }
        assert!(rig.sim.is_queue_held());
        let own_submits = if submits_each { 100 } else { 0 };
        assert_eq!(rig.sim.calls("vkQueueSubmit") - submits, own_submits);
        assert!(rig.sim.calls("vkAllocateMemory") - allocations <= 7);

        for _ in 0..300 {
            uploads.append(40 * KIB).unwrap();
        }
        uploads.assert_arrive(&rig);
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), FULL);
        assert!(rig.sim.peak_heap_bytes(HOST_HEAP) < 2 * FULL);
    }
}

#[test]
fn steady_frames_allocate_no_staging_once_warm() {
    let rig = Rig::discrete();
    let mut uploads = Uploads::new(&rig);
    let mut frames = |count| {
        for _ in 0..count {
            (0..10).for_each(|_| uploads.append(40 * KIB).unwrap());
            run(&mut uploads.transfer);
        }
        rig.sim.calls("vkAllocateMemory")
    };
    assert_eq!(frames(2), frames(30));
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 512 * KIB);
}

#[test]
fn a_huge_upload_goes_straight_to_the_full_size() {
    let rig = Rig::discrete();
    for earlier in [64 * KIB, FULL / 4] {
        rig.sim.reset_peaks();
        let mut uploads = Uploads::new(&rig);
        uploads.append(earlier).unwrap();
        uploads.append(3 * FULL).unwrap();
        uploads.assert_arrive(&rig);
        assert_eq!(rig.sim.peak_heap_bytes(HOST_HEAP), FULL + earlier);
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), FULL);
    }
}

#[test]
fn three_quarters_of_the_full_size_fit_between_record_and_submit() {
    let rig = Rig::discrete();
    let mut uploads = Uploads::new(&rig);
    uploads.append(KIB).unwrap();
    uploads.while_recorded(&rig, |uploads| {
        uploads.append(FULL / 4 - KIB).unwrap();
        uploads.append(FULL / 2).unwrap();
        refused(uploads.append(1), "staging left");
    });
    assert_eq!(rig.sim.calls("vkQueueSubmit"), 0);
    uploads.assert_arrive(&rig);
}

#[test]
fn without_memory_to_grow_uploads_pass_through_the_small_ring() {
    let rig = Rig::discrete();
    let mut uploads = Uploads::new(&rig);
    let mut image = rig.image(&rgba(512));
    let texels = pattern(1, MIB as usize);
    uploads.append(KIB).unwrap();
    refuse_all_memory(&rig);
    for size in [64 * KIB, MIB + 1, FULL + 1] {
        uploads.append(size).unwrap();
    }
    (uploads.transfer)
        .upload_image(&mut image, ImageRegion::all(), &texels, GENERAL)
        .unwrap();
    uploads.assert_arrive(&rig);
    assert_eq!(rig.sim.peak_heap_bytes(HOST_HEAP), 64 * KIB);

    rig.sim.clear_fault();
    // The ring asks again only after a pause.
    (0..32).for_each(|_| uploads.append(65 * KIB).unwrap());
    uploads.assert_arrive(&rig);
    uploads.append(MIB).unwrap();
    uploads.assert_arrive(&rig);
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), MIB);
    let arrived = uploads.transfer.read_back_image(&image, ImageRegion::all());
    assert_same_bytes(&arrived.unwrap(), &texels);
}

#[test]
fn the_ring_takes_what_a_tight_heap_has() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR);
    let rig = Rig::with(gpu, |builder| builder.heap_limit(HOST_HEAP, 3 * MIB / 2));
    let mut uploads = Uploads::new(&rig);
    for _ in 0..2 {
        uploads.append(FULL + 1).unwrap();
        uploads.assert_arrive(&rig);
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), MIB);
    }
}

#[test]
fn an_upload_that_the_small_ring_cannot_serve_fails_with_nothing_queued() {
    let rig = Rig::discrete();
    let mut uploads = Uploads::new(&rig);
    let mut wide = rig.image(&image_info(vk::Format::R32G32B32A32_SFLOAT, 8192, 1));
    let row = pattern(1, 128 * KIB as usize);
    refuse_all_memory(&rig);
    out_of_memory(uploads.append(KIB), "");
    rig.sim.clear_fault();
    uploads.append(KIB).unwrap();

    let lost = vk::Result::ERROR_DEVICE_LOST;
    rig.sim.fail(Fault::nth(1).of("vkCreateBuffer").with(lost));
    failed(uploads.append(MIB), lost, "vkCreateBuffer");

    refuse_all_memory(&rig);
    let transfer = &mut uploads.transfer;
    let uncut = transfer.upload_image(&mut wide, ImageRegion::all(), &row, GENERAL);
    out_of_memory(uncut, "");
    uploads.while_recorded(&rig, |uploads| {
        out_of_memory(uploads.append(MIB), "");
        uploads.append(60 * KIB).unwrap();
    });
    uploads.assert_arrive(&rig);
    assert_eq!(rig.sim.calls("vkCmdCopyBuffer"), 2);
}
