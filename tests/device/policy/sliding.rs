//! The CPU closes holes that are smaller than the allocations behind them.

use vma_erupt::{Allocation, AllocatorPool, DefragmentationInfo2};

use super::plain;
use crate::mirrored::rig::{buffer_info, by_cpu, in_pool, pool_info, Rig, MAPPED, NONE};
use crate::support::{Gpu, Layout, MIB};

/// Runs `defragment` on a 20 MiB pool that has a 2 MiB hole before each of four 3 MiB buffers. It
/// returns how many moves were made.
#[track_caller]
fn assert_slides(defragment: impl Fn(&Rig, &AllocatorPool, &[Allocation]) -> u32) {
    let (coherent, non_coherent) = (0, 1);
    for (memory_type, flags) in [(coherent, NONE), (coherent, MAPPED), (non_coherent, NONE)] {
        let rig = plain(Gpu::simulated(Layout::MOBILE_TILER));
        let pool = rig
            .create_pool(&pool_info(memory_type, 20 * MIB, 1))
            .unwrap();
        let info = in_pool(&pool, flags);
        let pairs = [(); 4].map(|()| [2, 3].map(|size| rig.buffer(size * MIB, &info)));
        let kept = pairs.map(|[(hole, allocation), (_, kept)]| {
            rig.destroy_buffer(hole, &allocation);
            kept
        });
        (0..)
            .zip(&kept)
            .for_each(|(seed, kept)| rig.stamp(kept, seed));
        assert!(rig.create_buffer(&buffer_info(6 * MIB), &info).is_err());

        let moves = defragment(&rig, &pool, &kept);
        assert!(moves >= 2, "{moves} moves");
        rig.stamp(&rig.buffer(6 * MIB, &info).1, 9);
        for (seed, kept) in (0..).zip(&kept) {
            rig.assert_stamped(kept, seed);
            if flags == MAPPED {
                assert!(rig.read(kept) == rig.device_bytes(kept));
            }
        }
    }
}

fn begin_and_end(rig: &Rig, info: &DefragmentationInfo2) -> u32 {
    let mut context = rig.defragmentation_begin(info).unwrap();
    let (stats, _) = rig.defragmentation_end(&mut context).unwrap();
    stats.allocations_moved
}

#[test]
#[allow(deprecated)]
fn defragment_slides_allocations_over_their_own_bytes() {
    assert_slides(|rig, _, allocations| {
        let before: Vec<_> = allocations.iter().map(|kept| rig.place(kept)).collect();
        let (stats, changed) = rig.defragment(allocations, None).unwrap();
        let moved = (allocations.iter().zip(before)).map(|(kept, was)| rig.place(kept) != was);
        assert_eq!(changed, moved.collect::<Vec<_>>());
        stats.allocations_moved
    });
}

#[test]
fn defragmentation_begin_slides_listed_allocations() {
    assert_slides(|rig, _, allocations| begin_and_end(rig, &by_cpu(allocations)));
}

#[test]
fn defragmentation_begin_slides_a_whole_pool() {
    assert_slides(|rig, pool, _| {
        let info = DefragmentationInfo2 {
            pools: Some(std::slice::from_ref(pool)),
            ..by_cpu(&[])
        };
        begin_and_end(rig, &info)
    });
}
