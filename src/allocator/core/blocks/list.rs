//! The blocks of one memory type or one custom pool: finding room in them, and keeping empty ones.
//!
//! It never calls the driver. New blocks are handed in, and those it gives up are handed out.

use super::{
    block::{Block, Region},
    empty::{Empty, EmptyBlocks, Reserve},
    footprint::{Footprint, Occupant, Range},
    front::Fronts,
    hole_index::{Order, Search},
    holes::Holes,
    layout::Layout,
    ranges::{Ranges, Strategy},
    retired::Retired,
};
use crate::{
    allocator::core::policy::{FrontShare, Sizing},
    Result,
};
use erupt::vk;
use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

/// What never changes about a list.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ListRules {
    pub memory_type: u32,
    pub pool: Option<u64>,
    pub sizing: Sizing,
    pub reserve: Reserve,
    pub max_blocks: usize,
    /// Though its blocks are fixed, what they cannot hold gets dedicated memory.
    pub overflows: bool,
    pub is_linear: bool,
    /// The `bufferImageGranularity` to mind.
    pub page: u64,
    pub min_alignment: u64,
    /// The bytes that follow each allocation in a shared block, for its guard.
    pub margin: u64,
}

/// The pools of evictable resources are numbered from here, by memory type.
pub(crate) const FIRST_EVICTABLE_POOL: u64 = 1 << 63;

impl ListRules {
    pub fn gives_dedicated(&self) -> bool {
        !self.sizing.is_fixed || self.overflows
    }

    /// The number of a pool that the caller has made.
    pub fn custom_pool(&self) -> Option<u64> {
        self.pool.filter(|&id| id < FIRST_EVICTABLE_POOL)
    }
}

/// How full a block was. A reference would keep its memory from being freed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Load {
    pub memory: vk::DeviceMemory,
    pub memory_type: u32,
    pub entry: u32,
    pub serial: u64,
    pub size: u64,
    /// With padding, and what waits in bins and slabs.
    pub used: u64,
    pub ranges: usize,
    pub is_dedicated: bool,
}

struct Entry {
    /// `None` for dedicated memory.
    layout: Option<Layout>,
    block: Arc<Block>,
    /// What is to be known of it once it is empty again.
    history: Empty,
    /// Whether its first allocation since it was empty is large.
    is_for_large: bool,
}

impl Entry {
    fn is_empty(&self) -> bool {
        self.layout
            .as_ref()
            .is_some_and(|layout| layout.used() == 0)
    }

    /// What lies free between and after its allocations, if it has any.
    fn bytes_in_holes(&self) -> u64 {
        let in_use = self.layout.as_ref().filter(|layout| layout.used() > 0);
        in_use.map_or(0, Layout::free_bytes)
    }

    /// For a range that its layout has just given out, which leaves `used` bytes taken.
    #[inline(always)]
    fn region(&mut self, range: Range, used: u64) -> Region {
        self.history.peak = self.history.peak.max(used);
        let block = self.block.clone();
        Region { block, range }
    }
}

pub(crate) struct BlockList {
    rules: ListRules,
    entries: Vec<Option<Entry>>,
    /// The lowest comes first, which keeps the index of holes small.
    vacant: BinaryHeap<Reverse<u32>>,
    /// Of the shared blocks that are in use. The first fit lets the later ones drain.
    holes: Holes,
    empty: EmptyBlocks,
    fronts: Fronts,
    /// The entry that served last.
    current: usize,
    /// The blocks that threads are allocating for it right now.
    arriving: usize,
}

impl BlockList {
    pub fn new(rules: ListRules) -> Self {
        Self {
            rules,
            entries: Vec::new(),
            vacant: BinaryHeap::new(),
            holes: Holes::default(),
            empty: EmptyBlocks::new(rules.sizing, rules.reserve),
            fronts: Fronts::default(),
            current: 0,
            arriving: 0,
        }
    }

    /// Each block, and whether it is empty.
    pub fn blocks(&self) -> impl Iterator<Item = (&Arc<Block>, bool)> {
        (self.entries.iter().flatten()).map(|entry| (&entry.block, entry.is_empty()))
    }

    pub fn loads(&self) -> impl Iterator<Item = Load> + '_ {
        let load = |Entry { block, layout, .. }: &Entry| Load {
            memory: block.memory.handle(),
            memory_type: block.memory_type(),
            entry: block.entry,
            serial: block.serial,
            size: block.size(),
            used: layout.as_ref().map_or(block.size(), Layout::used),
            ranges: layout.as_ref().map_or(1, Layout::range_count),
            is_dedicated: layout.is_none(),
        };
        self.entries.iter().flatten().map(load)
    }

    /// Has a shared block take nothing new, or be used again, unless it is gone.
    pub fn set_closed(&mut self, block: &Load, is_closed: bool) {
        let entry = self.entries[block.entry as usize].as_mut();
        let entry = entry.filter(|entry| entry.block.serial == block.serial);
        if let Some(layout) = entry.and_then(|entry| entry.layout.as_mut()) {
            layout.offer(if is_closed { 0 } else { block.size });
            let free = layout.free_bytes() * u64::from(layout.used() > 0);
            self.holes.reset(block.entry as usize, free);
        }
    }

    pub fn shared_bytes(&self) -> u64 {
        self.empty.held()
    }

    fn layouts(&self) -> impl Iterator<Item = (&Block, &Layout)> {
        (self.entries.iter().flatten())
            .filter_map(|entry| Some((&*entry.block, entry.layout.as_ref()?)))
    }

    /// The first entry that is not one of the front blocks, which serve the bins.
    #[inline(always)]
    pub fn first_behind(&self, front: FrontShare) -> u32 {
        self.fronts.first_behind(front)
    }

    fn find_fronts(&mut self) {
        let blocks = self.layouts().map(|(block, _)| (block.entry, block.size()));
        self.fronts = Fronts::new(self.shared_bytes(), blocks);
    }

    pub fn has_block_of(&self, size: u64) -> bool {
        self.layouts().any(|(block, _)| block.size() >= size)
    }

    /// The blocks in which a rebuild could free room, for `wanted` or else for anything.
    pub fn slack_blocks(&self, wanted: Option<Footprint>) -> impl Iterator<Item = &Block> {
        (self.layouts())
            .filter_map(move |(block, layout)| layout.has_slack(wanted).then_some(block))
    }

    pub fn check_upper(&self) -> Result<()> {
        (self.layouts()).try_for_each(|(_, layout)| layout.check_upper())
    }

    fn is_accepted(&self, index: usize, accepts: impl Fn(&Block) -> bool) -> bool {
        let entry = self.entries.get(index).and_then(Option::as_ref);
        entry.is_some_and(|entry| accepts(&entry.block))
    }

    /// Finds room in a block that `accepts` agrees to: one in use if the index knows of any, and
    /// else the smallest empty one that suits.
    pub fn place(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        let continues = self.rules.is_linear && self.is_accepted(self.current, &accepts);
        let size_in = |block: &Block| accepts(block).then_some(footprint.size);
        let region = (continues.then(|| self.place_in(self.current, footprint, strategy)))
            .flatten()
            .or_else(|| self.place_in_hole(footprint, strategy, Order::First, size_in));
        region.or_else(|| self.place_in_suitable_empty(footprint, strategy, accepts))
    }

    /// Tries the blocks in use that the index points to for `footprint`, each for the size that
    /// `size_in` names, if any.
    #[inline(always)]
    pub fn place_in_hole(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        order: Order,
        size_in: impl Fn(&Block) -> Option<u64>,
    ) -> Option<Region> {
        let free = (self.entries.iter()).map(|one| one.as_ref().map_or(0, Entry::bytes_in_holes));
        let holes = self.holes.index_for(footprint, free);
        let mut search = Search::new(footprint.size, order);
        loop {
            let index = holes.next(&mut search)?;
            let entry = self.entries[index].as_mut()?;
            let layout = entry.layout.as_mut()?;
            let Some(size) = size_in(&entry.block) else {
                continue;
            };
            if let Some(range) = layout.place(Footprint { size, ..footprint }, strategy) {
                let used = layout.used();
                holes.note_taken(index, size, layout.free_bytes(), order);
                self.current = index;
                return Some(entry.region(range, used));
            }
            holes.lower(index, layout.free_bytes().min(size - 1));
        }
    }

    /// Takes the smallest empty block that is not much too large.
    #[inline(never)]
    pub fn place_in_suitable_empty(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        let size = footprint.size;
        let newest_large = || {
            let large = self
                .entries
                .iter()
                .flatten()
                .filter(|entry| entry.is_for_large);
            large.map(|entry| entry.history.taken_at).max().unwrap_or(0)
        };
        let block = self.empty.fitting(size).iter().find(|block| {
            self.empty.suits(block, size, newest_large)
                && self.is_accepted(block.entry as usize, &accepts)
        })?;
        self.place_in(block.entry as usize, footprint, strategy)
    }

    /// Like [`Self::place`], but asks the blocks that the index has ruled out too.
    pub fn place_anywhere(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        self.holes.forget(footprint);
        self.place(footprint, strategy, accepts)
    }

    /// Takes the smallest empty block that fits, whether or not it suits.
    pub fn place_in_any_empty(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        let mut entries = self
            .empty
            .fitting(footprint.size)
            .iter()
            .map(|one| one.entry as usize);
        let index = entries.find(|&index| self.is_accepted(index, &accepts))?;
        self.place_in(index, footprint, strategy)
    }

    /// Finds room in one block.
    pub fn place_in(
        &mut self,
        index: usize,
        footprint: Footprint,
        strategy: Strategy,
    ) -> Option<Region> {
        let entry = self.entries[index].as_mut()?;
        let layout = entry.layout.as_mut()?;
        let was_empty = layout.used() == 0;
        let range = layout.place(footprint, strategy)?;
        if was_empty {
            entry.history = self.empty.take(entry.block.size(), index as u32);
            entry.is_for_large = self.rules.sizing.is_large(footprint.size);
            self.holes.reset(index, layout.free_bytes());
        }
        self.current = index;
        let used = layout.used();
        Some(entry.region(range, used))
    }

    /// Counts a block as on its way, if the list may have another, and returns what to grow by
    /// for a request of `size`.
    pub fn expect_block(&mut self, size: u64) -> Option<u64> {
        let count = self.layouts().count();
        if count + self.arriving >= self.rules.max_blocks {
            return None;
        }
        self.arriving += 1;
        // The block that another thread is getting will serve the requests after this one.
        if self.arriving > 1 {
            return Some(self.rules.sizing.step(0));
        }
        let used: u64 = self.layouts().map(|(_, layout)| layout.used()).sum();
        let held = self.empty.in_use();
        Some(
            self.rules
                .sizing
                .step_past_holes(held, held - used, count, size),
        )
    }

    /// Ends an [`Self::expect_block`], whether or not there is a block to add.
    pub fn stop_expecting(&mut self) {
        self.arriving -= 1;
    }

    /// Takes in an empty shared block, and returns its entry.
    pub fn add_shared(&mut self, mut block: Block) -> usize {
        let (size, host) = (block.size(), block.memory.driver.vma.host_callbacks());
        let ListRules { sizing, page, .. } = self.rules;
        let ranges = Ranges::new(size, self.rules.is_linear, host);
        if size > sizing.largest / 2 && !sizing.is_fixed {
            block.sole_size = size.saturating_sub(self.rules.margin);
        }
        let block = self.insert(
            block,
            Some(Layout::new(ranges, page, sizing.pads_from(page))),
        );
        self.empty.add_new(size, block.entry);
        self.find_fronts();
        block.entry as usize
    }

    /// Takes in dedicated memory, and returns all of it.
    pub fn add_dedicated(&mut self, mut block: Block) -> Region {
        block.sole_size = block.size();
        let range = Range::new(Default::default(), block.size());
        let block = self.insert(block, None);
        Region { block, range }
    }

    fn insert(&mut self, mut block: Block, layout: Option<Layout>) -> Arc<Block> {
        let vacant = self.vacant.pop().map(|Reverse(index)| index as usize);
        let index = vacant.unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        block.entry = index as u32;
        let block = Arc::new(block);
        self.entries[index] = Some(Entry {
            layout,
            block: block.clone(),
            history: Empty::default(),
            is_for_large: false,
        });
        block
    }

    /// # Safety
    ///
    /// `region` came from this list, since the last rebuild of its block.
    #[inline(always)]
    pub unsafe fn release(&mut self, region: Region, retired: &mut Retired<'_>) {
        let Region { block, range } = region;
        let index = block.entry as usize;
        let entry = self.entries[index]
            .as_mut()
            .expect("a block outlives its regions");
        let Some(layout) = &mut entry.layout else {
            return self.retire_dedicated(block, retired);
        };
        drop(block);
        // SAFETY: the caller's contract.
        let freed = unsafe { layout.release(range) };
        match layout.used() {
            0 => self.note_emptied(index, retired),
            _ => self.holes.note_freed(index, freed, layout.free_bytes()),
        }
    }

    #[inline(never)]
    fn retire_dedicated(&mut self, block: Arc<Block>, retired: &mut Retired<'_>) {
        self.entries[block.entry as usize] = None;
        self.vacant.push(Reverse(block.entry));
        retired.push(block);
    }

    #[inline(never)]
    fn note_emptied(&mut self, index: usize, retired: &mut Retired<'_>) {
        let entry = self.entries[index].as_mut();
        let entry = entry.expect("an empty block has an entry");
        entry.is_for_large = false;
        self.empty.insert(entry.history);
        self.holes.reset(index, 0);
        let (heaps, memory_type) = (retired.heaps, self.rules.memory_type);
        self.retire_surplus(heaps.over_budget_types() & 1 << memory_type != 0, retired);
        heaps.bars.note_emptied(memory_type);
    }

    fn retire(&mut self, entries: Vec<u32>, retired: &mut Retired<'_>) {
        for &index in &entries {
            let entry = self.entries[index as usize].take();
            self.vacant.push(Reverse(index));
            retired.push(entry.expect("an empty block has an entry").block);
        }
        if !entries.is_empty() {
            self.find_fronts();
        }
    }

    /// Gives up the empty blocks that are more than it may keep.
    pub fn retire_surplus(&mut self, is_short_of_budget: bool, retired: &mut Retired<'_>) {
        let entries = self.empty.surplus(is_short_of_budget);
        self.retire(entries, retired);
    }

    /// Gives up empty blocks of `bytes`, which a new one for a request of `size` can stand in for.
    pub fn make_way(&mut self, bytes: u64, size: u64, retired: &mut Retired<'_>) {
        let entries = self.empty.make_way(bytes, size);
        self.retire(entries, retired);
    }

    /// Gives up every empty block that is not reserved.
    pub fn retire_empty(&mut self, retired: &mut Retired<'_>) {
        let entries = self.empty.give_up_all();
        self.retire(entries, retired);
    }

    /// Gives up every block, reserved or not, if all are empty.
    pub fn retire_all(&mut self, retired: &mut Retired<'_>) -> bool {
        let is_unused = self.blocks().all(|(_, is_empty)| is_empty);
        if is_unused {
            self.empty.cancel_reserve();
            self.retire_empty(retired);
        }
        is_unused
    }

    /// Gives up the empty blocks that this period had no use for. A custom pool keeps one.
    pub fn end_period(&mut self, retired: &mut Retired<'_>) {
        let entries = self.empty.end_period(self.rules.custom_pool().is_some());
        self.retire(entries, retired);
        for entry in self.entries.iter_mut().flatten() {
            entry.history.peak = entry.layout.as_ref().map_or(0, Layout::used);
        }
    }

    /// Lays a shared block out anew, as [`Layout::rebuild`] does. There is at least one occupant.
    pub fn rebuild(
        &mut self,
        index: usize,
        occupants: &[Occupant],
        wanted: Option<Footprint>,
    ) -> Vec<Range> {
        let entry = self.entries[index].as_mut();
        let layout = entry.and_then(|entry| entry.layout.as_mut());
        let layout = layout.expect("a block outlives its regions");
        let ranges = layout.rebuild(occupants, wanted);
        self.holes.reset(index, layout.free_bytes());
        ranges
    }
}
