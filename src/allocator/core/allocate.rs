//! Making an allocation: finding it a place, giving it a handle, and mapping and binding it.

use super::{
    at_hand::Ordinary,
    corruption,
    placement::{Ladder, Seat},
    request::Request,
    shard::Shard,
    slot::State,
    state::Core,
    table::{home_shard, ShardGuard},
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

/// The resource that the allocator is to bind, if any.
#[inline(always)]
fn to_bind(needs: &Needs, request: &Request, origin: Origin) -> Option<Resource> {
    let binds = origin != Origin::Caller && !request.has(ffi::VMA_ALLOCATION_CREATE_DONT_BIND_BIT);
    needs.resource.filter(|_| binds)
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
        mut request: Request,
        origin: Origin,
    ) -> Result<(Allocation, AllocationInfo)> {
        let mut needs = *needs;
        let vk::MemoryRequirements {
            size, alignment, ..
        } = &mut needs.requirements;
        ensure!(
            *size > 0,
            "the memory requirements' size is 0; it must be at least 1"
        );
        // VMA took 0 to mean no alignment.
        *alignment = (*alignment).max(1);
        check_alignment("the memory requirements' alignment", *alignment)?;
        if *size > self.device.max_allocation_size {
            return Err(self.device.too_large(*size));
        }
        if origin != Origin::Owned && !self.ties_memory {
            request.flags |= ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT;
        }

        let home = home_shard();
        let mut shard = self.table.lock(home);
        let ordinary = Ordinary::new(&needs, &request);
        let Some(index) = ordinary.and_then(|ordinary| self.at_hand(&mut shard, ordinary)) else {
            drop(shard);
            // SAFETY: the caller's contract.
            return unsafe { self.allocate_slowly(None, needs, request, origin) };
        };
        let (block, offset) = (shard.block(index), shard.slot(index).offset());
        let is_mapped = request.has(ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT);
        if (is_mapped && block.awaits_mapping()) || block.is_remapping() || corruption::ENABLED {
            // SAFETY: the caller's contract.
            return unsafe { self.allocate_slowly(Some((shard, index)), needs, request, origin) };
        }
        let mut info = block.describe(offset, needs.requirements.size, is_mapped, ptr::null_mut());
        let allocation;
        (allocation, info.user_data) =
            self.enter(&mut shard, home, index, &needs, &request, origin);
        let resource = to_bind(&needs, &request, origin);
        // SAFETY: the caller's contract, and the block is not being remapped.
        unsafe { self.bind_new(shard, allocation, resource, &info) }?;
        Ok((allocation, info))
    }

    /// Makes a slot live. Returns the handle and the user data.
    #[inline(always)]
    fn enter(
        &self,
        shard: &mut Shard,
        home: usize,
        index: u32,
        needs: &Needs,
        request: &Request,
        origin: Origin,
    ) -> (Allocation, *mut std::ffi::c_void) {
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
        let mut user_data = ptr::null_mut();
        if track_caller || request.needs_label() {
            user_data = slot.label.insert(request.label(track_caller)).user_data();
        }
        (self.table.handle(home, index, slot), user_data)
    }

    /// Binds the resource of a new allocation, or frees that again.
    ///
    /// # Safety
    ///
    /// The resource is live and unbound, and the block was not being remapped with `shard` held.
    #[inline(always)]
    unsafe fn bind_new(
        &self,
        shard: ShardGuard<'_>,
        allocation: Allocation,
        resource: Option<Resource>,
        info: &AllocationInfo,
    ) -> Result<()> {
        let Some(resource) = resource else {
            return Ok(());
        };
        // SAFETY: the caller's contract; the region was made for the resource's needs.
        let bound = unsafe {
            self.device
                .bind(resource, info.memory, info.offset, ptr::null())
        };
        if bound.is_err() {
            self.discard(shard, allocation.index());
        }
        bound
    }

    /// Climbs the ladder unless there is a seat, and waits for the block's mapping if need be.
    ///
    /// # Safety
    ///
    /// As for [`Self::allocate`].
    #[inline(never)]
    unsafe fn allocate_slowly(
        &self,
        mut seat: Option<Seat<'_>>,
        needs: Needs,
        request: Request,
        origin: Origin,
    ) -> Result<(Allocation, AllocationInfo)> {
        let (mut map_failure, mut unmappable_from) = (None, u64::MAX);
        let allocation = loop {
            let found = seat.take().map_or_else(
                // SAFETY: the caller's contract.
                || unsafe { Ladder::place(self, &needs, &request, unmappable_from) },
                Ok,
            );
            let (mut shard, index) = found.map_err(|error| match error.kind() {
                ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
                    map_failure.take().unwrap_or(error)
                }
                _ => error,
            })?;
            let (allocation, _) =
                self.enter(&mut shard, home_shard(), index, &needs, &request, origin);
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
        let info = shard.info(allocation.index());
        // SAFETY: the caller's contract, and the block is not being remapped.
        unsafe { self.bind_new(shard, allocation, to_bind(&needs, &request, origin), &info) }?;
        Ok((allocation, info))
    }
}
