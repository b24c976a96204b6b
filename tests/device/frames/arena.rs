//! The arena among frames.

use erupt::vk;
use vma_erupt::{FrameArena, FrameEnd, Placement};

use super::renderer::{lazy, Pacing, Renderer, IN_FLIGHT, PACINGS};
use crate::owned::rig::{out_of_memory, refused, Rig, NON_COHERENT};
use crate::support::{Layout, Submit, MIB};

const USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::TRANSFER_SRC;

fn push(arena: &FrameArena, value: u32) -> (vk::Buffer, u64, u64) {
    let slice = arena.push(&[value]).unwrap();
    (slice.buffer, slice.offset, 4)
}

#[test]
fn each_frame_reads_its_own_data_however_it_is_closed() {
    for (pacing, is_joined) in PACINGS
        .into_iter()
        .flat_map(|one| [(one, false), (one, true)])
    {
        let rig = Rig::new(lazy(NON_COHERENT));
        let mut renderer = Renderer::new(&rig, pacing);
        let mut arena = FrameArena::new(&rig.allocator, 1024, USAGE).unwrap();
        let seen = [(); 10].map(|()| [(); 2].map(|()| rig.buffer(4, Placement::readback())));
        for (frame, [early, late]) in (0..).zip(&seen) {
            renderer.begin();
            let (source, offset, size) = push(&arena, 2 * frame);
            arena.flush().unwrap();
            renderer.commands.submit(&Submit::default(), |commands| {
                let region = vk::BufferCopyBuilder::new().src_offset(offset).size(size);
                // SAFETY: the command buffer is recording, and both buffers are live.
                unsafe { (rig.device).cmd_copy_buffer(commands, source, early.handle(), &[region]) }
            });
            let second = push(&arena, 2 * frame + 1);
            assert_eq!((second.0, second.1), (source, 256), "on the next atom");
            // SAFETY: the frame is submitted right after, and the arena is dropped after the wait.
            let closed = unsafe {
                match renderer.end_of(frame.into()) {
                    _ if is_joined => arena.finish_frame(&renderer.frames),
                    FrameEnd::Timeline(semaphore, value) => arena.end_frame_at(semaphore, value),
                    FrameEnd::Fence(fence) => {
                        rig.device.reset_fences(&[fence]).unwrap();
                        arena.end_frame(fence)
                    }
                    _ => unreachable!(),
                }
            };
            closed.unwrap();
            renderer.submit_copies(&[second], late.handle());
        }
        assert_eq!(arena.capacity(), IN_FLIGHT as u64 * 1024);
        assert_eq!(rig.sim.calls("vkFlushMappedMemoryRanges"), 20);
        renderer.frames.wait_idle().unwrap();
        let values = seen
            .iter()
            .flatten()
            .map(|one| one.read::<u32>(..).unwrap()[0]);
        assert_eq!(Vec::from_iter(values), Vec::from_iter(0..20));
    }
}

#[test]
fn an_arena_in_a_full_heap_waits_for_its_oldest_frame_and_can_be_dropped_in_flight() {
    let rig = Rig::new(lazy(Layout::UNCACHED_ONLY).heap_size(16 * MIB));
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    let seen = rig.buffer(4, Placement::readback().dedicated());
    let mut arena = FrameArena::new(&rig.allocator, 7 * MIB, USAGE).unwrap();
    for frame in 0..5 {
        renderer.begin();
        let source = push(&arena, frame);
        arena.finish_frame(&renderer.frames).unwrap();
        renderer.submit_copies(&[source], seen.handle());
    }
    assert_eq!((arena.capacity(), renderer.pending()), (14 * MIB, 2));
    out_of_memory(arena.allocate::<u8>(8 * MIB as usize), "no room");
    drop(arena);
    assert_eq!(rig.allocation_count(), 3);
    renderer.frames.wait_idle().unwrap();
    assert_eq!(seen.read::<u32>(..).unwrap(), [4]);
}

#[test]
fn a_frame_that_cannot_be_told_from_a_finished_one_is_refused() {
    let (rig, other) = (Rig::new(lazy(NON_COHERENT)), Rig::discrete());
    let mut renderer = Renderer::new(&rig, Pacing::Timeline);
    let [mut arena, mut foreign] =
        [&rig, &other].map(|rig| FrameArena::new(&rig.allocator, 1024, USAGE).unwrap());
    refused(arena.finish_frame(&renderer.frames), "no frame is open");
    renderer.empty_frame();
    refused(foreign.finish_frame(&renderer.frames), "another allocator");
    let FrameEnd::Timeline(semaphore, _) = renderer.end_of(0) else {
        unreachable!()
    };
    // SAFETY: both calls are refused.
    unsafe {
        refused(arena.end_frame_at(semaphore, 0), "already reached 0");
        refused(arena.end_frame_at(Default::default(), 1), "is null");
    }
}
