//! Which blocks may have a hole for a request. A hole that is too small for one alignment or tiling
//! may do for another, so each shape of request has an index of its own.

use super::{footprint::Footprint, hole_index::HoleIndex};
use crate::allocator::{core::policy::USUAL_ALIGNMENT, device::Tiling};

type Shape = (Tiling, u64);

#[derive(Default)]
pub(super) struct Holes {
    shapes: Vec<(Shape, HoleIndex)>,
}

#[inline(always)]
fn shape_of(footprint: Footprint) -> Shape {
    (footprint.tiling, footprint.alignment.max(USUAL_ALIGNMENT))
}

impl Holes {
    /// The index for such requests. A new one starts from the `free` bytes of each block.
    #[inline(always)]
    pub fn index_for(
        &mut self,
        footprint: Footprint,
        free: impl Iterator<Item = u64>,
    ) -> &mut HoleIndex {
        let shape = shape_of(footprint);
        match self.shapes.iter().position(|(other, _)| *other == shape) {
            Some(known) => &mut self.shapes[known].1,
            None => self.add(shape, free),
        }
    }

    #[cold]
    fn add(&mut self, shape: Shape, free: impl Iterator<Item = u64>) -> &mut HoleIndex {
        let (mut index, position) = (HoleIndex::default(), self.shapes.len());
        (free.enumerate()).for_each(|(block, free)| index.set(block, free));
        self.shapes.push((shape, index));
        &mut self.shapes[position].1
    }

    /// Forgets which tries have failed for such requests.
    pub fn forget(&mut self, footprint: Footprint) {
        (self.shapes).retain(|(shape, _)| *shape != shape_of(footprint));
    }

    #[inline(always)]
    pub fn note_freed(&mut self, block: usize, size: u64, free: u64) {
        for (_, index) in &mut self.shapes {
            index.note_freed(block, size, free);
        }
    }

    /// Starts afresh for a block. One that is empty or gone counts as having nothing free.
    pub fn reset(&mut self, block: usize, free: u64) {
        for (_, index) in &mut self.shapes {
            index.set(block, free);
        }
    }
}
