//! The blocks of one memory type or one custom pool: finding room in them, and keeping empty ones.
//!
//! It never calls the driver. New blocks are handed in, and those it gives up are handed out.

use super::{
    block::{Block, Region, Role},
    footprint::{Footprint, Occupant, Range},
    hole_index::HoleIndex,
    layout::Layout,
    ranges::{Ranges, Strategy},
    retention::Retention,
};
use crate::{
    allocator::{
        core::{
            heaps::{Activity, Heaps},
            policy::Sizing,
        },
        device::Tiling,
    },
    Result,
};
use std::sync::Arc;

/// Blocks that have left their lists. Dropping this frees them, so declare it before any guard.
pub(crate) struct Retired<'a> {
    heaps: &'a Heaps,
    blocks: Vec<(Arc<Block>, Activity<'a>)>,
}

impl<'a> Retired<'a> {
    #[inline]
    pub fn new(heaps: &'a Heaps) -> Self {
        Self {
            heaps,
            blocks: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    fn push(&mut self, block: Arc<Block>) {
        let activity = self.heaps.begin_activity(block.memory_type());
        self.blocks.push((block, activity));
    }
}

/// What never changes about a list.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ListRules {
    pub memory_type: u32,
    pub pool: Option<u64>,
    pub sizing: Sizing,
    pub min_blocks: usize,
    pub max_blocks: usize,
    pub is_linear: bool,
    /// The `bufferImageGranularity` to mind.
    pub page: u64,
    pub min_alignment: u64,
    /// The bytes that follow each allocation in a shared block, for its guard.
    pub margin: u64,
}

struct Entry {
    /// `None` for dedicated memory.
    layout: Option<Layout>,
    block: Arc<Block>,
    /// The most that it has held in this period.
    peak: u64,
    /// Whether its first allocation since it was empty is large.
    is_for_large: bool,
}

impl Entry {
    #[inline]
    fn is_empty(&self) -> bool {
        self.layout
            .as_ref()
            .is_some_and(|layout| layout.used() == 0)
    }
}

pub(crate) struct BlockList {
    rules: ListRules,
    entries: Vec<Option<Entry>>,
    /// Of the shared blocks that are in use. The first fit lets the later ones drain.
    holes: HoleIndex,
    /// The size and the entry of each empty block, in order.
    empty: Vec<(u64, u32)>,
    /// The entry that served last.
    current: usize,
    shared_count: usize,
    shared_bytes: u64,
    empty_bytes: u64,
    /// The blocks that threads are allocating for it right now.
    arriving: usize,
    retention: Retention,
}

impl BlockList {
    pub fn new(rules: ListRules) -> Self {
        Self {
            rules,
            entries: Vec::new(),
            holes: HoleIndex::default(),
            empty: Vec::new(),
            current: 0,
            shared_count: 0,
            shared_bytes: 0,
            empty_bytes: 0,
            arriving: 0,
            retention: Retention::default(),
        }
    }

    /// Each block, and whether it is empty.
    pub fn blocks(&self) -> impl Iterator<Item = (&Arc<Block>, bool)> {
        (self.entries.iter().flatten()).map(|entry| (&entry.block, entry.is_empty()))
    }

    pub fn shared_bytes(&self) -> u64 {
        self.shared_bytes
    }

    fn layouts(&self) -> impl Iterator<Item = (&Block, &Layout)> {
        (self.entries.iter().flatten())
            .filter_map(|entry| Some((&*entry.block, entry.layout.as_ref()?)))
    }

    /// The blocks in which a rebuild could free room, for `wanted` or else for anything.
    pub fn slack_blocks(&self, wanted: Option<Footprint>) -> impl Iterator<Item = &Block> {
        (self.layouts())
            .filter_map(move |(block, layout)| layout.has_slack(wanted).then_some(block))
    }

    pub fn check_upper(&self) -> Result<()> {
        (self.layouts()).try_for_each(|(_, layout)| layout.check_upper())
    }

    /// Finds room in a block that `accepts` agrees to: one in use if the index knows of any, and
    /// else the smallest empty one that is in proportion.
    #[inline]
    pub fn place(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        let is_accepted = |list: &Self, index: usize| {
            let entry = list.entries.get(index).and_then(Option::as_ref);
            entry.is_some_and(|entry| accepts(&entry.block))
        };
        if self.rules.is_linear && is_accepted(self, self.current) {
            if let Some(region) = self.place_in(self.current, footprint, strategy) {
                return Some(region);
            }
        }
        let mut start = 0;
        while let Some(index) = self.holes.find(footprint.size, start) {
            if is_accepted(self, index) {
                if let Some(region) = self.place_in(index, footprint, strategy) {
                    return Some(region);
                }
                self.holes.set(index, footprint.size - 1);
            }
            start = index + 1;
        }
        let has_large =
            || (self.entries.iter().flatten()).any(|one| one.is_for_large && !one.is_empty());
        let index = self.smallest_empty(footprint.size, |block| {
            self.rules
                .sizing
                .may_reuse(block.size(), footprint.size, self.shared_bytes, has_large)
                && accepts(block)
        })?;
        self.place_in(index, footprint, strategy)
    }

    /// The entry of the smallest empty block of at least `size` bytes that `accepts` agrees to.
    #[inline]
    pub fn smallest_empty(&self, size: u64, accepts: impl Fn(&Block) -> bool) -> Option<usize> {
        let fitting = &self.empty[self.empty.partition_point(|&(other, _)| other < size)..];
        let mut entries = fitting
            .iter()
            .filter_map(|&(_, index)| self.entries[index as usize].as_ref());
        Some(entries.find(|entry| accepts(&entry.block))?.block.entry as usize)
    }

    /// Like [`Self::place`], but asks the blocks that the index has ruled out too.
    pub fn place_anywhere(
        &mut self,
        footprint: Footprint,
        strategy: Strategy,
        accepts: impl Fn(&Block) -> bool,
    ) -> Option<Region> {
        for (index, entry) in self.entries.iter().enumerate() {
            let layout = entry.as_ref().and_then(|entry| entry.layout.as_ref());
            if let Some(layout) = layout.filter(|layout| layout.used() > 0) {
                self.holes.set(index, layout.free_bytes());
            }
        }
        self.place(footprint, strategy, accepts)
    }

    /// Finds room in one block.
    #[inline]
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
        let (block, free_bytes) = (entry.block.clone(), layout.free_bytes());
        entry.peak = entry.peak.max(layout.used());
        self.current = index;
        if was_empty {
            entry.is_for_large = self.rules.sizing.is_large(footprint.size);
            self.forget_empty(&block);
            self.retention.note_reused();
        }
        if was_empty || free_bytes < self.holes.get(index) {
            self.holes.set(index, free_bytes);
        }
        Some(Region { block, range })
    }

    /// Counts a block as on its way, if the list may have another, and returns what to grow by.
    pub fn expect_block(&mut self) -> Option<u64> {
        if self.shared_count + self.arriving >= self.rules.max_blocks {
            return None;
        }
        self.arriving += 1;
        // The block that another thread is getting will serve the requests after this one.
        if self.arriving > 1 {
            return Some(self.rules.sizing.step(0, 0));
        }
        let free = self
            .layouts()
            .map(|(_, layout)| layout.free_bytes())
            .sum::<u64>();
        Some((self.rules.sizing).step(self.shared_bytes, free - self.empty_bytes))
    }

    /// Ends an [`Self::expect_block`], whether or not there is a block to add.
    pub fn stop_expecting(&mut self) {
        self.arriving -= 1;
    }

    /// Takes in an empty shared block, and returns its entry.
    pub fn add_shared(&mut self, mut block: Block) -> usize {
        let (size, host) = (block.size(), block.memory.driver.vma.host_callbacks());
        let layout = Layout::new(
            Ranges::new(size, self.rules.is_linear, host),
            self.rules.page,
            self.rules.sizing.pads_from(self.rules.page),
        );
        if size > self.rules.sizing.largest / 2 && !self.rules.sizing.is_fixed {
            block.sole_size = size - self.rules.margin;
        }
        let block = self.insert(block, Some(layout));
        self.shared_count += 1;
        self.shared_bytes += size;
        self.retention.note_allocated(size);
        self.note_empty(&block);
        block.entry as usize
    }

    /// Takes in dedicated memory, and returns all of it.
    pub fn add_dedicated(&mut self, mut block: Block) -> Region {
        block.sole_size = block.size();
        let range = Range {
            size: block.size(),
            ..Range::default()
        };
        let block = self.insert(block, None);
        Region { block, range }
    }

    fn insert(&mut self, mut block: Block, layout: Option<Layout>) -> Arc<Block> {
        let vacant = self.entries.iter().position(Option::is_none);
        let index = vacant.unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        block.entry = index as u32;
        let block = Arc::new(block);
        self.entries[index] = Some(Entry {
            layout,
            block: block.clone(),
            peak: 0,
            is_for_large: false,
        });
        block
    }

    fn note_empty(&mut self, block: &Block) {
        let key = (block.size(), block.entry);
        (self.empty).insert(self.empty.partition_point(|&other| other < key), key);
        self.empty_bytes += block.size();
        self.holes.set(block.entry as usize, 0);
    }

    fn forget_empty(&mut self, block: &Block) {
        let key = (block.size(), block.entry);
        (self.empty).remove(self.empty.partition_point(|&other| other < key));
        self.empty_bytes -= block.size();
    }

    /// # Safety
    ///
    /// `region` came from this list, since the last rebuild of its block.
    #[inline]
    pub unsafe fn release(&mut self, region: Region, retired: &mut Retired<'_>) {
        let Region { block, range } = region;
        let index = block.entry as usize;
        let entry = self.entries[index].as_mut();
        let Some(layout) = entry.and_then(|entry| entry.layout.as_mut()) else {
            debug_assert!(block.role != Role::Shared);
            self.entries[index] = None;
            return retired.push(block);
        };
        // SAFETY: the caller's contract.
        let freed = unsafe { layout.release(range) };
        if layout.used() > 0 {
            return self.holes.note_freed(index, freed, layout.free_bytes());
        }
        self.note_empty(&block);
        drop(block);
        self.retire_surplus(retired);
        retired.heaps.unbar(self.rules.memory_type);
    }

    /// Gives up empty blocks, the largest first, until no more are left than it may keep.
    pub fn retire_surplus(&mut self, retired: &mut Retired<'_>) {
        let (sizing, allowance) = (self.rules.sizing, self.retention.allowance());
        let in_use = self.shared_bytes - self.empty_bytes;
        let kept = match retired.heaps.over_budget_types() & 1 << self.rules.memory_type {
            0 => sizing.kept_empty(in_use).saturating_add(allowance),
            _ => allowance.min(sizing.step(self.shared_bytes, 0)),
        };
        let released = self.retire_empty(self.empty_bytes.saturating_sub(kept), retired);
        self.retention.note_released(released);
    }

    /// Gives up at least `bytes` of empty blocks, if it can, the largest first. Returns how many.
    pub fn retire_empty(&mut self, bytes: u64, retired: &mut Retired<'_>) -> u64 {
        let mut released = 0;
        while released < bytes && self.shared_count > self.rules.min_blocks {
            let Some(&(size, index)) = self.empty.last() else {
                break;
            };
            self.retire(index, retired);
            released += size;
        }
        released
    }

    fn retire(&mut self, index: u32, retired: &mut Retired<'_>) {
        let entry = self.entries[index as usize].take();
        let block = entry.expect("an empty block has an entry").block;
        self.forget_empty(&block);
        self.shared_count -= 1;
        self.shared_bytes -= block.size();
        retired.push(block);
    }

    /// Gives up every block, whatever the minimum, if all are empty.
    pub fn retire_all(&mut self, retired: &mut Retired<'_>) -> bool {
        let is_unused = self.blocks().all(|(_, is_empty)| is_empty);
        if is_unused {
            self.rules.min_blocks = 0;
            self.retire_empty(u64::MAX, retired);
        }
        is_unused
    }

    /// Gives up the empty blocks that this period had no use for. A custom pool keeps one.
    pub fn end_period(&mut self, retired: &mut Retired<'_>) {
        self.retention.end_period();
        let kept = usize::from(self.rules.pool.is_some());
        for position in (kept..self.empty.len()).rev() {
            let (size, index) = self.empty[position];
            let peak = self.entries[index as usize]
                .as_ref()
                .map_or(0, |one| one.peak);
            if self.shared_count > self.rules.min_blocks && self.rules.sizing.is_unused(size, peak)
            {
                self.retire(index, retired);
                self.retention.note_released(size);
            }
        }
        for entry in self.entries.iter_mut().flatten() {
            entry.peak = entry.layout.as_ref().map_or(0, Layout::used);
        }
    }

    /// Lays a shared block out anew, as [`Layout::rebuild`] does. There is at least one occupant.
    pub fn rebuild(
        &mut self,
        index: usize,
        occupants: &[Occupant],
        favoured: Option<Tiling>,
    ) -> Vec<Range> {
        let entry = self.entries[index].as_mut();
        let layout = entry.and_then(|entry| entry.layout.as_mut());
        let layout = layout.expect("a block outlives its regions");
        let ranges = layout.rebuild(occupants, favoured);
        self.holes.set(index, layout.free_bytes());
        ranges
    }
}
