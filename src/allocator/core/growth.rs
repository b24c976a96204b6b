//! Getting one new memory object for a pool: as large as the policy wants, or as the heap allows.
//! No lock is held while the driver works.

use super::{
    blocks::{
        block::{Block, Role},
        footprint::Footprint,
        store::MemoryPool,
    },
    heaps::{Reach, Shortage},
    reclaim::ALL_TYPES,
    state::Core,
    vma::{ExternalChain, MemorySpec},
};
use crate::allocator::device::{Resource, Tiling};
use erupt::vk;
use std::sync::atomic::Ordering::Relaxed;

/// Why there is no new block.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Setback {
    /// The heap, the budget or the pool is at its limit.
    NoRoom,
    NoObjects,
    /// `vkAllocateMemory` of this size has failed for another reason.
    Allocating(u64, vk::Result),
    Mapping(vk::Result),
}

impl Setback {
    /// Whether nothing else is worth trying.
    pub fn is_final(self) -> bool {
        const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;
        matches!(self, Self::Allocating(_, LOST) | Self::Mapping(LOST))
    }

    /// Whether a smaller block would fare no better.
    fn concerns_objects(self) -> bool {
        const TOO_MANY: vk::Result = vk::Result::ERROR_TOO_MANY_OBJECTS;
        matches!(self, Self::NoObjects | Self::Allocating(_, TOO_MANY))
    }

    /// The one to report: the driver's first reason says more than a lack of room.
    pub fn or(self, later: Self) -> Self {
        match self == Self::NoRoom || later.is_final() {
            true => later,
            false => self,
        }
    }
}

/// What a new block is for.
#[derive(Clone, Copy)]
pub(super) struct Order<'a> {
    pub pool: &'a MemoryPool,
    pub footprint: Footprint,
    /// The size to aim for. `None` is for dedicated memory, of exactly the footprint's size.
    pub step: Option<u64>,
    pub tied_to: Option<Resource>,
    pub priority: f32,
    pub is_mapped: bool,
    pub reach: Reach,
}

impl Order<'_> {
    /// The smallest block that will do.
    pub fn least(&self) -> u64 {
        let (sizing, size) = (self.pool.rules.sizing, self.footprint.size);
        match self.step {
            Some(_) if sizing.is_fixed => sizing.largest,
            Some(_) if !self.reach.is_last => sizing.worthwhile(size),
            _ => size,
        }
    }

    /// The block to try in a heap with `room` left.
    pub fn size(&self, room: u64) -> u64 {
        let (sizing, footprint) = (self.pool.rules.sizing, self.footprint);
        let alignment = match footprint.tiling {
            Tiling::Unknown => footprint.padded(self.pool.rules.page).alignment,
            _ => footprint.alignment,
        };
        let size = |step| sizing.block_for(footprint.size, alignment, step, room);
        self.step.map_or(0, size).max(self.least())
    }
}

impl Core {
    /// Whether to ask for more of a pool's heap than its size. Drivers that page memory out agree.
    pub(super) fn may_overcommit(&self, pool: &MemoryPool) -> bool {
        self.device.limited_heaps & 1 << self.device.heap_of(pool.rules.memory_type) == 0
    }

    /// Frees the heap's empty blocks rather than go over its budget or fail, and then halves the
    /// size until the driver agrees.
    ///
    /// # Safety
    ///
    /// The resource to tie, if any, is live and allows the pool's memory type.
    pub(super) unsafe fn new_block(&self, mut order: Order) -> Result<Block, Setback> {
        let (heaps, memory_type) = (self.store.heaps(), order.pool.rules.memory_type);
        let room = |order: &Order| heaps.room(memory_type, order.reach);
        // Asking for the budget is a driver call too, so not for a heap that is known to be full.
        if order.reach.is_last || room(&order) >= order.least() {
            self.store.driver.refresh_budgets();
        }
        let beside = heaps.types_beside(memory_type);
        if heaps.would_exceed_budget(memory_type, order.size(u64::MAX)) {
            self.relieve_budget(beside);
        }
        if !order.reach.is_last {
            order.step = order
                .step
                .map(|step| step.min(heaps.refused(memory_type) / 2));
        }
        let (mut worst, mut has_made_room) = (Setback::NoRoom, false);
        loop {
            let size = order.size(room(&order));
            // SAFETY: the caller's contract.
            let setback = match unsafe { self.try_block(&order, size) } {
                Ok(block) => return Ok(block),
                Err(failure) => failure,
            };
            worst = worst.or(setback);
            if worst.is_final() {
                return Err(worst);
            }
            let lacks_objects = setback.concerns_objects();
            let in_the_way = if lacks_objects { ALL_TYPES } else { beside };
            if !std::mem::replace(&mut has_made_room, true) && self.make_room_in_heaps(in_the_way) {
                continue;
            }
            if lacks_objects || size == order.least() {
                return Err(worst);
            }
            order.step = Some(size / 2);
        }
    }

    /// # Safety
    ///
    /// As for [`Self::new_block`].
    unsafe fn try_block(&self, order: &Order, size: u64) -> Result<Block, Setback> {
        let pool = order.pool;
        // The driver closes a descriptor that it has imported, even if a later step fails.
        if matches!(pool.external, Some(ExternalChain::Import(_)))
            && pool.has_allocated.load(Relaxed)
        {
            return Err(Setback::NoRoom);
        }
        let spec = MemorySpec {
            memory_type: pool.rules.memory_type,
            size,
            priority: pool.priority.unwrap_or(order.priority),
            tied_to: order.tied_to,
            external: pool.external,
        };
        // SAFETY: the caller's contract; pools and requests are checked before they get here.
        let memory = unsafe { self.store.driver.allocate(&spec, order.reach) };
        let memory = memory.map_err(|shortage| match shortage {
            Shortage::Objects => Setback::NoObjects,
            Shortage::Room | Shortage::Driver(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
                Setback::NoRoom
            }
            Shortage::Driver(code) => Setback::Allocating(size, code),
        })?;
        pool.has_allocated.store(true, Relaxed);
        if order.reach.overcommits {
            self.store.heaps().set_crowded(spec.memory_type, false);
        }
        let role = match (order.step, order.tied_to) {
            (Some(_), _) => Role::Shared,
            (None, None) => Role::Dedicated,
            (None, Some(_)) => Role::Tied,
        };
        let block = Block::new(memory, role, pool.rules.pool);
        if order.is_mapped && block.awaits_mapping() {
            (self.map_block(&block)).map_err(Setback::Mapping)?;
        }
        Ok(block)
    }
}
