//! Getting back room that is held but not used: from bins and slabs to their blocks, and from blocks to the
//! driver. Callers hold no lock, unless they pass its guard.

use super::{
    bins::{BinId, Eviction},
    blocks::{
        block::{Block, Region},
        footprint::{Footprint, Occupant},
        list::BlockList,
        retired::Retired,
        store::MemoryPool,
    },
    policy::{LARGEST_PIECE, LARGEST_SETTLED},
    shard::Shard,
    state::Core,
    table::{AllShards, ShardGuard},
};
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
            let block = slot.block();
            if is_in(block, pool) && entries.contains(&block.entry) {
                let (offset, footprint) = (slot.offset(), shard.footprint(index, pool));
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
/// `place`. The bins must have been emptied, and the slabs closed.
pub(super) fn rebuild(
    all: &mut AllShards,
    pool: &MemoryPool,
    residents: &[Resident],
    wanted: Option<Footprint>,
) {
    let places: Vec<_> = residents.iter().map(|resident| resident.place).collect();
    let ranges = pool
        .list()
        .rebuild(residents[0].entry as usize, &places, wanted);
    for (resident, range) in residents.iter().zip(ranges) {
        let shard = &mut *all[resident.shard];
        let block = shard.shared_block(resident.index).clone();
        shard.rehouse(
            resident.index,
            resident.place.offset,
            Region { block, range },
        );
    }
}

impl Core {
    /// Gives what waits in a shard's bins of these memory types back to its blocks.
    pub(super) fn evict(
        &self,
        shard: &mut Shard,
        types: u32,
        which: Eviction,
        retired: &mut Retired,
    ) {
        let (kept_bytes, kept_size) = match which {
            Eviction::All => (0, 0),
            Eviction::LargerHalf => (shard.bins.bytes() / 2, 0),
            Eviction::Unsettled => (0, LARGEST_SETTLED),
        };
        // SAFETY: these come from the default pools, and a rebuild leaves none in its block.
        let mut release = |list: &mut BlockList, region| unsafe { list.release(region, retired) };
        let list_of = |memory_type| self.store.default_pool(memory_type).list();
        let mut numbers = 0..;
        while let Some((group, memory_type)) = numbers.next().and_then(|n| shard.bins.nth_group(n))
        {
            if types & 1 << memory_type == 0 || shard.bins.largest_stocked(group).is_none() {
                continue;
            }
            let mut list = list_of(memory_type);
            while shard.bins.bytes() > kept_bytes {
                let Some(region) = shard.evict_largest(group, kept_size) else {
                    break;
                };
                release(&mut list, region);
            }
        }
        if which == Eviction::All {
            let mut unused = Vec::new();
            shard.slabs.close_all(types, &mut unused);
            for region in unused {
                release(&mut list_of(region.block.memory_type()), region);
            }
        }
    }

    /// Locks in turn the shards that can keep room of a pool: none, if that is a custom one.
    fn shards_of(&self, pool: &MemoryPool) -> impl Iterator<Item = ShardGuard<'_>> {
        let count = if pool.rules.pool.is_none() {
            usize::MAX
        } else {
            0
        };
        self.table.each().take(count)
    }

    fn evict_all(&self, types: u32, retired: &mut Retired) {
        for mut shard in self.table.each() {
            self.evict(&mut shard, types, Eviction::All, retired);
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
            self.evict(shard, 1 << pool.rules.memory_type, Eviction::All, retired);
            if shard.has_loose_slots(pool.rules.memory_type) {
                let slots = shard.live_slots().map(|(_, slot)| slot);
                let loose =
                    slots.filter(|slot| slot.bin != BinId::NONE && is_in(slot.block(), pool));
                entries.extend(loose.map(|slot| slot.block().entry));
            }
        }
        entries.extend(pool.list().slack_blocks(wanted).map(|block| block.entry));
        for of_a_block in residents(all, pool, &entries).chunk_by(|a, b| a.entry == b.entry) {
            rebuild(all, pool, of_a_block, wanted);
        }
    }

    /// Has the threads give back what waits in their bins for a pool that is short of room.
    /// Returns whether there was any.
    pub(super) fn empty_bins(&self, pool: &MemoryPool, which: Eviction) -> bool {
        let (mut retired, mut had_any) = (self.store.retired(), false);
        for mut shard in self.shards_of(pool) {
            let binned = shard.bins.bytes();
            shard.rhythm.note_shortage();
            self.evict(&mut shard, 1 << pool.rules.memory_type, which, &mut retired);
            had_any |= shard.bins.bytes() < binned;
        }
        had_any
    }

    /// Breaks up a default pool's slabs if they strand more than it is worth growing for, or more
    /// than a piece in a heap with no room to grow. Returns whether they did.
    pub(super) fn recover_stranded(&self, pool: &MemoryPool) -> bool {
        let stranded_in = |shard: &Shard| shard.slabs.stranded_bytes(pool.rules.memory_type);
        let shards = self.shards_of(pool);
        let stranded: u64 = shards.map(|shard| stranded_in(&shard)).sum();
        let held = pool.list().shared_bytes();
        // A heap with no room starts no slabs, so it pays for this once each time that it fills.
        let is_too_much = match self.store.heaps().is_roomy(pool.rules.memory_type) {
            true => stranded > pool.rules.sizing.tolerated_stranding(held),
            false => stranded > LARGEST_PIECE,
        };
        if is_too_much {
            let mut retired = self.store.retired();
            let mut all = self.table.lock_all();
            for shard in all.iter_mut().filter(|shard| stranded_in(shard) > 0) {
                shard.rhythm.distrust_bursts();
            }
            self.break_up_slabs(&mut all, pool, None, &mut retired);
        }
        is_too_much
    }

    /// Opens every gap in a pool to a request that it has failed to grow for.
    pub(super) fn open_every_gap(&self, pool: &MemoryPool, wanted: Footprint) {
        if !pool.list().has_block_of(wanted.size) {
            return;
        }
        let mut shards = self.shards_of(pool);
        let has_loose_slots = shards.any(|shard| shard.has_loose_slots(pool.rules.memory_type));
        if has_loose_slots {
            // Otherwise the next such request would have new ones to break up.
            self.store.heaps().set_crowded(pool.rules.memory_type, true);
        }
        if has_loose_slots || pool.list().slack_blocks(Some(wanted)).next().is_some() {
            let mut retired = self.store.retired();
            self.break_up_slabs(&mut self.table.lock_all(), pool, Some(wanted), &mut retired);
        }
    }

    /// Gives the driver every empty block of these types that no pool must keep. Returns whether
    /// there was any.
    pub(super) fn make_room_in_heaps(&self, types: u32) -> bool {
        let mut retired = self.store.retired();
        self.evict_all(types, &mut retired);
        for pool in self.store.all_pools() {
            if types & 1 << pool.rules.memory_type != 0 {
                pool.list().retire_empty(&mut retired);
            }
        }
        !retired.is_empty()
    }

    /// Empties the bins, and gives up every empty block outside the custom pools.
    pub fn trim(&self) {
        let mut retired = self.store.retired();
        self.evict_all(ALL_TYPES, &mut retired);
        for pool in (self.store.default_pools().iter()).chain(self.store.evictable_pools()) {
            pool.list().retire_empty(&mut retired);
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
            self.relieve_budget(types);
        }
    }

    /// Gives up the empty blocks of these types, bar the few that are known to be needed again.
    pub(super) fn relieve_budget(&self, types: u32) {
        let mut retired = self.store.retired();
        self.evict_all(types, &mut retired);
        for pool in self.store.all_pools() {
            if types & 1 << pool.rules.memory_type != 0 {
                pool.list().retire_surplus(true, &mut retired);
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
        for mut shard in self.table.each() {
            shard.rhythm.end_period();
            self.evict(&mut shard, ALL_TYPES, Eviction::All, &mut retired);
        }
        for pool in self.store.all_pools() {
            // After two, all that is empty has been unused for a whole one.
            (0..periods.min(2)).for_each(|_| pool.list().end_period(&mut retired));
        }
        drop(retired);
        self.store.heaps().forget_shortages(ALL_TYPES);
        self.follow_budgets();
        true
    }
}
