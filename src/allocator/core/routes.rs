//! Remembering where requests of a kind have been served, so that the next needs no decisions.

use super::{
    bins::Group,
    blocks::{footprint::Footprint, store::GUARD_SIZE},
    memory_types::{Ranking, Wishes},
    slabs::Lane,
};
use crate::{allocator::device::Tiling, util::align_up};

const POSITION_BITS: u32 = 6;
const POSITIONS: usize = 1 << POSITION_BITS;
/// A program with more kinds of request than this has some of them ranked again.
const MOST_ROUTES: usize = POSITIONS * 3 / 4;

/// All that a route depends on, packed so that comparing it is quick. The alignment is whole, so
/// that only one that has been checked finds a route.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Key(u64, u64, u64);

impl Key {
    #[inline(always)]
    pub fn new(wishes: Wishes, tiling: Tiling, alignment: u64) -> Self {
        // Counted from 1, since the default key marks a vacant position.
        let tiling = tiling as u32 + 1;
        let shape = wishes.intent as u32 | tiling << 8;
        Self(
            u64::from(wishes.type_bits) | u64::from(shape) << 32,
            u64::from(wishes.required.bits()) | u64::from(wishes.preferred.bits()) << 32,
            alignment,
        )
    }

    #[inline(always)]
    fn first_position(self) -> usize {
        let mixed =
            (self.0.wrapping_add(self.1).wrapping_add(self.2)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> (u64::BITS - POSITION_BITS)) as usize
    }
}

/// What a thread keeps at hand in one memory type, for requests of one tiling and alignment.
#[derive(Clone, Copy, Default)]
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
        let size = size + GUARD_SIZE * u64::from(has_guard);
        Footprint {
            size: match tiling {
                Tiling::Unknown => align_up(size, self.unit),
                _ => size,
            },
            alignment: self.alignment,
            tiling,
        }
    }
}

/// Where a key is in [`Routes`], until the next is remembered.
#[derive(Clone, Copy)]
pub(super) struct RouteId(usize);

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Entry(Key, Route);

/// The route of the best memory type, and the ranking, for each key: a hash table that is probed
/// in order. The standard one would double the cost of a request that finds its bin stocked.
pub(super) struct Routes {
    best: [Entry; POSITIONS],
    rankings: [Ranking; POSITIONS],
    count: usize,
}

impl Default for Routes {
    fn default() -> Self {
        Self {
            best: [Entry::default(); POSITIONS],
            rankings: [Ranking::default(); POSITIONS],
            count: 0,
        }
    }
}

impl Routes {
    /// The key's position, or else the vacant one that it would get.
    #[inline(always)]
    fn probe(&self, key: Key) -> Result<usize, usize> {
        let mut position = key.first_position();
        while self.best[position].0 != key {
            if self.best[position].0 == Key::default() {
                return Err(position);
            }
            position = (position + 1) % POSITIONS;
        }
        Ok(position)
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<RouteId> {
        self.probe(key).ok().map(RouteId)
    }

    #[inline(always)]
    pub fn best(&self, id: RouteId) -> Route {
        self.best[id.0 % POSITIONS].1
    }

    pub fn ranking(&self, id: RouteId) -> Ranking {
        self.rankings[id.0]
    }

    pub fn remember(&mut self, key: Key, best: Route, ranking: Ranking) -> RouteId {
        if self.count == MOST_ROUTES {
            *self = Self::default();
        }
        RouteId(self.probe(key).unwrap_or_else(|position| {
            self.best[position] = Entry(key, best);
            self.rankings[position] = ranking;
            self.count += 1;
            position
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_position_are_all_kept_and_a_full_table_starts_over() {
        let colliding = (1..).map(|bits| Key(bits, 0, 0));
        let colliding = colliding.filter(|key| key.first_position() == POSITIONS - 1);
        let keys: Vec<_> = colliding.take(MOST_ROUTES + 1).collect();
        let mut routes = Routes::default();
        let known = |routes: &Routes| -> Vec<_> {
            let found = keys.iter().filter_map(|&key| routes.find(key));
            found.map(|id| routes.best(id).memory_type).collect()
        };
        for (memory_type, &key) in (0..).zip(&keys) {
            assert_eq!(known(&routes), Vec::from_iter(0..memory_type));
            let route = Route {
                memory_type,
                ..Route::default()
            };
            routes.remember(key, route, Ranking::default());
        }
        assert_eq!(known(&routes), [MOST_ROUTES as u32]);
    }
}
