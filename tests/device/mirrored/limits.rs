//! Heap limits, block sizes and budgets.

use erupt::vk;
use vma_erupt::{Allocator, AllocatorCreateFlags, AllocatorCreateInfo};

use super::rig::*;
use crate::support::{Dedicated, Gpu, KIB, MIB};

#[test]
fn a_heap_limit_is_never_exceeded() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).build();
    let allocator = Allocator::new(&AllocatorCreateInfo {
        heap_size_limits: Some(vec![8 * MIB, vk::WHOLE_SIZE]),
        ..allocator_info(&gpu, AllocatorCreateFlags::NONE)
    });
    let rig = Rig {
        allocator: allocator.unwrap(),
        gpu,
    };
    let heaps = rig.get_memory_properties().unwrap().memory_heaps;
    assert_eq!([heaps[0].size, heaps[1].size], [8 * MIB, 2048 * MIB]);

    let request = || rig.allocate_memory(&needs(100 * KIB, 1), &in_type(1, NONE));
    let count = std::iter::from_fn(|| request().ok()).count();
    assert!(
        (76..=81).contains(&count),
        "{count} of 100 KiB fit in 8 MiB"
    );
    assert_failed(request(), OUT_OF_MEMORY, "of 8.0 MiB in use");
    assert!(rig.gpu.sim.peak_heap_bytes(0) <= 8 * MIB);
    rig.raw(16 * MIB, &cpu_only());
}

#[test]
fn blocks_grow_to_the_preferred_size() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).hollow();
    let rig = Rig::built(gpu, |options| options.block_size(8 * MIB));
    while rig.memory_count() < 20 {
        rig.raw(MIB, &gpu_only());
    }
    let memories = rig.gpu.sim.memories();
    let mut sizes: Vec<_> = memories.iter().map(|memory| memory.size / MIB).collect();
    sizes.sort_unstable();
    sizes.dedup();
    assert_eq!(sizes, [4, 5, 6, 7, 8]);
    assert!(rig.info(&rig.raw(9 * MIB, &gpu_only())).is_dedicated());
}

fn with_budget(bytes: u64) -> Rig {
    let gpu = Gpu::simulated(LARGE_DISCRETE).extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(
        gpu,
        AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET,
    );
    rig.gpu.sim.set_budget(0, bytes);
    rig.set_current_frame_index(1);
    rig
}

#[test]
fn budgets_follow_the_driver_each_frame() {
    let rig = with_budget(10 * MIB);
    rig.raw(3 * MIB, &gpu_only());
    rig.gpu.sim.set_outside_usage(0, 2 * MIB);
    rig.set_current_frame_index(2);
    let heap = rig.budgets().unwrap()[0];
    assert_eq!((heap.usage, heap.budget), (5 * MIB, 10 * MIB));
}

#[test]
fn within_budget_holds_for_every_way_to_get_memory() {
    const BUDGET: u64 = 4 * MIB;
    let rig = with_budget(BUDGET);
    let [fixed, growing] = [BLOCK, 0].map(|size| rig.create_pool(&pool_info(1, size, 0)).unwrap());
    let within = in_type(1, WITHIN_BUDGET);
    let ways = [
        (100 * KIB, within.clone(), Dedicated::Indifferent),
        (100 * KIB, within.clone(), Dedicated::Preferred),
        (100 * KIB, within.clone(), Dedicated::Required),
        // More than a block is dedicated without being asked.
        (3 * BLOCK / 2, within, Dedicated::Indifferent),
        (
            100 * KIB,
            in_type(1, WITHIN_BUDGET | DEDICATED),
            Dedicated::Indifferent,
        ),
        (
            100 * KIB,
            in_pool(&fixed, WITHIN_BUDGET),
            Dedicated::Indifferent,
        ),
        (
            100 * KIB,
            in_pool(&growing, WITHIN_BUDGET),
            Dedicated::Indifferent,
        ),
    ];
    for (size, info, wish) in ways {
        rig.gpu.sim.set_dedicated(wish);
        let request = || rig.create_buffer(&buffer_info(size), &info);
        let made: Vec<_> = std::iter::from_fn(|| request().ok()).take(100).collect();
        assert!(!made.is_empty());
        assert_failed(request(), OUT_OF_MEMORY, "within budget");
        assert!(rig.gpu.sim.peak_heap_bytes(0) <= BUDGET, "{info:?}");
        for (buffer, allocation, _) in made {
            rig.destroy_buffer(buffer, &allocation);
        }
    }
    // Without the flag a budget is only advice.
    rig.raw(2 * BUDGET, &in_type(1, NONE));
}
