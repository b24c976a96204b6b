//! Heaps that are full of what was dropped.

use std::thread;

use erupt::vk;
use vma_erupt::{AllocatorPoolCreateInfo, Buffer, Image, Placement, Pool, Result, SlicePool};

use super::renderer::{lazy, Pacing, Renderer, PACINGS};
use crate::owned::rig::{out_of_memory, rgba, Rig};
use crate::support::{Layout, MIB};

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
