//! Making an allocation: from the cache if it can be, and else from VMA.

use super::{
    blocks::Block,
    cache::{size_class, MAX_CACHED_SIZE, NO_BIN},
    home_shard,
    request::Request,
    search::{in_block, must_be_dedicated},
    shard::{Shard, State},
    vma::Region,
    Core,
};
use crate::{
    allocator::{checks::check_alignment, device::Needs, Allocation, AllocationInfo},
    error::ensure,
    ffi::{
        self, VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT as NEVER_ALLOCATE,
        VMA_ALLOCATION_CREATE_STRATEGY_MASK as STRATEGY,
        VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT as UPPER_ADDRESS,
    },
    util::{align_up, lock},
    Result,
};
use erupt::vk;
use std::sync::atomic::Ordering::Relaxed;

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

/// The room that an allocation takes in a block.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    pub size: u64,
    pub alignment: u64,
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
        let vk::MemoryRequirements {
            size, alignment, ..
        } = needs.requirements;
        ensure!(
            size > 0,
            "the memory requirements' size is 0; it must be at least 1"
        );
        // VMA took 0 to mean no alignment.
        check_alignment("the memory requirements' alignment", alignment.max(1))?;
        if size > self.device.max_allocation_size {
            return Err(self.device.too_large(size));
        }

        let home = home_shard();
        let footprint = self.footprint(needs, true);
        let mut shard = self.shard(home);
        let mut class = None;
        if footprint.size <= MAX_CACHED_SIZE && is_interchangeable(needs, &request) {
            let Shard { routes, cache, .. } = &mut *shard;
            let route = self.route(routes, cache, needs, &request, footprint.alignment)?;
            let (index, size) = size_class(footprint.size);
            class = Some(Class {
                memory_type: route.memory_type,
                bin: route.lane + index,
                size,
            });
        }
        let mut state = State::LIVE;
        let (region, bin) = match class.and_then(|class| Some((shard.reuse(class.bin)?, class.bin)))
        {
            Some(cached) => cached,
            None => {
                let rounds_up = shard.roundings_left > 0;
                shard.roundings_left -= u32::from(rounds_up && class.is_some());
                shard.prefetch_vacant();
                drop(shard);
                // SAFETY: the caller's contract.
                let fresh = unsafe { self.allocate_from_vma(*needs, request, class, rounds_up) }?;
                state.set(State::DEDICATED_TO_RESOURCE, fresh.is_named);
                shard = self.shard(home);
                shard.note_block(fresh.region.block, fresh.block);
                (fresh.region, fresh.bin)
            }
        };

        state.set(State::CREATED_RESOURCE, origin == Origin::Created);
        state.set(State::OWNED, origin == Origin::Owned);
        state.set(
            State::ALWAYS_MAPPED,
            request.has(ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT),
        );
        let (block, offset) = (region.block as usize, region.offset);
        let index = shard.seat(region, bin);
        let slots = shard.slots.as_ptr().addr();
        self.shards[home].slots_hint.store(slots, Relaxed);
        let slot = shard.slot_mut(index);
        slot.state = state;
        slot.size = size;
        slot.kind = needs.kind;
        slot.usage = needs.usage;
        slot.resource = needs.resource.map_or(0, |resource| resource.raw());
        let track_caller = self.track_callers.load(Relaxed);
        let mut user_data = std::ptr::null_mut();
        if track_caller || request.needs_label() {
            user_data = slot.label.insert(request.label(track_caller)).user_data();
        }
        let allocation = self.handle(home, index, slot);
        // From what is at hand: reading the slot back would stall on the stores above.
        let is_mapped = state.contains(State::ALWAYS_MAPPED);
        let mut info = shard.blocks[block]
            .block
            .describe(offset, size, is_mapped, user_data);

        let binds =
            origin != Origin::Caller && !request.has(ffi::VMA_ALLOCATION_CREATE_DONT_BIND_BIT);
        if let Some(resource) = needs.resource.filter(|_| binds) {
            // SAFETY: the region was made for these needs, and mapping waits for this shard's lock.
            let bound = unsafe {
                self.device
                    .bind(resource, info.memory, info.offset, std::ptr::null())
            };
            if let Err(error) = bound {
                self.discard(&mut shard, index);
                return Err(error);
            }
        }
        drop(shard);

        let awaits_mapping = is_mapped
            && info.mapped.is_null()
            && info
                .properties
                .contains(vk::MemoryPropertyFlags::HOST_VISIBLE);
        if awaits_mapping || super::corruption::ENABLED {
            info.mapped = self.prepare(allocation)?;
        }
        Ok((allocation, info))
    }

    /// Maps and guards a new allocation as it needs, or frees it again. Returns its pointer.
    #[cold]
    fn prepare(&self, allocation: Allocation) -> Result<*mut u8> {
        let info = self.make_ready(&allocation).inspect_err(|_| {
            self.discard(&mut self.shard(allocation.shard()), allocation.index());
        });
        Ok(info?.mapped)
    }

    /// Gives whole pages to whatever may be an opaque image. That keeps it apart from buffers
    /// without VMA's page bookkeeping, which lets them meet and can take linear time.
    #[inline(always)]
    pub(super) fn footprint(&self, needs: &Needs, respect_granularity: bool) -> Footprint {
        let mut unit = super::corruption::UNIT;
        if respect_granularity && needs.kind.needs_own_pages() {
            unit = unit.max(self.device.properties.limits.buffer_image_granularity);
        }
        Footprint {
            size: align_up(needs.requirements.size, unit),
            alignment: needs.requirements.alignment.max(unit),
        }
    }

    /// # Safety
    ///
    /// As for [`Self::allocate`].
    #[inline(never)]
    unsafe fn allocate_from_vma(
        &self,
        needs: Needs,
        request: Request,
        class: Option<Class>,
        rounds_up: bool,
    ) -> Result<Fresh> {
        let needs = &needs;
        // The usual case: the best type has room.
        if let Some(class) = class {
            let (mut footprint, mut bin) = (self.footprint(needs, true), NO_BIN);
            if (rounds_up || footprint.size == class.size)
                && self.shared.may_hold(class.memory_type)
            {
                (footprint.size, bin) = (class.size, class.bin);
            }
            let flags = NEVER_ALLOCATE | request.flags & STRATEGY;
            // SAFETY: no resource is named, and the size and alignment are checked.
            let placed = unsafe {
                lock(&self.vma).allocate(
                    &in_block(needs, footprint, class.memory_type),
                    flags,
                    None,
                    0.5,
                )
            };
            if let Some((region, block)) = placed {
                return Ok(Fresh {
                    region,
                    block,
                    bin,
                    is_named: false,
                });
            }
        }
        // SAFETY: the caller's contract.
        let (region, block, is_named) = unsafe { self.search(needs, &request) }?;
        Ok(Fresh {
            region,
            block,
            bin: NO_BIN,
            is_named,
        })
    }
}

/// A region that VMA has just made.
struct Fresh {
    region: Region,
    block: Block,
    bin: u32,
    /// Whether its memory is dedicated to the resource by name.
    is_named: bool,
}

/// The cache bin that serves a request.
#[derive(Clone, Copy)]
struct Class {
    memory_type: u32,
    bin: u32,
    size: u64,
}

/// Whether any region of the right type, kind, alignment and size would do.
#[inline(always)]
fn is_interchangeable(needs: &Needs, request: &Request) -> bool {
    request.pool.is_none()
        && !needs.prefers_dedicated
        && !must_be_dedicated(needs, request)
        && !request.has(
            UPPER_ADDRESS
                | ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT
                | ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT,
        )
}
