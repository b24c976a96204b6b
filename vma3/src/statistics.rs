//! Statistics in the shape that VMA 3 gives them.

use crate::{ffi, Allocator, AllocatorPool, Result};

fn detailed(sums: ffi::VmaStatInfo) -> ffi::VmaDetailedStatistics {
    ffi::VmaDetailedStatistics {
        statistics: ffi::VmaStatistics {
            blockCount: sums.blockCount,
            allocationCount: sums.allocationCount,
            blockBytes: sums.usedBytes + sums.unusedBytes,
            allocationBytes: sums.usedBytes,
        },
        unusedRangeCount: sums.unusedRangeCount,
        allocationSizeMin: sums.allocationSizeMin,
        allocationSizeMax: sums.allocationSizeMax,
        unusedRangeSizeMin: sums.unusedRangeSizeMin,
        unusedRangeSizeMax: sums.unusedRangeSizeMax,
    }
}

impl Allocator {
    /// Sums for each memory type, each heap and all of them. A minimum over nothing is `u64::MAX`.
    pub fn calculate_statistics(&self) -> Result<ffi::VmaTotalStatistics> {
        let sums = self.shared().calculate_stats()?;
        Ok(ffi::VmaTotalStatistics {
            memoryType: sums.memoryType.map(detailed),
            memoryHeap: sums.memoryHeap.map(detailed),
            total: detailed(sums.total),
        })
    }

    /// Sums for one pool.
    pub fn get_pool_stats(&self, pool: &AllocatorPool) -> Result<ffi::VmaStatistics> {
        let sums = self.shared().get_pool_stats(pool)?;
        Ok(ffi::VmaStatistics {
            blockCount: sums.blockCount as u32,
            allocationCount: sums.allocationCount as u32,
            blockBytes: sums.size,
            allocationBytes: sums.size - sums.unusedSize,
        })
    }
}
