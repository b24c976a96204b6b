//! Work that recurs every frame must not free and allocate a block each time.

use vma_erupt::{Defragmenter, MemoryUsage, Placement};

use super::rig::Rig;
use crate::support::{Layout, MIB};

/// How many memory objects `frame` frees in ten frames, after three to settle.
fn frees_while_steady(rig: &Rig, mut frame: impl FnMut()) -> u64 {
    (0..3).for_each(|_| frame());
    let before = rig.sim.calls("vkFreeMemory");
    (0..10).for_each(|_| frame());
    rig.sim.calls("vkFreeMemory") - before
}

#[test]
fn falling_back_from_a_full_heap_keeps_the_other_heaps_spare() {
    let rig = Rig::on(Layout::DISCRETE_SMALL_BAR);
    let _bar = rig.buffer(256 * MIB, Placement::mapped_on_device());
    let frame = || drop(rig.buffer(MIB, MemoryUsage::CpuToGpu));
    assert_eq!(frees_while_steady(&rig, frame), 0);
}

#[test]
fn an_idle_defragmenter_keeps_the_spares() {
    let rig = Rig::discrete();
    let _mesh = rig.buffer(MIB, Placement::gpu_only().movable());
    let (mut defragmenter, mut transfer) = (Defragmenter::new(&rig.allocator), rig.transfer());
    let frame = || {
        drop(rig.buffer(MIB, Placement::staging()));
        assert!(defragmenter.begin_pass(&mut transfer).unwrap().is_none());
    };
    assert_eq!(frees_while_steady(&rig, frame), 0);
}
