//! Finds the first of many places that may have a hole of some size, without a scan.
//!
//! VMA does not tell the size of a block's largest hole, so each entry is a bound on it: a failed
//! try lowers it, and a free raises it. Padding, alignment and holes that join can make it too low, so
//! whoever must be sure still asks every place.

/// A binary tree in an array, each node the larger of its children.
#[derive(Default)]
pub(super) struct HoleIndex {
    nodes: Vec<u64>,
}

impl HoleIndex {
    #[inline]
    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    #[inline]
    fn get(&self, place: usize) -> u64 {
        self.nodes.get(self.leaves() + place).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn set(&mut self, place: usize, bound: u64) {
        if place >= self.leaves() {
            self.grow(place);
        }
        let (mut node, mut largest) = (self.leaves() + place, bound);
        let nodes = &mut self.nodes[..];
        // Stopping early would save less than the CPU loses by not knowing when.
        while node > 0 {
            nodes[node] = largest;
            largest = largest.max(nodes[node ^ 1]);
            node /= 2;
        }
    }

    /// Notes that `size` bytes were freed, which may have joined the largest hole. That they
    /// joined two of nearly that size is too rare to be worth the failed tries.
    #[inline(always)]
    pub fn note_freed(&mut self, place: usize, size: u64, free_bytes: u64) {
        self.set(place, (self.get(place) + size).min(free_bytes));
    }

    #[cold]
    fn grow(&mut self, place: usize) {
        let old = std::mem::replace(
            &mut self.nodes,
            vec![0; 2 * (place + 1).next_power_of_two()],
        );
        for (place, &bound) in old[old.len() / 2..].iter().enumerate() {
            self.set(place, bound);
        }
    }

    /// The first place from `start` on whose bound is at least `size`, which is not 0.
    #[inline(always)]
    pub fn find(&self, size: u64, start: usize) -> Option<usize> {
        let leaves = self.leaves();
        if start >= leaves {
            return None;
        }
        let mut node = if start == 0 { 1 } else { leaves + start };
        while self.nodes[node] < size {
            // Up past every node that ends where this one does, and on to the right.
            node >>= node.trailing_ones();
            if node == 0 {
                return None;
            }
            node += 1;
        }
        while node < leaves {
            node = 2 * node + usize::from(self.nodes[2 * node] < size);
        }
        Some(node - leaves)
    }
}

#[cfg(test)]
mod tests {
    use super::HoleIndex;

    #[test]
    fn it_finds_what_a_scan_would() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut plain) = (HoleIndex::default(), [0; 70]);
        for step in 0..20_000 {
            let (size, start) = (random.u64(1..110), random.usize(..80));
            let expected = (start..plain.len()).find(|&place| plain[place] >= size);
            assert_eq!(index.find(size, start), expected);
            let place = random.usize(..=(step / 100).min(69));
            plain[place] = random.u64(..100);
            index.set(place, plain[place]);
        }
    }
}
