//! Getting back room that is held but not used: from slabs to their blocks, and from blocks to the
//! driver. Callers hold no lock, unless they pass its guard.

use super::{
    blocks::{
        block::{Block, Region},
        footprint::{Footprint, Occupant},
        list::Retired,
        store::MemoryPool,
    },
    heaps::each_type,
    policy::STRANDED_DIVISOR,
    shard::Shard,
    state::Core,
    table::AllShards,
};
use crate::allocator::device::Tiling;
use std::collections::BTreeSet;

pub(super) const ALL_TYPES: u32 = u32::MAX;

/// An allocation, while every shard is locked.
#[derive(Clone, Copy)]
pub(super) struct Resident {
    pub shard: usize,
    pub index: u32,
    pub entry: u32,
    pub place: Occupant,
}

pub(super) fn is_in(block: &Block, pool: &MemoryPool) -> bool {
    block.pool == pool.rules.pool && block.memory_type() == pool.rules.memory_type
}

/// The allocations in some shared blocks of a pool, by block and then by offset.
pub(super) fn residents(
    all: &AllShards,
    pool: &MemoryPool,
    entries: &BTreeSet<u32>,
) -> Vec<Resident> {
    let mut found = Vec::new();
    for (home, shard) in all.iter().enumerate().filter(|_| !entries.is_empty()) {
        for (index, slot) in shard.live_slots() {
            let block = shard.block_of(slot);
            if is_in(block, pool) && entries.contains(&block.entry) {
                let (offset, footprint) = (slot.spot.offset, shard.footprint(index, pool));
                found.push(Resident {
                    shard: home,
                    index,
                    entry: block.entry,
                    place: Occupant { offset, footprint },
                });
            }
        }
    }
    found.sort_unstable_by_key(|resident| (resident.entry, resident.place.offset));
    found
}

/// Gives each of `residents`, which are all that one block holds, a region of its own at its
/// `place`. No empty slab may be left in that block.
pub(super) fn rebuild(
    all: &mut AllShards,
    pool: &MemoryPool,
    residents: &[Resident],
    favoured: Option<Tiling>,
) {
    let places: Vec<_> = residents.iter().map(|resident| resident.place).collect();
    let ranges = pool
        .list()
        .rebuild(residents[0].entry as usize, &places, favoured);
    for (resident, range) in residents.iter().zip(ranges) {
        let shard = &mut *all[resident.shard];
        let (old, block) = (
            shard.slot(resident.index).spot,
            shard.block(resident.index).clone(),
        );
        let mut spot = shard.slabs.add_single(Region { block, range });
        spot.offset = resident.place.offset;
        shard.slot_mut(resident.index).spot = spot;
        // The rebuild has made the old region void, so there is nothing to release.
        drop(shard.slabs.put(old, |_| false));
    }
}

impl Core {
    pub(super) fn return_empty_slabs(&self, shard: &mut Shard, types: u32, retired: &mut Retired) {
        let regions = shard.slabs.remove_empty(types);
        let mut regions = regions.into_iter().peekable();
        while let Some(memory_type) = regions.peek().map(|region| region.block.memory_type()) {
            let mut list = self.store.default_pool(memory_type).list();
            while let Some(region) = regions.next_if(|one| one.block.memory_type() == memory_type) {
                // SAFETY: slabs come from the default pools, and a rebuild leaves none in its block.
                unsafe { list.release(region, retired) };
            }
        }
    }

    fn return_all_empty_slabs(&self, types: u32, retired: &mut Retired) {
        for mut shard in self.table.each() {
            self.return_empty_slabs(&mut shard, types, retired);
        }
    }

    /// Makes the unused bytes in a pool's blocks free for any request, and all that Vulkan allows
    /// for `wanted`. Nothing moves.
    pub(super) fn break_up_slabs(
        &self,
        all: &mut AllShards,
        pool: &MemoryPool,
        wanted: Option<Footprint>,
        retired: &mut Retired,
    ) {
        let mut entries: BTreeSet<_> = BTreeSet::new();
        for shard in all.iter_mut().filter(|_| pool.rules.pool.is_none()) {
            self.return_empty_slabs(shard, 1 << pool.rules.memory_type, retired);
            if shard.slabs.stranded_bytes(pool.rules.memory_type).is_some() {
                let blocks = shard.slabs.slab_blocks().filter(|block| is_in(block, pool));
                entries.extend(blocks.map(|block| block.entry));
            }
        }
        entries.extend(pool.list().slack_blocks(wanted).map(|block| block.entry));
        for of_a_block in residents(all, pool, &entries).chunk_by(|a, b| a.entry == b.entry) {
            rebuild(all, pool, of_a_block, wanted.map(|wanted| wanted.tiling));
        }
    }

    /// Frees room within a pool's blocks. Slabs that are in use are broken up too if they strand
    /// much, or for a request that the pool has failed to grow for.
    pub(super) fn make_room_in_blocks(&self, pool: &MemoryPool, unplaced: Option<Footprint>) {
        let (memory_type, mut retired) = (pool.rules.memory_type, self.store.retired());
        let mut stranded = None;
        for mut shard in self.table.each().filter(|_| pool.rules.pool.is_none()) {
            self.return_empty_slabs(&mut shard, 1 << memory_type, &mut retired);
            let more = shard.slabs.stranded_bytes(memory_type);
            stranded = more.map(|more| more + stranded.unwrap_or(0)).or(stranded);
        }
        let is_worth_it = {
            let list = pool.list();
            match unplaced {
                Some(_) => stranded.is_some() || list.slack_blocks(unplaced).next().is_some(),
                None => stranded.unwrap_or(0) > list.shared_bytes() / STRANDED_DIVISOR,
            }
        };
        if is_worth_it {
            self.break_up_slabs(&mut self.table.lock_all(), pool, unplaced, &mut retired);
        }
    }

    /// Gives the driver every empty block of these types that no pool must keep. Returns whether
    /// there was any.
    pub(super) fn make_room_in_heaps(&self, types: u32) -> bool {
        let mut retired = self.store.retired();
        self.return_all_empty_slabs(types, &mut retired);
        for pool in self.store.all_pools() {
            if types & 1 << pool.rules.memory_type != 0 {
                pool.list().retire_empty(u64::MAX, &mut retired);
            }
        }
        !retired.is_empty()
    }

    /// Gives up the empty slabs, and every empty block of the default pools.
    pub fn trim(&self) {
        let mut retired = self.store.retired();
        self.return_all_empty_slabs(ALL_TYPES, &mut retired);
        for pool in self.store.default_pools() {
            pool.list().retire_empty(u64::MAX, &mut retired);
        }
    }

    pub fn set_frame_index(&self, frame_index: u32) {
        self.store.driver.vma.set_frame_index(frame_index);
        self.clock.count_frame();
        if !self.release_idle() {
            self.follow_budgets();
        }
    }

    /// Fetches the budgets, and has the heaps that are over theirs give up what they can.
    fn follow_budgets(&self) {
        self.store.driver.refresh_budgets();
        let types = self.store.heaps().over_budget_types();
        if types != 0 {
            let mut retired = self.store.retired();
            self.return_all_empty_slabs(types, &mut retired);
            for memory_type in each_type(types) {
                (self.store.default_pool(memory_type).list()).retire_surplus(&mut retired);
            }
        }
    }

    /// If a period has ended, gives up what it had no use for and returns true.
    #[inline(never)]
    pub(super) fn release_idle(&self) -> bool {
        let periods = self.clock.take_periods();
        if periods == 0 {
            return false;
        }
        let mut retired = self.store.retired();
        self.return_all_empty_slabs(ALL_TYPES, &mut retired);
        for pool in self.store.all_pools() {
            // After two, all that is empty has been unused for a whole one.
            (0..periods.min(2)).for_each(|_| pool.list().end_period(&mut retired));
        }
        drop(retired);
        self.store.heaps().forget_refusals(ALL_TYPES);
        self.follow_budgets();
        true
    }
}
