//! Mapping when the process is short of address space.

use erupt::vk;
use vma_erupt::{AllocationCreateInfo, MemoryUsage, Placement};

use super::{plain, roomy, HOST_TYPE};
use crate::mirrored::rig::{assert_failed, cpu_only, for_usage, in_pool, pool_info, Rig};
use crate::mirrored::rig::{DEDICATED, MAPPED, NONE};
use crate::owned;
use crate::support::{pattern, KIB, MIB};

fn limited(bytes: u64) -> Rig {
    let rig = plain(roomy());
    rig.gpu.sim.limit_mapped_bytes(bytes);
    rig
}

fn mapped() -> AllocationCreateInfo {
    for_usage(MemoryUsage::CpuOnly, MAPPED)
}

/// Maps more than the limit in turn, twice over, beside two mappings that must stay.
#[track_caller]
fn assert_maps_in_turn(rig: &Rig, info: &AllocationCreateInfo) {
    let (for_life, for_now) = (rig.raw(KIB, &mapped()), rig.raw(16 * MIB, info));
    let kept = [
        (for_life, rig.info(&for_life).get_mapped_data()),
        (for_now, rig.map_memory(&for_now).unwrap()),
    ];
    let allocations: Vec<_> = (0..64).map(|_| rig.raw(16 * MIB, info)).collect();
    for round in 0..2 {
        for (seed, allocation) in (64 * round..).zip(&allocations) {
            rig.write(allocation, &pattern(seed, 64));
            let (memory, offset) = rig.place(allocation);
            assert_eq!(
                rig.gpu.sim.read_memory(memory, offset, 64),
                pattern(seed, 64)
            );
            for (allocation, _) in &kept {
                assert!(rig.gpu.sim.is_mapped(rig.place(allocation).0));
            }
        }
    }
    for (allocation, pointer) in &kept {
        assert_eq!(rig.map_memory(allocation).unwrap(), *pointer);
        rig.unmap_memory(allocation);
    }
    rig.unmap_memory(&for_now);
}

#[test]
fn idle_blocks_are_unmapped_to_make_room_for_a_map() {
    assert_maps_in_turn(&limited(600 * MIB), &cpu_only());
}

#[test]
fn idle_dedicated_memory_is_unmapped_too() {
    let dedicated = for_usage(MemoryUsage::CpuOnly, DEDICATED);
    assert_maps_in_turn(&limited(600 * MIB), &dedicated);
}

#[test]
fn idle_blocks_of_a_pool_are_unmapped_too() {
    let rig = limited(600 * MIB);
    let pool = rig.create_pool(&pool_info(HOST_TYPE, 64 * MIB, 0)).unwrap();
    assert_maps_in_turn(&rig, &in_pool(&pool, NONE));
}

#[test]
fn idle_blocks_of_another_type_are_unmapped_for_a_mapped_buffer() {
    let rig = limited(u64::MAX);
    for _ in 0..8 {
        rig.write(
            &rig.raw(16 * MIB, &for_usage(MemoryUsage::GpuToCpu, NONE)),
            &[1],
        );
    }
    rig.gpu.sim.limit_mapped_bytes(128 * MIB);
    let (_, allocation) = rig.buffer(100 * MIB, &mapped());
    assert!(!rig.info(&allocation).get_mapped_data().is_null());
}

#[test]
fn a_small_mapped_buffer_takes_no_more_than_can_be_mapped() {
    for left in [16 * MIB, MIB, 4 * KIB] {
        let rig = limited(left);
        let (_, allocation) = rig.buffer(4 * KIB, &mapped());
        assert!(!rig.info(&allocation).get_mapped_data().is_null());
    }
}

#[test]
fn a_small_owned_buffer_takes_no_more_than_can_be_mapped() {
    let rig = owned::rig::Rig::new(roomy().hollow());
    rig.sim.limit_mapped_bytes(MIB);
    let mut buffer = rig.buffer(4, Placement::staging());
    buffer.write(0, &[7_u8; 4]).unwrap();
    assert_eq!(rig.device_bytes(&buffer), [7; 4]);
}

#[test]
fn a_small_mapped_buffer_passes_over_room_in_a_block_too_large_to_map() {
    let rig = limited(16 * MIB);
    for _ in 0..500 {
        rig.raw(MIB, &cpu_only());
    }
    let (_, allocation) = rig.buffer(4 * KIB, &mapped());
    assert!(!rig.info(&allocation).get_mapped_data().is_null());
}

#[test]
fn a_map_fails_only_while_the_mappings_in_use_leave_no_room() {
    let rig = limited(300 * MIB);
    let [first, second] = [(); 2].map(|()| rig.raw(200 * MIB, &cpu_only()));
    rig.map_memory(&first).unwrap();
    assert_failed(
        rig.map_memory(&second),
        vk::Result::ERROR_MEMORY_MAP_FAILED,
        "",
    );
    assert!(rig.gpu.sim.is_mapped(rig.place(&first).0));
    rig.unmap_memory(&first);
    rig.write(&second, &[1]);
}
