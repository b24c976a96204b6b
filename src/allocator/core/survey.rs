//! Statistics and reports. They come from the handle table, since VMA would count padding and free
//! slots of slabs as allocated.

use super::{
    blocks::store::MemoryPool,
    census::{BlockFacts, Census},
    slot::Slot,
    state::Core,
};
use crate::{
    allocator::{
        handles::AllocatorPool,
        report::{
            AllocationReport, BlockReport, HeapReport, MemoryTypeReport, PoolReport, Report,
            Statistics,
        },
        routing::text,
    },
    util::{lock, log_error, Bytes},
    Result,
};
use erupt::vk;
use std::sync::{atomic::Ordering::Relaxed, Arc};

/// A radix sort over the bits in which the offsets differ.
fn sort_by_offset(mut ranges: Vec<(u32, u32)>) -> Vec<(u32, u32)> {
    const DIGIT_BITS: u32 = 11;
    const DIGITS: usize = 1 << DIGIT_BITS;
    if ranges.len() < DIGITS / 8 {
        ranges.sort_unstable();
        return ranges;
    }
    let used_bits = ranges.iter().fold(0, |bits, range| bits | range.0);
    let mut sorted = ranges.clone();
    for shift in (used_bits.trailing_zeros()..=used_bits.ilog2()).step_by(DIGIT_BITS as usize) {
        let digit = |range: &(u32, u32)| (range.0 >> shift) as usize % DIGITS;
        let mut starts = [0u32; DIGITS];
        ranges.iter().for_each(|range| starts[digit(range)] += 1);
        starts
            .iter_mut()
            .fold(0, |start, count| start + std::mem::replace(count, start));
        for range in &ranges {
            let start = &mut starts[digit(range)];
            sorted[*start as usize] = *range;
            *start += 1;
        }
        std::mem::swap(&mut ranges, &mut sorted);
    }
    ranges
}

impl Core {
    fn gather<T>(
        &self,
        pools: &[Arc<MemoryPool>],
        describe: impl Fn(&Slot) -> T,
    ) -> Vec<(BlockFacts, Vec<T>)> {
        let all = self.table.lock_all();
        Census::of(&all, pools).gather(&all, describe)
    }

    /// Measures each block, with the locks released for the slow part.
    fn measure(&self, pools: &[Arc<MemoryPool>]) -> Vec<(BlockFacts, Statistics)> {
        let all = self.table.lock_all();
        let census = Census::of(&all, pools);
        if census
            .blocks
            .iter()
            .any(|block| block.size > u32::MAX.into())
        {
            let blocks = census.gather(&all, |slot| (slot.offset(), slot.size));
            drop(all);
            let measured = blocks.into_iter().map(|(block, mut ranges)| {
                ranges.sort_unstable();
                (block, Statistics::of_block(block.size, ranges))
            });
            return measured.collect();
        }
        // Programs ask for statistics every frame, and half-size ranges sort much faster.
        let blocks = census.gather(&all, |slot| (slot.offset() as u32, slot.size as u32));
        drop(all);
        let measured = blocks.into_iter().map(|(block, ranges)| {
            let sorted = sort_by_offset(ranges).into_iter();
            let ranges = sorted.map(|(offset, size)| (offset.into(), size.into()));
            (block, Statistics::of_block(block.size, ranges))
        });
        measured.collect()
    }

    /// The sums for each memory type.
    pub fn statistics(&self) -> Vec<Statistics> {
        let mut by_type = vec![Statistics::default(); self.device.memory_types().len()];
        for (block, sums) in self.measure(&self.store.all_pools()) {
            by_type[block.memory_type as usize].add(&sums);
        }
        by_type
    }

    pub fn pool_statistics(&self, pool: &AllocatorPool) -> Result<Statistics> {
        let mut sums = Statistics::default();
        for (_, block_sums) in self.measure(&[self.pool(pool)?]) {
            sums.add(&block_sums);
        }
        Ok(sums)
    }

    pub fn report(&self) -> Report {
        let pools = self.store.all_pools();
        let custom = &pools[self.store.default_pools().len()..];
        let mut blocks = self.gather(&pools, describe);
        let mut report = self.empty_report(custom);

        blocks.sort_by_key(|(block, allocations)| {
            (
                self.device.heap_of(block.memory_type),
                block.memory_type,
                block.pool,
                is_dedicated(block, allocations),
                block.serial,
            )
        });
        for (block, mut allocations) in blocks {
            allocations.sort_unstable_by_key(|allocation| allocation.offset);
            let ranges = allocations
                .iter()
                .map(|allocation| (allocation.offset, allocation.size));
            let statistics = Statistics::of_block(block.size, ranges);
            let pool = block.pool.and_then(|id| {
                custom
                    .binary_search_by_key(&Some(id), |pool| pool.rules.pool)
                    .ok()
            });
            report.total.add(&statistics);
            report.heaps[self.device.heap_of(block.memory_type)]
                .statistics
                .add(&statistics);
            report.memory_types[block.memory_type as usize]
                .statistics
                .add(&statistics);
            if let Some(pool) = pool {
                report.pools[pool].statistics.add(&statistics);
            }
            report.blocks.push(BlockReport {
                memory: block.memory,
                memory_type: block.memory_type,
                pool,
                dedicated: is_dedicated(&block, &allocations),
                mapped: block.is_mapped,
                statistics,
                allocations,
            });
        }
        report
    }

    /// A report with everything but the blocks and their sums.
    fn empty_report(&self, custom: &[Arc<MemoryPool>]) -> Report {
        let statistics = Statistics::default();
        let heap = |(heap, budget): (&vk::MemoryHeap, _)| HeapReport {
            size: heap.size,
            flags: heap.flags,
            budget,
            statistics,
        };
        let memory_type = |(index, memory_type): (u32, &vk::MemoryType)| MemoryTypeReport {
            heap: memory_type.heap_index,
            properties: memory_type.property_flags,
            block_size: self.store.default_pool(index).rules.sizing.largest,
            statistics,
        };
        let pools = custom.iter().map(|pool| PoolReport {
            name: lock(&pool.name).clone(),
            memory_type: pool.rules.memory_type,
            block_size: pool.rules.sizing.largest,
            statistics,
        });
        Report {
            device_name: text(&self.device.properties.device_name),
            total: statistics,
            heaps: self
                .device
                .heaps()
                .iter()
                .zip(self.budgets())
                .map(heap)
                .collect(),
            memory_types: (0..)
                .zip(self.device.memory_types())
                .map(memory_type)
                .collect(),
            pools: pools.collect(),
            blocks: Vec::new(),
            refused_calls: self.refused_calls.load(Relaxed),
        }
    }

    pub fn log_leaks(&self) {
        let blocks = self.gather(&self.store.all_pools(), describe);
        for leak in blocks.iter().flat_map(|(_, allocations)| allocations) {
            let name = leak
                .name
                .as_ref()
                .map_or("unnamed".to_owned(), |name| format!("{name:?}"));
            let origin = leak
                .created_at
                .map_or(String::new(), |place| format!(", created at {place}"));
            log_error(format_args!(
                "leaked at the allocator's destruction: {} {name} of {} ({} bytes){origin}",
                leak.kind,
                Bytes(leak.size),
                leak.size
            ));
        }
    }
}

fn is_dedicated(block: &BlockFacts, allocations: &[AllocationReport]) -> bool {
    matches!(allocations, [only] if only.size == block.sole_size)
}

fn describe(slot: &Slot) -> AllocationReport {
    let label = slot.label.as_deref();
    AllocationReport {
        name: slot.name().map(str::to_owned),
        kind: slot.kind,
        offset: slot.offset(),
        size: slot.size,
        usage: slot.usage,
        user_data: label.map_or(0, |label| label.user_data() as usize),
        created_at: label.and_then(|label| label.created_at),
        slices: None,
    }
}

#[cfg(test)]
mod tests {
    use super::sort_by_offset;

    #[test]
    fn the_radix_sort_agrees_with_the_standard_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, alignment_bits) in [(0, 0), (255, 0), (256, 4), (5000, 0), (5000, 12)] {
            let offsets = (0..count).map(|_| random.u32(..) >> alignment_bits << alignment_bits);
            let mut ranges: Vec<_> = offsets.map(|offset| (offset, !offset)).collect();
            let sorted = sort_by_offset(ranges.clone());
            ranges.sort_unstable();
            assert_eq!(sorted, ranges);
        }
    }
}
