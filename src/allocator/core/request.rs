//! One form for what a caller asks of an allocation, whichever API it came through.

use crate::{
    allocator::{AllocationCreateFlags as Flags, AllocationCreateInfo, AllocatorPool},
    error::ensure,
    ffi::{self, VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT as COPY_STRING},
    Result,
};
use erupt::vk;
use std::{
    any::Any,
    ffi::{c_void, CStr, CString},
    panic::Location,
    sync::Weak,
};

/// It is `Copy`, and slow paths take it by value, so that the fast path can keep it in registers.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub usage: ffi::VmaMemoryUsage,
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

/// What only some allocations carry, boxed so that the others stay small.
#[derive(Clone, Default)]
pub(crate) struct Label {
    pub name: Option<String>,
    pub user_data: UserData,
    pub created_at: Option<&'static Location<'static>>,
    /// The owned object that holds this allocation, if it lets defragmentation move it.
    pub mover: Option<Weak<dyn Any + Send + Sync>>,
}

#[derive(Clone)]
pub(crate) enum UserData {
    Address(usize),
    Copied(Option<CString>),
}

impl Default for UserData {
    fn default() -> Self {
        Self::Address(0)
    }
}

impl Label {
    pub fn user_data(&self) -> *mut c_void {
        match &self.user_data {
            UserData::Address(address) => *address as *mut c_void,
            UserData::Copied(Some(text)) => text.as_ptr().cast_mut().cast(),
            UserData::Copied(None) => std::ptr::null_mut(),
        }
    }

    /// # Safety
    ///
    /// If this label copies strings, `data` is null or points to a C string.
    pub unsafe fn set_user_data(&mut self, data: *mut c_void) {
        match &mut self.user_data {
            UserData::Address(address) => *address = data as usize,
            UserData::Copied(text) => {
                // SAFETY: the caller's contract. The old copy, which `data` may be, is still there.
                *text =
                    (!data.is_null()).then(|| unsafe { CStr::from_ptr(data.cast()) }.to_owned());
                self.name = text
                    .as_ref()
                    .map(|text| text.to_string_lossy().into_owned());
            }
        }
    }
}

impl<'a> Request<'a> {
    #[inline]
    pub fn has(&self, flags: ffi::VmaAllocationCreateFlags) -> bool {
        self.flags & flags != 0
    }

    /// Reads a caller's create-info under the preconditions of [`Allocator`](crate::Allocator).
    #[inline(always)]
    pub fn from_info(
        info: &'a AllocationCreateInfo,
        caller: &'static Location<'static>,
    ) -> Result<Self> {
        Ok(Self {
            usage: info.usage.to_vma(),
            flags: if info.flags.is_empty() {
                0
            } else {
                translate(info.flags)?
            },
            required: info.required_flags,
            preferred: info.preferred_flags,
            type_bits: if info.memory_type_bits == 0 {
                u32::MAX
            } else {
                info.memory_type_bits
            },
            // VMA took a null pool to mean none.
            pool: info.pool.as_ref().filter(|pool| !pool.is_null()),
            priority: 0.5,
            name: None,
            user_data: info.user_data.unwrap_or(std::ptr::null_mut()),
            caller,
        })
    }

    #[inline]
    pub fn needs_label(&self) -> bool {
        self.name.is_some() || !self.user_data.is_null() || self.has(COPY_STRING)
    }

    #[inline(never)]
    pub fn label(self, track_caller: bool) -> Box<Label> {
        let mut label = Box::<Label>::default();
        if self.has(COPY_STRING) {
            label.user_data = UserData::Copied(None);
        }
        // SAFETY: the field's invariant.
        unsafe { label.set_user_data(self.user_data) };
        label.name = self.name.map(str::to_owned).or(label.name.take());
        label.created_at = track_caller.then_some(self.caller);
        label
    }
}

/// Turns the public flags, whose values are VMA 2's, into VMA 3's.
#[inline]
fn translate(flags: Flags) -> Result<ffi::VmaAllocationCreateFlags> {
    // vk-mem-erupt had no name for this bit, but passed it on.
    let within_budget = Flags::from_bits_retain(ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT);
    ensure!(
        (Flags::all() | within_budget).contains(flags),
        "the allocation's flags {:#x} hold bits that this crate does not know",
        flags.bits()
    );
    ensure!(
        (flags & Flags::STRATEGY_MASK).bits().count_ones() <= 1,
        "the allocation's flags {flags:?} name more than one strategy; choose one"
    );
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
        (within_budget, ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT),
    ];
    let set = pairs
        .into_iter()
        .filter(|(public, _)| flags.contains(*public));
    Ok(set.fold(0, |all, (_, vma)| all | vma))
}
