//! The first rung of the ladder for ordinary requests, under the lock that they hold anyway: a bin,
//! a slab, or a hole that the index knows of.

use super::{
    bins::BinId,
    blocks::{
        block::Block, footprint::Footprint, hole_index::Order, list::BlockList, ranges::Strategy,
    },
    policy::{spare_when_tight, ALWAYS_BINNED, LARGEST_PIECE, PIECES_PER_SLAB},
    request::Request,
    routes::{Key, Route, RouteId},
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
use erupt::vk;

/// The key of a request for which any room of the right memory type, tiling, alignment and size
/// would do.
#[inline(always)]
fn ordinary_key(needs: &Needs, request: &Request) -> Option<Key> {
    let is_ordinary = request.pool.is_none()
        && !request.has(UPPER_ADDRESS | MIN_MEMORY)
        && request.calls_for_dedicated(needs).is_none()
        && !request.prefers_dedicated(needs);
    let wishes = request.wishes(needs.requirements.memory_type_bits);
    is_ordinary.then(|| Key::new(wishes, needs.tiling, needs.requirements.alignment))
}

#[inline(always)]
fn is_bindable(block: &Block) -> bool {
    !block.is_remapping()
}

impl Core {
    /// Finds a slot for a kind of request that has been learnt, in the best memory type that is not
    /// known to be full, and in a block that may be bound to. Most get theirs with no call at all.
    #[inline(always)]
    pub(super) fn at_hand(
        &self,
        shard: &mut Shard,
        needs: &Needs,
        request: &Request,
    ) -> Option<u32> {
        let id = shard.routes.find(ordinary_key(needs, request)?)?;
        self.on_route(shard, id, needs)
    }

    /// The same for any ordinary request, whose kind [`Self::at_hand`] then serves too.
    pub(super) fn at_hand_after_learning(
        &self,
        shard: &mut Shard,
        needs: &Needs,
        request: &Request,
    ) -> Option<u32> {
        let key = ordinary_key(needs, request)?;
        let id = shard.routes.find(key).or_else(|| {
            let ranking = (request.wishes(needs.requirements.memory_type_bits)).rank(&self.device);
            let (best, alignment) = (ranking.iter().next()?, needs.requirements.alignment);
            let route = self.route(shard, best, alignment, needs.tiling)?;
            Some(shard.routes.remember(key, route, ranking))
        })?;
        self.on_route(shard, id, needs)
    }

    #[inline(always)]
    fn on_route(&self, shard: &mut Shard, id: RouteId, needs: &Needs) -> Option<u32> {
        let (route, tiling) = (shard.routes.best(id), needs.tiling);
        let vk::MemoryRequirements {
            size, alignment, ..
        } = needs.requirements;
        (shard.take(&route, size, tiling))
            .or_else(|| self.in_any_type(shard, id, size, alignment, tiling))
    }

    /// It takes no [`Footprint`], which its caller would have to put in memory for every request.
    #[inline(never)]
    fn in_any_type(
        &self,
        shard: &mut Shard,
        id: RouteId,
        size: u64,
        alignment: u64,
        tiling: Tiling,
    ) -> Option<u32> {
        let best = shard.routes.best(id);
        (self.in_type(shard, &best, size, tiling)).or_else(|| {
            self.in_worse_type(
                shard,
                id,
                Footprint {
                    size,
                    alignment,
                    tiling,
                },
            )
        })
    }

    #[inline(never)]
    fn in_worse_type(&self, shard: &mut Shard, id: RouteId, wanted: Footprint) -> Option<u32> {
        let Footprint {
            size,
            alignment,
            tiling,
        } = wanted;
        let ranking = shard.routes.ranking(id);
        (ranking.iter().zip(ranking.iter().skip(1)))
            .take_while(|&(full, _)| self.store.heaps().bars.is_barred(full, size))
            .find_map(|(_, next)| {
                let route = self.route(shard, next, alignment, tiling)?;
                (shard.take(&route, size, tiling))
                    .or_else(|| self.in_type(shard, &route, size, tiling))
            })
    }

    fn route(
        &self,
        shard: &mut Shard,
        memory_type: u32,
        alignment: u64,
        tiling: Tiling,
    ) -> Option<Route> {
        let rules = &self.store.default_pool(memory_type).rules;
        let unit = if tiling == Tiling::Unknown {
            rules.page
        } else {
            1
        };
        let alignment = alignment.max(rules.min_alignment).max(unit);
        Some(Route {
            alignment,
            unit,
            memory_type,
            group: shard.bins.group(memory_type, tiling, alignment)?,
            lane: shard.slabs.lane(memory_type, tiling),
            has_guards: rules.margin > 0,
        })
    }

    /// For a request that [`Shard::take`] had nothing for.
    #[inline(always)]
    fn in_type(&self, shard: &mut Shard, route: &Route, size: u64, tiling: Tiling) -> Option<u32> {
        let footprint = route.footprint(size, tiling);
        let bin = route.group.bin(footprint);
        if shard.rhythm.is_in_burst() {
            if self.store.heaps().is_roomy(route.memory_type)
                && self.open_slab(shard, route, footprint)
            {
                if let Some(index) = shard.take_from_slab(route, footprint, size) {
                    return Some(index);
                }
            }
            if let Some(index) = bin.and_then(|bin| shard.take_from_bin(route, bin, size)) {
                return Some(index);
            }
        }
        let largest = shard.rhythm.settling.largest_binned();
        let bin = bin.filter(|_| footprint.size <= largest);
        let (index, bin) = self.in_block(shard, route.memory_type, footprint, bin)?;
        if let Some(bin) = bin {
            shard.note_rounded(index, bin, size);
        }
        Some(index)
    }

    /// Takes a region of the size of `bin` where such a one may wait, or else of the exact size.
    /// Returns its slot, and in the first case the bin.
    #[inline(always)]
    fn in_block(
        &self,
        shard: &mut Shard,
        memory_type: u32,
        exact: Footprint,
        bin: Option<BinId>,
    ) -> Option<(u32, Option<BinId>)> {
        let mut list = self.store.default_pool(memory_type).list();
        let mut bin = bin.filter(|_| self.may_round(shard, memory_type, &list, exact.size));
        let settling = &shard.rhythm.settling;
        let (order, front) = match settling.is_harmless(exact.size) {
            true => (Order::First, u32::MAX),
            false => (Order::Tightest, list.first_behind(settling.front())),
        };
        loop {
            let size = bin.map_or(exact.size, |bin| shard.bins.size(bin));
            let rounded = Footprint { size, ..exact };
            // The tightest fit walks over every hole that is a little too small, and odd small sizes
            // could leave thousands of those.
            let strategy = match bin.is_some() || size > ALWAYS_BINNED {
                true => Strategy::Tightest,
                false => Strategy::Default,
            };
            let is_in_front = |block: &Block| block.entry < front;
            let size_in = |block: &Block| {
                is_bindable(block).then(|| if is_in_front(block) { size } else { exact.size })
            };
            let bin_in = |block: &Block| bin.filter(|_| is_in_front(block));
            // Each is seated apart, so that the first need not go through memory.
            if let Some(region) = list.place_in_hole(rounded, strategy, order, size_in) {
                let bin = bin_in(&region.block);
                return Some((shard.seat_single(region), bin));
            }
            let suits = |block: &Block| size_in(block) == Some(size);
            if let Some(region) = list.place_in_suitable_empty(rounded, strategy, suits) {
                let bin = bin_in(&region.block);
                return Some((shard.seat_single(region), bin));
            }
            // A hole may be left that holds its exact size.
            bin.take()?;
        }
    }

    /// Whether the type can spare one more region of `size` for the bins.
    #[inline(always)]
    fn may_round(&self, shard: &Shard, memory_type: u32, list: &BlockList, size: u64) -> bool {
        let heaps = self.store.heaps();
        let most = spare_when_tight(shard.rhythm.bytes_in_use(), list.shared_bytes());
        heaps.is_roomy(memory_type)
            || (!heaps.is_crowded(memory_type) && shard.spare_bytes(memory_type) + size <= most)
    }

    /// Opens a slab for a piece like this, if the last is used up and there is a hole for one.
    #[inline(always)]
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
        let mut list = self.store.default_pool(route.memory_type).list();
        list.place(Footprint { size, ..piece }, Strategy::Tightest, is_bindable)
            .map(|region| shard.slabs.open(route.lane, region))
            .is_some()
    }
}
