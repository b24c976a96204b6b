//! Slabs: regions that the allocations of a burst are cut from, one after another. What is created
//! together is mostly freed together, so a slab is not reused in parts; it goes back whole.
//!
//! It never calls VMA: regions are handed in and out.

use super::{
    blocks::{
        block::{Block, Region},
        footprint::Footprint,
    },
    policy::{LARGEST_PIECE, SLAB_REST_DIVISOR},
    slot::Spot,
};
use crate::{allocator::device::Tiling, util::align_up};
use slab::Slab as Arena;
use std::sync::Arc;

struct Slab {
    region: Region,
    /// The bytes that its live allocations asked for, and 1 while it is open.
    used: u64,
}

/// The slab that is being cut up, for one memory type and tiling.
#[derive(Clone, Copy, Default)]
struct Open {
    slab: u32,
    next: u64,
    /// 0 if there is none.
    end: u64,
}

#[derive(Default)]
pub(super) struct Slabs {
    slabs: Arena<Slab>,
    open: Vec<Open>,
}

/// Names the open slab of a memory type and a tiling.
#[derive(Clone, Copy, Default)]
pub(super) struct Lane(u8);

impl Slabs {
    pub fn lane(&mut self, memory_type: u32, tiling: Tiling) -> Lane {
        let index = memory_type as usize * Tiling::COUNT + tiling as usize;
        self.open
            .resize(self.open.len().max(index + 1), Open::default());
        Lane(index as u8)
    }

    /// The next piece of the open slab, if it fits and its block can be bound to right now.
    #[inline(always)]
    pub fn cut(&mut self, lane: Lane, footprint: Footprint, asked: u64) -> Option<Spot> {
        let open = &mut self.open[usize::from(lane.0)];
        let offset = align_up(open.next, footprint.alignment);
        if footprint.size > open.end.saturating_sub(offset).min(LARGEST_PIECE) {
            return None;
        }
        let slab = &mut self.slabs[open.slab as usize];
        if slab.region.block.is_remapping() {
            return None;
        }
        open.next = offset + footprint.size;
        slab.used += asked;
        Some(Spot::new(&slab.region.block, offset, open.slab))
    }

    /// Whether so little is left of the open slab, if any, that another should take its place.
    pub fn is_used_up(&self, lane: Lane) -> bool {
        let open = self.open[usize::from(lane.0)];
        let size = || self.slabs[open.slab as usize].region.range.size;
        open.end == 0 || open.end - open.next <= size() / SLAB_REST_DIVISOR
    }

    /// Starts over in the open slab if nothing lives in it, and else closes it. Returns whether the
    /// lane still has one.
    pub fn rewind(&mut self, lane: Lane) -> bool {
        let open = &mut self.open[usize::from(lane.0)];
        if open.end > 0 {
            let slab = &mut self.slabs[open.slab as usize];
            if slab.used == 1 {
                open.next = slab.region.range.offset;
            } else {
                slab.used -= 1;
                *open = Open::default();
            }
        }
        open.end > 0
    }

    /// Opens a slab in a lane that has none.
    pub fn open(&mut self, lane: Lane, region: Region) {
        let (next, end) = (region.range.offset, region.range.offset + region.range.size);
        let slab = self.slabs.insert(Slab { region, used: 1 }) as u32;
        self.open[usize::from(lane.0)] = Open { slab, next, end };
    }

    /// Closes the slabs of these memory types, and passes on those that nothing lives in.
    pub fn close_all(&mut self, types: u32, unused: &mut Vec<Region>) {
        for index in 0..self.open.len() {
            if types & 1 << (index / Tiling::COUNT) != 0 && self.open[index].end > 0 {
                let open = std::mem::take(&mut self.open[index]);
                unused.extend(self.free(open.slab, 1));
            }
        }
    }

    /// Frees a piece unless it is the last of its slab, and returns whether it did.
    #[inline(always)]
    pub fn free_unless_last(&mut self, slab: u32, asked: u64) -> bool {
        let used = &mut self.slabs[slab as usize].used;
        let has_others = *used > asked;
        if has_others {
            *used -= asked;
        }
        has_others
    }

    /// Frees a piece, and returns the slab if that was the last.
    #[inline(always)]
    pub fn free(&mut self, slab: u32, asked: u64) -> Option<Region> {
        (!self.free_unless_last(slab, asked)).then(|| self.slabs.remove(slab as usize).region)
    }

    pub fn block(&self, slab: u32) -> &Arc<Block> {
        &self.slabs[slab as usize].region.block
    }

    fn of_type(&self, memory_type: u32) -> impl Iterator<Item = &Slab> {
        let slabs = self.slabs.iter().map(|(_, slab)| slab);
        slabs.filter(move |slab| slab.region.block.memory_type() == memory_type)
    }

    pub fn has_any(&self, memory_type: u32) -> bool {
        self.of_type(memory_type).next().is_some()
    }

    /// The bytes of a memory type's slabs that nothing lives in.
    pub fn stranded_bytes(&self, memory_type: u32) -> u64 {
        (self.of_type(memory_type))
            .map(|slab| slab.region.range.size.saturating_sub(slab.used))
            .sum()
    }
}
