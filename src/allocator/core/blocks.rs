//! The list of `vk::DeviceMemory` objects, kept up to date by VMA's callbacks.

use crate::{allocator::reentry::contained, ffi, AllocationInfo};
use erupt::vk;
use std::{cell::RefCell, collections::BTreeMap, ffi::c_void, ptr, rc::Rc};

/// A `vk::DeviceMemory` that was just allocated or is about to be freed, as told to
/// [`AllocatorBuilder::on_device_memory`](crate::AllocatorBuilder::on_device_memory).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryEvent {
    /// True for an allocation, false for a free.
    pub allocated: bool,
    /// The memory object.
    pub memory: vk::DeviceMemory,
    /// The index of its memory type.
    pub memory_type: u32,
    /// Its size in bytes.
    pub size: u64,
}

pub(crate) type Observer = Box<dyn Fn(MemoryEvent) + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub memory: vk::DeviceMemory,
    pub size: u64,
    /// Null until the host first needs it; then mapped until it is freed.
    pub mapped: *mut u8,
    pub memory_type: u32,
    pub properties: vk::MemoryPropertyFlags,
    pub pool: Option<u64>,
    pub dedicated: bool,
    /// Counts up as blocks are allocated.
    pub serial: u64,
    /// How many regions VMA has given out of it, live or cached.
    pub regions: u32,
}

// SAFETY: `mapped` points into a mapping that every thread may use.
unsafe impl Send for Block {}

impl Block {
    /// What callers learn of an allocation in this block.
    #[inline(always)]
    pub fn describe(
        &self,
        offset: u64,
        size: u64,
        is_mapped: bool,
        user_data: *mut c_void,
    ) -> AllocationInfo {
        AllocationInfo {
            memory: self.memory,
            offset,
            size,
            mapped: match is_mapped && !self.mapped.is_null() {
                true => self.mapped.wrapping_add(offset as usize),
                false => ptr::null_mut(),
            },
            user_data,
            memory_type: self.memory_type,
            properties: self.properties,
            dedicated: self.dedicated,
        }
    }

    /// Whether it serves the default pool of its memory type.
    pub fn is_default(&self) -> bool {
        self.pool.is_none() && !self.dedicated
    }
}

pub(super) struct Blocks {
    /// Indices are reused, so that shards can keep what they know of a block in a plain `Vec`.
    entries: Vec<Option<Block>>,
    vacant: Vec<u32>,
    by_memory: BTreeMap<vk::DeviceMemory, u32>,
    memory_types: Vec<vk::MemoryType>,
    observer: Option<Observer>,
    /// The pool that the running VMA call would allocate blocks for.
    pub current_pool: Option<u64>,
    /// Counts every allocation and free of a block.
    pub changes: u64,
    pub freed_count: u32,
    pub freed_bytes: u64,
}

impl Blocks {
    pub fn new(memory_types: &[vk::MemoryType], observer: Option<Observer>) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self {
            entries: Vec::new(),
            vacant: Vec::new(),
            by_memory: BTreeMap::new(),
            memory_types: memory_types.to_vec(),
            observer,
            current_pool: None,
            changes: 0,
            freed_count: 0,
            freed_bytes: 0,
        }))
    }

    /// `blocks` must outlive the VMA allocator, and be unborrowed during calls into it.
    pub fn callbacks(blocks: &Rc<RefCell<Self>>) -> ffi::VmaDeviceMemoryCallbacks {
        ffi::VmaDeviceMemoryCallbacks {
            pfnAllocate: Some(on_event::<true>),
            pfnFree: Some(on_event::<false>),
            pUserData: Rc::as_ptr(blocks).cast_mut().cast(),
        }
    }

    pub fn index_of(&self, memory: vk::DeviceMemory) -> u32 {
        self.by_memory[&memory]
    }

    pub fn get(&self, index: u32) -> Option<&Block> {
        self.entries[index as usize].as_ref()
    }

    pub fn get_mut(&mut self, index: u32) -> &mut Block {
        self.entries[index as usize]
            .as_mut()
            .expect("a block outlives its regions")
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Block)> {
        (0..)
            .zip(&self.entries)
            .filter_map(|(index, block)| Some((index, block.as_ref()?)))
    }

    pub fn count(&self) -> usize {
        self.by_memory.len()
    }

    /// One more than the highest index.
    pub fn index_limit(&self) -> usize {
        self.entries.len()
    }

    fn record(&mut self, event: MemoryEvent) {
        self.changes += 1;
        if event.allocated {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.entries.push(None);
                self.entries.len() as u32 - 1
            });
            self.by_memory.insert(event.memory, index);
            self.entries[index as usize] = Some(Block {
                memory: event.memory,
                size: event.size,
                mapped: ptr::null_mut(),
                memory_type: event.memory_type,
                properties: self.memory_types[event.memory_type as usize].property_flags,
                pool: self.current_pool,
                dedicated: false,
                serial: self.changes,
                regions: 0,
            });
        } else if let Some(index) = self.by_memory.remove(&event.memory) {
            self.entries[index as usize] = None;
            self.vacant.push(index);
            self.freed_count = self.freed_count.wrapping_add(1);
            self.freed_bytes = self.freed_bytes.wrapping_add(event.size);
        }
        if let Some(observer) = &self.observer {
            contained(|| observer(event));
        }
    }
}

/// # Safety
///
/// `blocks` came from [`Blocks::callbacks`], and the caller holds the lock on VMA.
unsafe extern "system" fn on_event<const ALLOCATED: bool>(
    _: ffi::VmaAllocator,
    memory_type: u32,
    memory: vk::DeviceMemory,
    size: vk::DeviceSize,
    blocks: *mut c_void,
) {
    // SAFETY: the caller's contract.
    let blocks = unsafe { &*blocks.cast::<RefCell<Blocks>>() };
    blocks.borrow_mut().record(MemoryEvent {
        allocated: ALLOCATED,
        memory,
        memory_type,
        size,
    });
}
