//! A set of bytes.

use crate::util::overlap;
use std::{collections::BTreeMap, mem, ops::Range};

/// A tree of fewer ranges is quick enough.
const LEAST_FOR_BITS: usize = 32;
/// Bits take the place of a tree only while they need at most this many words for each range.
const WORDS_PER_RANGE: u64 = 64;

/// Most sets are one range, which costs no allocation.
#[derive(Debug, Default)]
pub(in crate::transfer) struct Spans {
    latest: Range<u64>,
    earlier: Option<Box<Many>>,
}

#[derive(Debug)]
enum Many {
    /// Ends by their starts. They neither overlap nor touch each other.
    Tree(BTreeMap<u64, u64>),
    /// For thousands of scattered rows, where searching a tree would cost more than copying them.
    Bits(Bits),
}

/// One bit for every `1 << shift` bytes, of which each range is a whole number.
#[derive(Debug)]
struct Bits {
    shift: u32,
    words: Vec<u64>,
    inserted: u64,
}

impl Spans {
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    /// `span` is not empty.
    #[inline]
    pub fn overlaps(&self, span: &Range<u64>) -> bool {
        overlap(&self.latest, span)
            || (self.earlier.as_ref()).is_some_and(|many| many.overlaps(span))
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
            let empty = || Box::new(Many::Tree(BTreeMap::new()));
            self.earlier.get_or_insert_with(empty).insert(previous);
        }
    }

    /// In order, and each as long as it can be.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        let mut all = match self.earlier.as_deref() {
            None => return Vec::from_iter((!self.is_empty()).then(|| self.latest.clone())),
            Some(Many::Tree(tree)) => tree.clone(),
            Some(Many::Bits(bits)) => bits.to_tree(),
        };
        merge(&mut all, self.latest.clone());
        all.into_iter().map(|(start, end)| start..end).collect()
    }
}

impl Many {
    #[inline]
    fn overlaps(&self, span: &Range<u64>) -> bool {
        match self {
            Self::Tree(tree) => {
                (tree.range(..span.end).next_back()).is_some_and(|(_, &end)| end > span.start)
            }
            Self::Bits(bits) => bits.overlaps(span),
        }
    }

    #[inline]
    fn insert(&mut self, span: Range<u64>) {
        match self {
            Self::Bits(bits) if bits.admits(&span) => bits.insert(span),
            _ => self.insert_in_tree(span),
        }
    }

    fn insert_in_tree(&mut self, span: Range<u64>) {
        let (mut tree, had_bits) = match self {
            Self::Tree(tree) => (mem::take(tree), false),
            Self::Bits(bits) => (bits.to_tree(), true),
        };
        let count = tree.len();
        merge(&mut tree, span);
        let has_doubled = tree.len() > count && count >= LEAST_FOR_BITS && count.is_power_of_two();
        let bits = (has_doubled || had_bits).then(|| Bits::of(&tree)).flatten();
        *self = bits.map_or(Self::Tree(tree), Self::Bits);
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

/// The words that bits `first..=last` lie in, each with its mask.
#[inline]
fn masks(first: u64, last: u64) -> impl Iterator<Item = (usize, u64)> {
    (first / 64..last / 64 + 1).map(move |word| {
        let from = u64::MAX << first.saturating_sub(word * 64);
        let up_to = u64::MAX >> (word * 64 + 63).saturating_sub(last);
        (word as usize, from & up_to)
    })
}

impl Bits {
    /// `None` if the ranges are too fine for how far they reach.
    fn of(tree: &BTreeMap<u64, u64>) -> Option<Self> {
        let edges = tree
            .iter()
            .fold(0, |edges, (start, end)| edges | start | end);
        let mut bits = Self {
            shift: edges.trailing_zeros(),
            words: Vec::new(),
            inserted: tree.len() as u64,
        };
        let (&start, &end) = tree.last_key_value()?;
        if !bits.admits(&(start..end)) {
            return None;
        }
        bits.inserted = 0;
        (tree.iter().rev()).for_each(|(&start, &end)| bits.insert(start..end));
        Some(bits)
    }

    #[inline]
    fn admits(&self, span: &Range<u64>) -> bool {
        (span.start | span.end).trailing_zeros() >= self.shift
            && (span.end >> self.shift) / 64 < self.inserted * WORDS_PER_RANGE
    }

    #[inline]
    fn overlaps(&self, span: &Range<u64>) -> bool {
        masks(span.start >> self.shift, (span.end - 1) >> self.shift)
            .map_while(|(index, mask)| Some(self.words.get(index)? & mask))
            .any(|common| common != 0)
    }

    #[inline]
    fn insert(&mut self, span: Range<u64>) {
        let last = (span.end - 1) >> self.shift;
        if self.words.len() as u64 <= last / 64 {
            self.words.resize((last / 64) as usize + 1, 0);
        }
        for (index, mask) in masks(span.start >> self.shift, last) {
            self.words[index] |= mask;
        }
        self.inserted += 1;
    }

    fn to_tree(&self) -> BTreeMap<u64, u64> {
        let (mut edges, mut previous) = (Vec::new(), 0);
        for (&word, index) in self.words.iter().chain([&0]).zip(0_u64..) {
            let mut changes = word ^ (word << 1 | previous >> 63);
            while changes != 0 {
                edges.push((index * 64 + u64::from(changes.trailing_zeros())) << self.shift);
                changes &= changes - 1;
            }
            previous = word;
        }
        edges.chunks(2).map(|pair| (pair[0], pair[1])).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::{Many, Spans};

    #[test]
    fn it_agrees_with_a_flag_for_each_byte_as_a_tree_and_as_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut switches = [0; 2];
        for round in 0..60 {
            let (mut spans, mut flags) = (Spans::default(), vec![false; 400_000]);
            let mut had_bits = false;
            for step in 0..random.usize(1..400) {
                // Finer edges, and ranges much further on, come now and then.
                let unit = if random.u8(..50) == 0 {
                    1
                } else {
                    1 << (round % 5)
                };
                let reach = if step > 40 && random.u8(..20) == 0 {
                    390_000
                } else {
                    20_000
                };
                let start = random.usize(..reach / unit) * unit;
                let longest = if random.u8(..20) == 0 { 200 } else { 4 };
                let bytes = start..start + random.usize(1..longest) * unit;
                let span = bytes.start as u64..bytes.end as u64;
                assert_eq!(spans.overlaps(&span), flags[bytes.clone()].contains(&true));
                spans.insert(span);
                flags[bytes].fill(true);
                let has_bits = matches!(spans.earlier.as_deref(), Some(Many::Bits(_)));
                switches[usize::from(has_bits)] += u32::from(has_bits != had_bits);
                had_bits = has_bits;
            }
            let ranges = spans.ranges();
            assert!(ranges.windows(2).all(|pair| pair[0].end < pair[1].start));
            let set = (0..flags.len() as u64).filter(|&byte| flags[byte as usize]);
            assert!(ranges.into_iter().flatten().eq(set));
        }
        assert!(switches.iter().all(|&count| count > 0), "{switches:?}");
    }
}
