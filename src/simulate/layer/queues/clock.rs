//! Which batches are known to have finished before another, whatever order they happened to run in.

/// One batch: its queue, and its number there, from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub queue: usize,
    pub number: u64,
}

/// A vector clock: for each queue, how many of its batches are covered.
#[derive(Clone, Debug, Default)]
pub struct Clock(Vec<u64>);

impl Clock {
    pub fn covers(&self, stamp: Stamp) -> bool {
        self.0.get(stamp.queue).copied().unwrap_or(0) >= stamp.number
    }

    pub fn covers_all(&self, other: &Self) -> bool {
        let mut stamps = other.0.iter().enumerate();
        stamps.all(|(queue, &number)| self.covers(Stamp { queue, number }))
    }

    pub fn join(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        for (own, &theirs) in self.0.iter_mut().zip(&other.0) {
            *own = theirs.max(*own);
        }
    }

    /// Counts the next batch of `queue`.
    pub fn tick(&mut self, queue: usize) -> Stamp {
        self.0.resize(self.0.len().max(queue + 1), 0);
        self.0[queue] += 1;
        Stamp {
            queue,
            number: self.0[queue],
        }
    }
}
