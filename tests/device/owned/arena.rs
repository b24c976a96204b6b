//! The frame arena.

use std::collections::HashSet;

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{ArenaSlice, FrameArena, Result};

use super::access::Wide;
use super::rig::{out_of_memory, refused, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Fault, Resource};

const BUFFER_SIZE: u64 = 4096;

/// A fence, used as a renderer uses one for each frame in flight.
struct Frame<'a>(&'a Rig, vk::Fence);

impl<'a> Frame<'a> {
    fn new(rig: &'a Rig) -> Self {
        let info = vk::FenceCreateInfoBuilder::new().flags(vk::FenceCreateFlags::SIGNALED);
        // SAFETY: the info has no pointers.
        Self(
            rig,
            unsafe { rig.device.create_fence(&info, None) }.unwrap(),
        )
    }

    fn wait_and_reset(&self) {
        // SAFETY: the fence is signalled or submitted, and is reset only once it has signalled.
        unsafe {
            self.0
                .device
                .wait_for_fences(&[self.1], true, u64::MAX)
                .unwrap();
            self.0.device.reset_fences(&[self.1]).unwrap();
        }
    }

    fn end(&self, arena: &mut FrameArena) -> Result<()> {
        // SAFETY: the fence is submitted right after, and outlives the arena's use.
        unsafe {
            arena.end_frame(self.1)?;
            self.0
                .device
                .queue_submit(self.0.queue, &[], self.1)
                .unwrap();
        }
        Ok(())
    }

    fn submit(&self, arena: &mut FrameArena) {
        self.wait_and_reset();
        self.end(arena).unwrap();
    }
}

impl Drop for Frame<'_> {
    fn drop(&mut self) {
        self.0.sim.release_queue();
        // SAFETY: the queue is idle.
        unsafe { self.0.device.destroy_fence(self.1, None) };
    }
}

fn arena(rig: &Rig, usage: Usage) -> FrameArena {
    FrameArena::new(&rig.allocator, BUFFER_SIZE, usage).unwrap()
}

fn place<T>(slice: ArenaSlice<'_, T>) -> (vk::Buffer, u64) {
    (slice.buffer, slice.offset)
}

fn assert_device_sees(rig: &Rig, (buffer, offset): (vk::Buffer, u64), expected: &[u8]) {
    let (memory, start) = rig.sim.binding(Resource::Buffer(buffer)).unwrap();
    assert_same_bytes(
        &rig.sim.read_memory(memory, start + offset, expected.len()),
        expected,
    );
}

#[test]
fn offsets_are_aligned_for_the_usage_and_the_type_and_no_further() {
    let rig = Rig::discrete();
    let limits = rig.sim.properties.limits;
    for (usage, alignment) in [
        (Usage::INDEX_BUFFER, 4),
        (
            Usage::UNIFORM_BUFFER,
            limits.min_uniform_buffer_offset_alignment,
        ),
        (
            Usage::STORAGE_BUFFER,
            limits.min_storage_buffer_offset_alignment,
        ),
        (
            Usage::UNIFORM_TEXEL_BUFFER,
            limits.min_texel_buffer_offset_alignment,
        ),
    ] {
        let (arena, alignment) = (arena(&rig, usage), alignment.max(4));
        let offsets = [(); 3].map(|()| arena.push(&[1_u8]).unwrap().offset);
        assert_eq!(offsets, [0, alignment, 2 * alignment], "{usage:?}");
        let wide = arena.push(&[1_u64]).unwrap();
        assert_eq!(
            wide.offset,
            (2 * alignment + 1).next_multiple_of(alignment.max(align_of::<u64>() as u64))
        );
    }
}

#[test]
fn a_frame_grows_and_all_of_it_reaches_the_device_with_at_most_one_flush() {
    for rig in Rig::all() {
        let frame = Frame::new(&rig);
        let mut arena = arena(&rig, Usage::VERTEX_BUFFER);
        for round in 1..=3 {
            let sizes = (1..60)
                .map(|index| index * 37)
                .chain([3 * BUFFER_SIZE as usize, 1]);
            let data: Vec<_> = sizes
                .map(|size| pattern(round * size as u64, size))
                .collect();
            // All are reserved before any is filled, so growing must leave earlier slices valid.
            let slices: Vec<_> = data
                .iter()
                .map(|bytes| arena.allocate::<u8>(bytes.len()).unwrap())
                .collect();
            let fill = |(slice, bytes): (ArenaSlice<'_, u8>, &Vec<u8>)| {
                slice.data.copy_from_slice(bytes);
                place(slice)
            };
            let places: Vec<_> = slices.into_iter().zip(&data).map(fill).collect();
            frame.submit(&mut arena);

            assert!(
                places
                    .iter()
                    .map(|place| place.0)
                    .collect::<HashSet<_>>()
                    .len()
                    > 16
            );
            for (place, bytes) in places.into_iter().zip(&data) {
                assert_device_sees(&rig, place, bytes);
            }
            let flushes = if rig.layout == Some(NON_COHERENT) {
                round
            } else {
                0
            };
            assert_eq!(rig.sim.calls("vkFlushMappedMemoryRanges"), flushes);
        }
    }
}

#[test]
fn a_frames_buffers_are_reused_only_once_its_fence_has_signalled() {
    let rig = Rig::discrete();
    let frames = [(); 3].map(|()| Frame::new(&rig));
    let mut arena = arena(&rig, Usage::VERTEX_BUFFER);
    rig.sim.hold_queue();
    let mut busy = HashSet::new();
    for frame in &frames {
        assert!(busy.insert(arena.push(&[1_u8]).unwrap().buffer));
        frame.submit(&mut arena);
    }
    assert!(rig.sim.is_queue_held());
    rig.sim.release_queue();
    let reused = [(); 3].map(|()| arena.allocate::<u8>(BUFFER_SIZE as usize).unwrap().buffer);
    assert_eq!(HashSet::from(reused), busy);
}

#[test]
fn memory_stays_bounded_over_many_frames() {
    let rig = Rig::discrete();
    let frames = [(); 2].map(|()| Frame::new(&rig));
    let mut arena = arena(&rig, Usage::VERTEX_BUFFER);
    let mut random = fastrand::Rng::with_seed(1);
    for frame in frames.iter().cycle().take(500) {
        // The arena may never see this fence signalled.
        frame.wait_and_reset();
        for _ in 0..random.u32(..=16) {
            arena.allocate::<u8>(random.usize(1..=1024)).unwrap();
        }
        frame.end(&mut arena).unwrap();
    }
    // A frame takes at most four buffers; two frames are in flight while a third is filled.
    assert!(rig.sim.calls("vkCreateBuffer") <= 12);
}

#[test]
fn a_frame_stays_open_when_growing_or_flushing_fails() {
    let rig = Rig::on(NON_COHERENT);
    let frame = Frame::new(&rig);
    let mut arena = arena(&rig, Usage::VERTEX_BUFFER);
    let first = place(arena.push(&[1_u8; 8]).unwrap());
    rig.sim.fail(Fault::nth(1).of("vkCreateBuffer"));
    out_of_memory(arena.allocate::<u8>(BUFFER_SIZE as usize), "vkCreateBuffer");
    frame.wait_and_reset();
    rig.sim.fail(Fault::nth(1).of("vkFlushMappedMemoryRanges"));
    out_of_memory(frame.end(&mut arena), "vkFlushMappedMemoryRanges");
    assert_eq!(place(arena.push(&[2_u8; 8]).unwrap()), (first.0, 8));
    frame.end(&mut arena).unwrap();
    assert_device_sees(&rig, first, [[1; 8], [2; 8]].as_flattened());
}

#[test]
fn mistakes_are_refused() {
    let rig = Rig::discrete();
    refused(
        FrameArena::new(&rig.allocator, 0, Usage::VERTEX_BUFFER),
        "size",
    );
    refused(
        FrameArena::new(&rig.allocator, 256, Usage::empty()),
        "usage",
    );
    let frame = Frame::new(&rig);
    let mut arena = arena(&rig, Usage::VERTEX_BUFFER);
    arena.push(&[1_u8]).unwrap();
    refused(arena.allocate::<u32>(0), "0 bytes");
    refused(arena.allocate::<()>(1), "0 bytes");
    refused(arena.allocate::<Wide>(1), "alignment of 128");
    out_of_memory(arena.allocate::<u64>(usize::MAX), "GiB");
    refused(frame.end(&mut arena), "reset it first");
    // SAFETY: the call is refused before it uses the fence.
    refused(
        unsafe { arena.end_frame(vk::Fence::default()) },
        "the fence is null",
    );
    assert_eq!(arena.push(&[1_u8]).unwrap().offset, 4);
}

#[test]
fn capacity_counts_the_buffers_of_every_frame() {
    let rig = Rig::discrete();
    let mut arena = FrameArena::new(&rig.allocator, BUFFER_SIZE, Usage::UNIFORM_BUFFER).unwrap();
    let frame = Frame::new(&rig);
    frame.wait_and_reset();
    assert_eq!(arena.capacity(), 0);
    arena.allocate::<u8>(1).unwrap();
    // SAFETY: the fence is unsignalled, and nothing is submitted.
    unsafe { arena.end_frame(frame.1) }.unwrap();
    arena.allocate::<u8>(1).unwrap();
    assert_eq!(arena.capacity(), 2 * BUFFER_SIZE);
}
