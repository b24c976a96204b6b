//! Statistics and the JSON dump.

use serde_json::{json, Value};
use vma_erupt::ffi::VmaStatInfo;

use super::rig::*;
use crate::support::{Layout, KIB};

fn dump(rig: &Rig, detailed: bool) -> Value {
    serde_json::from_str(&rig.build_stats_string(detailed).unwrap()).unwrap()
}

#[test]
fn statistics_are_summed_by_type_by_heap_and_in_all() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(3, 64 * KIB, 0)).unwrap();
    rig.raw(100, &in_type(1, NONE));
    rig.raw(301, &in_type(1, NONE));
    rig.raw(5000, &in_type(2, DEDICATED));
    rig.raw(7, &in_pool(&pool, NONE));

    let stats = rig.calculate_stats().unwrap();
    let sums = |of: VmaStatInfo| (of.blockCount, of.allocationCount, of.usedBytes);
    let sizes = |of: VmaStatInfo| {
        [
            of.allocationSizeMin,
            of.allocationSizeAvg,
            of.allocationSizeMax,
        ]
    };
    let by_type = [0, 1, 2, 3, 31].map(|index| sums(stats.memoryType[index]));
    assert_eq!(
        by_type,
        [(0, 0, 0), (1, 2, 401), (1, 1, 5000), (1, 1, 7), (0, 0, 0)]
    );
    assert_eq!(sums(stats.memoryHeap[1]), (2, 2, 5007));
    assert_eq!(sums(stats.total), (3, 4, 5408));
    assert_eq!(sizes(stats.memoryType[1]), [100, 201, 301]);
    assert_eq!(sizes(stats.total), [7, 1352, 5000]);
    assert_eq!(sizes(stats.memoryType[0]), [u64::MAX, 0, 0]);
    for (index, heap) in (0..2).zip(stats.memoryHeap) {
        assert_eq!(
            heap.usedBytes + heap.unusedBytes,
            rig.gpu.sim.heap_bytes(index)
        );
    }
}

#[test]
fn gaps_are_measured_between_the_bytes_asked_for() {
    let rig = Rig::on(Layout::DISCRETE_REBAR_AMD);
    let pool = rig.create_pool(&pool_info(0, 10_000, 1)).unwrap();
    let row = [1024, 2048, 1024].map(|size| rig.raw(size, &in_pool(&pool, NONE)));
    rig.free_memory(&row[1]);
    let last = rig.place(&row[2]).1;
    let (middle, tail) = (last - 1024, 10_000 - last - 1024);

    let stats = rig.get_pool_stats(&pool).unwrap();
    assert_eq!((stats.size, stats.unusedSize), (10_000, 10_000 - 2048));
    assert_eq!((stats.blockCount, stats.allocationCount), (1, 2));
    assert_eq!(
        (stats.unusedRangeCount, stats.unusedRangeSizeMax),
        (2, tail)
    );
    let total = rig.calculate_stats().unwrap().total;
    let gaps = [
        total.unusedRangeSizeMin,
        total.unusedRangeSizeAvg,
        total.unusedRangeSizeMax,
    ];
    assert_eq!((total.unusedRangeCount, gaps), (2, [middle, 3976, tail]));
}

#[test]
fn the_dump_lists_allocations_only_in_detail() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(3, 4096, 1)).unwrap();
    rig.buffer(1024, &gpu_only());
    rig.raw(5000, &in_type(1, DEDICATED));
    rig.raw(96, &in_pool(&pool, NONE));

    let brief = dump(&rig, false);
    assert_eq!(brief["Total"]["AllocationBytes"], 6120);
    assert_eq!(brief["General"]["bufferImageGranularity"], 1024);
    let types = &brief["MemoryInfo"]["Heap 0"]["MemoryPools"];
    assert_eq!(types["Type 1"]["Flags"], json!(["DEVICE_LOCAL"]));
    assert!(brief.get("DefaultPools").is_none());

    let detailed = dump(&rig, true);
    let default_pool = &detailed["DefaultPools"]["Type 1"];
    assert_eq!(default_pool["DedicatedAllocations"][0]["Size"], 5000);
    assert_eq!(
        default_pool["Blocks"]["0"]["Suballocations"][0],
        json!({"Offset": 0, "Type": "BUFFER", "Size": 1024, "Usage": 3})
    );
    assert_eq!(
        detailed["CustomPools"]["Type 3"][0]["Blocks"]["0"]["Suballocations"],
        json!([
            {"Offset": 0, "Type": "UNKNOWN", "Size": 96, "Usage": 0},
            {"Offset": 96, "Type": "FREE", "Size": 4000},
        ])
    );
}

#[test]
fn any_name_leaves_the_dump_valid() {
    let rig = Rig::on(LARGE_DISCRETE);
    let name: String = ('\0'..='\x7f').chain(['é', '\u{2028}', '🦀']).collect();
    rig.set_allocation_name(&rig.raw(64, &in_type(1, DEDICATED)), &name)
        .unwrap();
    let mut not_utf8 = in_type(
        2,
        DEDICATED | vma_erupt::AllocationCreateFlags::USER_DATA_COPY_STRING,
    );
    not_utf8.user_data = Some(c"bell\x07 \xff".as_ptr().cast_mut().cast());
    rig.raw(64, &not_utf8);

    let pools = &dump(&rig, true)["DefaultPools"];
    assert_eq!(pools["Type 1"]["DedicatedAllocations"][0]["Name"], name);
    assert_eq!(
        pools["Type 2"]["DedicatedAllocations"][0]["Name"],
        "bell\x07 \u{fffd}"
    );
}
