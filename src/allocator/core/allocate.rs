//! Making an allocation: finding it a place, giving it a handle, and mapping and binding it.

use super::{
    corruption,
    home::home_shard,
    placement::{Ladder, Seat},
    request::Request,
    shard::Shard,
    slot::{Slot, State},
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
    ffi,
    util::rarely,
    ErrorKind, Result,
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
fn needs_mapping(slot: &Slot, request: &Request) -> bool {
    corruption::ENABLED
        || (request.has(ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT) && slot.block().awaits_mapping())
}

/// Makes a slot live, without a label.
#[inline(always)]
fn make_live(shard: &mut Shard, index: u32, needs: &Needs, request: &Request, origin: Origin) {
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
}

impl Core {
    /// Allocates memory for `needs`. A resource that the allocator made is bound, or else destroyed.
    ///
    /// `read_request` gives the same each time. Reading it anew for the rare cases spares the common
    /// one from carrying all of it along.
    ///
    /// # Safety
    ///
    /// `needs.resource`, if set, is live and has no memory yet. Unless it is the caller's, nothing
    /// else has seen it.
    #[inline(always)]
    pub unsafe fn allocate<'a>(
        &self,
        needs: &Needs,
        read_request: impl Fn() -> Request<'a>,
        origin: Origin,
    ) -> Result<(Allocation, AllocationInfo)> {
        // SAFETY: the caller's contract.
        unsafe {
            (self.place_and_bind(needs, read_request, origin)).inspect_err(|_| {
                if let Some(resource) = needs.resource.filter(|_| origin != Origin::Caller) {
                    self.device.destroy(resource);
                }
            })
        }
    }

    /// # Safety
    ///
    /// As for [`Self::allocate`].
    #[inline(always)]
    unsafe fn place_and_bind<'a>(
        &self,
        needs: &Needs,
        read_request: impl Fn() -> Request<'a>,
        origin: Origin,
    ) -> Result<(Allocation, AllocationInfo)> {
        let home = home_shard();
        let mut shard = self.table.lock(home);
        let request = read_request();
        let is_valid = needs.requirements.size.wrapping_sub(1) < self.device.max_allocation_size;
        let at_hand = match is_valid && !self.needs_label(&request) {
            true => self.at_hand(&mut shard, needs, &request),
            false => None,
        };
        let (shard, index) = match at_hand {
            Some(index) if !needs_mapping(shard.slot(index), &request) => {
                make_live(&mut shard, index, needs, &request, origin);
                (shard, index)
            }
            _ => {
                let needs = *needs;
                // SAFETY: the caller's contract.
                rarely(move || unsafe {
                    self.enter_slowly(shard, at_hand, needs, read_request(), origin)
                })?
            }
        };

        let slot = shard.slot(index);
        let (allocation, info) = (self.table.handle(home, index, slot), slot.info());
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

    #[inline(always)]
    fn needs_label(&self, request: &Request) -> bool {
        request.needs_label() || self.track_callers.load(Relaxed)
    }

    /// Makes a slot live.
    pub(super) fn enter(
        &self,
        shard: &mut Shard,
        index: u32,
        needs: &Needs,
        request: &Request,
        origin: Origin,
    ) {
        make_live(shard, index, needs, request, origin);
        if self.needs_label(request) {
            shard.slot_mut(index).label = Some(request.label(self.track_callers.load(Relaxed)));
        }
    }

    /// Climbs the ladder unless a slot is `at_hand`, maps its block if need be, and waits until
    /// that can be bound to.
    ///
    /// # Safety
    ///
    /// As for [`Self::allocate`].
    unsafe fn enter_slowly<'a>(
        &'a self,
        mut shard: ShardGuard<'a>,
        at_hand: Option<u32>,
        mut needs: Needs,
        mut request: Request,
        origin: Origin,
    ) -> Result<Seat<'a>> {
        let requirements = &mut needs.requirements;
        // VMA took 0 to mean no alignment.
        requirements.alignment = requirements.alignment.max(1);
        self.check_requirements(requirements.size, requirements.alignment)?;
        if origin != Origin::Owned && !self.ties_memory {
            request.flags |= ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT;
        }
        let (needs, request) = (&needs, &request);
        let at_hand = at_hand.or_else(|| self.at_hand_after_learning(&mut shard, needs, request));
        // Without a slot, this releases the lock.
        let mut seat = at_hand.map(|index| (shard, index));
        let (mut map_failure, mut unmappable_from) = (None, u64::MAX);
        let allocation = loop {
            let found = seat.take().map_or_else(
                || {
                    self.with_room(request.may_wait(), || {
                        // SAFETY: the caller's contract.
                        unsafe { Ladder::place(self, needs, request, unmappable_from) }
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
            self.enter(&mut shard, index, needs, request, origin);
            if !shard.block(index).is_remapping() && !needs_mapping(shard.slot(index), request) {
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
