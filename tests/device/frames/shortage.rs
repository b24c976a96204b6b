//! Heaps that are full of what was dropped.

use std::{sync::mpsc, thread, time::Duration};

use erupt::vk;
use vma_erupt::{
    AllocatorPoolCreateInfo, Buffer, Image, Placement, Pool, Result, SlicePool, Transfer,
};

use super::renderer::{lazy, Pacing, Renderer, PACINGS};
use crate::owned::rig::{out_of_memory, rgba, Rig};
use crate::support::{Gpu, Layout, MIB, PATIENCE};

const LARGE: u64 = 12 * MIB;
const USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::VERTEX_BUFFER;

/// Each heap holds one large buffer.
fn small(layout: Layout) -> Rig {
    Rig::new(lazy(layout).heap_size(16 * MIB))
}

fn large(rig: &Rig) -> Result<Buffer> {
    rig.try_buffer(LARGE, Placement::gpu_only())
}

#[test]
fn every_kind_of_request_waits_for_the_first_frame_that_makes_room() {
    let requests: [fn(&Rig) -> Result<()>; 7] = [
        |rig| large(rig).map(drop),
        |rig| Image::new(&rig.allocator, &rgba(1536), Placement::gpu_only()).map(drop),
        |rig| {
            let pool = SlicePool::new(&rig.allocator, LARGE, USAGE, Placement::gpu_only())?;
            pool.allocate(LARGE).map(drop)
        },
        |rig| {
            let pool = Pool::for_buffers(&rig.allocator, USAGE, Placement::gpu_only());
            pool.block_size(LARGE).min_blocks(1).build().map(drop)
        },
        |rig| {
            let pool = rig.allocator.create_pool(&AllocatorPoolCreateInfo {
                block_size: LARGE as usize,
                min_block_count: 1,
                ..Default::default()
            });
            pool.map(|pool| rig.allocator.destroy_pool(&pool))
        },
        |rig| {
            let buffer = vk::BufferCreateInfoBuilder::new().size(LARGE).usage(USAGE);
            let created = rig.allocator.create_buffer(&buffer, &Default::default());
            created.map(|(buffer, allocation, _)| rig.allocator.destroy_buffer(buffer, &allocation))
        },
        |rig| {
            let requirements = vk::MemoryRequirements {
                size: LARGE,
                alignment: 16,
                memory_type_bits: 1,
            };
            let allocated = rig
                .allocator
                .allocate_memory(&requirements, &Default::default());
            allocated.map(|(allocation, _)| rig.allocator.free_memory(&allocation))
        },
    ];
    for pacing in PACINGS {
        let rig = small(Layout::UNCACHED_ONLY);
        let mut renderer = Renderer::new(&rig, pacing);
        for request in requests {
            for size in [LARGE, 64] {
                renderer.empty_frame();
                drop(rig.buffer(size, Placement::gpu_only()));
            }
            renderer.empty_frame();
            thread::scope(|scope| scope.spawn(|| request(&rig)).join().unwrap()).unwrap();
            assert_eq!(renderer.pending(), 2);
            renderer.frames.wait_idle().unwrap();
        }
    }
}

#[test]
fn a_request_that_cannot_wait_fails_and_says_what_keeps_the_memory() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    renderer.empty_frame();
    drop(large(&rig).unwrap());
    out_of_memory(large(&rig), "still wait for a frame");
    renderer.frames.end_frame();
    let probe = || rig.try_buffer(LARGE, Placement::gpu_only().within_budget());
    out_of_memory(probe(), "still wait for a frame");
    assert_eq!(renderer.pending(), 1);
    renderer.wait_for(0);
    probe().unwrap();
}

#[test]
fn what_a_transfer_keeps_is_collected_too() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut transfer = rig.transfer();
    transfer.hold(&large(&rig).unwrap()).unwrap();
    out_of_memory(large(&rig), "Transfer::submit");
    transfer.submit().unwrap();
    large(&rig).unwrap();
}

#[test]
fn what_a_finished_frame_has_left_is_used_before_slower_memory() {
    let rig = small(Layout::DISCRETE_NO_BAR);
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    let is_on_device = |buffer: Buffer| {
        let properties = buffer.allocation_info().get_memory_properties();
        properties.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
    };
    renderer.empty_frame();
    assert!(is_on_device(large(&rig).unwrap()));
    renderer.frames.end_frame();
    assert!(
        !is_on_device(large(&rig).unwrap()),
        "it does not stall for that"
    );
    renderer.wait_for(0);
    assert!(is_on_device(large(&rig).unwrap()));
}

#[test]
fn a_pool_in_a_full_heap_reuses_the_slices_that_frames_let_go_of() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut renderer = Renderer::new(&rig, Pacing::Timeline);
    let pool = SlicePool::new(&rig.allocator, 4 * MIB, USAGE, Placement::gpu_only()).unwrap();
    let mut slices: Vec<_> = std::iter::from_fn(|| pool.allocate(MIB).ok()).collect();
    assert_eq!(slices.len(), 16);
    for _ in 0..8 {
        renderer.empty_frame();
        slices.swap_remove(0);
        renderer.frames.end_frame();
        slices.push(pool.allocate(MIB).unwrap());
    }
}

#[test]
fn two_threads_and_two_renderers_never_run_out_of_a_heap_that_holds_two_frames() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut renderers = [0, 1].map(|queue| Renderer::on_queue(&rig, PACINGS[queue], queue as _));
    let pool = SlicePool::new(&rig.allocator, 3 * MIB, USAGE, Placement::gpu_only()).unwrap();
    for _ in 0..50 {
        renderers.iter_mut().for_each(Renderer::begin);
        thread::scope(|scope| {
            scope.spawn(|| drop(rig.buffer(3 * MIB, Placement::gpu_only())));
            scope.spawn(|| drop(pool.allocate(3 * MIB).unwrap()));
            renderers.iter_mut().for_each(Renderer::submit_nothing);
        });
    }
}

#[test]
fn a_streaming_thread_gets_back_what_it_dropped_although_a_frame_is_always_open() {
    for pacing in PACINGS {
        let rig = small(Layout::UNCACHED_ONLY);
        let mut renderer = Renderer::new(&rig, pacing);
        let pool = SlicePool::new(&rig.allocator, LARGE, USAGE, Placement::gpu_only()).unwrap();
        renderer.empty_frame();
        thread::scope(|scope| {
            let streamer = scope.spawn(|| {
                for _ in 0..4 {
                    drop(large(&rig).unwrap());
                    drop(pool.allocate(LARGE).unwrap());
                }
            });
            while !streamer.is_finished() {
                thread::sleep(Duration::from_millis(2));
                renderer.empty_frame();
            }
        });
    }
}

#[test]
fn a_thread_that_the_open_frame_waits_for_gets_an_error() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    renderer.begin();
    drop(large(&rig).unwrap());
    thread::scope(|scope| {
        scope.spawn(|| (0..2).for_each(|_| out_of_memory(large(&rig), "Frames::end_frame")));
    });
}

#[test]
fn a_request_gives_up_on_work_that_does_not_finish() {
    let rig = Rig::new(Gpu::simulated(Layout::UNCACHED_ONLY).heap_size(16 * MIB));
    let mut transfer = rig.transfer();
    rig.sim.hold_queue();
    transfer.hold(&large(&rig).unwrap()).unwrap();
    transfer.submit().unwrap();
    out_of_memory(large(&rig), "has not finished");
    rig.sim.release_queue();
    large(&rig).unwrap();
}

#[test]
fn a_request_whose_room_another_thread_took_waits_for_what_was_dropped_since() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut transfer = rig.transfer();
    let mut use_and_drop = || {
        transfer.hold(&large(&rig).unwrap()).unwrap();
        transfer.submit().unwrap();
    };
    use_and_drop();
    thread::scope(|scope| {
        let parking = rig.sim.park_next("vkWaitForFences");
        scope.spawn(|| large(&rig).unwrap());
        parking.wait_until_taken();
        use_and_drop();
    });
}

#[test]
fn a_pool_grows_by_what_fits_while_another_thread_waits_for_room_in_it() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut transfer = rig.transfer();
    let pool = SlicePool::new(&rig.allocator, MIB, USAGE, Placement::gpu_only()).unwrap();
    transfer.hold(&large(&rig).unwrap()).unwrap();
    transfer.submit().unwrap();
    thread::scope(|scope| {
        let parking = rig.sim.park_next("vkWaitForFences");
        scope.spawn(|| pool.allocate(LARGE).unwrap());
        parking.wait_until_taken();
        let (sender, receiver) = mpsc::channel();
        let pool = &pool;
        scope.spawn(move || sender.send(pool.allocate(64).unwrap()));
        receiver.recv_timeout(PATIENCE).unwrap();
    });
}

#[test]
fn a_staging_ring_makes_do_with_less_rather_than_stall_for_frames() {
    let rig = small(Layout::UNCACHED_ONLY);
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    // SAFETY: the queue is the device's, and only this thread uses it.
    let mut transfer =
        unsafe { Transfer::with_staging_size(&rig.allocator, rig.sim.queue(0, 1), 0, MIB) }
            .unwrap();
    transfer.always_stage(true);
    let mut target = rig.buffer(MIB, Placement::gpu_only().dedicated());
    renderer.empty_frame();
    drop(rig.buffer(14 * MIB + MIB / 2, Placement::gpu_only().dedicated()));
    renderer.frames.end_frame();
    let data = vec![1_u8; MIB as usize];
    transfer.upload(&mut target, 0, &data).unwrap();
    assert_eq!(renderer.pending(), 1);
}

#[test]
fn a_spare_buffer_of_slices_goes_before_a_request_for_its_heap_gets_slower_memory() {
    let rig = small(Layout::DISCRETE_NO_BAR);
    let pools = [(LARGE, Placement::gpu_only()), (MIB, Placement::staging())]
        .map(|(size, placement)| SlicePool::new(&rig.allocator, size, USAGE, placement).unwrap());
    for pool in &pools {
        pool.allocate(4).unwrap();
    }
    let properties = (large(&rig).unwrap().allocation_info()).get_memory_properties();
    assert!(properties.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL));
    assert_eq!(pools.map(|pool| pool.buffer_ids().len()), [0, 1]);
}
