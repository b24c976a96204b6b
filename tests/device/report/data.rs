//! The report as plain data.

use vma_erupt::{AllocationKind, MemoryUsage, Statistics};

use super::scene::{gpu_only, in_pool, Scene};
use crate::support::{Gpu, Layout, KIB, MIB};

#[test]
fn lists_each_allocation_with_its_kind_and_its_sort_of_block() {
    for gpu in Gpu::all() {
        let gpu = gpu.build();
        let report = Scene::small(&gpu).report();
        let mut found = Vec::new();
        for block in &report.blocks {
            for one in &block.allocations {
                found.push((
                    one.name.as_deref().unwrap(),
                    one.kind,
                    block.dedicated,
                    block.pool,
                ));
            }
        }
        found.sort();
        let expected = [
            ("albedo", AllocationKind::Image, false, None),
            ("scratch", AllocationKind::Raw, false, None),
            ("screenshot", AllocationKind::LinearImage, false, None),
            ("shadow map", AllocationKind::Image, true, None),
            ("staging", AllocationKind::Buffer, false, Some(0)),
            ("terrain", AllocationKind::Buffer, false, None),
        ];
        assert_eq!(found, expected);
    }
}

#[test]
fn sums_agree_at_every_level() {
    fn add<'a>(parts: impl Iterator<Item = &'a Statistics>) -> [u64; 3] {
        parts.fold([0; 3], |[held, used, count], part| {
            [
                held + part.block_bytes,
                used + part.allocation_bytes,
                count + part.allocation_count as u64,
            ]
        })
    }
    for layout in Layout::ALL {
        let gpu = Gpu::simulated(layout).build();
        let report = Scene::small(&gpu).report();
        let total = add([&report.total].into_iter());
        assert_eq!(total[2], 6);
        assert_eq!(add(report.heaps.iter().map(|heap| &heap.statistics)), total);
        assert_eq!(
            add(report.memory_types.iter().map(|one| &one.statistics)),
            total
        );
        assert_eq!(
            add(report.blocks.iter().map(|block| &block.statistics)),
            total
        );
        assert_eq!(
            add([&report.pools[0].statistics].into_iter()),
            [2 * MIB, 512 * KIB, 1]
        );
        assert_eq!(report.heaps.len(), layout.heaps.len());
        for (heap, simulated) in report.heaps.iter().zip(layout.heaps) {
            assert_eq!(heap.size, simulated.size);
            assert_eq!(heap.budget.budget, simulated.size * 8 / 10);
            assert_eq!(heap.budget.usage, heap.statistics.block_bytes);
        }
    }
}

#[test]
fn places_allocations_where_the_allocator_says_they_are() {
    let gpu = Gpu::simulated(Layout::MOBILE_TILER).build();
    let scene = Scene::new(&gpu);
    let made = [1000, 70_000, 3].map(|size| (size, scene.raw("odd", size, &gpu_only())));
    let report = scene.report();
    for (size, allocation) in made {
        let info = scene.allocator.get_allocation_info(&allocation).unwrap();
        let block = report
            .blocks
            .iter()
            .find(|block| block.memory == info.get_device_memory());
        let mut listed = block.unwrap().allocations.iter();
        assert!(listed.any(|one| (one.offset, one.size) == (info.get_offset() as u64, size)));
    }
}

#[test]
fn fragmentation_is_the_share_of_free_bytes_outside_the_largest_gap() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let scene = Scene::new(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, 8 * MIB));
    let [first, _, _] = [1, 2, 2].map(|size| scene.raw("part", size * MIB, &pool));
    assert!(scene.report().total.fragmentation() < 0.002);
    scene.allocator.free_memory(&first);
    let total = scene.report().total;
    assert_eq!(total.free_bytes(), 4 * MIB);
    // The tolerance is for the guard bytes of `detect-corruption`.
    assert!((total.fragmentation() - 0.25).abs() < 0.002, "{total:?}");
}

#[test]
fn counts_refused_calls() {
    let gpu = Gpu::real().build();
    let scene = Scene::new(&gpu);
    let allocation = scene.raw("once", KIB, &gpu_only());
    scene.allocator.free_memory(&allocation);
    assert_eq!(scene.report().refused_calls, 0);
    scene.allocator.free_memory(&allocation);
    scene
        .allocator
        .get_allocation_info(&allocation)
        .unwrap_err();
    let report = scene.report();
    assert_eq!(report.refused_calls, 2);
    assert!(report.to_string().contains("; 2 refused calls\n"));
}
