//! Decides from the driver's records alone whether a call that failed could have been served.

use std::fmt;

use erupt::vk::MemoryPropertyFlags as Properties;

use super::{
    driver::Memory,
    occupancy::Occupant,
    resources::{Needs, Tiling},
    Driver,
};
use crate::gpu::each_type;

#[derive(Clone, Copy, Debug)]
pub struct Pool {
    pub id: u64,
    pub memory_type: u32,
    /// 0 leaves it to the allocator.
    pub block_size: u64,
    pub min_blocks: usize,
    /// 0 for no limit.
    pub max_blocks: usize,
    /// Such a pool has one block here.
    pub linear: bool,
}

/// The memory that would satisfy a request.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// With only the memory types that the request allows.
    pub needs: Needs,
    /// Without one, it must be kept off the pages of all its neighbours.
    pub known_tiling: Option<Tiling>,
    pub dedicated: bool,
    pub never_allocate: bool,
    pub mapped: bool,
    pub pool: Option<Pool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// No allowed heap has as many bytes free as the request.
    Full,
    /// One has, but neither its remainder nor any gap fits the request.
    Fragmented,
    /// The request may not allocate, and no gap fits it.
    NeverAllocate,
    /// No gap in the pool fits, and the pool is at its limit or its heap has no room for a block.
    PoolFull,
    /// The memory to be mapped does not fit beside that which the program needs to stay mapped.
    MappingLimit,
    /// The memory type that 0.2.4 picks is in a heap without bytes.
    EmptyHeap,
}

impl fmt::Display for Excuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "full",
            Self::Fragmented => "fragmented",
            Self::NeverAllocate => "never-allocate",
            Self::PoolFull => "pool-full",
            Self::MappingLimit => "mapping-limit",
            Self::EmptyHeap => "empty-heap",
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Excused(Excuse),
    /// `kind` groups like faults, and `place` says where the room is.
    HadRoom {
        kind: &'static str,
        place: String,
    },
}

impl Driver {
    pub fn judge_allocation(&self, demand: &Demand) -> Verdict {
        let mappable_bytes = self.mappable_bytes();
        let room = |mappable_bytes| {
            (self.room_to_grow(demand, mappable_bytes))
                .or_else(|| self.room_in_gap(demand, mappable_bytes))
        };
        if let Some(verdict) = room(mappable_bytes) {
            return verdict;
        }
        let has_the_bytes = |heap| {
            self.config
                .capacity(heap)
                .saturating_sub(self.occupied[heap])
                >= demand.needs.size
        };
        Verdict::Excused(if mappable_bytes != u64::MAX && room(u64::MAX).is_some() {
            Excuse::MappingLimit
        } else if demand.never_allocate {
            Excuse::NeverAllocate
        } else if demand.pool.is_some() {
            Excuse::PoolFull
        } else if each_type(demand.needs.type_bits)
            .any(|it| has_the_bytes(self.config.gpu.heap_of(it)))
        {
            Excuse::Fragmented
        } else {
            Excuse::Full
        })
    }

    pub fn judge_pool_creation(&self, pool: &Pool) -> Verdict {
        let heap = self.config.gpu.heap_of(pool.memory_type);
        if self.remainder(heap) >= pool.block_size * pool.min_blocks as u64 {
            return self.room_in_heap(heap);
        }
        Verdict::Excused(Excuse::PoolFull)
    }

    pub fn judge_mapping(&self, handle: u64) -> Verdict {
        let (memory, mappable_bytes) = (&self.memories[&handle], self.mappable_bytes());
        if !memory.must_stay_mapped() && memory.size > mappable_bytes {
            return Verdict::Excused(Excuse::MappingLimit);
        }
        Verdict::HadRoom {
            kind: "though the mapping would fit",
            place: format!(
                "its memory has {} bytes, and {mappable_bytes} can be mapped",
                memory.size
            ),
        }
    }

    /// What is not allocated, plus the empty memory objects outside pools, which could be freed.
    fn remainder(&self, heap: usize) -> u64 {
        let idle = self.memories.values().filter(|it| {
            it.occupants.is_empty()
                && it.pool.is_none()
                && self.config.gpu.heap_of(it.memory_type) == heap
        });
        let needed = self.allocated[heap] - idle.map(|it| it.size).sum::<u64>();
        self.config.capacity(heap).saturating_sub(needed)
    }

    /// What could be mapped if all were unmapped that the program has no pointer into.
    fn mappable_bytes(&self) -> u64 {
        self.config.max_mapped_bytes.map_or(u64::MAX, |limit| {
            let pinned = self.memories.values().filter(|it| it.must_stay_mapped());
            pinned.fold(limit, |left, it| left.saturating_sub(it.size))
        })
    }

    fn must_map(&self, demand: &Demand, memory_type: u32) -> bool {
        demand.mapped && self.config.gpu.has(memory_type, Properties::HOST_VISIBLE)
    }

    fn room_in_heap(&self, heap: usize) -> Verdict {
        let objects = self.memories.len();
        Verdict::HadRoom {
            // Running out of objects excuses nothing: no program here asks for that many.
            kind: if objects >= self.config.gpu.max_objects as usize {
                "with room in a heap, for lack of memory objects"
            } else {
                "with room in a heap"
            },
            place: format!(
                "heap {heap} has {} bytes left; there are {objects} objects",
                self.remainder(heap)
            ),
        }
    }

    fn room_to_grow(&self, demand: &Demand, mappable_bytes: u64) -> Option<Verdict> {
        if demand.never_allocate {
            return None;
        }
        let mut size = demand.needs.size;
        if let Some(pool) = demand.pool {
            let blocks = self.memories.values().filter(|it| it.pool == Some(pool.id));
            if pool.max_blocks != 0 && blocks.count() >= pool.max_blocks {
                return None;
            }
            size = size.max(pool.block_size);
        }
        each_type(demand.needs.type_bits)
            .filter(|&it| !self.must_map(demand, it) || size <= mappable_bytes)
            .map(|it| self.config.gpu.heap_of(it))
            .find(|&heap| self.remainder(heap) >= size)
            .map(|heap| self.room_in_heap(heap))
    }

    fn room_in_gap(&self, demand: &Demand, mappable_bytes: u64) -> Option<Verdict> {
        if demand.dedicated {
            return None;
        }
        let mut candidates = self.memories.iter().filter(|(_, it)| {
            demand.needs.type_bits & 1 << it.memory_type != 0
                && it.pool == demand.pool.map(|pool| pool.id)
                && it.dedicated_to.is_none()
                && (!self.must_map(demand, it.memory_type)
                    || it.size <= mappable_bytes
                    || it.must_stay_mapped())
        });
        candidates.find_map(|(handle, memory)| {
            let (start, end) = self.gap(memory, demand)?;
            Some(Verdict::HadRoom {
                kind: match demand.pool {
                    Some(_) => "with a gap in its pool",
                    None => "with a gap in a block",
                },
                place: format!(
                    "{start}..{end} is free in memory {handle}, of type {} and {} bytes",
                    memory.memory_type, memory.size
                ),
            })
        })
    }

    /// The first free range that holds the request, once alignment and page rules are met.
    fn gap(&self, memory: &Memory, demand: &Demand) -> Option<(u64, u64)> {
        let gpu = &self.config.gpu;
        let mut alignment = demand.needs.alignment;
        if gpu.has(memory.memory_type, Properties::HOST_VISIBLE)
            && !gpu.has(memory.memory_type, Properties::HOST_COHERENT)
        {
            alignment = alignment.max(gpu.atom);
        }
        let page_against = |neighbour: &Occupant| match demand.known_tiling {
            Some(tiling) if neighbour.known_tiling == Some(tiling) => 1,
            _ => gpu.granularity,
        };
        let end_of =
            |(offset, it): (&u64, &Occupant)| (offset + it.size).next_multiple_of(page_against(it));
        let start_of = |(offset, it): (&u64, &Occupant)| offset - offset % page_against(it);

        // A linear pool only goes on after its newest allocation, or wraps around to offset 0.
        let newest = memory.occupants.values().map(|it| it.serial).max();
        let oldest = memory.occupants.values().map(|it| it.serial).min();
        let is_linear = demand.pool.is_some_and(|pool| pool.linear);
        let neighbours = || memory.occupants.iter().map(Some);
        let before = [None].into_iter().chain(neighbours());
        before
            .zip(neighbours().chain([None]))
            .filter(|(before, after)| {
                !is_linear
                    || match before {
                        Some((_, it)) => Some(it.serial) == newest,
                        None => after.map(|(_, it)| it.serial) == oldest,
                    }
            })
            .map(|(before, after)| {
                let start = before.map_or(0, end_of).next_multiple_of(alignment);
                (start, after.map_or(memory.size, start_of))
            })
            .find(|(start, end)| end.saturating_sub(*start) >= demand.needs.size)
    }
}
