//! Works out every statistic from the model, and compares the allocator's with it.

use vma_erupt::ffi::VmaStatInfo;

use super::World;
use crate::support::MemoryRecord;

/// The sizes of the allocations and of the gaps in some memory objects.
#[derive(Default)]
struct Census {
    blocks: usize,
    used: Vec<u64>,
    gaps: Vec<u64>,
}

/// How many sizes there are and their sum, then the least, mean and greatest if there are any.
type Summary = (usize, u64, Option<[u64; 3]>);

fn summarize(sizes: &[u64]) -> Summary {
    let (count, sum) = (sizes.len() as u64, sizes.iter().sum::<u64>());
    let extremes = sizes.iter().min().zip(sizes.iter().max());
    (
        sizes.len(),
        sum,
        extremes.map(|(&min, &max)| [min, (sum + count / 2) / count, max]),
    )
}

impl Census {
    fn assert_matches(&self, stats: &VmaStatInfo, scope: &str) {
        let reported =
            |count: u32, sum, spread| (count as usize, sum, (count > 0).then_some(spread));
        let used = [
            stats.allocationSizeMin,
            stats.allocationSizeAvg,
            stats.allocationSizeMax,
        ];
        let gaps = [
            stats.unusedRangeSizeMin,
            stats.unusedRangeSizeAvg,
            stats.unusedRangeSizeMax,
        ];
        assert_eq!(stats.blockCount as usize, self.blocks, "blocks of {scope}");
        assert_eq!(
            reported(stats.allocationCount, stats.usedBytes, used),
            summarize(&self.used),
            "allocations of {scope}"
        );
        assert_eq!(
            reported(stats.unusedRangeCount, stats.unusedBytes, gaps),
            summarize(&self.gaps),
            "unused ranges of {scope}"
        );
    }
}

impl World<'_> {
    fn census(&self, included: impl Fn(&MemoryRecord) -> bool) -> Census {
        let mut census = Census::default();
        for memory in self.gpu.sim.memories().into_iter().filter(included) {
            let places = self.model.entries.iter().map(|entry| &entry.place);
            let mut places: Vec<_> = places
                .filter(|place| place.memory.handle == memory.handle)
                .collect();
            places.sort_by_key(|place| place.offset);
            let mut cursor = 0;
            for place in places {
                census.gaps.push(place.offset - cursor);
                census.used.push(place.requirements.size);
                cursor = place.end();
            }
            census.gaps.push(memory.size - cursor);
            census.blocks += 1;
        }
        census.gaps.retain(|&gap| gap > 0);
        census
    }

    pub fn check_statistics(&mut self) {
        let stats = self.allocator.calculate_stats().unwrap();
        self.census(|_| true)
            .assert_matches(&stats.total, "the allocator");
        for (index, stats) in (0..).zip(&stats.memoryType) {
            self.census(|memory| memory.memory_type == index)
                .assert_matches(stats, &format!("type {index}"));
        }
        for (index, stats) in (0..).zip(&stats.memoryHeap) {
            self.census(|memory| memory.heap == index)
                .assert_matches(stats, &format!("heap {index}"));
        }

        for pool in &self.model.pools {
            let stats = self.allocator.get_pool_stats(&pool.handle).unwrap();
            let Census { blocks, used, gaps } =
                self.census(|memory| self.model.owners[&memory.serial] == Some(pool.id));
            let (unused, largest) = (gaps.iter().sum(), gaps.iter().copied().max().unwrap_or(0));
            assert_eq!(
                (
                    stats.blockCount,
                    stats.allocationCount,
                    stats.unusedRangeCount
                ),
                (blocks, used.len(), gaps.len()),
                "counts of {:?}",
                pool.info
            );
            assert_eq!(
                (stats.size, stats.unusedSize, stats.unusedRangeSizeMax),
                (unused + used.iter().sum::<u64>(), unused, largest),
                "sizes of {:?}",
                pool.info
            );
            assert!(
                blocks >= pool.info.min_block_count,
                "too few blocks in {:?}",
                pool.info
            );
        }
    }
}
