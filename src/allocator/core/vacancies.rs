//! The vacant slots of a shard. Neighbours are handed out in order, so that what is created together
//! lies together, and the CPU can fetch ahead when it is freed together. A plain stack would shuffle
//! them over time.

const WORD_BITS: u32 = u64::BITS;

#[derive(Default)]
pub(super) struct Vacancies {
    /// A bit for each slot.
    words: Vec<u64>,
    /// The words that are not 0. The last was freed into lately, so its slots may still be cached.
    stocked: Vec<u32>,
}

impl Vacancies {
    /// Makes it possible to [`Self::insert`] the slots up to `slot`.
    pub fn extend_to(&mut self, slot: u32) {
        self.words.resize((slot / WORD_BITS) as usize + 1, 0);
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: u32) {
        let word = &mut self.words[(slot / WORD_BITS) as usize];
        if *word == 0 {
            self.stocked.push(slot / WORD_BITS);
        }
        *word |= 1 << (slot % WORD_BITS);
    }

    #[inline(always)]
    pub fn take(&mut self) -> Option<u32> {
        let number = *self.stocked.last()?;
        let word = &mut self.words[number as usize];
        let slot = number * WORD_BITS + word.trailing_zeros();
        *word &= *word - 1;
        (self.stocked).truncate(self.stocked.len() - usize::from(*word == 0));
        Some(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_freed_in_any_order_come_back_once_each_and_in_runs() {
        let mut slots = Vec::from_iter(0..10 * WORD_BITS);
        fastrand::Rng::with_seed(1).shuffle(&mut slots);
        let mut vacancies = Vacancies::default();
        vacancies.extend_to(10 * WORD_BITS - 1);
        slots.iter().for_each(|&slot| vacancies.insert(slot));
        let mut taken: Vec<_> = std::iter::from_fn(|| vacancies.take()).collect();
        assert!(taken.chunk_by(|a, b| a + 1 == *b).count() <= 10);
        taken.sort_unstable();
        assert_eq!(taken, Vec::from_iter(0..10 * WORD_BITS));
    }
}
