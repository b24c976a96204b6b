//! Statistics and reports. They come from the handle table, since VMA would count padding and free
//! slots of slabs as allocated.

use super::{
    blocks::store::MemoryPool,
    census::{BlockFacts, Census},
    policy::LARGEST_DIVISIBLE,
    radix::sort_by_first,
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

impl Core {
    /// Each block with its allocations, in no order.
    fn gather(&self, pools: &[Arc<MemoryPool>]) -> Vec<(BlockFacts, Vec<AllocationReport>)> {
        let all = self.table.lock_all();
        let census = Census::of(&all, pools);
        let mut lists = Vec::from_iter(census.blocks.iter().map(|&block| (block, Vec::new())));
        census.visit(&all, |position, slot| {
            lists[position].1.push(describe(slot))
        });
        lists
    }

    /// Measures each block, with the locks released for the slow part.
    fn measure(&self, pools: &[Arc<MemoryPool>]) -> Vec<(BlockFacts, Statistics)> {
        let all = self.table.lock_all();
        let census = Census::of(&all, pools);
        // With the blocks laid end to end, one sort orders the allocations of all.
        let mut end = 0;
        let starts = Vec::from_iter(census.blocks.iter().map(|block| {
            // A larger block holds one allocation, at offset 0.
            let span = block.size.min(LARGEST_DIVISIBLE).next_multiple_of(4096);
            end += span;
            end - span
        }));
        let slots: usize = all.iter().map(|shard| shard.slots().len()).sum();
        let mut ranges = Vec::with_capacity(2 * slots);
        census.visit(&all, |position, slot| {
            ranges.push((starts[position] + slot.offset(), slot.size))
        });
        drop(all);

        let mut rest = sort_by_first(&mut ranges);
        let blocks = census.blocks.into_iter().zip(starts).rev();
        Vec::from_iter(blocks.map(|(block, start)| {
            let own;
            (rest, own) = rest.split_at(rest.partition_point(|range| range.0 < start));
            let ranges = own.iter().map(|&(place, size)| (place - start, size));
            (block, Statistics::of_block(block.size, ranges))
        }))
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
        let custom = &pools[pools.partition_point(|pool| pool.rules.custom_pool().is_none())..];
        let mut blocks = self.gather(&pools);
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
            for allocation in &allocations {
                if let Some(home) = allocation.evicted_from {
                    report.heaps[home as usize].evicted_bytes += allocation.size;
                }
            }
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
            evicted_bytes: 0,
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
        let blocks = self.gather(&self.store.all_pools());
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
    let memory = &slot.block().memory;
    let is_elsewhere =
        |&home: &u32| home as usize != memory.driver.vma.device.heap_of(memory.memory_type);
    AllocationReport {
        name: slot.name().map(str::to_owned),
        kind: slot.kind,
        offset: slot.offset(),
        size: slot.size,
        usage: slot.usage,
        user_data: label.map_or(0, |label| label.user_data() as usize),
        created_at: label.and_then(|label| label.created_at),
        slices: None,
        evicted_from: label.and_then(|label| label.home).filter(is_elsewhere),
    }
}
