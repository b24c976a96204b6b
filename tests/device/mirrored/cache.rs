//! Freed memory is held back for reuse, and none of that may show.

use std::thread;

use vma_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, AllocatorCreateFlags,
};

use super::rig::*;
use crate::support::{Gpu, Heap, Layout, KIB, MIB};

/// Too large for the cache, and enough to open a block of full size.
const LARGE: u64 = 300 * KIB;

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

    let own = rig.unbound_buffer(1984);
    let (second, info) = rig.allocate_memory_for_buffer(own, &cpu_only()).unwrap();
    assert_eq!((place(&info), info.get_size()), (old_place, 1984));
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
fn a_whole_scene_unload_leaves_one_block_per_type() {
    let rig = Rig::on(LARGE_DISCRETE);
    for seed in 0..60 {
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
        let mut types: Vec<_> = rig
            .gpu
            .sim
            .memories()
            .iter()
            .map(|one| one.memory_type)
            .collect();
        types.sort_unstable();
        assert_eq!(types, [1, 2], "seed {seed}");
    }
}

#[test]
fn threads_that_unload_leave_one_block_between_them() {
    let rig = Rig::on(LARGE_DISCRETE);
    for round in 0..40 {
        let load = |seed| {
            thread::scope(|scope| {
                let allocator = &rig.allocator;
                let scene = sizes(seed, 400 * KIB).take(100);
                let allocate = |size| {
                    allocator
                        .allocate_memory(&needs(size, 1), &gpu_only())
                        .unwrap()
                        .0
                };
                scope
                    .spawn(move || scene.map(allocate).collect::<Vec<_>>())
                    .join()
                    .unwrap()
            })
        };
        let scenes = [0, 1, 2, 3].map(|thread| load(4 * round + thread));
        scenes.iter().for_each(|scene| rig.free_memory_pages(scene));
        assert_eq!(rig.memory_count(), 1, "round {round}");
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

#[test]
fn at_most_32_mib_are_held() {
    // The first block is an eighth of this, and holds the whole test.
    let gpu = Gpu::simulated(LARGE_DISCRETE);
    let rig = Rig::built(gpu, |options| options.block_size(1024 * MIB));
    let pieces: Vec<_> = (0..500)
        .map(|index| rig.raw((128 + index % 8 * 16) * KIB, &gpu_only()))
        .collect();
    let fence = rig.place(&rig.raw(MIB, &gpu_only())).1;
    rig.free_memory_pages(&pieces);

    // Gaps are used before the end of the block, so this counts what VMA has got back.
    let offsets = std::iter::repeat_with(|| rig.place(&rig.raw(MIB, &gpu_only())).1);
    let reusable = offsets.take_while(|&offset| offset < fence).count() as u64;
    assert!(
        fence > 80 * MIB && (reusable + 34) * MIB >= fence,
        "{reusable} MiB of {fence} bytes"
    );
}

/// Fills the first block of type 1 with small allocations and frees them.
fn fill_the_cache(rig: &Rig) {
    let pieces = [(); 20].map(|()| rig.raw(4 * KIB, &gpu_only()));
    rig.free_memory_pages(&pieces);
    assert_eq!(rig.memory_count(), 1);
}

#[test]
fn held_memory_is_given_up_before_a_request_fails() {
    let rig = Rig::on(LARGE_DISCRETE);
    fill_the_cache(&rig);
    rig.raw(BLOCK / 8 - KIB, &in_type(1, Flags::NEVER_ALLOCATE));

    const TINY: Layout = Layout {
        heaps: &[Heap::device(8 * MIB), Heap::host(8 * MIB)],
        ..LARGE_DISCRETE
    };
    let rig = Rig::on(TINY);
    fill_the_cache(&rig);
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
    fill_the_cache(&rig);
    rig.trim();
    assert_eq!(rig.memory_count(), 0);
    rig.raw(KIB, &gpu_only());
    fill_the_cache(&rig);
    rig.trim();
    assert!(offset_of_a_larger_one(&rig) <= 2 * KIB);

    let pieces = [(); 20].map(|()| rig.raw(4 * KIB, &cpu_only()));
    rig.free_memory_pages(&pieces[..19]);
    assert_eq!(rig.defragment(&pieces[19..], None).unwrap().1, [true]);
    assert_eq!(rig.place(&pieces[19]).1, 0);
}

#[test]
fn nothing_is_held_in_a_heap_with_a_limit() {
    let gpu = Gpu::simulated(LARGE_DISCRETE);
    let rig = Rig::built(gpu, |options| options.heap_limit(0, 8 * MIB));
    fill_the_cache(&rig);
    assert_eq!(offset_of_a_larger_one(&rig), 0);
}

#[test]
fn nothing_is_held_in_a_heap_that_is_over_budget() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(
        gpu,
        AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET,
    );
    fill_the_cache(&rig);
    rig.gpu.sim.set_outside_usage(0, 2048 * MIB);
    rig.set_current_frame_index(1);
    assert_eq!(rig.memory_count(), 0);
    rig.free_memory(&rig.raw(4 * KIB, &gpu_only()));
    assert_eq!(rig.memory_count(), 0);
}

#[test]
fn no_block_comes_and_goes_while_usage_hovers_at_a_boundary() {
    // One size that is cached, and one too large for that.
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

#[test]
fn small_regions_are_not_held_for_ever_among_large_ones() {
    let rig = Rig::on(LARGE_DISCRETE);
    rig.raw(LARGE, &gpu_only());
    let [_, freed, _] = [(); 3].map(|()| rig.raw(16 * KIB, &gpu_only()));
    let room = rig.place(&freed);
    rig.free_memory(&freed);
    assert_ne!(rig.place(&rig.raw(8 * KIB, &gpu_only())), room);
    for _ in 0..256 {
        rig.free_memory(&rig.raw(LARGE, &gpu_only()));
    }
    assert_eq!(rig.place(&rig.raw(8 * KIB, &gpu_only())), room);
}

#[test]
fn regions_that_wait_for_a_batch_go_back_once_it_is_full() {
    let rig = Rig::on(LARGE_DISCRETE);
    rig.raw(LARGE, &gpu_only());
    // No size class has this size, so the cache has no use for these.
    let loaded = [(); 34].map(|()| rig.raw(17 * KIB, &gpu_only()));
    let room = rig.place(&loaded[1]);
    loaded[1..32].iter().for_each(|one| rig.free_memory(one));
    assert_ne!(rig.place(&rig.raw(4 * KIB, &gpu_only())), room);
    rig.free_memory(&loaded[32]);
    assert_eq!(rig.place(&rig.raw(4 * KIB, &gpu_only())), room);
}
