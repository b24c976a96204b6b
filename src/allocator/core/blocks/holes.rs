//! Which blocks may have a hole for a request. A hole that is too small for one alignment or tiling
//! may do for another, so each shape of request has an index of its own.

use super::{
    footprint::Footprint,
    hole_index::{HoleIndex, Search},
};
use crate::allocator::{core::policy::USUAL_ALIGNMENT, device::Tiling};

#[derive(Default)]
pub(super) struct Holes {
    /// The free bytes of each block in use, which bound any hole.
    free: Vec<u64>,
    shapes: Vec<((Tiling, u64), HoleIndex)>,
}

impl Holes {
    /// The number of the index for such requests.
    #[inline(always)]
    pub fn shape_of(&mut self, footprint: Footprint) -> usize {
        let shape = (footprint.tiling, footprint.alignment.max(USUAL_ALIGNMENT));
        let known = self.shapes.iter().position(|(other, _)| *other == shape);
        known.unwrap_or_else(|| self.add_shape(shape))
    }

    #[cold]
    fn add_shape(&mut self, shape: (Tiling, u64)) -> usize {
        self.shapes.push((shape, HoleIndex::default()));
        self.forget(self.shapes.len() - 1);
        self.shapes.len() - 1
    }

    /// Forgets which tries have failed for a shape.
    pub fn forget(&mut self, shape: usize) {
        for (block, &free) in self.free.iter().enumerate() {
            self.shapes[shape].1.set(block, free);
        }
    }

    /// The next block that is worth a try.
    #[inline(always)]
    pub fn next(&mut self, shape: usize, search: &mut Search) -> Option<usize> {
        self.shapes[shape].1.next(search)
    }

    #[inline(always)]
    pub fn note_failure(&mut self, shape: usize, block: usize, size: u64) {
        self.shapes[shape]
            .1
            .set(block, self.free[block].min(size - 1));
    }

    #[inline(always)]
    pub fn note_taken(&mut self, block: usize, free: u64) {
        self.free[block] = free;
    }

    #[inline(always)]
    pub fn note_freed(&mut self, block: usize, size: u64, free: u64) {
        self.free[block] = free;
        for (_, index) in &mut self.shapes {
            index.note_freed(block, size, free);
        }
    }

    /// Starts afresh for a block. One that is empty or gone counts as having nothing free.
    pub fn reset(&mut self, block: usize, free: u64) {
        self.free.resize(self.free.len().max(block + 1), 0);
        self.free[block] = free;
        for (_, index) in &mut self.shapes {
            index.set(block, free);
        }
    }
}
