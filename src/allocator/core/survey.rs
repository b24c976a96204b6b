//! Statistics and reports. They come from the handle table, since VMA would count padding and
//! cached regions as allocated.

use super::{blocks::Block, shard::Slot, Core, Exclusive};
use crate::{
    allocator::{
        routing::text, AllocationReport, AllocatorPool, BlockReport, HeapReport, MemoryTypeReport,
        PoolReport, Report, Statistics,
    },
    util::{log_error, Bytes},
    Result,
};
use erupt::vk;
use std::sync::atomic::Ordering::Relaxed;

impl Exclusive<'_> {
    /// The number of live allocations in each block, by index.
    fn live_counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.vma.blocks().index_limit()];
        for shard in &self.shards {
            for (count, usage) in counts.iter_mut().zip(&shard.blocks) {
                *count += usage.live as usize;
            }
        }
        counts
    }

    pub(super) fn trim(&mut self) {
        for shard in &mut self.shards {
            shard.evict(&mut self.vma, None);
        }
    }

    /// Leaves one unused block of each type, where an idle one has come to stand beside the spare.
    fn settle(&mut self) {
        let counts = self.live_counts();
        let mut idle_types = 0;
        let has_surplus = self.vma.blocks().iter().any(|(index, block)| {
            let bit =
                u32::from(counts[index as usize] == 0 && block.is_default()) << block.memory_type;
            let seen_before = idle_types & bit != 0;
            idle_types |= bit;
            seen_before
        });
        if has_surplus {
            self.trim();
        }
    }

    /// The blocks that `wanted` picks, each with its allocations in no order.
    fn gather<T>(
        &self,
        wanted: impl Fn(&Block) -> bool,
        describe: impl Fn(&Slot) -> T,
    ) -> Vec<(Block, Vec<T>)> {
        let counts = self.live_counts();
        let mut lists: Vec<_> = counts.iter().map(|_| None).collect();
        for (index, block) in self.vma.blocks().iter().filter(|(_, block)| wanted(block)) {
            lists[index as usize] = Some((*block, Vec::with_capacity(counts[index as usize])));
        }
        if lists.iter().all(Option::is_none) {
            return Vec::new();
        }
        for shard in &self.shards {
            for slot in shard.slots.iter().filter(|slot| slot.is_live()) {
                if let Some((_, list)) = &mut lists[slot.block as usize] {
                    list.push(describe(slot));
                }
            }
        }
        lists.into_iter().flatten().collect()
    }
}

/// Measures the blocks that `wanted` picks, with the locks released for the slow part.
fn measure(all: Exclusive<'_>, wanted: impl Fn(&Block) -> bool) -> Vec<(Block, Statistics)> {
    // Programs ask for statistics every frame, and half-size ranges sort much faster.
    let is_narrow = |block: &Block| block.size <= u32::MAX.into();
    let narrow = all.gather(
        |block| wanted(block) && is_narrow(block),
        |slot| (slot.offset as u32, slot.size as u32),
    );
    let wide = all.gather(
        |block| wanted(block) && !is_narrow(block),
        |slot| (slot.offset, slot.size),
    );
    drop(all);

    let narrow = narrow.into_iter().map(|(block, ranges)| {
        let ranges = sort_by_offset(ranges)
            .into_iter()
            .map(|(offset, size)| (offset.into(), size.into()));
        (block, Statistics::of_block(block.size, ranges))
    });
    let wide = wide.into_iter().map(|(block, mut ranges)| {
        ranges.sort_unstable();
        (block, Statistics::of_block(block.size, ranges))
    });
    narrow.chain(wide).collect()
}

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
    fn settled(&self) -> Exclusive<'_> {
        let mut all = self.exclusive();
        all.settle();
        all
    }

    /// The sums for each memory type.
    pub fn statistics(&self) -> Vec<Statistics> {
        let mut by_type = vec![Statistics::default(); self.device.memory_types().len()];
        for (block, sums) in measure(self.settled(), |_| true) {
            by_type[block.memory_type as usize].add(&sums);
        }
        by_type
    }

    pub fn pool_statistics(&self, pool: &AllocatorPool) -> Result<Statistics> {
        let id = self.pool_id(pool)?;
        let all = self.exclusive();
        all.vma.pool(pool)?;
        let mut sums = Statistics::default();
        for (_, block_sums) in measure(all, |block| block.pool == Some(id)) {
            sums.add(&block_sums);
        }
        Ok(sums)
    }

    pub fn report(&self) -> Report {
        let all = self.settled();
        let mut blocks = all.gather(|_| true, describe);
        let pool_ids: Vec<u64> = all.vma.pools.keys().copied().collect();
        let mut report = self.empty_report(&all);
        drop(all);

        blocks.sort_by_key(|(block, _)| {
            (
                self.device.heap_of(block.memory_type),
                block.memory_type,
                block.pool,
                block.dedicated,
                block.serial,
            )
        });
        for (block, mut allocations) in blocks {
            allocations.sort_unstable_by_key(|allocation| allocation.offset);
            let ranges = allocations
                .iter()
                .map(|allocation| (allocation.offset, allocation.size));
            let statistics = Statistics::of_block(block.size, ranges);
            let pool = block.pool.and_then(|id| pool_ids.binary_search(&id).ok());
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
                dedicated: block.dedicated,
                mapped: !block.mapped.is_null(),
                statistics,
                allocations,
            });
        }
        report
    }

    /// A report with everything but the blocks and their sums.
    fn empty_report(&self, all: &Exclusive<'_>) -> Report {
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
            block_size: all.vma.block_size(index),
            statistics,
        };
        let pools = all.vma.pools.values().map(|pool| PoolReport {
            name: pool.options.name.clone(),
            memory_type: pool.options.memory_type,
            block_size: pool.options.block_size,
            statistics,
        });
        Report {
            device_name: text(&self.device.properties.device_name),
            total: statistics,
            heaps: self
                .device
                .heaps()
                .iter()
                .zip(all.vma.budgets())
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
        let blocks = self.exclusive().gather(|_| true, describe);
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

fn describe(slot: &Slot) -> AllocationReport {
    let label = slot.label.as_deref();
    AllocationReport {
        name: slot.name().map(str::to_owned),
        kind: slot.kind,
        offset: slot.offset,
        size: slot.size,
        usage: slot.usage,
        user_data: label.map_or(0, |label| label.user_data() as usize),
        created_at: label.and_then(|label| label.created_at),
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
