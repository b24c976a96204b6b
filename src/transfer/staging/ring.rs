//! The bookkeeping of a staging buffer that is used round and round.

use crate::util::align_up;

/// Positions count every byte ever taken, so that full and empty can be told apart. They stay
/// valid when the ring moves to another buffer. The default has no buffer, and no room.
#[derive(Debug, Default)]
pub(in crate::transfer) struct Ring {
    capacity: u64,
    /// Nothing before this position takes room in this buffer.
    origin: u64,
    head: u64,
    tail: u64,
    /// The offset of `head`.
    next: u64,
    peak: u64,
}

impl Ring {
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Goes on in an empty buffer of `capacity` bytes.
    pub fn move_to(&mut self, capacity: u64) {
        (self.capacity, self.origin, self.next) = (capacity, self.head, 0);
    }

    /// The position to pass to [`Self::release`] once all that was taken so far has been used.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// The bytes taken after `position` that are still in use, in this buffer or an earlier one.
    pub fn taken_since(&self, position: u64) -> u64 {
        self.head - self.tail.max(position)
    }

    pub fn is_idle(&self) -> bool {
        self.head == self.tail
    }

    pub fn release(&mut self, position: u64) {
        self.tail = self.tail.max(position);
    }

    /// The most bytes that have been in use at once since this was last asked.
    pub fn take_peak(&mut self) -> u64 {
        std::mem::replace(&mut self.peak, self.head - self.tail)
    }

    #[inline]
    pub fn has_room(&self, size: u64, alignment: u64) -> bool {
        self.find(size, alignment).is_some()
    }

    /// The offset of `size` bytes in one piece, and the head after them, if there is room.
    #[inline]
    fn find(&self, size: u64, alignment: u64) -> Option<(u64, u64)> {
        // Starting over keeps small uploads in pages that are already warm.
        let (next, oldest) = match self.is_idle() {
            true => (0, self.head),
            false => (self.next, self.tail.max(self.origin)),
        };
        let aligned = match alignment.is_power_of_two() {
            true => align_up(next, alignment),
            false => next.next_multiple_of(alignment),
        };
        let (offset, skipped) = match aligned + size <= self.capacity {
            true => (aligned, aligned - next),
            false => (0, self.capacity - next),
        };
        let head = self.head + skipped + size;
        (head - oldest <= self.capacity).then_some((offset, head))
    }

    /// The offset of `size` bytes in one piece, if there is room. `size` is not 0.
    #[inline]
    pub fn take(&mut self, size: u64, alignment: u64) -> Option<u64> {
        let (offset, head) = self.find(size, alignment)?;
        (self.head, self.next) = (head, offset + size);
        self.peak = self.peak.max(head - self.tail);
        Some(offset)
    }
}

#[cfg(test)]
mod tests {
    use super::Ring;
    use std::collections::VecDeque;

    #[test]
    fn pieces_in_use_never_overlap() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut ring = Ring::default();
        ring.move_to(1000);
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

    #[test]
    fn releasing_what_an_earlier_buffer_held_frees_nothing_in_this_one() {
        let mut ring = Ring::default();
        assert!(!ring.has_room(1, 1));
        ring.move_to(100);
        assert_eq!(ring.take(70, 1), Some(0));
        let earlier = ring.head();
        ring.move_to(200);
        assert_eq!(ring.take(200, 1), Some(0));
        assert_eq!(ring.taken_since(0), 270);
        ring.release(earlier);
        assert!(!ring.has_room(1, 1));
        ring.release(ring.head());
        assert!(ring.has_room(200, 1));
    }
}
