//! The bookkeeping of a staging buffer that is used round and round.

/// Positions count every byte ever taken, so that full and empty can be told apart.
#[derive(Debug)]
pub(super) struct Ring {
    capacity: u64,
    head: u64,
    tail: u64,
}

impl Ring {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            head: 0,
            tail: 0,
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The position to pass to [`Self::release`] once all that was taken so far has been used.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// The bytes taken after `position` that are still in use.
    pub fn taken_since(&self, position: u64) -> u64 {
        self.head - self.tail.max(position)
    }

    pub fn release(&mut self, position: u64) {
        self.tail = self.tail.max(position);
    }

    /// The offset of `size` bytes in one piece, if there is room.
    pub fn take(&mut self, size: u64, alignment: u64) -> Option<u64> {
        if self.head == self.tail {
            // Starting over keeps small uploads in pages that are already warm.
            self.head = self.head.next_multiple_of(self.capacity);
            self.tail = self.head;
        }
        let position = self.head % self.capacity;
        let aligned = position.next_multiple_of(alignment);
        let (offset, skipped) = match aligned + size <= self.capacity {
            true => (aligned, aligned - position),
            false => (0, self.capacity - position),
        };
        let head = self.head + skipped + size;
        (head - self.tail <= self.capacity).then(|| {
            self.head = head;
            offset
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Ring;
    use std::collections::VecDeque;

    #[test]
    fn pieces_in_use_never_overlap() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut ring = Ring::new(1000);
        let mut in_use: VecDeque<(u64, u64, u64)> = VecDeque::new();
        for _ in 0..100_000 {
            let (size, alignment) = (random.u64(1..=250), random.u64(1..=48));
            let Some(offset) = ring.take(size, alignment) else {
                ring.release(in_use.pop_front().expect("an empty ring has room").2);
                continue;
            };
            assert!(offset % alignment == 0 && offset + size <= 1000);
            assert!(in_use
                .iter()
                .all(|&(start, end, _)| end <= offset || offset + size <= start));
            in_use.push_back((offset, offset + size, ring.head()));
        }
    }
}
