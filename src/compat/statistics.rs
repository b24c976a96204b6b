//! Statistics in the shape that VMA 2 gave them.

use crate::{ffi, Allocator, AllocatorPool, Result, Statistics};

fn to_stat_info(sums: &Statistics) -> ffi::VmaStatInfo {
    let average = |bytes: u64, count: usize| {
        (bytes + count as u64 / 2)
            .checked_div(count as u64)
            .unwrap_or(0)
    };
    let minimum = |smallest: u64| if smallest == 0 { u64::MAX } else { smallest };
    ffi::VmaStatInfo {
        blockCount: sums.block_count as u32,
        allocationCount: sums.allocation_count as u32,
        unusedRangeCount: sums.free_range_count as u32,
        usedBytes: sums.allocation_bytes,
        unusedBytes: sums.free_bytes(),
        allocationSizeMin: minimum(sums.smallest_allocation),
        allocationSizeAvg: average(sums.allocation_bytes, sums.allocation_count),
        allocationSizeMax: sums.largest_allocation,
        unusedRangeSizeMin: minimum(sums.smallest_free_range),
        unusedRangeSizeAvg: average(sums.free_bytes(), sums.free_range_count),
        unusedRangeSizeMax: sums.largest_free_range,
    }
}

impl Allocator {
    /// Sums for each memory type, each heap and all of them. `usedBytes` is exactly what the live
    /// allocations asked for; a minimum over nothing is `u64::MAX`.
    pub fn calculate_stats(&self) -> Result<ffi::VmaStats> {
        self.call(|core| {
            let by_type = core.statistics();
            let mut by_heap = vec![Statistics::default(); core.device.heaps().len()];
            let mut total = Statistics::default();
            for (memory_type, sums) in (0..).zip(&by_type) {
                by_heap[core.device.heap_of(memory_type)].add(sums);
                total.add(sums);
            }
            let entry = |list: &[Statistics], index| {
                to_stat_info(list.get(index).unwrap_or(&Statistics::default()))
            };
            Ok(ffi::VmaStats {
                memoryType: std::array::from_fn(|index| entry(&by_type, index)),
                memoryHeap: std::array::from_fn(|index| entry(&by_heap, index)),
                total: to_stat_info(&total),
            })
        })
    }

    /// Sums for one pool.
    pub fn get_pool_stats(&self, pool: &AllocatorPool) -> Result<ffi::VmaPoolStats> {
        let sums = self.call(|core| core.pool_statistics(pool))?;
        Ok(ffi::VmaPoolStats {
            size: sums.block_bytes,
            unusedSize: sums.free_bytes(),
            allocationCount: sums.allocation_count,
            unusedRangeCount: sums.free_range_count,
            unusedRangeSizeMax: sums.largest_free_range,
            blockCount: sums.block_count,
        })
    }
}
