//! Making an allocation: finding it a place, giving it a handle, and mapping and binding it.

use super::{
    corruption,
    home::home_shard,
    placement::{Ladder, Seat},
    request::Request,
    shard::Shard,
    slot::State,
    state::Core,
    table::ShardGuard,
};
use crate::{
    allocator::{
        checks::check_alignment,
        device::{Needs, Resource},
        handles::{Allocation, AllocationInfo},
    },
    error::ensure,
    ffi, ErrorKind, Result,
};
use erupt::vk;
use std::{ptr, sync::atomic::Ordering::Relaxed};

/// Who made the resource that an allocation is for, and so who destroys and binds it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// The caller made it, or there is none.
    Caller,
    /// The allocator made it, and hands it to the caller.
    Created,
    /// An owned object holds it.
    Owned,
}

/// Whether a new allocation's block has to be mapped for it, or its guard written.
#[inline(always)]
fn needs_mapping(shard: &Shard, index: u32, request: &Request) -> bool {
    corruption::ENABLED
        || (request.has(ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT)
            && shard.block(index).awaits_mapping())
}

impl Core {
    /// Allocates memory for `needs`, and binds a resource that the allocator made.
    ///
    /// # Safety
    ///
    /// `needs.resource`, if set, is live and has no memory yet.
    #[inline(always)]
    pub unsafe fn allocate(
        &self,
        needs: &Needs,
        request: Request,
        origin: Origin,
    ) -> Result<(Allocation, AllocationInfo)> {
        let mut needs = *needs;
        let vk::MemoryRequirements {
            size, alignment, ..
        } = &mut needs.requirements;
        // VMA took 0 to mean no alignment.
        *alignment = (*alignment).max(1);
        if size.wrapping_sub(1) >= self.device.max_allocation_size || !alignment.is_power_of_two() {
            self.check_requirements(*size, *alignment)?;
        }

        let home = home_shard();
        let mut shard = self.table.lock(home);
        let at_hand = self.at_hand(&mut shard, &needs, &request);
        let (shard, index) = match at_hand {
            Some(index) if !needs_mapping(&shard, index, &request) => {
                self.enter(&mut shard, index, &needs, &request, origin);
                (shard, index)
            }
            _ => {
                // Made only here, so that the other path need not put them in memory.
                let may_alias = origin != Origin::Owned && !self.ties_memory;
                let alias = u32::from(may_alias) * ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT;
                let request = Request {
                    flags: request.flags | alias,
                    ..request
                };
                // SAFETY: the caller's contract.
                unsafe { self.enter_slowly(shard, at_hand, needs, request, origin) }?
            }
        };

        let (allocation, info) = (
            self.table.handle(home, index, shard.slot(index)),
            shard.info(index),
        );
        let binds =
            origin != Origin::Caller && !request.has(ffi::VMA_ALLOCATION_CREATE_DONT_BIND_BIT);
        if let Some(resource) = needs.resource.filter(|_| binds) {
            // SAFETY: the region was made for the resource's needs, and its block was not being
            // remapped with the shard held.
            let bound = unsafe {
                self.device
                    .bind(resource, info.memory, info.offset, ptr::null())
            };
            if let Err(error) = bound {
                self.discard(shard, index);
                return Err(error);
            }
        }
        Ok((allocation, info))
    }

    #[cold]
    fn check_requirements(&self, size: u64, alignment: u64) -> Result<()> {
        ensure!(
            size > 0,
            "the memory requirements' size is 0; it must be at least 1"
        );
        check_alignment("the memory requirements' alignment", alignment)?;
        if size > self.device.max_allocation_size {
            return Err(self.device.too_large(size));
        }
        Ok(())
    }

    /// Makes a slot live.
    #[inline(always)]
    pub(super) fn enter(
        &self,
        shard: &mut Shard,
        index: u32,
        needs: &Needs,
        request: &Request,
        origin: Origin,
    ) {
        let mut state = State::LIVE;
        state.set(State::CREATED_RESOURCE, origin == Origin::Created);
        state.set(State::OWNED, origin == Origin::Owned);
        state.set(
            State::ALWAYS_MAPPED,
            request.has(ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT),
        );
        shard.rhythm.note_created(needs.requirements.size);
        let slot = shard.slot_mut(index);
        slot.state = state;
        slot.size = needs.requirements.size;
        slot.alignment_bits = needs.requirements.alignment.trailing_zeros() as u8;
        (slot.kind, slot.tiling, slot.usage) = (needs.kind, needs.tiling, needs.usage);
        slot.resource = needs.resource.map_or(0, Resource::raw);
        let track_caller = self.track_callers.load(Relaxed);
        if track_caller || request.needs_label() {
            slot.label = Some(request.label(track_caller));
        }
    }

    /// Climbs the ladder unless a slot was `at_hand`, maps its block if need be, and waits until
    /// that can be bound to.
    ///
    /// # Safety
    ///
    /// As for [`Self::allocate`].
    #[inline(never)]
    unsafe fn enter_slowly<'a>(
        &'a self,
        mut shard: ShardGuard<'a>,
        at_hand: Option<u32>,
        needs: Needs,
        request: Request,
        origin: Origin,
    ) -> Result<Seat<'a>> {
        let at_hand = at_hand.or_else(|| {
            self.learn_route(&mut shard, &needs, &request);
            self.at_hand(&mut shard, &needs, &request)
        });
        // Without a slot, this releases the lock.
        let mut seat = at_hand.map(|index| (shard, index));
        let (mut map_failure, mut unmappable_from) = (None, u64::MAX);
        let allocation = loop {
            let found = seat.take().map_or_else(
                || {
                    self.with_room(request.may_wait(), || {
                        // SAFETY: the caller's contract.
                        unsafe { Ladder::place(self, &needs, &request, unmappable_from) }
                    })
                },
                Ok,
            );
            let (mut shard, index) = found.map_err(|error| match error.kind() {
                ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
                    map_failure.take().unwrap_or(error)
                }
                _ => error,
            })?;
            self.enter(&mut shard, index, &needs, &request, origin);
            if !shard.block(index).is_remapping() && !needs_mapping(&shard, index, &request) {
                return Ok((shard, index));
            }
            let allocation = self.table.handle(home_shard(), index, shard.slot(index));
            // A sweep of its pool must not move it before it is bound.
            shard
                .slot_mut(allocation.index())
                .state
                .insert(State::MOVING);
            unmappable_from = shard.block(index).size();
            drop(shard);
            let Err(error) = self.make_ready(&allocation) else {
                break allocation;
            };
            self.discard(self.table.lock(allocation.shard()), allocation.index());
            if *error.kind() == ErrorKind::Vulkan(vk::Result::ERROR_DEVICE_LOST) {
                return Err(error);
            }
            map_failure = Some(error);
        };
        let mut shard = self.lock_bindable(&allocation)?;
        shard
            .slot_mut(allocation.index())
            .state
            .remove(State::MOVING);
        Ok((shard, allocation.index()))
    }
}
