//! Custom pools, with the default and the linear algorithm.

use vma_erupt::{
    Allocation, AllocationCreateFlags, AllocatorPool, AllocatorPoolCreateFlags as Flags,
    AllocatorPoolCreateInfo,
};

use super::rig::*;
use crate::support::{Layout, KIB};

const UPPER: AllocationCreateFlags = AllocationCreateFlags::UPPER_ADDRESS;

fn one_block(rig: &Rig, flags: Flags, size: u64) -> AllocatorPool {
    let info = AllocatorPoolCreateInfo {
        flags,
        ..pool_info(1, size, 1)
    };
    rig.create_pool(&info).unwrap()
}

/// The offset in KiB of a new allocation of `kib` KiB, which is pushed on `live`.
fn push(
    rig: &Rig,
    pool: &AllocatorPool,
    flags: AllocationCreateFlags,
    kib: u64,
    live: &mut Vec<Allocation>,
) -> Option<u64> {
    let (allocation, info) = rig
        .allocate_memory(&needs(kib * KIB, 1), &in_pool(pool, flags))
        .ok()?;
    live.push(allocation);
    Some(info.get_offset() as u64 / KIB)
}

#[test]
fn a_pool_stays_between_its_block_counts() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&AllocatorPoolCreateInfo {
        memory_type_index: 3,
        flags: Flags::NONE,
        block_size: 64 * KIB as usize,
        min_block_count: 2,
        max_block_count: 4,
        frame_in_use_count: 0,
    });
    let pool = pool.unwrap();
    assert_eq!(rig.memory_count(), 2);

    let mut live = Vec::new();
    while push(&rig, &pool, NONE, 40, &mut live).is_some() {}
    assert_eq!((live.len(), rig.memory_count()), (4, 4));
    for memory in rig.gpu.sim.memories() {
        assert_eq!((memory.memory_type, memory.size), (3, 64 * KIB));
    }
    // The default pool of the same type has blocks of its own.
    rig.raw(64, &in_type(3, NONE));
    assert_eq!(rig.memory_count(), 5);

    rig.free_memory_pages(&live);
    assert_eq!(rig.get_pool_stats(&pool).unwrap().blockCount, 2);
    rig.destroy_pool(&pool);
    assert_eq!(rig.memory_count(), 1);
}

#[test]
fn a_pool_without_a_block_size_grows_and_takes_any_size() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(2, 0, 0)).unwrap();
    for size in [64, 400 * KIB, 400 * KIB, 3 * BLOCK] {
        assert_eq!(
            rig.info(&rig.raw(size, &in_pool(&pool, NONE)))
                .get_memory_type(),
            2
        );
    }
    let stats = rig.get_pool_stats(&pool).unwrap();
    assert_eq!(stats.size - stats.unusedSize, 64 + 800 * KIB + 3 * BLOCK);
    assert_eq!(stats.size, rig.gpu.sim.heap_bytes(1));
}

#[test]
fn a_pool_overrides_the_usage() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(1, 0, 0)).unwrap();
    for usage in [
        vma_erupt::MemoryUsage::CpuOnly,
        vma_erupt::MemoryUsage::GpuLazilyAllocated,
    ] {
        let mut info = in_pool(&pool, NONE);
        (info.usage, info.memory_type_bits) = (usage, 0b1000);
        assert_eq!(rig.info(&rig.raw(64, &info)).get_memory_type(), 1);
    }
}

#[test]
#[allow(deprecated)]
fn a_buddy_pool_is_a_default_pool_and_survives_a_bitwise_copy() {
    let rig = Rig::on(LARGE_DISCRETE);
    let original = one_block(&rig, Flags::BUDDY_ALGORITHM, 100 * KIB);
    // SAFETY: a pool handle owns nothing.
    let copy = unsafe { std::ptr::read(&original) };
    // A buddy allocator would use 64 KiB of the block, and give half of that to each.
    let mut live = Vec::new();
    while push(&rig, &copy, NONE, 19, &mut live).is_some() {}
    assert_eq!(live.len(), 5);
    rig.free_memory_pages(&live);
    rig.destroy_pool(&copy);
    assert_refused(rig.get_pool_stats(&original), "already destroyed");
}

/// The guards of `detect-corruption` shift every offset.
#[cfg(not(feature = "detect-corruption"))]
mod offsets {
    use super::*;

    #[test]
    fn a_linear_pool_is_a_stack() {
        let rig = Rig::on(LARGE_DISCRETE);
        let (pool, mut live) = (
            one_block(&rig, Flags::LINEAR_ALGORITHM, 16 * KIB),
            Vec::new(),
        );
        let offsets = [1, 2, 3].map(|kib| push(&rig, &pool, NONE, kib, &mut live).unwrap());
        assert_eq!(offsets, [0, 1, 3]);
        rig.free_memory(&live.pop().unwrap());
        assert_eq!(push(&rig, &pool, NONE, 4, &mut live), Some(3));
        // A gap in the middle is not reused.
        rig.free_memory(&live.remove(1));
        assert_eq!(push(&rig, &pool, NONE, 1, &mut live), Some(7));
        rig.free_memory_pages(&live);
        assert_eq!(push(&rig, &pool, NONE, 16, &mut live), Some(0));
    }

    #[test]
    fn a_linear_pool_is_a_double_stack() {
        let rig = Rig::on(LARGE_DISCRETE);
        let (pool, mut live) = (
            one_block(&rig, Flags::LINEAR_ALGORITHM, 16 * KIB),
            Vec::new(),
        );
        let requests = [
            (UPPER, 2),
            (NONE, 4),
            (UPPER, 3),
            (NONE, 8),
            (UPPER, 8),
            (UPPER, 7),
        ];
        let offsets = requests.map(|(side, kib)| push(&rig, &pool, side, kib, &mut live));
        assert_eq!(offsets, [Some(14), Some(0), Some(11), None, None, Some(4)]);
        rig.free_memory(&live.pop().unwrap());
        assert_eq!(push(&rig, &pool, NONE, 7, &mut live), Some(4));
    }

    #[test]
    fn a_linear_pool_is_a_ring() {
        let rig = Rig::on(LARGE_DISCRETE);
        let (pool, mut live) = (
            one_block(&rig, Flags::LINEAR_ALGORITHM, 16 * KIB),
            Vec::new(),
        );
        for turn in 0..20 {
            if live.len() == 4 {
                assert_eq!(push(&rig, &pool, NONE, 1, &mut live), None);
                rig.free_memory(&live.remove(0));
            }
            assert_eq!(push(&rig, &pool, NONE, 4, &mut live), Some(turn % 4 * 4));
        }
        assert_eq!(rig.calls("vkAllocateMemory"), 1);
    }

    #[test]
    fn ignoring_the_granularity_packs_tightly() {
        let rig = Rig::on(Layout::MOBILE_TILER);
        for (flags, second) in [
            (Flags::NONE, 4),
            (Flags::IGNORE_BUFFER_IMAGE_GRANULARITY, 1),
        ] {
            let (pool, mut live) = (one_block(&rig, flags, 16 * KIB), Vec::new());
            let offsets = [1, 1].map(|kib| push(&rig, &pool, NONE, kib, &mut live).unwrap());
            assert_eq!(offsets, [0, second]);
        }
    }

    #[test]
    fn an_allocation_can_fill_a_block_of_any_size() {
        for layout in Layout::ALL {
            let rig = Rig::on(layout);
            for flags in [Flags::NONE, Flags::LINEAR_ALGORITHM] {
                let info = AllocatorPoolCreateInfo {
                    flags,
                    ..pool_info(0, 10_000, 1)
                };
                let pool = rig.create_pool(&info).unwrap();
                assert_eq!(rig.place(&rig.raw(10_000, &in_pool(&pool, NONE))).1, 0);
            }
        }
    }
}

/// VMA asserts on, and without assertions mishandles, several orders of these calls.
#[test]
fn any_order_of_calls_on_a_linear_pool_keeps_allocations_apart() {
    let rig = Rig::on(Layout::DISCRETE_REBAR_AMD);
    let (pool, mut live) = (
        one_block(&rig, Flags::LINEAR_ALGORITHM, 256 * KIB),
        Vec::new(),
    );
    let mut rng = fastrand::Rng::with_seed(5);
    for step in 0..60_000 {
        let (upper_share, is_queue) = ([0, 1, 8][step / 2000 % 3], step / 6000 % 2 == 0);
        if rng.u32(..100) < 45 && !live.is_empty() {
            let position = if is_queue && rng.u32(..4) > 0 {
                0
            } else {
                rng.usize(..live.len())
            };
            rig.free_memory(&live.remove(position));
            continue;
        }
        let side = if rng.u32(..16) < upper_share {
            UPPER
        } else {
            NONE
        };
        let kib = rng.u64(1..6);
        if let Some(start) = push(&rig, &pool, side, kib, &mut live) {
            for other in live.iter().rev().skip(1).map(|other| rig.info(other)) {
                let (from, size) = (
                    other.get_offset() as u64 / KIB,
                    other.get_size() as u64 / KIB,
                );
                assert!(start + kib <= from || from + size <= start, "step {step}");
            }
        }
    }
}
