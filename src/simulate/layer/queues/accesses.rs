//! Whether the reads and writes of one part of a resource are ordered between queues.

use super::clock::{Clock, Stamp};

/// A box of texels within a mip level and layer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Area {
    start: [u32; 3],
    end: [u32; 3],
}

impl Area {
    /// All of a subresource, or of a range of bytes.
    pub const WHOLE: Self = Self {
        start: [0; 3],
        end: [u32::MAX; 3],
    };

    pub fn new(start: [u32; 3], extent: [u32; 3]) -> Self {
        let end = [0, 1, 2].map(|axis| start[axis].saturating_add(extent[axis]));
        Self { start, end }
    }

    fn overlaps(&self, other: &Self) -> bool {
        (0..3).all(|axis| self.start[axis] < other.end[axis] && other.start[axis] < self.end[axis])
    }

    fn contains(&self, other: &Self) -> bool {
        (0..3)
            .all(|axis| self.start[axis] <= other.start[axis] && other.end[axis] <= self.end[axis])
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Access {
    pub stamp: Stamp,
    pub area: Area,
    pub writes: bool,
}

/// The accesses that no later one stands in for.
#[derive(Clone, Default, PartialEq)]
pub struct Accesses(Vec<Access>);

impl Accesses {
    /// Adds one whose batch follows `clock`. Returns whether it follows all that it conflicts with.
    pub fn add(&mut self, new: Access, clock: &Clock) -> bool {
        let conflicts = |old: &&Access| (old.writes || new.writes) && old.area.overlaps(&new.area);
        let is_ordered = (self.0.iter().filter(conflicts)).all(|old| clock.covers(old.stamp));
        self.0.retain(|old| {
            let is_weaker = new.writes || (!old.writes && old.stamp.queue == new.stamp.queue);
            !(is_weaker && new.area.contains(&old.area))
        });
        self.0.push(new);
        is_ordered
    }
}
