//! The regions that one thread's allocations lie in. Small ones are *slabs*, cut into equal slots,
//! so that most requests and frees touch no block. It never calls VMA: regions are handed in and out.

use super::{
    blocks::{
        block::{Block, Region},
        footprint::Footprint,
    },
    policy::{
        slots_of_next_slab, CLASS_BITS, KEPT_SLABS, LARGEST_SLOT, LARGEST_SLOT_PADDING,
        LARGE_FREES_PER_GENERATION, UNLOADING_DIVISOR,
    },
};
use crate::{
    allocator::device::Tiling,
    util::{align_up, prefetch},
};
use std::sync::Arc;

const SMALLEST_STEP_BITS: u32 = 4;
const CLASS_COUNT: usize = size_class(LARGEST_SLOT).0 as usize + 1;
const ALIGNMENTS: usize = LARGEST_SLOT.ilog2() as usize + 1;
const GROUPS_PER_TYPE: usize = Tiling::COUNT * ALIGNMENTS;
/// The class of a region that holds one allocation and is never kept.
const NO_CLASS: u32 = u32::MAX;

/// The index and size of the smallest class that holds `size` bytes.
#[inline]
const fn size_class(size: u64) -> (u32, u64) {
    let last = size - 1;
    let step_bits = (last | 1 << (CLASS_BITS + SMALLEST_STEP_BITS)).ilog2() - CLASS_BITS;
    let steps = last >> step_bits;
    let index = ((step_bits - SMALLEST_STEP_BITS) << CLASS_BITS) + steps as u32;
    (index, (steps + 1) << step_bits)
}

/// Where an allocation lies.
#[derive(Clone, Copy, Default)]
pub(super) struct Spot {
    /// In its block.
    pub offset: u64,
    pub span: u32,
    position: u8,
}

/// A region in use, as a slab or by one allocation.
#[repr(align(64))]
struct Span {
    region: Region,
    /// One bit for each free slot.
    free: u64,
    class: u32,
    /// Where it is in its class's `open`, while it is there.
    link: u32,
    slots: u8,
    generation: u8,
}

impl Span {
    #[inline]
    fn is_empty(&self) -> bool {
        self.free == u64::MAX >> (u64::BITS - u32::from(self.slots))
    }
}

/// The slabs whose slots can stand in for one another.
struct Class {
    /// Those partly in use. One that was just full comes last and is filled first, so the emptier
    /// ones are left to drain.
    open: Vec<u32>,
    empty: Vec<u32>,
    slots: u32,
    slot_size: u32,
    alignment: u32,
    tiling: Tiling,
    memory_type: u8,
}

#[derive(Default)]
pub(super) struct Slabs {
    spans: Vec<Option<Span>>,
    vacant: Vec<u32>,
    classes: Vec<Class>,
    /// By memory type, tiling and alignment: the first of a run of classes, or `NO_CLASS`.
    groups: Vec<u32>,
    /// The bytes of the regions that hold something, and the most since the last unloading.
    busy_bytes: u64,
    busiest: u64,
    empty_bytes: u64,
    large_frees: u32,
}

impl Slabs {
    #[inline(always)]
    fn span(&self, index: u32) -> &Span {
        self.spans[index as usize]
            .as_ref()
            .expect("a span outlives its spots")
    }

    #[inline(always)]
    pub fn block(&self, spot: Spot) -> &Arc<Block> {
        &self.span(spot.span).region.block
    }

    #[inline(always)]
    pub fn prefetch(&self, spot: Spot) {
        prefetch(self.spans.as_ptr().wrapping_add(spot.span as usize).addr());
    }

    /// The block of each span in use, by its index.
    pub fn blocks(&self) -> impl Iterator<Item = Option<&Block>> {
        (self.spans.iter()).map(|span| span.as_ref().map(|span| &*span.region.block))
    }

    /// The blocks that have slabs in them, with repeats.
    pub fn slab_blocks(&self) -> impl Iterator<Item = &Block> {
        let slabs = self
            .spans
            .iter()
            .flatten()
            .filter(|span| span.class != NO_CLASS);
        slabs.map(|span| &*span.region.block)
    }

    /// The class whose slots suit a footprint, unless they would be too large or waste too much.
    #[inline(always)]
    pub fn class_for(&mut self, memory_type: u32, footprint: Footprint, page: u64) -> Option<u32> {
        let Footprint {
            size,
            alignment,
            tiling,
        } = match footprint.tiling {
            Tiling::Unknown => footprint.padded(page),
            _ => footprint,
        };
        let stride = align_up(size, alignment);
        if stride > LARGEST_SLOT || (stride > size && alignment > LARGEST_SLOT_PADDING) {
            return None;
        }
        let group = memory_type as usize * GROUPS_PER_TYPE
            + tiling as usize * ALIGNMENTS
            + alignment.trailing_zeros() as usize;
        let first = match self.groups.get(group) {
            Some(&first) if first != NO_CLASS => first,
            _ => self.add_group(group, memory_type, tiling, alignment),
        };
        Some(first + size_class(stride).0)
    }

    #[cold]
    fn add_group(&mut self, group: usize, memory_type: u32, tiling: Tiling, alignment: u64) -> u32 {
        let (first, mut size) = (self.classes.len() as u32, 0);
        self.classes.extend((0..CLASS_COUNT).map(|_| {
            size = size_class(size + 1).1;
            Class {
                open: Vec::new(),
                empty: Vec::new(),
                slots: 0,
                slot_size: size as u32,
                alignment: alignment as u32,
                tiling,
                memory_type: memory_type as u8,
            }
        }));
        self.groups
            .resize(self.groups.len().max(group + 1), NO_CLASS);
        self.groups[group] = first;
        first
    }

    /// A free slot, unless the next one lies in a block that cannot be bound to right now.
    #[inline(always)]
    pub fn take(&mut self, class: u32) -> Option<Spot> {
        let class = &mut self.classes[class as usize];
        let was_empty = class.open.is_empty();
        let index = *class.open.last().or(class.empty.last())?;
        let span = self.spans[index as usize].as_mut()?;
        if span.region.block.is_remapping() {
            return None;
        }
        let position = span.free.trailing_zeros();
        span.free &= span.free - 1;
        let spot = Spot {
            offset: span.region.range.offset + u64::from(position) * u64::from(class.slot_size),
            span: index,
            position: position as u8,
        };
        if was_empty {
            class.empty.pop();
            if span.free != 0 {
                span.link = 0;
                class.open.push(index);
            }
            let size = span.region.range.size;
            self.empty_bytes -= size;
            self.note_busy(size);
        } else if span.free == 0 {
            class.open.pop();
        }
        Some(spot)
    }

    #[inline(always)]
    fn note_busy(&mut self, size: u64) {
        let busiest = if self.is_unloading() { 0 } else { self.busiest };
        self.busy_bytes += size;
        self.busiest = busiest.max(self.busy_bytes);
    }

    #[inline(always)]
    fn is_unloading(&self) -> bool {
        self.busiest > KEPT_SLABS && self.busy_bytes < self.busiest / UNLOADING_DIVISOR
    }

    /// A slab of an earlier one is not kept once it is empty.
    #[inline(always)]
    fn generation(&self) -> u8 {
        (self.large_frees / LARGE_FREES_PER_GENERATION) as u8
    }

    /// One slot of a class, and how many its next slab should have.
    #[inline]
    pub fn next_slab(&self, class: u32) -> (Footprint, u64) {
        let class = &self.classes[class as usize];
        let slot = Footprint {
            size: class.slot_size.into(),
            alignment: class.alignment.into(),
            tiling: class.tiling,
        };
        (slot, slots_of_next_slab(slot.size, class.slots.into()))
    }

    /// Makes a slab of a region that has room for `slots`, and returns the first.
    #[inline]
    pub fn add_slab(&mut self, class: u32, region: Region, slots: u64) -> Spot {
        let link = self.classes[class as usize].open.len() as u32;
        let spot = self.insert(Span {
            region,
            free: u64::MAX >> (u64::from(u64::BITS) - slots) & !1,
            class,
            link,
            slots: slots as u8,
            generation: self.generation(),
        });
        let class = &mut self.classes[class as usize];
        class.slots += slots as u32;
        if slots > 1 {
            class.open.push(spot.span);
        }
        spot
    }

    /// Takes in a region that is for one allocation.
    #[inline]
    pub fn add_single(&mut self, region: Region) -> Spot {
        self.insert(Span {
            region,
            free: 0,
            class: NO_CLASS,
            link: 0,
            slots: 1,
            generation: 0,
        })
    }

    #[inline]
    fn insert(&mut self, span: Span) -> Spot {
        self.note_busy(span.region.range.size);
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.spans.push(None);
            self.spans.len() as u32 - 1
        });
        let offset = span.region.range.offset;
        self.spans[index as usize] = Some(span);
        Spot {
            offset,
            span: index,
            position: 0,
        }
    }

    /// Frees a spot. Returns its region if that is now unused, and is not kept for later requests.
    #[inline(always)]
    pub fn put(&mut self, spot: Spot, may_keep: impl FnOnce(u32) -> bool) -> Option<Region> {
        let span = self.spans[spot.span as usize].as_mut()?;
        let was_full = span.free == 0;
        span.free |= 1 << spot.position;
        let (class, size, link) = (span.class as usize, span.region.range.size, span.link);
        if !span.is_empty() {
            if was_full {
                let open = &mut self.classes[class].open;
                span.link = open.len() as u32;
                open.push(spot.span);
            }
            return None;
        }
        let generation = span.generation;
        self.busy_bytes -= size;
        self.large_frees = self.large_frees.wrapping_add((size > LARGEST_SLOT).into());
        let has_room = generation == self.generation()
            && self.empty_bytes < KEPT_SLABS.max(self.busy_bytes)
            && !self.is_unloading();
        if let Some(class) = self.classes.get_mut(class) {
            if !was_full {
                class.open.swap_remove(link as usize);
                let moved = class.open.get(link as usize);
                if let Some(moved) = moved.and_then(|&index| self.spans[index as usize].as_mut()) {
                    moved.link = link;
                }
            }
            if has_room && may_keep(class.memory_type.into()) {
                class.empty.push(spot.span);
                self.empty_bytes += size;
                return None;
            }
        }
        self.remove(spot.span)
    }

    #[inline]
    fn remove(&mut self, index: u32) -> Option<Region> {
        let span = self.spans[index as usize].take()?;
        self.vacant.push(index);
        if let Some(class) = self.classes.get_mut(span.class as usize) {
            class.slots -= u32::from(span.slots);
        }
        Some(span.region)
    }

    /// Whether it has empty slabs that it would not keep now.
    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.empty_bytes > 0 && self.is_unloading()
    }

    fn classes_of(&self, types: u32) -> impl Iterator<Item = usize> + '_ {
        let groups = self.classes.chunks(CLASS_COUNT).enumerate();
        (groups.filter(move |(_, group)| types & 1 << group[0].memory_type != 0))
            .flat_map(|(index, _)| index * CLASS_COUNT..(index + 1) * CLASS_COUNT)
    }

    /// Gives up the empty slabs of these memory types.
    pub fn remove_empty(&mut self, types: u32) -> Vec<Region> {
        if self.empty_bytes == 0 {
            return Vec::new();
        }
        let mut regions = Vec::new();
        for class in self.classes_of(types).collect::<Vec<_>>() {
            while let Some(index) = self.classes[class].empty.pop() {
                regions.extend(self.remove(index));
            }
        }
        self.empty_bytes -= regions.iter().map(|region| region.range.size).sum::<u64>();
        regions
    }

    /// The bytes of the free slots in a memory type's slabs that are in use, if it has any slabs.
    pub fn stranded_bytes(&self, memory_type: u32) -> Option<u64> {
        let classes = (self.classes_of(1 << memory_type)).map(|class| &self.classes[class]);
        let stranded = classes.filter(|class| class.slots > 0).map(|class| {
            let free = class
                .open
                .iter()
                .map(|&index| self.span(index).free.count_ones());
            u64::from(free.sum::<u32>()) * u64::from(class.slot_size)
        });
        stranded.reduce(|sum, bytes| sum + bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_consecutive_keep_alignment_and_waste_at_most_a_sixteenth() {
        let mut previous = size_class(1);
        assert_eq!(previous, (0, 16));
        for size in 2..=LARGEST_SLOT {
            let (index, rounded) = size_class(size);
            assert!(rounded >= size && rounded - size < (size / 16).max(16));
            assert!(rounded.trailing_zeros() >= size.trailing_zeros(), "{size}");
            assert_eq!(index, previous.0 + u32::from(size > previous.1), "{size}");
            previous = (index, rounded);
        }
        assert_eq!(previous, (CLASS_COUNT as u32 - 1, LARGEST_SLOT));
    }
}
