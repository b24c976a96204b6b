//! The C callbacks of the allocator's create-info.

use std::alloc::{self, Layout};
use std::collections::HashMap;
use std::ffi::c_void;
use std::ptr;
use std::sync::Mutex;

use erupt::vk::{self, SystemAllocationScope as Scope};
use vma3_erupt::{ffi, Allocation, AllocationCreateFlags as Flags, Allocator, MemoryUsage};

use super::rig::*;
use crate::support::Gpu;

/// The host memory that is out, by address.
type Ledger = Mutex<HashMap<usize, Layout>>;

/// # Safety
///
/// `data` is a live [`Ledger`].
unsafe extern "system" fn allocate(
    data: *mut c_void,
    size: usize,
    alignment: usize,
    _: Scope,
) -> *mut c_void {
    let layout = Layout::from_size_align(size.max(1), alignment).unwrap();
    // SAFETY: the caller's contract, and the size is not 0.
    let (ledger, memory) = unsafe { (&*data.cast::<Ledger>(), alloc::alloc(layout)) };
    ledger.lock().unwrap().insert(memory as usize, layout);
    memory.cast()
}

/// Fails, as Vulkan allows.
extern "system" fn reallocate(
    _: *mut c_void,
    _: *mut c_void,
    _: usize,
    _: usize,
    _: Scope,
) -> *mut c_void {
    ptr::null_mut()
}

/// Aborts on memory that did not come from [`allocate`].
///
/// # Safety
///
/// As for that.
unsafe extern "system" fn free(data: *mut c_void, memory: *mut c_void) {
    if !memory.is_null() {
        // SAFETY: the caller's contract, and the ledger has the layout that it was allocated with.
        unsafe {
            let mut ledger = (*data.cast::<Ledger>()).lock().unwrap();
            alloc::dealloc(memory.cast(), ledger.remove(&(memory as usize)).unwrap());
        }
    }
}

#[test]
fn the_allocator_and_the_caller_destroy_each_others_buffers_through_one_set_of_callbacks() {
    let ledger = Ledger::default();
    let mut callbacks = vk::AllocationCallbacks {
        p_user_data: ptr::from_ref(&ledger).cast_mut().cast(),
        pfn_allocation: Some(allocate),
        pfn_reallocation: Some(reallocate),
        pfn_free: Some(free),
        ..Default::default()
    };
    let mut rig = Rig::new(Gpu::simulated(LARGE_DISCRETE), |info| {
        info.allocation_callbacks = Some(callbacks);
    });
    let out = || ledger.lock().unwrap().len();
    assert!(out() > 0, "VMA's own records");
    let (first, second) = (rig.item(&auto(Flags::NONE), 0), rig.item(&auto(WRITE), 1));
    let (before, device) = (out(), &rig.gpu.device);
    // SAFETY: the info is valid, and the buffer was created through these callbacks.
    let own = unsafe {
        device.destroy_buffer(first.buffer, Some(&callbacks));
        assert!(out() < before);
        device.create_buffer(&buffer_info(64), Some(&callbacks))
    };
    rig.destroy_buffer(own.unwrap(), &Allocation::null());
    rig.free_memory(&first.allocation);
    rig.check_and_destroy([second]);
    rig.allocator.destroy();
    assert_eq!(out(), 0);

    callbacks.pfn_free = None;
    let mut incomplete = allocator_info(&rig.gpu);
    incomplete.allocation_callbacks = Some(callbacks);
    assert_refused(Allocator::new(&incomplete), "pfn_free");
}

type Events = Mutex<Vec<(bool, u32, u64, u64)>>;

/// # Safety
///
/// `data` is a live [`Events`].
unsafe extern "C" fn note<const ALLOCATED: bool>(
    _: ffi::VmaAllocator,
    memory_type: u32,
    memory: ffi::VkDeviceMemory,
    size: ffi::VkDeviceSize,
    data: *mut c_void,
) {
    // SAFETY: the caller's contract.
    let mut events = unsafe { &*data.cast::<Events>() }.lock().unwrap();
    events.push((ALLOCATED, memory_type, memory as u64, size));
}

#[test]
fn observers_hear_of_each_memory_object() {
    for hears_frees in [true, false] {
        let events = Events::default();
        let rig = Rig::new(Gpu::simulated(LARGE_DISCRETE), |info| {
            info.device_memory_callbacks = Some(ffi::VmaDeviceMemoryCallbacks {
                pfnAllocate: Some(note::<true>),
                pfnFree: hears_frees.then_some(note::<false>),
                pUserData: ptr::from_ref(&events).cast_mut().cast(),
            });
        });
        let item = rig.item(&wish(MemoryUsage::Auto, Flags::DEDICATED_MEMORY), 0);
        let memory = rig.place(&item.allocation).0;
        rig.check_and_destroy([item]);
        let both = [true, false].map(|allocated| (allocated, 1, memory.0, ITEM));
        assert_eq!(
            *events.lock().unwrap(),
            both[..1 + usize::from(hears_frees)]
        );
    }
}
