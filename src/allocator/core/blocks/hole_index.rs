//! Finds, in order, those of many places that may have a hole of some size, without asking each.
//!
//! VMA does not tell the size of a block's largest hole, so each entry is a bound on it: a try
//! lowers it, and a free raises it. Guesses, padding, alignment and holes that join can make it too low,
//! so whoever must be sure still asks every place.

/// The places that are compared at once, with no branch. A tree would wait for one load after another.
const GROUP: usize = u64::BITS as usize;

/// Bytes, of which all from 2 GiB count alike. Every CPU's vector unit can compare these.
type Bound = i32;

#[inline(always)]
fn bound(bytes: u64) -> Bound {
    bytes.min(Bound::MAX as u64) as Bound
}

#[derive(Clone)]
struct Group {
    bounds: [Bound; GROUP],
    /// No less than the largest of them.
    ceiling: Bound,
}

#[derive(Default)]
pub(super) struct HoleIndex {
    groups: Vec<Group>,
}

/// Which of the places that may have a hole is tried first.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// The first, which lets the last ones drain.
    First,
    /// That of its group whose largest hole seems the smallest, which spares the large holes.
    Tightest,
}

/// How far one request has got.
pub(super) struct Search {
    size: Bound,
    order: Order,
    next_group: usize,
    /// A bit for each place of the group before that is yet to be tried.
    places: u64,
}

impl Search {
    /// `size` is not 0.
    #[inline(always)]
    pub fn new(size: u64, order: Order) -> Self {
        Self {
            size: bound(size),
            order,
            next_group: 0,
            places: 0,
        }
    }
}

/// A bit for each bound that is at least `size`.
#[cfg(any(test, not(target_arch = "x86_64")))]
fn reaching_anywhere(bounds: &[Bound; GROUP], size: Bound) -> u64 {
    (bounds.iter().rev()).fold(0, |bits, &bound| bits << 1 | u64::from(bound >= size))
}

#[cfg(not(target_arch = "x86_64"))]
use reaching_anywhere as reaching;

/// The same, in a fifth of the instructions that the compiler finds.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn reaching(bounds: &[Bound; GROUP], size: Bound) -> u64 {
    use std::arch::x86_64::*;
    bounds.chunks_exact(16).rev().fold(0, |bits, sixteen| {
        // SAFETY: every x86-64 CPU has SSE2, and each load is of four bounds in the chunk.
        let more = unsafe {
            let [a, b, c, d] = [0, 4, 8, 12].map(|first| {
                let four = _mm_loadu_si128(sixteen[first..first + 4].as_ptr().cast());
                _mm_cmpgt_epi32(four, _mm_set1_epi32(size - 1))
            });
            _mm_movemask_epi8(_mm_packs_epi16(
                _mm_packs_epi32(a, b),
                _mm_packs_epi32(c, d),
            ))
        };
        bits << 16 | more as u64
    })
}

impl HoleIndex {
    #[inline(always)]
    fn update(&mut self, place: usize, change: impl FnOnce(Bound) -> Bound) {
        let group = &mut self.groups[place / GROUP];
        let bound = &mut group.bounds[place % GROUP];
        *bound = change(*bound);
        group.ceiling = group.ceiling.max(*bound);
    }

    /// Each place is set before anything else is noted of it.
    pub fn set(&mut self, place: usize, bytes: u64) {
        let empty = Group {
            bounds: [0; GROUP],
            ceiling: 0,
        };
        (self.groups).resize(self.groups.len().max(place / GROUP + 1), empty);
        self.update(place, |_| bound(bytes));
    }

    /// `bytes` is at most the place's bound so far.
    #[inline(always)]
    pub fn lower(&mut self, place: usize, bytes: u64) {
        self.groups[place / GROUP].bounds[place % GROUP] = bound(bytes);
    }

    /// Notes that a search in this order has taken `size` bytes. One for the tightest place has
    /// probably cut them from its largest hole, which leaves the rest of that, or what lay beside it.
    #[inline(always)]
    pub fn note_taken(&mut self, place: usize, size: u64, free_bytes: u64, order: Order) {
        let old = self.groups[place / GROUP].bounds[place % GROUP] as u64;
        let left = match order {
            Order::First => old,
            Order::Tightest => {
                (old.saturating_sub(size)).max((free_bytes + size).saturating_sub(old))
            }
        };
        self.lower(place, left.min(old).min(free_bytes));
    }

    /// Notes that `size` bytes were freed, which may have joined the largest hole. That they
    /// joined two of nearly that size is too rare to be worth the failed tries.
    #[inline(always)]
    pub fn note_freed(&mut self, place: usize, size: u64, free_bytes: u64) {
        self.update(place, |old| bound((old as u64 + size).min(free_bytes)));
    }

    /// The next place whose bound is at least the size.
    #[inline(always)]
    pub fn next(&mut self, search: &mut Search) -> Option<usize> {
        while search.places == 0 {
            let Group { bounds, ceiling } = self.groups.get_mut(search.next_group)?;
            if *ceiling >= search.size {
                search.places = reaching(bounds, search.size);
                if search.places == 0 {
                    *ceiling = search.size - 1;
                }
            }
            search.next_group += 1;
        }
        let group = search.next_group - 1;
        let place = match search.order {
            Order::First => search.places.trailing_zeros() as usize,
            Order::Tightest => self.groups[group].tightest(search.places),
        };
        search.places ^= 1 << place;
        Some(group * GROUP + place)
    }
}

impl Group {
    /// Which of `places`, one bit for each, has the smallest bound.
    fn tightest(&self, mut places: u64) -> usize {
        let mut least = u64::MAX;
        while places != 0 {
            let place = places.trailing_zeros() as usize % GROUP;
            least = least.min(self.bounds[place] as u64 * GROUP as u64 + place as u64);
            places &= places - 1;
        }
        least as usize % GROUP
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_cpu_finds_the_same_places() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in 1..100 {
            let bounds = std::array::from_fn(|_| random.i32(0..100));
            let plain = (0..GROUP).filter(|&place| bounds[place] >= size);
            let expected: u64 = plain.map(|place| 1 << place).sum();
            assert_eq!(reaching(&bounds, size), expected);
            assert_eq!(reaching_anywhere(&bounds, size), expected);
        }
    }

    #[test]
    fn it_finds_what_a_scan_would() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut plain) = (HoleIndex::default(), [0; 200]);
        for step in 0..10_000 {
            let size = random.u64(1..1010);
            let expected = (0..plain.len()).filter(|&place| plain[place] >= size);
            let mut search = Search::new(size, Order::First);
            assert!(std::iter::from_fn(|| index.next(&mut search)).eq(expected));
            let mut by_size: Vec<_> = (0..plain.len()).filter(|&at| plain[at] >= size).collect();
            by_size.sort_by_key(|&place| (place / GROUP, plain[place]));
            let mut search = Search::new(size, Order::Tightest);
            assert!(std::iter::from_fn(|| index.next(&mut search)).eq(by_size));
            let place = random.usize(..=(step / 50).min(199));
            plain[place] = random.u64(..1000);
            index.set(place, plain[place]);
        }
    }

    #[test]
    fn a_place_is_passed_over_once_its_hole_is_taken() {
        let is_offered = |order, free_bytes| {
            let mut index = HoleIndex::default();
            index.set(0, 100);
            index.note_taken(0, 80, free_bytes, order);
            index.next(&mut Search::new(50, order)).is_some()
        };
        assert!(!is_offered(Order::First, 40) && is_offered(Order::First, 60));
        assert!(!is_offered(Order::Tightest, 60) && is_offered(Order::Tightest, 70));
    }

    #[test]
    fn a_hole_of_many_gib_is_found() {
        let mut index = HoleIndex::default();
        index.set(0, 1 << 30);
        index.set(1, 0);
        index.note_freed(1, 8 << 30, 8 << 30);
        assert_eq!(index.next(&mut Search::new(5 << 30, Order::First)), Some(1));
    }
}
