//! Remembering where requests of a kind have been served, so that the next needs no decisions.

use super::{
    bins::Group,
    blocks::{footprint::Footprint, store::GUARD_SIZE},
    memory_types::{Ranking, Wishes},
    slabs::Lane,
};
use crate::{allocator::device::Tiling, util::align_up};

const POSITION_BITS: u32 = 5;

/// All that a route depends on, packed so that comparing it is quick.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Key(u64, u64);

impl Key {
    #[inline(always)]
    pub fn new(wishes: Wishes, tiling: Tiling, alignment: u64) -> Self {
        let shape = wishes.intent.code() | (tiling as u32) << 8 | alignment.trailing_zeros() << 16;
        Self(
            u64::from(wishes.type_bits) | u64::from(shape) << 32,
            u64::from(wishes.required.bits()) | u64::from(wishes.preferred.bits()) << 32,
        )
    }

    #[inline(always)]
    fn position(self) -> usize {
        let mixed = (self.0 ^ self.1.rotate_left(12)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> (u64::BITS - POSITION_BITS)) as usize
    }
}

/// What a thread keeps at hand in one memory type, for requests of one tiling and alignment.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub alignment: u64,
    /// What sizes are rounded up to: a page if the tiling is unknown, and otherwise 1.
    pub unit: u64,
    pub memory_type: u32,
    pub group: Group,
    pub lane: Lane,
    pub has_guards: bool,
}

impl Route {
    /// A footprint that can lie beside any other of this route.
    #[inline(always)]
    pub fn footprint(&self, size: u64, tiling: Tiling) -> Footprint {
        let has_guard = cfg!(feature = "detect-corruption") && self.has_guards;
        Footprint {
            size: align_up(size + GUARD_SIZE * u64::from(has_guard), self.unit),
            alignment: self.alignment,
            tiling,
        }
    }
}

/// The route of the best memory type, and the ranking, for recent keys. A collision only costs
/// ranking again.
#[derive(Default)]
pub(super) struct Routes {
    best: [Option<(Key, Route)>; 1 << POSITION_BITS],
    rankings: [Ranking; 1 << POSITION_BITS],
}

impl Routes {
    #[inline(always)]
    pub fn best(&self, key: Key) -> Option<Route> {
        let (known, route) = self.best[key.position()].as_ref()?;
        (*known == key).then_some(*route)
    }

    /// For a key that [`Self::best`] knows.
    pub fn ranking(&self, key: Key) -> Ranking {
        self.rankings[key.position()]
    }

    pub fn remember(&mut self, key: Key, best: Route, ranking: Ranking) {
        self.best[key.position()] = Some((key, best));
        self.rankings[key.position()] = ranking;
    }
}
