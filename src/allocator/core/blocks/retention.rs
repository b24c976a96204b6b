//! How many bytes of empty blocks a list keeps beyond the few that it always may.
//!
//! None at first, so the memory of a single peak goes back at once, even if no call ever follows.
//! A program that then needs it again has shown that it works in cycles, and gets to keep it.

use crate::allocator::core::policy::REGRET_FACTOR;

#[derive(Default)]
pub(super) struct Retention {
    allowance: u64,
    /// What was released in this period and in the last, and has not been allocated again.
    released: [u64; 2],
    has_reused: bool,
}

impl Retention {
    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    pub fn note_released(&mut self, size: u64) {
        self.released[0] += size;
    }

    pub fn note_allocated(&mut self, mut size: u64) {
        for released in &mut self.released {
            let regretted = size.min(*released);
            *released -= regretted;
            size -= regretted;
            self.allowance = self.allowance.saturating_add(REGRET_FACTOR * regretted);
            self.has_reused |= regretted > 0;
        }
    }

    #[inline]
    pub fn note_reused(&mut self) {
        self.has_reused = true;
    }

    pub fn end_period(&mut self) {
        self.released = [0, self.released[0]];
        if !std::mem::take(&mut self.has_reused) {
            self.allowance /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_memory_that_is_soon_needed_again_raises_the_allowance_and_not_for_good() {
        let mut retention = Retention::default();
        retention.note_allocated(100);
        retention.note_released(100);
        (0..2).for_each(|_| retention.end_period());
        retention.note_allocated(100);
        assert_eq!(retention.allowance(), 0);

        retention.note_released(100);
        retention.end_period();
        retention.note_allocated(500);
        retention.end_period();
        assert_eq!(retention.allowance(), 100 * REGRET_FACTOR);
        (0..10).for_each(|_| retention.end_period());
        assert_eq!(retention.allowance(), 0);
    }
}
