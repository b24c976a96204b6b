//! The first rung of the ladder for ordinary requests, under the lock that they hold anyway: a bin,
//! a slab, or a hole that the index knows of.

use super::{
    bins::BinId,
    blocks::{block::Region, footprint::Footprint, ranges::Strategy},
    memory_types::Wishes,
    policy::{LARGEST_BINNED, LARGEST_PIECE, PIECES_PER_SLAB},
    request::Request,
    routes::{Key, Route},
    shard::Shard,
    state::Core,
};
use crate::{
    allocator::device::{Needs, Tiling},
    ffi::{
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT as MIN_MEMORY,
        VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT as UPPER_ADDRESS,
    },
};

/// A request for which any room of the right memory type, tiling, alignment and size would do.
#[derive(Clone, Copy)]
pub(super) struct Ordinary {
    wishes: Wishes,
    wanted: Footprint,
}

impl Ordinary {
    #[inline(always)]
    pub fn new(needs: &Needs, request: &Request) -> Option<Self> {
        let is_ordinary = request.pool.is_none()
            && !request.has(UPPER_ADDRESS | MIN_MEMORY)
            && request.calls_for_dedicated(needs).is_none()
            && !request.prefers_dedicated(needs);
        is_ordinary.then_some(Self {
            wishes: request.wishes(needs.requirements.memory_type_bits),
            wanted: Footprint {
                size: needs.requirements.size,
                alignment: needs.requirements.alignment,
                tiling: needs.tiling,
            },
        })
    }

    #[inline(always)]
    fn key(&self) -> Key {
        Key::new(self.wishes, self.wanted.tiling, self.wanted.alignment)
    }
}

impl Core {
    /// Finds a slot in the best memory type that is not known to be full. Most requests get theirs
    /// with no call at all.
    #[inline(always)]
    pub(super) fn at_hand(&self, shard: &mut Shard, request: Ordinary) -> Option<u32> {
        if let Some(route) = shard.routes.best(request.key()) {
            if let Some(index) = shard.take(&route, request.wanted.size, request.wanted.tiling) {
                return Some(index);
            }
        }
        self.in_any_type(shard, request)
    }

    #[inline(never)]
    fn in_any_type(&self, shard: &mut Shard, request: Ordinary) -> Option<u32> {
        let (key, wanted) = (request.key(), request.wanted);
        let best = shard.routes.best(key).or_else(|| {
            let ranking = request.wishes.rank(&self.device);
            let route = self.route(shard, ranking.iter().next()?, wanted)?;
            shard.routes.remember(key, route, ranking);
            Some(route)
        })?;
        self.in_type(shard, &best, wanted).or_else(|| {
            let ranking = shard.routes.ranking(key);
            (ranking.iter().zip(ranking.iter().skip(1)))
                .take_while(|&(full, _)| self.store.heaps().is_barred(full, wanted.size))
                .find_map(|(_, next)| {
                    let route = self.route(shard, next, wanted)?;
                    (shard.take(&route, wanted.size, wanted.tiling))
                        .or_else(|| self.in_type(shard, &route, wanted))
                })
        })
    }

    fn route(&self, shard: &mut Shard, memory_type: u32, wanted: Footprint) -> Option<Route> {
        let rules = &self.store.default_pool(memory_type).rules;
        let unit = if wanted.tiling == Tiling::Unknown {
            rules.page
        } else {
            1
        };
        let alignment = wanted.alignment.max(rules.min_alignment).max(unit);
        Some(Route {
            alignment,
            unit,
            memory_type,
            group: shard.bins.group(memory_type, wanted.tiling, alignment)?,
            lane: shard.slabs.lane(memory_type, wanted.tiling),
            has_guards: rules.margin > 0,
        })
    }

    #[inline]
    fn in_type(&self, shard: &mut Shard, route: &Route, wanted: Footprint) -> Option<u32> {
        let footprint = route.footprint(wanted.size, wanted.tiling);
        let is_roomy = self.store.heaps().is_roomy(route.memory_type);
        if is_roomy && shard.rhythm.is_in_burst() && self.open_slab(shard, route, footprint) {
            if let Some(index) = shard.take_from_slab(route, footprint, wanted.size) {
                return Some(index);
            }
        }
        if let Some(bin) = route.group.bin(footprint) {
            let waiting =
                (shard.take_from_bin(bin)).or_else(|| shard.take_from_bin(shard.bins.lender(bin)?));
            if waiting.is_some() {
                return waiting;
            }
            let size = shard.bins.size(bin);
            let rounded = is_roomy.then(|| self.hole(route, Footprint { size, ..footprint }, true));
            if let Some(region) = rounded.flatten() {
                return Some(shard.seat_single(region, bin));
            }
        }
        let region = self.hole(route, footprint, footprint.size > LARGEST_BINNED)?;
        Some(shard.seat_single(region, BinId::NONE))
    }

    /// Opens a slab for a piece like this, if the last is used up and there is a hole for one.
    fn open_slab(&self, shard: &mut Shard, route: &Route, piece: Footprint) -> bool {
        let size = shard.rhythm.next_slab_size();
        if piece.stride() > (size / PIECES_PER_SLAB).min(LARGEST_PIECE)
            || !shard.slabs.is_used_up(route.lane)
        {
            return false;
        }
        if shard.slabs.rewind(route.lane) {
            return true;
        }
        let region = self.hole(route, Footprint { size, ..piece }, true);
        region
            .map(|region| shard.slabs.open(route.lane, region))
            .is_some()
    }

    /// The tightest fit walks over every hole that is a little too small, and odd small sizes could
    /// leave thousands of those.
    #[inline]
    fn hole(&self, route: &Route, footprint: Footprint, fits_tightly: bool) -> Option<Region> {
        let strategy = if fits_tightly {
            Strategy::Tightest
        } else {
            Strategy::Default
        };
        let mut list = self.store.default_pool(route.memory_type).list();
        list.place(footprint, strategy, |block| !block.is_remapping())
    }
}
