//! One form for what a caller asks of an allocation, whichever API it came through.

use super::{
    blocks::ranges::Strategy,
    label::Label,
    memory_types::{Intent, Wishes},
};
use crate::{
    allocator::{
        create_info::AllocationCreateInfo, device::Needs, flags::AllocationCreateFlags as Flags,
        handles::AllocatorPool,
    },
    error::ensure,
    ffi::{self, VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT as COPY_STRING},
    Result,
};
use erupt::vk;
use std::{ffi::c_void, panic::Location};

/// The flags of a request for an evictable resource. Neither VMA nor the caller can set the first.
pub(super) const EVICTABLE: ffi::VmaAllocationCreateFlags =
    1 << 29 | ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT;

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub intent: Intent,
    pub flags: ffi::VmaAllocationCreateFlags,
    pub required: vk::MemoryPropertyFlags,
    pub preferred: vk::MemoryPropertyFlags,
    pub type_bits: u32,
    pub pool: Option<&'a AllocatorPool>,
    pub priority: f32,
    pub name: Option<&'a str>,
    /// With the flag for copying strings, this is null or a C string that lives for `'a`.
    pub user_data: *mut c_void,
    pub caller: &'static Location<'static>,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn has(&self, flags: ffi::VmaAllocationCreateFlags) -> bool {
        self.flags & flags != 0
    }

    pub(super) fn is_evictable(&self) -> bool {
        self.flags & EVICTABLE == EVICTABLE
    }

    /// Reads a caller's create-info under the preconditions of [`Allocator`](crate::Allocator).
    pub fn from_info(
        info: &'a AllocationCreateInfo,
        caller: &'static Location<'static>,
    ) -> Result<Self> {
        Ok(Self::reader(info, caller)?())
    }

    /// Checks a caller's create-info, and returns what reads it like [`Self::from_info`].
    #[inline(always)]
    pub fn reader(
        info: &'a AllocationCreateInfo,
        caller: &'static Location<'static>,
    ) -> Result<impl Fn() -> Self> {
        let flags = match info.flags {
            Flags::NONE => 0,
            // The other common case, which the compiler works out.
            Flags::MAPPED => translate(Flags::MAPPED),
            flags => check_and_translate(flags)?,
        };
        Ok(
            #[inline(always)]
            move || Self {
                intent: info.usage.into(),
                flags,
                required: info.required_flags,
                preferred: info.preferred_flags,
                type_bits: match info.memory_type_bits {
                    0 => u32::MAX,
                    bits => bits,
                },
                // VMA took a null pool to mean none.
                pool: info.pool.as_ref().filter(|pool| !pool.is_null()),
                priority: 0.5,
                name: None,
                user_data: info.user_data.unwrap_or(std::ptr::null_mut()),
                caller,
            },
        )
    }

    /// For a resource that allows `type_bits`.
    #[inline(always)]
    pub(super) fn wishes(&self, type_bits: u32) -> Wishes {
        Wishes {
            intent: self.intent,
            required: self.required,
            preferred: self.preferred,
            type_bits: type_bits & self.type_bits,
        }
    }

    pub(super) fn strategy(&self) -> Strategy {
        if self.has(ffi::VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT) {
            Strategy::Upper
        } else if self.has(ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT) {
            Strategy::Lowest
        } else if self.has(ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT) {
            Strategy::Tightest
        } else if self.has(ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT) {
            Strategy::Quickest
        } else {
            Strategy::Default
        }
    }

    /// What rules out a shared block, if anything does.
    #[inline(always)]
    pub(super) fn calls_for_dedicated(&self, needs: &Needs) -> Option<&'static str> {
        if self.has(ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT) {
            Some("DEDICATED_MEMORY")
        } else if needs.requires_dedicated {
            Some("the driver's requirement for this resource")
        } else if self.intent == Intent::GpuLazilyAllocated && self.pool.is_none() {
            Some("GpuLazilyAllocated")
        } else {
            None
        }
    }

    /// A driver's preference gains nothing from memory that is not tied to the resource.
    #[inline(always)]
    pub(super) fn prefers_dedicated(&self, needs: &Needs) -> bool {
        needs.prefers_dedicated && !self.has(ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT)
    }

    #[inline]
    pub fn needs_label(&self) -> bool {
        self.name.is_some() || !self.user_data.is_null() || self.has(COPY_STRING)
    }

    pub fn label(&self, track_caller: bool) -> Box<Label> {
        let created_at = track_caller.then_some(self.caller);
        // SAFETY: the invariant of `user_data`.
        unsafe { Label::new(self.name, self.user_data, self.has(COPY_STRING), created_at) }
    }
}

/// vk-mem-erupt had no name for this bit, but passed it on.
const WITHIN_BUDGET: Flags = Flags::from_bits_retain(ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT);

fn check_and_translate(flags: Flags) -> Result<ffi::VmaAllocationCreateFlags> {
    ensure!(
        (Flags::all() | WITHIN_BUDGET).contains(flags),
        "the allocation's flags {:#x} hold bits that this crate does not know",
        flags.bits()
    );
    ensure!(
        (flags & Flags::STRATEGY_MASK).bits().count_ones() <= 1,
        "the allocation's flags {flags:?} name more than one strategy; choose one"
    );
    Ok(translate(flags))
}

/// Turns the public flags, whose values are VMA 2's, into VMA 3's.
#[inline(always)]
fn translate(flags: Flags) -> ffi::VmaAllocationCreateFlags {
    let pairs = [
        (
            Flags::DEDICATED_MEMORY,
            ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT,
        ),
        (
            Flags::NEVER_ALLOCATE,
            ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT,
        ),
        (Flags::USER_DATA_COPY_STRING, COPY_STRING),
        (Flags::MAPPED, ffi::VMA_ALLOCATION_CREATE_MAPPED_BIT),
        (
            Flags::UPPER_ADDRESS,
            ffi::VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT,
        ),
        (
            Flags::CREATE_DONT_BIND,
            ffi::VMA_ALLOCATION_CREATE_DONT_BIND_BIT,
        ),
        (
            Flags::STRATEGY_MIN_MEMORY,
            ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT,
        ),
        (
            Flags::STRATEGY_MIN_TIME,
            ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT,
        ),
        (WITHIN_BUDGET, ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT),
    ];
    let set = pairs
        .into_iter()
        .filter(|(public, _)| flags.contains(*public));
    set.fold(0, |all, (_, vma)| all | vma)
}
