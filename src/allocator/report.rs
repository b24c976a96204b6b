//! Plain data about an allocator's memory.

use super::AllocationKind;
use erupt::vk;
use std::panic::Location;

/// Everything an allocator holds at one moment, from [`Allocator::report`](crate::Allocator::report).
///
/// It prints as a table, and draws itself with [`Report::to_svg`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The name of the GPU.
    pub device_name: String,
    /// The sums over all heaps.
    pub total: Statistics,
    /// The heaps, by index.
    pub heaps: Vec<HeapReport>,
    /// The memory types, by index.
    pub memory_types: Vec<MemoryTypeReport>,
    /// The custom pools, oldest first.
    pub pools: Vec<PoolReport>,
    /// Every `vk::DeviceMemory`, ordered by heap, memory type, pool and age.
    pub blocks: Vec<BlockReport>,
    /// How many calls were refused since the allocator was created: the mistakes, and the requests
    /// for a format or a size that the device does not support.
    pub refused_calls: u64,
}

/// One heap of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HeapReport {
    /// The heap's size in bytes, or the limit set for it.
    pub size: u64,
    /// The heap's flags.
    pub flags: vk::MemoryHeapFlags,
    /// How much of it the process uses and may use.
    pub budget: HeapBudget,
    /// The sums over its blocks.
    pub statistics: Statistics,
    /// The bytes of [evictable](crate::Placement::evictable) resources that belong in it, and are in
    /// host memory for now.
    pub evicted_bytes: u64,
}

/// How much of a heap the process uses and may use.
///
/// With `VK_EXT_memory_budget` both come from the driver. Without it, usage is what this allocator
/// holds and the budget is four fifths of the heap.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapBudget {
    /// The bytes in use.
    pub usage: u64,
    /// The bytes beyond which allocations may fail or be paged out.
    pub budget: u64,
}

/// One memory type of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MemoryTypeReport {
    /// The index of its heap.
    pub heap: u32,
    /// Its properties.
    pub properties: vk::MemoryPropertyFlags,
    /// The size that its default blocks grow to.
    pub block_size: u64,
    /// The sums over its blocks, those of custom pools included.
    pub statistics: Statistics,
}

/// One custom pool of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PoolReport {
    /// The name that it was given.
    pub name: Option<String>,
    /// The index of its memory type.
    pub memory_type: u32,
    /// The size that its blocks have or grow to.
    pub block_size: u64,
    /// The sums over its blocks.
    pub statistics: Statistics,
}

/// One `vk::DeviceMemory` of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BlockReport {
    /// The memory object.
    pub memory: vk::DeviceMemory,
    /// The index of its memory type.
    pub memory_type: u32,
    /// Its index in [`Report::pools`], if it belongs to a custom pool.
    pub pool: Option<usize>,
    /// Whether it was made for a single allocation.
    pub dedicated: bool,
    /// Whether it is mapped. A block stays mapped after the host has used it, unless the driver
    /// runs out of room for mappings.
    pub mapped: bool,
    /// Its size, as `block_bytes`, and how it is used.
    pub statistics: Statistics,
    /// Its allocations, ordered by offset.
    pub allocations: Vec<AllocationReport>,
}

/// One allocation of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AllocationReport {
    /// The name that it was given.
    pub name: Option<String>,
    /// What it was made for.
    pub kind: AllocationKind,
    /// Where it starts in its block, in bytes.
    pub offset: u64,
    /// The bytes that were asked for.
    pub size: u64,
    /// The raw usage flags of its buffer or image, or 0 if they are unknown.
    pub usage: u32,
    /// The address that is its user data, or 0.
    pub user_data: usize,
    /// Where it was created, if [`track_callers`](crate::Allocator::track_callers) was on.
    pub created_at: Option<&'static Location<'static>>,
    /// For a buffer of a [`SlicePool`](crate::SlicePool), its slices, ordered by offset.
    pub slices: Option<Vec<SliceReport>>,
    /// The heap where it belongs, if it is [evictable](crate::Placement::evictable) and in host memory
    /// for now.
    pub evicted_from: Option<u32>,
}

/// One [`BufferSlice`](crate::BufferSlice) of a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SliceReport {
    /// The name that it was given.
    pub name: Option<String>,
    /// Where it starts in its buffer, in bytes.
    pub offset: u64,
    /// The bytes that were asked for.
    pub size: u64,
}

/// Sums over some blocks of memory. A smallest or largest size is 0 when there is nothing to measure.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The number of blocks, dedicated ones included.
    pub block_count: usize,
    /// The bytes in those blocks.
    pub block_bytes: u64,
    /// The number of live allocations.
    pub allocation_count: usize,
    /// The bytes that those allocations asked for.
    pub allocation_bytes: u64,
    /// The size of the smallest allocation.
    pub smallest_allocation: u64,
    /// The size of the largest allocation.
    pub largest_allocation: u64,
    /// The number of gaps before, between and after allocations, padding included.
    pub free_range_count: usize,
    /// The size of the smallest gap.
    pub smallest_free_range: u64,
    /// The size of the largest gap.
    pub largest_free_range: u64,
}

/// The smaller of two sizes, where 0 stands for none.
#[inline]
fn smallest(a: u64, b: u64) -> u64 {
    a.wrapping_sub(1).min(b.wrapping_sub(1)).wrapping_add(1)
}

impl Statistics {
    /// The bytes of the blocks that no allocation asked for.
    pub fn free_bytes(&self) -> u64 {
        self.block_bytes - self.allocation_bytes
    }

    /// The share of the free bytes that lies outside the largest gap: 0 when they are all in one
    /// piece, and near 1 when they are scattered.
    pub fn fragmentation(&self) -> f64 {
        match self.free_bytes() {
            0 => 0.0,
            free => 1.0 - self.largest_free_range as f64 / free as f64,
        }
    }

    /// Measures one block from the offsets and sizes of its allocations, ordered by offset.
    pub(crate) fn of_block(size: u64, allocations: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let mut sums = Self {
            block_count: 1,
            block_bytes: size,
            ..Self::default()
        };
        let mut end = 0;
        for (offset, size) in allocations {
            sums.add_gap(offset - end);
            sums.allocation_count += 1;
            sums.allocation_bytes += size;
            sums.smallest_allocation = smallest(sums.smallest_allocation, size);
            sums.largest_allocation = sums.largest_allocation.max(size);
            end = offset + size;
        }
        sums.add_gap(size - end);
        sums
    }

    #[inline]
    fn add_gap(&mut self, size: u64) {
        self.free_range_count += usize::from(size > 0);
        self.smallest_free_range = smallest(self.smallest_free_range, size);
        self.largest_free_range = self.largest_free_range.max(size);
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.block_count += other.block_count;
        self.block_bytes += other.block_bytes;
        self.allocation_count += other.allocation_count;
        self.allocation_bytes += other.allocation_bytes;
        self.smallest_allocation = smallest(self.smallest_allocation, other.smallest_allocation);
        self.largest_allocation = self.largest_allocation.max(other.largest_allocation);
        self.free_range_count += other.free_range_count;
        self.smallest_free_range = smallest(self.smallest_free_range, other.smallest_free_range);
        self.largest_free_range = self.largest_free_range.max(other.largest_free_range);
    }
}
