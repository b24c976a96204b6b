//! Empty blocks stay while they are of use, and go when they are idle or in the way.

use vma_erupt::{AllocationCreateInfo, MemoryUsage};

use super::{assert_at_most_mib, built, plain, roomy, small_bar, with_budgets, BAR, VRAM};
use crate::mirrored::rig::{for_usage, gpu_only, in_type, Rig, DEDICATED, MAPPED, NONE};
use crate::support::{Gpu, Layout, KIB, MIB};

fn load_and_unload(rig: &Rig, count: usize, size: u64, info: &AllocationCreateInfo) {
    let scene: Vec<_> = (0..count).map(|_| rig.raw(size, info)).collect();
    scene.iter().for_each(|item| rig.free_memory(item));
}

fn fill_most_of_the_bar(rig: &Rig) {
    for _ in 0..210 {
        rig.raw(MIB, &for_usage(MemoryUsage::CpuToGpu, NONE));
    }
}

#[track_caller]
fn assert_staging_is_allocated_once(rig: &Rig) {
    let counts = || ["vkAllocateMemory", "vkMapMemory", "vkFreeMemory"].map(|name| rig.calls(name));
    rig.set_current_frame_index(0);
    let before = counts();
    // Longer than an idle block is kept, which one in use each frame is not.
    for frame in 1..=1000 {
        rig.set_current_frame_index(frame);
        let (buffer, allocation) = rig.buffer(64 * KIB, &for_usage(MemoryUsage::CpuOnly, MAPPED));
        rig.destroy_buffer(buffer, &allocation);
    }
    assert_eq!([0, 1, 2].map(|at| counts()[at] - before[at]), [1, 1, 0]);
}

#[test]
fn a_bar_past_its_estimated_budget_costs_the_host_heap_nothing() {
    let rig = plain(small_bar());
    fill_most_of_the_bar(&rig);
    assert_staging_is_allocated_once(&rig);
}

#[test]
fn a_bar_past_its_reported_budget_costs_the_host_heap_nothing() {
    let rig = built(with_budgets(small_bar()), |builder| builder);
    fill_most_of_the_bar(&rig);
    rig.gpu.sim.set_budget(BAR, 100 * MIB);
    assert_staging_is_allocated_once(&rig);
}

#[test]
fn a_heap_limit_of_zero_costs_the_host_heap_nothing() {
    assert_staging_is_allocated_once(&built(small_bar(), |builder| builder.heap_limit(BAR, 0)));
}

/// Leaves empty blocks in a memory type, and then asks its heap for `size` bytes of new memory.
#[track_caller]
fn assert_empty_blocks_go_first(rig: &Rig, idle_type: u32, size: u64, info: &AllocationCreateInfo) {
    let sim = &rig.gpu.sim;
    let heap = sim.memory_types()[idle_type as usize].heap_index;
    rig.set_current_frame_index(1);
    for _ in 0..3 {
        load_and_unload(rig, 2, 128 * MIB, &in_type(idle_type, NONE));
    }
    let (idle, budget) = (
        sim.heap_bytes(heap),
        rig.budgets().unwrap()[heap as usize].budget,
    );
    assert!(
        size <= budget && idle + size > budget,
        "{idle} bytes are idle"
    );
    sim.reset_peaks();
    let allocation = rig.raw(size, info);
    assert_eq!(sim.memory(rig.place(&allocation).0).heap, heap);
    assert_at_most_mib(sim.peak_heap_bytes(heap), budget / MIB);
}

#[test]
fn empty_blocks_go_before_their_heap_passes_its_reported_budget() {
    for flags in [NONE, DEDICATED] {
        let rig = built(with_budgets(roomy()), |builder| builder);
        rig.gpu.sim.set_budget(VRAM, 400 * MIB);
        let info = for_usage(MemoryUsage::GpuOnly, flags);
        assert_empty_blocks_go_first(&rig, 1, 300 * MIB, &info);
    }
}

#[test]
fn empty_blocks_go_before_their_heap_passes_its_estimated_budget() {
    let rig = plain(roomy().heap_size(1280 * MIB));
    assert_empty_blocks_go_first(&rig, 1, 960 * MIB, &gpu_only());
}

#[test]
fn empty_blocks_of_another_type_in_the_heap_go_too() {
    let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD).heap_size(4096 * MIB);
    let rig = built(with_budgets(gpu), |builder| builder);
    rig.gpu.sim.set_budget(1, 400 * MIB);
    assert_empty_blocks_go_first(&rig, 2, 300 * MIB, &gpu_only());
}

#[test]
fn a_steady_workload_allocates_no_memory_once_warm() {
    for (count, size) in [(600, MIB), (4000, 48 * KIB), (3, 200 * MIB)] {
        let rig = plain(roomy());
        let allocations_after = |frames: std::ops::Range<u32>| {
            for frame in frames {
                rig.set_current_frame_index(frame);
                load_and_unload(&rig, count, size, &gpu_only());
            }
            rig.calls("vkAllocateMemory")
        };
        let warm = allocations_after(0..3);
        assert_eq!(
            allocations_after(3..13) - warm,
            0,
            "{count} of {size} bytes"
        );
    }
}

#[test]
fn most_of_a_single_peak_goes_back_at_once() {
    let rig = plain(roomy());
    load_and_unload(&rig, 1024, MIB, &gpu_only());
    // The largest block of such a peak has about 70 MiB.
    assert_at_most_mib(rig.gpu.sim.heap_bytes(VRAM), 110);
}

#[test]
fn memory_left_idle_after_repeated_peaks_goes_back_as_frames_pass() {
    for (count, size) in [(1024, MIB), (8192, 32 * KIB)] {
        let rig = plain(roomy());
        rig.raw(4 * KIB, &gpu_only());
        for _ in 0..4 {
            load_and_unload(&rig, count, size, &gpu_only());
        }
        (1..=900).for_each(|frame| rig.set_current_frame_index(frame));
        assert_at_most_mib(rig.gpu.sim.heap_bytes(VRAM), 40);
    }
}

#[test]
fn a_few_buffers_of_other_threads_do_not_keep_an_unloaded_scene_allocated() {
    for workers_go_first in [false, true] {
        let (rig, mut rng) = (&plain(roomy()), fastrand::Rng::with_seed(1));
        let (mut own, mut of_workers) = (Vec::new(), Vec::new());
        for _ in 0..40 {
            own.extend((0..5).map(|_| rig.raw(4 * MIB, &gpu_only())));
            own.extend((0..100).map(|_| rig.raw(rng.u64(4 * KIB..100 * KIB), &gpu_only())));
            let size = rng.u64(70 * KIB..250 * KIB);
            let worker = || rig.raw(size, &gpu_only());
            of_workers.push(std::thread::scope(|scope| {
                scope.spawn(worker).join().unwrap()
            }));
        }
        let mut parts = [own, of_workers];
        parts.rotate_left(workers_go_first.into());
        parts.concat().iter().for_each(|one| rig.free_memory(one));
        assert_at_most_mib(rig.gpu.sim.heap_bytes(VRAM), 32);
    }
}
