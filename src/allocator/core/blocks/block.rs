//! One memory object, and its mapping.

use super::footprint::Range;
use crate::{
    allocator::{core::driver::DeviceMemory, handles::AllocationInfo},
    util::lock,
};
use erupt::vk;
use std::{
    ffi::c_void,
    ptr,
    sync::{
        atomic::{
            AtomicBool, AtomicPtr, AtomicU32, AtomicU64,
            Ordering::{Acquire, Relaxed, Release},
        },
        Arc, Mutex, MutexGuard,
    },
};

/// Whom a block is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Shared,
    /// One allocation, to which any resource may be bound.
    Dedicated,
    /// One allocation, and the driver has been told which resource.
    Tied,
}

/// Dropping the last reference frees the memory, so that must not happen under a lock.
///
/// What a bind needs comes first, on one cache line, and not on that of the reference count.
#[repr(C, align(64))]
pub(crate) struct Block {
    is_remapping: AtomicBool,
    pub role: Role,
    pub properties: vk::MemoryPropertyFlags,
    mapped: AtomicPtr<u8>,
    pub memory: DeviceMemory,
    pub pool: Option<u64>,
    /// Its position in its list.
    pub entry: u32,
    /// An allocation of this size has the block to itself, and is large enough to be told so.
    pub sole_size: u64,
    /// Counts up as blocks are allocated.
    pub serial: u64,
    remapping: Mutex<()>,
    pins: AtomicU32,
}

/// A range of a block, which it keeps alive.
pub(crate) struct Region {
    pub block: Arc<Block>,
    pub range: Range,
}

impl Block {
    pub fn new(memory: DeviceMemory, role: Role, pool: Option<u64>) -> Self {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        let types = memory.driver.vma.device.memory_types();
        Self {
            properties: types[memory.memory_type as usize].property_flags,
            memory,
            role,
            pool,
            entry: 0,
            sole_size: 0,
            serial: NEXT_SERIAL.fetch_add(1, Relaxed),
            mapped: AtomicPtr::default(),
            is_remapping: AtomicBool::new(false),
            remapping: Mutex::new(()),
            pins: AtomicU32::new(0),
        }
    }

    #[inline]
    pub fn memory_type(&self) -> u32 {
        self.memory.memory_type
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.memory.size
    }

    /// Its first byte, or null.
    #[inline]
    pub fn mapped(&self) -> *mut u8 {
        self.mapped.load(Acquire)
    }

    /// Whether it is not mapped, but could be.
    #[inline]
    pub fn awaits_mapping(&self) -> bool {
        self.mapped().is_null() && (self.properties).contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
    }

    /// Whether a thread is mapping or unmapping it, during which Vulkan forbids a bind.
    #[inline]
    pub fn is_remapping(&self) -> bool {
        self.is_remapping.load(Acquire)
    }

    /// Waits for another thread's remapping, so the caller holds no lock.
    pub fn begin_remapping(&self) -> Remapping<'_> {
        Remapping::new(self, lock(&self.remapping))
    }

    pub fn try_begin_remapping(&self) -> Option<Remapping<'_>> {
        Some(Remapping::new(self, self.remapping.try_lock().ok()?))
    }

    pub fn await_remapping(&self) {
        drop(lock(&self.remapping));
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.load(Acquire) > 0
    }

    /// What callers learn of an allocation in this block.
    #[inline(always)]
    pub fn describe(
        &self,
        offset: u64,
        size: u64,
        is_mapped: bool,
        user_data: *mut c_void,
    ) -> AllocationInfo {
        let start = self.mapped();
        AllocationInfo {
            memory: self.memory.handle(),
            offset,
            size,
            mapped: match is_mapped && !start.is_null() {
                true => start.wrapping_add(offset as usize),
                false => ptr::null_mut(),
            },
            user_data,
            memory_type: self.memory_type(),
            properties: self.properties,
            dedicated: size == self.sole_size,
        }
    }
}

/// The sole right to map or unmap a block.
pub(crate) struct Remapping<'a> {
    block: &'a Block,
    _guard: MutexGuard<'a, ()>,
}

impl<'a> Remapping<'a> {
    fn new(block: &'a Block, guard: MutexGuard<'a, ()>) -> Self {
        block.is_remapping.store(true, Relaxed);
        Self {
            block,
            _guard: guard,
        }
    }

    /// Maps the whole block, unless it is mapped or cannot be.
    ///
    /// # Safety
    ///
    /// Every bind to the block that began before this remapping has ended.
    pub unsafe fn map(&self) -> Result<(), vk::Result> {
        if self.block.awaits_mapping() {
            let (memory, flags) = (&self.block.memory, vk::MemoryMapFlags::empty());
            let loader = &memory.driver.vma.device.loader;
            // SAFETY: the block is host-visible and unmapped, and nothing else is using its handle.
            let start = unsafe { loader.map_memory(memory.handle(), 0, vk::WHOLE_SIZE, flags) };
            self.block.mapped.store(start.result()?.cast(), Release);
        }
        Ok(())
    }

    /// Stops handing out the pointer, and returns whether there was one to [`Self::unmap`].
    pub fn withdraw(&self) -> bool {
        !self.block.mapped.swap(ptr::null_mut(), Relaxed).is_null()
    }

    /// # Safety
    ///
    /// As for [`Self::map`]; the pointer was withdrawn, and nothing uses it any more.
    pub unsafe fn unmap(self) {
        let memory = &self.block.memory;
        // SAFETY: the caller's contract.
        unsafe { (memory.driver.vma.device.loader).unmap_memory(memory.handle()) };
    }
}

impl Drop for Remapping<'_> {
    fn drop(&mut self) {
        self.block.is_remapping.store(false, Release);
    }
}

/// Keeps a block alive, and mapped if it is.
pub(crate) struct Pin(Arc<Block>);

impl Pin {
    pub fn new(block: &Arc<Block>) -> Self {
        block.pins.fetch_add(1, Relaxed);
        Self(block.clone())
    }

    pub fn block(&self) -> &Block {
        &self.0
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Release);
    }
}
