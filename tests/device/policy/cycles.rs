//! Work that repeats stops calling the driver, and what it keeps is in nobody's way.

use fastrand::Rng;
use vma_erupt::{
    Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocatorPoolCreateInfo, MemoryUsage,
};

use super::{assert_at_most_mib, built, plain, roomy, small_bar, HOST, HOST_TYPE};
use crate::mirrored::rig::*;
use crate::support::{Gpu, Layout, KIB, MIB};

fn create_and_destroy(rig: &Rig, size: u64, info: &AllocationCreateInfo) {
    let (buffer, allocation) = rig.buffer(size, info);
    rig.destroy_buffer(buffer, &allocation);
}

/// The `vkAllocateMemory` calls of a thousand frames, after ten to warm up.
fn calls_once_warm(rig: &Rig, frame: impl Fn()) -> u64 {
    let mut warm = 0;
    for index in 0..1010 {
        if index == 10 {
            warm = rig.calls("vkAllocateMemory");
        }
        rig.set_current_frame_index(index);
        frame();
    }
    rig.calls("vkAllocateMemory") - warm
}

#[test]
fn large_sizes_that_take_turns_come_to_share_a_block() {
    for (gpu, usage, resident, sizes) in [
        (roomy(), MemoryUsage::GpuOnly, 80, [100, 66]),
        (roomy(), MemoryUsage::GpuOnly, 1, [300, 20]),
        (small_bar(), MemoryUsage::CpuToGpu, 10, [14, 9]),
    ] {
        let (rig, info) = (plain(gpu), for_usage(usage, NONE));
        rig.buffer(resident * MIB, &info);
        let frame = || {
            sizes
                .iter()
                .for_each(|size| create_and_destroy(&rig, size * MIB, &info))
        };
        assert_eq!(calls_once_warm(&rig, frame), 0, "{sizes:?}");
    }
}

#[test]
fn one_large_buffer_and_many_small_ones_take_turns_in_the_same_memory() {
    let rig = plain(roomy());
    let frame = || {
        create_and_destroy(&rig, 150 * MIB, &gpu_only());
        let small: Vec<_> = (0..70).map(|_| rig.raw(2 * MIB, &gpu_only())).collect();
        rig.free_memory_pages(&small);
    };
    assert_eq!(calls_once_warm(&rig, frame), 0);
    assert_at_most_mib(rig.gpu.sim.peak_heap_bytes(0), 187);
}

/// Many small buffers and then a large one, which the last of those may outlast.
fn small_ones_then_a_large_one(rig: &Rig, one_stays: bool) {
    let small: Vec<_> = (0..70).map(|_| rig.raw(2 * MIB, &gpu_only())).collect();
    let (going, staying) = small.split_at(small.len() - usize::from(one_stays));
    rig.free_memory_pages(going);
    let large = rig.raw(150 * MIB, &gpu_only());
    rig.free_memory_pages(&[staying, &[large]].concat());
}

#[test]
fn turns_that_a_small_buffer_has_outlasted_still_stop_calling_the_driver() {
    for outlasted in [5..6, 0..50] {
        let rig = plain(roomy());
        (0..50).for_each(|turn| small_ones_then_a_large_one(&rig, outlasted.contains(&turn)));
        let frame = || small_ones_then_a_large_one(&rig, outlasted.contains(&49));
        assert_eq!(calls_once_warm(&rig, frame), 0, "{outlasted:?}");
    }
}

#[test]
fn a_few_large_buffers_of_any_size_come_to_need_few_calls() {
    let (rig, mut rng) = (plain(roomy()), Rng::with_seed(1));
    let mut live = vec![Allocation::null(); 8];
    let mut calls_of_churn = || {
        let before = rig.calls("vkAllocateMemory");
        for _ in 0..5000 {
            rig.free_memory(&live.swap_remove(rng.usize(..live.len())));
            let floor = (8 * MIB) << rng.u32(..3);
            live.push(rig.raw(floor + rng.u64(..floor), &gpu_only()));
        }
        rig.calls("vkAllocateMemory") - before
    };
    let [_, calls] = [(); 2].map(|()| calls_of_churn());
    assert!(calls <= 50, "{calls} calls");
}

#[test]
fn two_types_of_a_heap_past_its_estimated_budget_do_not_evict_each_other() {
    let rig = plain(Gpu::simulated(Layout::MOBILE_TILER));
    (0..13).for_each(|_| _ = rig.buffer(64 * MIB, &gpu_only()));
    let frame = || {
        for usage in [MemoryUsage::CpuOnly, MemoryUsage::GpuToCpu] {
            create_and_destroy(&rig, 64 * KIB, &for_usage(usage, MAPPED));
        }
    };
    assert_eq!(calls_once_warm(&rig, frame), 0);
}

#[test]
fn a_lasting_buffer_does_not_pin_the_block_that_a_recurring_one_needs() {
    for (gpu, recurring, lasting) in [
        (Gpu::simulated(Layout::UNCACHED_ONLY), 600, 40 * MIB),
        (roomy(), 200, 4 * KIB),
    ] {
        let rig = plain(gpu);
        (0..3).for_each(|_| create_and_destroy(&rig, recurring * MIB, &gpu_only()));
        rig.buffer(lasting, &gpu_only());
        create_and_destroy(&rig, recurring * MIB, &gpu_only());
        assert_at_most_mib(rig.gpu.sim.peak_heap_bytes(0), recurring * 5 / 4);
    }
}

#[test]
fn a_growing_pool_uses_and_keeps_the_block_that_it_was_created_with() {
    for (rig, reserved) in [
        (plain(roomy()), 256),
        (
            built(small_bar(), |options| options.block_size(8 * MIB)),
            128,
        ),
    ] {
        let pool = rig.create_pool(&AllocatorPoolCreateInfo {
            min_block_count: 1,
            ..pool_info(HOST_TYPE, 0, 0)
        });
        let pool = pool.unwrap();
        let all: Vec<_> = (0..=reserved)
            .map(|_| rig.raw(MIB, &in_pool(&pool, NONE)))
            .collect();
        assert_eq!(rig.calls("vkAllocateMemory"), 2);
        rig.free_memory_pages(&all);
        (0..1000).for_each(|frame| rig.set_current_frame_index(frame));
        rig.raw(
            reserved * MIB,
            &in_pool(&pool, AllocationCreateFlags::NEVER_ALLOCATE),
        );
    }
}

#[test]
fn a_growing_pool_keeps_no_huge_block_for_good() {
    let rig = plain(roomy());
    let pool = rig.create_pool(&pool_info(HOST_TYPE, 0, 0)).unwrap();
    (0..3).for_each(|_| create_and_destroy(&rig, 900 * MIB, &in_pool(&pool, NONE)));
    (0..1000).for_each(|frame| rig.set_current_frame_index(frame));
    assert_eq!(rig.gpu.sim.heap_bytes(HOST), 0);
}
