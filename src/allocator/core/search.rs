//! Finding room for an allocation that the cache cannot serve.

use super::{
    allocate::Footprint,
    blocks::Block,
    request::Request,
    vma::{Region, Vma},
    Core,
};
use crate::{
    allocator::{device::Needs, AllocationKind},
    error::ensure,
    ffi::{
        self, VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT as CAN_ALIAS,
        VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT as DEDICATED,
        VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT as NEVER_ALLOCATE,
        VMA_ALLOCATION_CREATE_STRATEGY_MASK as STRATEGY,
        VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT as UPPER_ADDRESS,
        VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT as WITHIN_BUDGET,
    },
    util::{lock, Bytes},
    Error, Result,
};
use erupt::vk;
use std::fmt::Write;

/// One memory type or pool to try, and what to take there.
pub(super) struct Target {
    pub memory_type: u32,
    pub pool: Option<u64>,
    pub footprint: Footprint,
    pub block_size: u64,
    /// Whether blocks all have `block_size`, and dedicated memory is ruled out.
    pub fixed_blocks: bool,
}

/// How far a try may go. What is held back is given up between the two.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    /// Existing blocks, or the dedicated memory that the request would have had anyway.
    Existing,
    /// New blocks too.
    New,
}

impl Core {
    /// Tries the pool, or each fitting memory type from the best down.
    ///
    /// # Safety
    ///
    /// As for [`Self::allocate`].
    pub(super) unsafe fn search(
        &self,
        needs: &Needs,
        request: &Request,
    ) -> Result<(Region, Block, bool)> {
        ensure!(
            !(must_be_dedicated(needs, request) && request.has(NEVER_ALLOCATE)),
            "NEVER_ALLOCATE forbids the dedicated memory that {} calls for; drop one of them",
            why_dedicated(needs, request)
        );
        if let Some(pool) = request.pool {
            let mut vma = lock(&self.vma);
            let target = self.pool_target(&vma, pool, needs, request)?;
            // SAFETY: the caller's contract, and the pool's rules are checked.
            let mut placed =
                unsafe { self.try_target(&mut vma, &target, needs, request, Reach::Existing) };
            if placed.is_none() {
                drop(vma);
                self.trim();
                vma = lock(&self.vma);
                // The pool may have changed, or gone, while the lock was released.
                let target = self.pool_target(&vma, pool, needs, request)?;
                // SAFETY: as above.
                placed = unsafe { self.try_target(&mut vma, &target, needs, request, Reach::New) };
            }
            let placed = placed
                .ok_or_else(|| self.out_of_memory(&vma, needs, request, 1 << target.memory_type))?;
            vma.note_pool_allocation(pool.id, placed.0.offset, request.has(UPPER_ADDRESS));
            return Ok(placed);
        }
        ensure!(
            !request.has(UPPER_ADDRESS),
            "UPPER_ADDRESS needs a linear pool with one block, but no pool was given"
        );

        let mut tried = 0;
        let type_bits = needs.requirements.memory_type_bits;
        let mut next = Some(self.find_memory_type(type_bits, needs.usage, request)?);
        while let Some(memory_type) = next {
            for reach in [Reach::Existing, Reach::New] {
                if reach == Reach::New {
                    self.trim();
                }
                let mut vma = lock(&self.vma);
                let target = Target {
                    memory_type,
                    pool: None,
                    footprint: self.footprint(needs, true),
                    block_size: vma.block_size(memory_type),
                    fixed_blocks: false,
                };
                // SAFETY: the caller's contract.
                let placed = unsafe { self.try_target(&mut vma, &target, needs, request, reach) };
                if let Some(placed) = placed {
                    return Ok(placed);
                }
            }
            tried |= 1 << memory_type;
            next = self.best_memory_type(type_bits & !tried, needs.usage, request);
        }
        Err(self.out_of_memory(&lock(&self.vma), needs, request, tried))
    }

    /// The last try at a target also makes what room it can by freeing the spare blocks.
    ///
    /// # Safety
    ///
    /// As for [`Self::allocate`], and `request` is one that `target` accepts.
    unsafe fn try_target(
        &self,
        vma: &mut Vma,
        target: &Target,
        needs: &Needs,
        request: &Request,
        reach: Reach,
    ) -> Option<(Region, Block, bool)> {
        // SAFETY: the caller's contract.
        let attempt = |vma: &mut Vma| unsafe { self.try_once(vma, target, needs, request, reach) };
        let could_grow = reach == Reach::New && !request.has(NEVER_ALLOCATE);
        attempt(vma).or_else(|| {
            (could_grow && vma.make_room_for(target.memory_type)).then(|| attempt(vma))?
        })
    }

    /// # Safety
    ///
    /// As for [`Self::try_target`].
    unsafe fn try_once(
        &self,
        vma: &mut Vma,
        target: &Target,
        needs: &Needs,
        request: &Request,
        reach: Reach,
    ) -> Option<(Region, Block, bool)> {
        // VMA skips this check for dedicated memory that it chooses itself, and for fixed blocks.
        let affords = |vma: &Vma, size: u64| {
            !request.has(WITHIN_BUDGET) || {
                let heap = vma.budgets()[self.device.heap_of(target.memory_type)];
                heap.usage.saturating_add(size) <= heap.budget
            }
        };
        let must_dedicate = must_be_dedicated(needs, request);
        let object_limit = self.device.properties.limits.max_memory_allocation_count as usize;
        let should_dedicate = (needs.prefers_dedicated
            || target.footprint.size > target.block_size / 2)
            && !target.fixed_blocks
            && !request.has(NEVER_ALLOCATE)
            && vma.blocks().count() <= object_limit / 4 * 3;

        if (must_dedicate || should_dedicate) && affords(vma, needs.requirements.size) {
            let resource = needs
                .resource
                .filter(|_| needs.requires_dedicated || !request.has(CAN_ALIAS));
            let mut exact = Needs { resource, ..*needs };
            exact.requirements.memory_type_bits = 1 << target.memory_type;
            // SAFETY: the caller's contract.
            let placed = unsafe { vma.allocate(&exact, DEDICATED, target.pool, request.priority) };
            if let Some((region, block)) = placed {
                return Some((region, block, resource.is_some()));
            }
        }
        if must_dedicate || (should_dedicate && reach == Reach::Existing) {
            return None;
        }
        let growth = if target.fixed_blocks {
            target.block_size
        } else {
            target.footprint.size
        };
        let mut flags = request.flags & (STRATEGY | UPPER_ADDRESS | NEVER_ALLOCATE);
        if reach == Reach::Existing || !affords(vma, growth) {
            flags |= NEVER_ALLOCATE;
        }
        let mut padded = in_block(needs, target.footprint, target.memory_type);
        if target.fixed_blocks && target.footprint.size + ffi::MARGIN == target.block_size {
            // It has no neighbour, but VMA would round any other kind up beyond the block.
            padded.kind = AllocationKind::Buffer;
        }
        // SAFETY: no resource is named, and the caller has checked the flags against the target.
        let (region, block) =
            unsafe { vma.allocate(&padded, flags, target.pool, request.priority) }?;
        Some((region, block, false))
    }

    #[cold]
    fn out_of_memory(
        &self,
        vma: &Vma,
        needs: &Needs,
        request: &Request,
        tried_types: u32,
    ) -> Error {
        let size = needs.requirements.size;
        // Only from a pool's dedicated memory, such as an import, does VMA pass the driver's code on.
        if request.pool.is_some() && vma.last_failure != vk::Result::ERROR_OUT_OF_DEVICE_MEMORY {
            return Error::vulkan(vma.last_failure)
                .context(format_args!("vkAllocateMemory of {size} bytes failed"));
        }
        let mut text = format!(
            "no room for {} ({size} bytes) of {}",
            Bytes(size),
            needs.kind
        );
        if let Some(name) = request.label(false).name {
            let _ = write!(text, " {name:?}");
        }
        if let Some(pool) = request
            .pool
            .as_ref()
            .and_then(|pool| vma.describe_pool(pool.id))
        {
            let _ = write!(text, " in {pool}");
        }
        let block_size = request
            .pool
            .and_then(|pool| vma.pool(pool).ok()?.fixed_block_size());
        if block_size.is_some_and(|block_size| size > block_size) {
            text.push_str(", so it is larger than the pool's block_size");
        }
        for (flag, limit) in [
            (NEVER_ALLOCATE, " in existing blocks"),
            (WITHIN_BUDGET, " within budget"),
        ] {
            if request.has(flag) {
                text.push_str(limit);
            }
        }
        for (index, (heap, budget)) in self.device.heaps().iter().zip(vma.budgets()).enumerate() {
            let types: Vec<u32> = (0..self.device.memory.memory_type_count)
                .filter(|&memory_type| {
                    tried_types & 1 << memory_type != 0 && self.device.heap_of(memory_type) == index
                })
                .collect();
            if !types.is_empty() {
                let (usage, size, budget) =
                    (Bytes(budget.usage), Bytes(heap.size), Bytes(budget.budget));
                let _ = write!(text, "; heap {index} (types {types:?}) has {usage} of {size} in use, budget {budget}");
            }
        }
        let object_limit = self.device.properties.limits.max_memory_allocation_count;
        if vma.blocks().count() >= object_limit as usize {
            let _ = write!(
                text,
                "; maxMemoryAllocationCount ({object_limit}) is reached"
            );
        }
        Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY).context(text)
    }
}

#[inline(always)]
pub(super) fn must_be_dedicated(needs: &Needs, request: &Request) -> bool {
    needs.requires_dedicated
        || request.has(DEDICATED)
        || (request.usage == ffi::VMA_MEMORY_USAGE_GPU_LAZILY_ALLOCATED && request.pool.is_none())
}

pub(super) fn why_dedicated(needs: &Needs, request: &Request) -> &'static str {
    if request.has(DEDICATED) {
        "DEDICATED_MEMORY"
    } else if needs.requires_dedicated {
        "the driver's requirement for this resource"
    } else {
        "GpuLazilyAllocated"
    }
}

pub(super) fn in_block(needs: &Needs, footprint: Footprint, memory_type: u32) -> Needs {
    let requirements = vk::MemoryRequirements {
        size: footprint.size,
        alignment: footprint.alignment,
        memory_type_bits: 1 << memory_type,
    };
    Needs {
        requirements,
        resource: None,
        ..*needs
    }
}
