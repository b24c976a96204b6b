//! A value for each position of a range, stored once for each run of equal values.

use std::collections::BTreeMap;
use std::ops::Range;

/// Each key starts a run, which lasts until the next.
pub struct Spans<T>(BTreeMap<u64, T>);

impl<T: Default> Default for Spans<T> {
    fn default() -> Self {
        Self(BTreeMap::from([(0, T::default())]))
    }
}

impl<T: Clone + PartialEq> Spans<T> {
    /// Calls `change` on each run within `range`.
    pub fn update(&mut self, range: Range<u64>, mut change: impl FnMut(&mut T)) {
        if range.is_empty() {
            return;
        }
        for edge in [range.start, range.end] {
            let (_, value) = self.0.range(..=edge).next_back().expect("0 is a key");
            self.0.insert(edge, value.clone());
        }
        let mut repeats = Vec::new();
        let mut previous = None;
        for (&start, value) in self.0.range_mut(range) {
            change(value);
            if previous.replace(&*value) == Some(&*value) {
                repeats.push(start);
            }
        }
        for start in repeats {
            self.0.remove(&start);
        }
    }
}
