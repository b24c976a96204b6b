//! A heap's size stops a request only where the driver or the caller's limit says so.

use vma_erupt::{AllocationCreateFlags, AllocatorPoolCreateInfo};

use super::{built, plain, VRAM};
use crate::mirrored::rig::{gpu_only, in_type, needs, Rig, DEDICATED, NONE};
use crate::support::{Gpu, GpuBuilder, Layout, KIB, MIB};

const DEVICE_TYPE: u32 = 1;

fn small_card() -> GpuBuilder {
    Gpu::simulated(Layout::DISCRETE_NO_BAR).heap_size(64 * MIB)
}

/// The MiB that fit into video memory, when the driver would give twice its size.
fn fill(rig: &Rig, size: u64, flags: AllocationCreateFlags) -> u64 {
    rig.gpu.sim.allow_overcommit(VRAM, 64 * MIB);
    let info = in_type(DEVICE_TYPE, flags);
    let fits = |_: &u64| rig.allocate_memory(&needs(size, 16), &info).is_ok();
    (0..).take_while(fits).count() as u64 * size / MIB
}

#[test]
fn requests_go_on_in_few_objects_for_as_long_as_the_driver_agrees() {
    for (size, flags) in [(64 * KIB, NONE), (8 * MIB, NONE), (8 * MIB, DEDICATED)] {
        let rig = plain(small_card());
        assert!(fill(&rig, size, flags) >= 127);
        assert!(rig.memory_count() < 40);
        let calls = rig.calls("vkAllocateMemory");
        (0..100).for_each(|_| assert_eq!(fill(&rig, size, flags), 0));
        assert!(rig.calls("vkAllocateMemory") - calls < 10);
    }
}

#[test]
fn a_pool_gets_its_reserve_in_a_full_heap() {
    let rig = plain(small_card());
    rig.gpu.sim.allow_overcommit(VRAM, 64 * MIB);
    rig.raw(64 * MIB, &in_type(DEVICE_TYPE, NONE));
    let info = AllocatorPoolCreateInfo {
        memory_type_index: DEVICE_TYPE,
        block_size: 16 << 20,
        min_block_count: 2,
        ..Default::default()
    };
    rig.create_pool(&info).unwrap();
    assert_eq!(rig.gpu.sim.heap_bytes(VRAM), 96 * MIB);
}

#[test]
fn another_heap_with_room_comes_first() {
    let rig = plain(small_card());
    rig.gpu.sim.allow_overcommit(VRAM, 64 * MIB);
    (0..100).for_each(|_| _ = rig.raw(MIB, &gpu_only()));
    assert!(rig.gpu.sim.heap_bytes(VRAM) <= 64 * MIB);
}

#[test]
fn a_limit_is_never_exceeded() {
    for limit in [32, 64] {
        let rig = built(small_card(), |builder| {
            builder.heap_limit(VRAM, limit * MIB)
        });
        assert!((limit - 1..=limit).contains(&fill(&rig, MIB, NONE)));
    }
}
