//! The blocks of evictable resources. Nothing else lies in them, so each can be emptied and freed.

use super::{
    allocate::Origin,
    blocks::{list::Load, store::MemoryPool},
    heaps::{each_type, Reach},
    home::home_shard,
    memory_types::Intent,
    moves::Move,
    placement::Ladder,
    request::{Request, EVICTABLE},
    slot::State,
    state::Core,
};
use crate::{
    allocator::{
        device::{Needs, Tiling},
        handles::{Allocation, AllocationInfo},
    },
    ffi, Result,
};
use erupt::vk;
use std::{panic::Location, ptr};

/// Where an evictable resource may lie, and what it asks of any place. Where one has found no room,
/// no larger one with the same habitat will.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Habitat {
    /// The memory type where it belongs.
    pub home: u32,
    /// The bits of the types in host memory that it can be evicted to.
    pub refuges: u32,
    alignment: u64,
    tiling: Tiling,
    flags: ffi::VmaAllocationCreateFlags,
    priority: f32,
}

/// Where a move of an evictable resource goes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    Home,
    Refuge,
    /// Another block of the type that it is in.
    SameType {
        may_grow: bool,
    },
}

impl Core {
    pub fn is_device_heap(&self, heap: usize) -> bool {
        (self.device.heaps()[heap].flags).contains(vk::MemoryHeapFlags::DEVICE_LOCAL)
    }

    /// Turns a request into one for an evictable resource. It leaves the device's other heaps alone,
    /// since a small one that the host can map has better uses.
    pub fn make_evictable(&self, needs: &Needs, request: &mut Request) -> Result<Habitat> {
        let wishes = request.wishes(needs.requirements.memory_type_bits);
        let ranking = wishes.rank_some(&self.device)?;
        let home = ranking.iter().next().expect("the ranking is not empty");
        let is_on_device = |one| self.is_device_heap(self.device.heap_of(one));
        let refuges = (ranking.iter()).filter(|&one| is_on_device(home) && !is_on_device(one));
        let refuges = refuges.fold(0, |bits, one| bits | 1 << one);
        request.type_bits = 1 << home | refuges;
        request.flags |= EVICTABLE;
        Ok(Habitat {
            home,
            refuges,
            alignment: needs.requirements.alignment,
            tiling: needs.tiling,
            flags: u32::from(request.calls_for_dedicated(needs).is_some())
                * ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT,
            priority: request.priority,
        })
    }

    fn evictable_pools_in(&self, heap: usize) -> impl Iterator<Item = &MemoryPool> {
        let pools = self.store.evictable_pools().iter().map(|pool| &**pool);
        pools.filter(move |pool| self.device.heap_of(pool.rules.memory_type) == heap)
    }

    pub fn evictable_blocks(&self, heap: usize) -> Vec<Load> {
        let mut loads = Vec::new();
        for pool in self.evictable_pools_in(heap) {
            loads.extend(pool.list().loads());
        }
        loads
    }

    /// Has a block take no new allocations, or take them again. It may be gone already.
    pub fn set_closed(&self, block: &Load, is_closed: bool) {
        let pool = self.store.evictable_pool(block.memory_type);
        pool.list().set_closed(block, is_closed);
    }

    pub fn free_empty_evictable_blocks(&self, heap: usize) {
        let mut retired = self.store.retired();
        for pool in self.evictable_pools_in(heap) {
            pool.list().retire_empty(&mut retired);
        }
    }

    fn types_in(&self, heap: usize) -> u32 {
        let types = 0..self.device.memory.memory_type_count;
        let types = types.filter(|&one| self.device.heap_of(one) == heap);
        types.fold(0, |bits, one| bits | 1 << one)
    }

    /// Gives up what a heap holds for reuse, as if it were over its budget.
    pub fn relieve_heap(&self, heap: usize) {
        self.relieve_budget(self.types_in(heap));
    }

    /// Has evictable resources leave that much of a heap's budget untaken.
    pub fn keep_free(&self, heap: usize, bytes: Option<u64>) {
        self.store.heaps().keep_free(heap, bytes);
    }

    /// The bytes of new blocks that a heap has room for, and the size of an ordinary one now that it
    /// holds `held` bytes of them.
    pub fn evictable_growth(&self, heap: usize, held: u64) -> (u64, u64) {
        let heaps = self.store.heaps();
        let growth = each_type(self.types_in(heap)).map(|one| {
            let sizing = self.store.default_pool(one).rules.sizing;
            let room = heaps.room(one, Reach::EVICTABLE);
            let is_usable = room >= sizing.worthwhile(1);
            (room * u64::from(is_usable), sizing.step(held))
        });
        growth.min().unwrap_or_default()
    }

    /// Counts a frame, fetches the budgets, and gives back what has long been unused.
    pub fn follow_frame(&self) {
        self.clock.count_frame();
        if !self.release_idle() {
            self.store.driver.refresh_budgets();
        }
    }

    /// Reserves a place for the replacement of an evictable resource, if there is room within the
    /// budget. It neither waits nor stops other threads. The move must be ended.
    ///
    /// # Safety
    ///
    /// `needs.resource` is live, and was created like the resource of `source`.
    pub unsafe fn begin_move_to(
        &self,
        (source, from): (Allocation, AllocationInfo),
        mut needs: Needs,
        habitat: &Habitat,
        destination: Destination,
    ) -> Result<Option<Move>> {
        let (type_bits, may_grow) = match destination {
            Destination::Home => (1 << habitat.home, true),
            Destination::Refuge => (habitat.refuges, true),
            Destination::SameType { may_grow } => (1 << from.memory_type, may_grow),
        };
        let never_allocate = u32::from(!may_grow) * ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT;
        let request = Request {
            intent: Intent::OnHost,
            flags: habitat.flags | EVICTABLE | never_allocate,
            required: vk::MemoryPropertyFlags::empty(),
            preferred: vk::MemoryPropertyFlags::empty(),
            type_bits,
            pool: None,
            priority: habitat.priority,
            name: None,
            user_data: ptr::null_mut(),
            caller: Location::caller(),
        };
        needs.requirements.alignment = habitat.alignment.max(1);
        // SAFETY: the caller's contract.
        let seat = unsafe { Ladder::place_moved(self, &needs, &request) }?;
        let Some((mut shard, index)) = seat else {
            return Ok(None);
        };
        self.enter(&mut shard, index, &needs, &request, Origin::Owned);
        let target = self.hold_target(&mut shard, home_shard(), index);
        drop(shard);
        let to = (self.make_ready(&target))
            .inspect_err(|_| self.discard(self.table.lock(target.shard()), index))?;
        let mut shard = self.table.lock(source.shard());
        shard.slot_mut(source.index()).state.insert(State::MOVING);
        Ok(Some(Move {
            source,
            target,
            from,
            to,
        }))
    }
}
