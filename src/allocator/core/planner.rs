//! Choosing the moves of one defragmentation pass, and reserving the room that they go to.

use super::{
    blocks::{
        block::Region,
        ranges::Strategy,
        retired::Retired,
        store::{MemoryPool, Store},
    },
    packing::Packing,
    policy::MAX_BALANCED_STEPS,
    table::AllShards,
};
use crate::allocator::handles::Allocation;
use std::cmp::Reverse;

/// See [`DefragmentationAlgorithm`](crate::DefragmentationAlgorithm).
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Algorithm {
    Fast,
    Balanced,
    Full,
    Extensive,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct MoveLimits {
    pub algorithm: Algorithm,
    pub max_bytes: u64,
    pub max_moves: u32,
    /// Whether to give the empty default blocks back to the driver first.
    pub frees_spares: bool,
    /// Whether to break up the slabs first, which takes time linear in the number of allocations.
    pub opens_every_gap: bool,
}

impl MoveLimits {
    pub fn allows(&self, size: u64) -> bool {
        self.max_moves > 0 && size <= self.max_bytes
    }

    pub fn spend(&mut self, size: u64) {
        self.max_moves -= 1;
        self.max_bytes -= size;
    }
}

/// A live allocation in a block of the packing.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub allocation: Allocation,
    pub rank: usize,
    pub offset: u64,
    pub size: u64,
}

/// Where an allocation may go.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    OtherBlocks,
    AlsoItsOwn,
}

pub(super) struct Planner<'a, 'r> {
    pub all: &'a AllShards<'a>,
    pub store: &'a Store,
    pub packing: &'a Packing,
    pub limits: MoveLimits,
    pub retired: &'a mut Retired<'r>,
}

impl Planner<'_, '_> {
    /// Returns a region for each allocation that is to move.
    pub fn plan(mut self, mut sources: Vec<Source>) -> Vec<(Allocation, Region)> {
        sources.sort_unstable_by_key(|source| Reverse((source.rank, source.offset)));
        let mut moves = match self.limits.algorithm {
            Algorithm::Fast | Algorithm::Balanced => self.move_each(&sources, Scope::OtherBlocks),
            Algorithm::Full => return self.move_each(&sources, Scope::AlsoItsOwn),
            Algorithm::Extensive => (sources.chunk_by(|a, b| a.rank == b.rank))
                .map(|of_a_block| self.move_each(of_a_block, Scope::OtherBlocks))
                .find(|moves| !moves.is_empty())
                .unwrap_or_default(),
        };
        // Closing the gaps within blocks is worth its copies once nothing fits into them.
        let steps = sources
            .iter()
            .map(|source| self.packing.loads[source.rank].ranges);
        let compacts = match self.limits.algorithm {
            Algorithm::Balanced => steps.fold(0, usize::saturating_add) <= MAX_BALANCED_STEPS,
            other => other == Algorithm::Extensive,
        };
        if moves.is_empty() && compacts {
            moves = self.move_each(&sources, Scope::AlsoItsOwn);
        }
        moves
    }

    fn move_each(&mut self, sources: &[Source], scope: Scope) -> Vec<(Allocation, Region)> {
        let mut moves = Vec::new();
        for source in sources {
            if !self.limits.allows(source.size) {
                continue;
            }
            let block = self.all[source.allocation.shard()].block(source.allocation.index());
            let target = (self.store).with_pool_of(block, |pool| self.target(pool, source, scope));
            if let Some(region) = target {
                self.limits.spend(source.size);
                moves.push((source.allocation, region));
            }
        }
        moves
    }

    fn target(&mut self, pool: &MemoryPool, source: &Source, scope: Scope) -> Option<Region> {
        let shard = &self.all[source.allocation.shard()];
        let footprint = shard.footprint(source.allocation.index(), pool);
        let entry = |rank: usize| self.packing.loads[rank].entry as usize;
        let mut list = pool.list();
        let elsewhere = (self.packing.targets(source.rank))
            .find_map(|rank| list.place_in(entry(rank), footprint, Strategy::Tightest));
        if elsewhere.is_some() || scope == Scope::OtherBlocks {
            return elsewhere;
        }
        let region = list.place_in(entry(source.rank), footprint, Strategy::Lowest)?;
        if region.range.offset < source.offset {
            return Some(region);
        }
        // SAFETY: it was made just now.
        unsafe { list.release(region, self.retired) };
        None
    }
}
