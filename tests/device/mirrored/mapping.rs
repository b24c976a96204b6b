//! Mapping, flushing and invalidating, the way programs written for vk-mem-erupt do them.

use erupt::vk;
use vma_erupt::Allocation;

use super::rig::*;
use crate::support::{assert_same_bytes, pattern};

/// The type of [`LARGE_TILER`] that is not coherent.
const CACHED: u32 = 1;

#[test]
fn mappings_nest_on_top_of_the_mapped_flag() {
    let rig = Rig::on(LARGE_DISCRETE);
    let [plain, mapped] = [NONE, MAPPED].map(|flags| rig.raw(100, &in_type(2, flags)));
    let pointer = |allocation| rig.info(allocation).get_mapped_data();
    let persistent = pointer(&mapped);
    assert!(pointer(&plain).is_null() && !persistent.is_null());
    for allocation in [&plain, &mapped] {
        let first = rig.map_memory(allocation).unwrap();
        assert_eq!(rig.map_memory(allocation).unwrap(), first);
        rig.unmap_memory(allocation);
        assert_eq!(pointer(allocation), first);
        rig.unmap_memory(allocation);
    }
    assert!(pointer(&plain).is_null());
    assert_eq!(pointer(&mapped), persistent);
    assert_eq!(rig.calls("vkMapMemory"), 1);

    // SAFETY: the allocation is mapped and 100 bytes long.
    unsafe { persistent.copy_from(pattern(1, 100).as_ptr(), 100) };
    rig.assert_stamped(&mapped, 1);
}

#[test]
fn hidden_memory_takes_the_mapped_flag_and_a_flush_without_effect() {
    let rig = Rig::on(LARGE_DISCRETE);
    for flags in [MAPPED, MAPPED | DEDICATED] {
        let (allocation, info) = rig
            .allocate_memory(&needs(100, 1), &in_type(1, flags))
            .unwrap();
        assert!(info.get_mapped_data().is_null());
        rig.flush_allocation(&allocation, 0, WHOLE);
        rig.invalidate_allocations(&[(allocation, 0, WHOLE)])
            .unwrap();
        rig.free_memory(&allocation);
    }
    assert_eq!(rig.report().unwrap().refused_calls, 0);
    assert_eq!(
        rig.calls("vkMapMemory") + rig.calls("vkFlushMappedMemoryRanges"),
        0
    );
}

/// Buffers, which unlike raw memory lie closer together than a page.
fn neighbours(rig: &Rig) -> [Allocation; 4] {
    [NONE, NONE, NONE, DEDICATED].map(|flags| rig.buffer(200, &in_type(CACHED, flags)).1)
}

#[test]
fn a_flush_delivers_its_own_bytes_and_spares_the_neighbours() {
    let rig = Rig::on(LARGE_TILER);
    let row = neighbours(&rig);
    for written in row {
        row.iter().for_each(|one| rig.stamp(one, 1));
        let bytes = pattern(2, rig.info(&written).get_size());
        rig.write(&written, &bytes);
        rig.assert_stamped(&written, 1);

        rig.flush_allocation(&written, 70, 10);
        let (old, seen) = (pattern(1, bytes.len()), rig.device_bytes(&written));
        assert_same_bytes(&seen, &[&old[..64], &bytes[64..128], &old[128..]].concat());

        rig.flush_allocation(&written, 0, WHOLE);
        for one in row {
            rig.assert_stamped(&one, if one == written { 2 } else { 1 });
        }
    }
}

#[test]
fn an_invalidation_fetches_its_own_bytes_and_spares_the_neighbours() {
    let rig = Rig::on(LARGE_TILER);
    let row = neighbours(&rig);
    let size = rig.info(&row[0]).get_size();
    for fetched in row {
        for one in &row {
            rig.write(one, &pattern(1, size));
            rig.stamp(one, 2);
        }
        rig.invalidate_allocation(&fetched, 0, WHOLE);
        for one in row {
            let seed = if one == fetched { 2 } else { 1 };
            assert_same_bytes(&rig.read(&one), &pattern(seed, size));
        }
    }
}

#[test]
fn a_batch_is_one_vulkan_call() {
    let rig = Rig::on(LARGE_TILER);
    let mut all = neighbours(&rig).to_vec();
    all.push(rig.buffer(200, &cpu_only()).1);
    let size = rig.info(&all[0]).get_size();
    let ranges: Vec<_> = all.iter().map(|&one| (one, 0, WHOLE)).collect();

    // Before anything was mapped.
    all.iter().for_each(|one| rig.stamp(one, 1));
    rig.invalidate_allocations(&ranges).unwrap();
    for one in &all {
        assert_same_bytes(&rig.read(one), &pattern(1, size));
        rig.write(one, &pattern(2, size));
    }
    rig.flush_allocations(&ranges).unwrap();
    all.iter().for_each(|one| rig.assert_stamped(one, 2));

    rig.flush_allocations(&ranges[4..]).unwrap();
    rig.flush_allocations(&[]).unwrap();
    assert_eq!(rig.calls("vkFlushMappedMemoryRanges"), 1);
    assert_eq!(rig.calls("vkInvalidateMappedMemoryRanges"), 1);
}

#[test]
fn the_info_is_enough_to_flush_by_hand() {
    let rig = Rig::on(LARGE_TILER);
    for _ in 0..3 {
        let (_, allocation, info) = rig
            .create_buffer(&buffer_info(320), &in_type(CACHED, MAPPED))
            .unwrap();
        rig.write(&allocation, &pattern(3, 320));
        let range = vk::MappedMemoryRangeBuilder::new()
            .memory(info.get_device_memory())
            .offset(info.get_offset() as u64)
            .size(info.get_size() as u64);
        // SAFETY: the simulator refuses a range that is not whole atoms of mapped memory.
        unsafe { rig.gpu.device.flush_mapped_memory_ranges(&[range]) }.unwrap();
        rig.assert_stamped(&allocation, 3);
    }
}
