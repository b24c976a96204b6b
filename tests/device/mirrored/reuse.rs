//! Slabs and empty blocks are kept for reuse, and none of that may show.

use std::thread;

use vma_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, AllocatorCreateFlags,
};

use super::rig::*;
use crate::support::{Gpu, Heap, Layout, KIB, MIB};

/// Sizes that are spread evenly over the powers of two up to `max`.
fn sizes(seed: u64, max: u64) -> impl Iterator<Item = u64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || (max as f64).powf(rng.f64()) as u64)
}

#[test]
fn sizes_statistics_and_the_dump_show_only_what_is_live() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (mut rng, mut live) = (fastrand::Rng::with_seed(1), Vec::new());
    for (step, size) in sizes(2, 300 * KIB).take(3000).enumerate() {
        let (allocation, info) = rig.allocate_memory(&needs(size, 4), &gpu_only()).unwrap();
        assert_eq!(info.get_size() as u64, size);
        live.push((allocation, size));
        while live.len() > 20 + step % 100 {
            rig.free_memory(&live.swap_remove(rng.usize(..live.len())).0);
        }
        if step % 50 > 0 {
            continue;
        }
        let total = rig.calculate_stats().unwrap().total;
        assert_eq!(total.usedBytes, live.iter().map(|one| one.1).sum::<u64>());
        assert_eq!(
            total.usedBytes + total.unusedBytes,
            rig.gpu.sim.heap_bytes(0)
        );
        assert_eq!(total.allocationCount as usize, live.len());

        let dump: serde_json::Value =
            serde_json::from_str(&rig.build_stats_string(true).unwrap()).unwrap();
        let blocks = dump["DefaultPools"]["Type 1"]["Blocks"]
            .as_object()
            .unwrap();
        let mut listed: Vec<_> = (blocks.values())
            .flat_map(|block| block["Suballocations"].as_array().unwrap())
            .filter(|range| range["Type"] != "FREE")
            .map(|range| {
                (
                    range["Offset"].as_u64().unwrap(),
                    range["Size"].as_u64().unwrap(),
                )
            })
            .collect();
        let mut expected: Vec<_> = live
            .iter()
            .map(|(one, size)| (rig.place(one).1, *size))
            .collect();
        listed.sort_unstable();
        expected.sort_unstable();
        assert_eq!(listed, expected);
    }
}

#[test]
fn a_reused_allocation_carries_nothing_of_its_last_owner() {
    let rig = Rig::on(LARGE_DISCRETE);
    rig.raw(64, &cpu_only());
    rig.track_callers(true);
    let laden = AllocationCreateInfo {
        user_data: Some(c"secret".as_ptr().cast_mut().cast()),
        ..in_type(2, MAPPED | Flags::USER_DATA_COPY_STRING)
    };
    let (buffer, first) = rig.buffer(2048, &laden);
    rig.track_callers(false);
    let old_place = rig.place(&first);
    rig.map_memory(&first).unwrap();
    rig.destroy_buffer(buffer, &first);

    let own = rig.unbound_buffer(2000);
    let (second, info) = rig.allocate_memory_for_buffer(own, &cpu_only()).unwrap();
    assert_eq!((place(&info), info.get_size()), (old_place, 2000));
    assert!(info.get_mapped_data().is_null() && info.get_user_data().is_null());
    let report = rig.report().unwrap();
    let entry = &report.blocks[0].allocations[1];
    assert_eq!(
        (&entry.name, entry.created_at, entry.usage),
        (&None, None, 0)
    );
    // SAFETY: this allocation does not copy strings, so the value is never followed.
    unsafe { rig.set_allocation_user_data(&second, 8 as *mut _) };
    assert_eq!(rig.info(&second).get_user_data() as usize, 8);

    rig.unmap_memory(&second);
    assert_eq!(
        rig.report().unwrap().refused_calls,
        1,
        "the mapping was inherited"
    );
    rig.destroy_buffer(rig.unbound_buffer(64), &second);
    assert_eq!(
        rig.live_allocations(),
        1,
        "the tie to a buffer was inherited"
    );
}

#[test]
fn reuse_respects_type_alignment_and_flags() {
    let rig = Rig::on(LARGE_DISCRETE);
    let _keep_the_blocks = [gpu_only(), cpu_only()].map(|info| rig.raw(64, &info));
    let freed = [(); 8].map(|()| rig.raw(KIB, &cpu_only()));
    rig.free_memory_pages(&freed);

    let request = |alignment, info| {
        rig.allocate_memory(&needs(KIB, alignment), &info)
            .unwrap()
            .1
    };
    assert_eq!(request(16, gpu_only()).get_memory_type(), 1);
    assert_eq!(request(32 * KIB, cpu_only()).get_offset() % 32_768, 0);
    assert!(request(16, in_type(2, DEDICATED)).is_dedicated());
    assert!(!request(16, in_type(2, MAPPED)).get_mapped_data().is_null());
    let pool = rig.create_pool(&pool_info(2, 0, 0)).unwrap();
    request(16, in_pool(&pool, NONE));
    assert_eq!(rig.get_pool_stats(&pool).unwrap().allocationCount, 1);
}

fn load_scene(rig: &Rig, seed: u64, info: &AllocationCreateInfo) -> Vec<Allocation> {
    let scene = sizes(seed, 400 * KIB).take(300);
    scene.map(|size| rig.raw(size, info)).collect()
}

#[test]
fn a_whole_scene_unload_leaves_no_more_than_a_block_per_type() {
    for seed in 0..12 {
        let rig = Rig::on(LARGE_DISCRETE);
        let mut scene = [gpu_only(), cpu_only()]
            .map(|info| load_scene(&rig, seed, &info))
            .concat();
        assert!(rig.memory_count() > 12);
        match seed % 3 {
            0 => fastrand::Rng::with_seed(seed).shuffle(&mut scene),
            1 => scene.reverse(),
            _ => {}
        }
        rig.free_memory_pages(&scene);
        let held = [0, 1].map(|heap| rig.gpu.sim.heap_bytes(heap));
        assert!(
            held.iter().all(|&bytes| bytes <= BLOCK),
            "seed {seed}: {held:?}"
        );
    }
}

#[test]
fn the_slabs_of_threads_that_have_ended_go_back_as_frames_pass() {
    let rig = Rig::on(LARGE_DISCRETE);
    for seed in 0..4 {
        let allocator = &rig.allocator;
        let allocate = |size| allocator.allocate_memory(&needs(size, 1), &gpu_only());
        let load_and_unload = || {
            let scene = sizes(seed, 400 * KIB).take(100);
            let scene: Vec<_> = scene.map(|size| allocate(size).unwrap().0).collect();
            allocator.free_memory_pages(&scene);
        };
        thread::scope(|scope| _ = scope.spawn(load_and_unload));
    }
    assert!(rig.memory_count() > 0);
    (0..600).for_each(|frame| rig.set_current_frame_index(frame));
    assert_eq!(rig.memory_count(), 0);
}

/// Makes 40,000 buffers of 256 B, and frees all but every 32nd.
fn leave_a_survivor_in_each_slab(rig: &Rig) -> Vec<Allocation> {
    let allocate = |_| {
        let requirements = needs(256, 256);
        rig.allocate_memory(&requirements, &in_type(0, NONE))
            .unwrap()
            .0
    };
    let mut all: Vec<_> = (0..40_000).map(allocate).collect();
    let mut position = 0;
    all.retain(|one| {
        position += 1;
        if position % 32 > 0 {
            rig.free_memory(one);
        }
        position % 32 == 0
    });
    (0..).zip(&all).for_each(|(seed, one)| rig.stamp(one, seed));
    all
}

#[test]
fn the_free_slots_of_slabs_serve_other_sizes_before_a_heap_grows_or_a_request_fails() {
    for flags in [NONE, Flags::NEVER_ALLOCATE] {
        let rig = Rig::on(Layout::DISCRETE_REBAR_AMD);
        let survivors = leave_a_survivor_in_each_slab(&rig);
        let calls = rig.calls("vkAllocateMemory");
        for _ in 0..survivors.len() * 3 / 4 {
            rig.stamp(&rig.raw(31 * 256, &in_type(0, flags)), u64::MAX);
        }
        assert_eq!(rig.calls("vkAllocateMemory"), calls);
        for (seed, survivor) in (0..).zip(&survivors) {
            rig.assert_stamped(survivor, seed);
        }
    }
}

#[test]
fn held_memory_is_used_before_a_new_block_is_allocated() {
    let rig = Rig::on(LARGE_DISCRETE);
    let small: Vec<_> = (0..120).map(|_| rig.raw(64 * KIB, &gpu_only())).collect();
    let mut blocks = std::collections::HashSet::new();
    for one in small {
        // One allocation stays in each block, so that no block is freed.
        if !blocks.insert(rig.place(&one).0) {
            rig.free_memory(&one);
        }
    }
    let calls = rig.calls("vkAllocateMemory");
    (0..50).for_each(|_| _ = rig.raw(100 * KIB, &gpu_only()));
    assert_eq!(rig.calls("vkAllocateMemory"), calls);
}

/// Fills the first block of type 1 with small allocations and frees them.
fn leave_empty_slabs(rig: &Rig) {
    let pieces = [(); 20].map(|()| rig.raw(4 * KIB, &gpu_only()));
    rig.free_memory_pages(&pieces);
    assert_eq!(rig.memory_count(), 1);
}

#[test]
fn held_memory_is_given_up_before_a_request_fails() {
    let rig = Rig::on(LARGE_DISCRETE);
    leave_empty_slabs(&rig);
    rig.raw(BLOCK - KIB, &in_type(1, Flags::NEVER_ALLOCATE));

    const TINY: Layout = Layout {
        heaps: &[Heap::device(8 * MIB), Heap::host(8 * MIB)],
        ..LARGE_DISCRETE
    };
    let rig = Rig::on(TINY);
    leave_empty_slabs(&rig);
    rig.raw(8 * MIB, &in_type(1, NONE));
    assert_eq!(rig.memory_count(), 1);
}

/// Where an allocation lands that is too large for any one of the held pieces.
fn offset_of_a_larger_one(rig: &Rig) -> u64 {
    rig.place(&rig.raw(10 * KIB, &gpu_only())).1
}

#[test]
#[allow(deprecated)]
fn trim_and_defragmentation_give_up_held_memory() {
    let rig = Rig::on(LARGE_DISCRETE);
    leave_empty_slabs(&rig);
    rig.trim();
    assert_eq!(rig.memory_count(), 0);
    rig.raw(KIB, &gpu_only());
    leave_empty_slabs(&rig);
    rig.trim();
    assert!(offset_of_a_larger_one(&rig) <= 2 * KIB);

    let pieces = [(); 20].map(|()| rig.raw(4 * KIB, &cpu_only()));
    rig.free_memory_pages(&pieces[..19]);
    assert_eq!(rig.defragment(&pieces[19..], None).unwrap().1, [true]);
    assert_eq!(rig.place(&pieces[19]).1, 0);
}

#[test]
fn a_heap_that_is_over_budget_keeps_only_what_it_needs_again() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(
        gpu,
        AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET,
    );
    leave_empty_slabs(&rig);
    rig.gpu.sim.set_outside_usage(0, 2048 * MIB);
    rig.set_current_frame_index(1);
    assert_eq!(rig.memory_count(), 0);

    // But a block that is needed in every frame stays.
    let calls = rig.calls("vkAllocateMemory");
    for frame in 2..20 {
        rig.free_memory(&rig.raw(4 * KIB, &in_type(1, NONE)));
        rig.set_current_frame_index(frame);
    }
    assert_eq!(rig.calls("vkAllocateMemory"), calls + 1);
}

#[test]
fn no_block_comes_and_goes_while_usage_hovers_at_a_boundary() {
    // One size that comes from slabs, and one too large for that.
    for size in [64 * KIB, 300 * KIB] {
        let rig = Rig::on(LARGE_DISCRETE);
        let mut live = Vec::new();
        while rig.memory_count() < 6 {
            live.push(rig.raw(size, &gpu_only()));
        }
        let calls = rig.calls("vkAllocateMemory");
        let mut rng = fastrand::Rng::with_seed(size);
        let newest_block = rig.place(live.last().unwrap()).0;
        for _ in 0..200 {
            // The newest block empties, and then a free elsewhere invites VMA to drop it.
            let (gone, kept) = live
                .iter()
                .partition(|one| rig.place(one).0 == newest_block);
            let (mut gone, kept): (Vec<_>, Vec<_>) = (gone, kept);
            live = kept;
            gone.push(live.swap_remove(rng.usize(..live.len())));
            gone.iter().for_each(|one| rig.free_memory(one));
            live.extend(gone.iter().map(|_| rig.raw(size, &gpu_only())));
        }
        assert_eq!(rig.calls("vkAllocateMemory"), calls, "size {size}");
    }
}
