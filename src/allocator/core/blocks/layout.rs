//! What lies where in one block.

use super::{
    footprint::{Footprint, Occupant, Range},
    linear::Linear,
    ranges::{Ranges, Strategy},
    zoned::Zoned,
};
use crate::{allocator::device::Tiling, Result};

enum Algorithm {
    General(Zoned),
    Linear(Linear),
}

pub(crate) struct Layout {
    algorithm: Algorithm,
    /// 0 while it is closed.
    size: u64,
    used: u64,
    releases: u64,
    /// By tiling: what even a rebuild found no room for, and after how many releases.
    fruitless: [Option<(Footprint, u64)>; Tiling::COUNT],
}

impl Layout {
    /// No two tilings will share a `page`. From a size of `pads_from`, whole pages see to that.
    pub fn new(ranges: Ranges, page: u64, pads_from: u64) -> Self {
        Self {
            size: ranges.size(),
            used: 0,
            releases: 0,
            fruitless: Default::default(),
            algorithm: match ranges.is_linear() {
                true => Algorithm::Linear(Linear::new(ranges, page)),
                false => Algorithm::General(Zoned::new(ranges, page, pads_from)),
            },
        }
    }

    #[inline]
    pub fn used(&self) -> u64 {
        self.used
    }

    #[inline]
    pub fn free_bytes(&self) -> u64 {
        self.size.saturating_sub(self.used)
    }

    /// Offers the `size` bytes of its block, or with 0 takes nothing new.
    pub fn offer(&mut self, size: u64) {
        self.size = size;
    }

    /// How many ranges VMA walks over to find the lowest free one.
    pub fn range_count(&self) -> usize {
        match &self.algorithm {
            Algorithm::General(zoned) => zoned.count(),
            Algorithm::Linear(linear) => linear.ranges.count(),
        }
    }

    /// Whether a rebuild could free room, for `wanted` or else for anything.
    pub fn has_slack(&self, wanted: Option<Footprint>) -> bool {
        let is_hopeless = wanted.is_some_and(|wanted| {
            let fruitless = self.fruitless[wanted.tiling as usize];
            fruitless.is_some_and(|(tried, releases)| {
                wanted.size >= tried.size
                    && wanted.alignment >= tried.alignment
                    && releases == self.releases
            })
        });
        matches!(&self.algorithm, Algorithm::General(zoned) if !is_hopeless && zoned.has_slack(wanted, self.free_bytes()))
    }

    pub fn check_upper(&self) -> Result<()> {
        match &self.algorithm {
            Algorithm::Linear(linear) => linear.ranges.check_upper(),
            Algorithm::General(_) => Ok(()),
        }
    }

    #[inline(always)]
    pub fn place(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        if footprint.size > self.free_bytes() {
            return None;
        }
        let range = match &mut self.algorithm {
            Algorithm::General(zoned) => zoned.place(footprint, strategy),
            Algorithm::Linear(linear) => {
                Range::out_of_line(move || linear.place(footprint, strategy))
            }
        }?;
        self.used += range.size;
        Some(range)
    }

    /// Returns the most by which that can have widened a hole, other than by joining it to the next.
    ///
    /// # Safety
    ///
    /// `range` came from this layout, since its last rebuild.
    #[inline(always)]
    pub unsafe fn release(&mut self, range: Range) -> u64 {
        self.used -= range.size;
        self.releases += 1;
        match &mut self.algorithm {
            Algorithm::General(zoned) => {
                // SAFETY: the caller's contract.
                let freed = unsafe { zoned.release(range) };
                if self.used == 0 {
                    zoned.reset();
                }
                freed
            }
            Algorithm::Linear(linear) => {
                // SAFETY: the caller's contract.
                unsafe { linear.release(range) };
                self.size
            }
        }
    }

    /// Starts over with these occupants, which are in order and share no page between tilings.
    /// Returns their ranges; all earlier ones are void. Every gap that Vulkan would let `wanted`
    /// use is then open to it. A linear layout is never rebuilt.
    pub fn rebuild(&mut self, occupants: &[Occupant], wanted: Option<Footprint>) -> Vec<Range> {
        let Algorithm::General(zoned) = &mut self.algorithm else {
            unreachable!("a linear block has no slabs, and nothing in it moves");
        };
        let ranges = zoned.rebuild(occupants, wanted.map(|wanted| wanted.tiling));
        let used_before = self.used;
        self.used = ranges.iter().map(|range| range.size).sum();
        self.releases += u64::from(self.used < used_before);
        // A rebuild takes long, and a full pool may be tried for every request.
        if let Some(wanted) = wanted {
            let trial = self.place(wanted, Strategy::Default);
            self.fruitless[wanted.tiling as usize] =
                trial.is_none().then_some((wanted, self.releases));
            // SAFETY: it was made just now.
            trial.map(|range| unsafe { self.release(range) });
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 4096;
    const SIZE: u64 = 250 * PAGE + 100;

    fn random_footprint(random: &mut fastrand::Rng, tilings: &[Tiling]) -> Footprint {
        let bits = random.u32(6..16);
        Footprint {
            size: random.u64(1..1 << bits),
            alignment: 1 << random.u32(..9),
            tiling: tilings[random.usize(..tilings.len())],
        }
    }

    fn place(
        layout: &mut Layout,
        footprint: Footprint,
        how: Strategy,
    ) -> Option<(Occupant, Range)> {
        let range = layout.place(footprint, how)?;
        let offset = range.offset;
        Some((Occupant { offset, footprint }, range))
    }

    fn assert_apart(live: &mut [(Occupant, Range)]) {
        live.sort_by_key(|(one, _)| one.offset);
        for (one, _) in &*live {
            assert!(one.offset % one.footprint.alignment == 0 && one.end() <= SIZE);
        }
        for pair in live.windows(2) {
            let (a, b) = (pair[0].0, pair[1].0);
            let meet = (a.end() - 1) / PAGE == b.offset / PAGE;
            assert!(a.end() <= b.offset, "{a:?} overlaps {b:?}");
            assert!(!(meet && a.footprint.tiling.conflicts_with(b.footprint.tiling)));
        }
    }

    #[test]
    fn tilings_stay_apart_through_frees_and_rebuilds_and_all_room_comes_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let tilings = [Tiling::Linear, Tiling::Optimal, Tiling::Unknown];
        for is_linear in [false, true] {
            let mut layout = Layout::new(Ranges::new(SIZE, is_linear, None), PAGE, 4 * PAGE);
            let mut live = Vec::new();
            for step in 0..20_000 {
                if !live.is_empty() && random.u32(..10) < [3, 7][step / 1000 % 2] {
                    let (_, range) = live.swap_remove(random.usize(..live.len()));
                    // SAFETY: it is live in this layout.
                    unsafe { layout.release(range) };
                } else {
                    let upper = is_linear && random.u32(..4) == 0;
                    let how = [Strategy::Default, Strategy::Upper][usize::from(upper)];
                    let footprint = random_footprint(&mut random, &tilings);
                    live.extend(place(&mut layout, footprint, how));
                }
                assert_apart(&mut live);
                if !is_linear && step % 97 == 0 {
                    let occupants: Vec<_> = live.iter().map(|(one, _)| *one).collect();
                    let wanted = random
                        .bool()
                        .then(|| random_footprint(&mut random, &tilings));
                    let ranges = layout.rebuild(&occupants, wanted);
                    live = occupants.into_iter().zip(ranges).collect();
                }
            }
            for (_, range) in live {
                // SAFETY: it is live in this layout.
                unsafe { layout.release(range) };
            }
            let whole = Footprint {
                size: SIZE,
                alignment: 1,
                tiling: Tiling::Unknown,
            };
            assert!(layout.place(whole, Strategy::Default).is_some());
        }
    }

    #[test]
    fn small_buffers_and_images_in_any_order_fill_a_block() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut layout = Layout::new(Ranges::new(SIZE, false, None), PAGE, 4 * PAGE);
        let mut next = || Footprint {
            size: 256,
            ..random_footprint(&mut random, &[Tiling::Linear, Tiling::Optimal])
        };
        let mut live: Vec<_> = (0..5000)
            .filter_map(|_| place(&mut layout, next(), Strategy::Default))
            .collect();
        assert_apart(&mut live);
        assert_eq!(live.len() as u64, SIZE / 256);
    }
}
