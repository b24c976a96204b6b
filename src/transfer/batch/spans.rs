//! A set of bytes, kept as ranges.

use crate::util::overlap;
use std::{collections::BTreeMap, mem, ops::Range};

/// Most sets are one range, which costs no allocation.
#[derive(Debug, Default)]
pub(in crate::transfer) struct Spans {
    latest: Range<u64>,
    /// Ends by their starts. They neither overlap nor touch each other.
    #[expect(
        clippy::box_collection,
        reason = "a batch has two sets for each resource"
    )]
    earlier: Option<Box<BTreeMap<u64, u64>>>,
}

impl Spans {
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    #[inline]
    pub fn overlaps(&self, span: &Range<u64>) -> bool {
        overlap(&self.latest, span)
            || (self.earlier.as_ref())
                .and_then(|earlier| earlier.range(..span.end).next_back())
                .is_some_and(|(_, &end)| end > span.start)
    }

    /// `span` is not empty.
    #[inline]
    pub fn insert(&mut self, span: Range<u64>) {
        if self.latest.is_empty() {
            self.latest = span;
        } else if self.latest.end == span.start {
            self.latest.end = span.end;
        } else {
            let previous = mem::replace(&mut self.latest, span);
            merge(self.earlier.get_or_insert_default(), previous);
        }
    }

    /// In order, and each as long as it can be.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        let Some(earlier) = &self.earlier else {
            return Vec::from_iter((!self.is_empty()).then(|| self.latest.clone()));
        };
        let mut all = BTreeMap::clone(earlier);
        merge(&mut all, self.latest.clone());
        all.into_iter().map(|(start, end)| start..end).collect()
    }
}

fn merge(spans: &mut BTreeMap<u64, u64>, mut span: Range<u64>) {
    while let Some((&start, &end)) = spans.range(..=span.end).next_back() {
        if end < span.start {
            break;
        }
        spans.remove(&start);
        span = start.min(span.start)..end.max(span.end);
    }
    spans.insert(span.start, span.end);
}

#[cfg(test)]
mod tests {
    use super::Spans;

    #[test]
    fn it_agrees_with_a_flag_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut spans, mut flags) = (Spans::default(), [false; 220]);
            for _ in 0..30 {
                let start = random.usize(..200);
                let bytes = start..start + random.usize(1..12);
                let span = bytes.start as u64..bytes.end as u64;
                assert_eq!(spans.overlaps(&span), flags[bytes.clone()].contains(&true));
                spans.insert(span);
                flags[bytes].fill(true);
            }
            let ranges = spans.ranges();
            assert!(ranges.windows(2).all(|pair| pair[0].end < pair[1].start));
            let set = (0..220).filter(|&byte| flags[byte as usize]);
            assert!(ranges.into_iter().flatten().eq(set));
        }
    }
}
