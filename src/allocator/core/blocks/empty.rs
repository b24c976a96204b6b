//! The empty blocks of one list: which to reuse for a request, and how many to keep.
//!
//! Few are kept at first, so the memory of a single peak goes back at once, even if no call ever
//! follows. A program that then needs it again has shown that it works in cycles, and gets to keep it.

use crate::allocator::core::policy::{Sizing, DISPLACEMENTS_TO_SHARE, REGRET_FACTOR};

#[derive(Clone, Copy, Default)]
pub(super) struct Empty {
    pub size: u64,
    pub entry: u32,
    /// The most that it has held in this period.
    pub peak: u64,
    /// How many empty blocks had been taken when it last was.
    pub taken_at: u64,
}

/// The blocks that a pool was created with. It never has fewer of that size.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reserve {
    pub count: usize,
    pub size: u64,
}

pub(super) struct EmptyBlocks {
    sizing: Sizing,
    reserve: Reserve,
    /// By size, then by entry.
    blocks: Vec<Empty>,
    bytes: u64,
    /// Of all the list's shared blocks, and how many have the reserve's size.
    held: u64,
    of_reserved_size: usize,
    /// The bytes to keep beyond the few that it always may.
    allowance: u64,
    /// What was released in this period and in the last, and has not been allocated again.
    released: [u64; 2],
    /// How often a block that was too large for a request has had to make way for one that was not.
    displacements: u32,
    taken: u64,
    taken_before_period: u64,
}

impl EmptyBlocks {
    pub fn new(sizing: Sizing, reserve: Reserve) -> Self {
        Self {
            sizing,
            reserve,
            blocks: Vec::new(),
            bytes: 0,
            held: 0,
            of_reserved_size: 0,
            allowance: 0,
            released: [0; 2],
            displacements: 0,
            taken: 0,
            taken_before_period: 0,
        }
    }

    /// The bytes of all shared blocks.
    pub fn held(&self) -> u64 {
        self.held
    }

    /// The bytes of those that are not empty.
    pub fn in_use(&self) -> u64 {
        self.held - self.bytes
    }

    /// Takes in a block that the driver has just allocated.
    pub fn add_new(&mut self, size: u64, entry: u32) {
        self.held += size;
        self.of_reserved_size += usize::from(size == self.reserve.size);
        let mut left = size;
        for released in &mut self.released {
            let regretted = left.min(*released);
            *released -= regretted;
            left -= regretted;
            self.allowance = self.allowance.saturating_add(REGRET_FACTOR * regretted);
        }
        self.insert(Empty {
            size,
            entry,
            peak: 0,
            taken_at: 0,
        });
    }

    fn position(&self, size: u64, entry: u32) -> usize {
        (self.blocks).partition_point(|other| (other.size, other.entry) < (size, entry))
    }

    pub fn insert(&mut self, block: Empty) {
        self.blocks
            .insert(self.position(block.size, block.entry), block);
        self.bytes += block.size;
    }

    /// Puts a block to use, and returns it with its new `taken_at`.
    pub fn take(&mut self, size: u64, entry: u32) -> Empty {
        self.taken += 1;
        self.bytes -= size;
        Empty {
            taken_at: self.taken,
            ..self.blocks.remove(self.position(size, entry))
        }
    }

    /// Those of at least `size` bytes, from the smallest up.
    #[inline]
    pub fn fitting(&self, size: u64) -> &[Empty] {
        &self.blocks[self.position(size, 0)..]
    }

    /// Whether `block` should serve `size` bytes. A much smaller request could pin it for good, so
    /// that is only for a program whose phases keep displacing each other's blocks. Even then a
    /// large request leaves it alone if another large one has come since its last use: more may follow.
    #[inline]
    pub fn suits(&self, block: &Empty, size: u64, newest_large: impl FnOnce() -> u64) -> bool {
        let sizing = &self.sizing;
        if block.size == self.reserve.size || sizing.is_in_proportion(block.size, size, self.held) {
            return true;
        }
        self.displacements >= DISPLACEMENTS_TO_SHARE
            && block.size <= sizing.largest_to_pin
            && (!sizing.is_large(size) || newest_large() < block.taken_at)
    }

    fn is_reserved(&self, block: &Empty) -> bool {
        block.size == self.reserve.size && self.of_reserved_size <= self.reserve.count
    }

    /// Gives up the blocks that `picks` agrees to, from the largest down, and tells it how many
    /// bytes have gone so far. Returns their entries.
    fn give_up(&mut self, mut picks: impl FnMut(&Empty, u64) -> bool) -> (Vec<u32>, u64) {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for position in (0..self.blocks.len()).rev() {
            let block = self.blocks[position];
            if !self.is_reserved(&block) && picks(&block, bytes) {
                self.blocks.remove(position);
                self.of_reserved_size -= usize::from(block.size == self.reserve.size);
                entries.push(block.entry);
                bytes += block.size;
            }
        }
        self.bytes -= bytes;
        self.held -= bytes;
        (entries, bytes)
    }

    /// Like [`Self::give_up`], where needing them again soon would show that it was a mistake.
    fn release(&mut self, picks: impl FnMut(&Empty, u64) -> bool) -> Vec<u32> {
        let (entries, bytes) = self.give_up(picks);
        self.released[0] += bytes;
        entries
    }

    pub fn give_up_all(&mut self) -> Vec<u32> {
        self.give_up(|_, _| true).0
    }

    pub fn cancel_reserve(&mut self) {
        self.reserve.count = 0;
    }

    /// Gives up blocks of `bytes`, which a new one for a request of `size` can stand in for.
    pub fn make_way(&mut self, bytes: u64, size: u64) -> Vec<u32> {
        let mut was_large_enough = false;
        let (entries, _) = self.give_up(|block, gone| {
            was_large_enough |= gone < bytes && block.size >= size;
            gone < bytes
        });
        self.displacements = self.displacements.saturating_add(was_large_enough.into());
        entries
    }

    /// Gives up what is more than it may keep. Short of budget, that is all but what it has been
    /// seen to need again, and little of that.
    #[inline]
    pub fn surplus(&mut self, is_short_of_budget: bool) -> Vec<u32> {
        let kept = match is_short_of_budget {
            false => (self.sizing.kept_empty(self.in_use())).saturating_add(self.allowance),
            true => self.allowance.min(self.sizing.kept_over_budget(self.held)),
        };
        match self.bytes.saturating_sub(kept) {
            0 => Vec::new(),
            excess => self.release(|_, gone| gone < excess),
        }
    }

    /// Gives up those that this period had no use for, bar one of ordinary size if `keeps_one`.
    pub fn end_period(&mut self, keeps_one: bool) -> Vec<u32> {
        self.released = [0, self.released[0]];
        if std::mem::replace(&mut self.taken_before_period, self.taken) == self.taken {
            self.allowance /= 2;
            self.displacements = 0;
        }
        let (sizing, held) = (self.sizing, self.held);
        let smallest = self
            .blocks
            .first()
            .filter(|one| keeps_one && one.size <= sizing.largest);
        let kept = smallest.map(|block| block.entry);
        let entries = self.release(|block, _| {
            Some(block.entry) != kept && sizing.is_unused(block.size, block.peak, held)
        });
        self.blocks.iter_mut().for_each(|block| block.peak = 0);
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 200 << 20;

    fn blocks() -> EmptyBlocks {
        EmptyBlocks::new(Sizing::growing(8 << 30, None), Reserve::default())
    }

    /// Allocates a block, uses it and empties it. Returns whether it is kept.
    fn keeps_after_use(blocks: &mut EmptyBlocks) -> bool {
        blocks.add_new(SIZE, 0);
        let used = blocks.take(SIZE, 0);
        blocks.insert(Empty { peak: SIZE, ..used });
        blocks.surplus(false).is_empty()
    }

    #[test]
    fn a_block_is_kept_only_once_it_was_needed_again_soon_and_not_for_good() {
        let mut blocks = blocks();
        assert!(!keeps_after_use(&mut blocks));
        (0..2).for_each(|_| _ = blocks.end_period(false));
        assert!(!keeps_after_use(&mut blocks));
        assert!(keeps_after_use(&mut blocks));
        assert_eq!([(); 2].map(|()| blocks.end_period(false).len()), [0, 1]);
        (0..5).for_each(|_| _ = blocks.end_period(false));
        assert!(!keeps_after_use(&mut blocks));
    }
}
