//! The checked handles that callers hold, and what they can learn about an allocation.

use erupt::vk;
use std::{ffi::c_void, fmt};

/// A handle to a range of device memory, freed by hand.
///
/// It holds no pointer. Every call checks it against its allocator's table, so a handle that is
/// null, already freed or from another allocator is refused. The default is null.
#[derive(Copy, Clone, Default, PartialEq, Eq, Hash)]
pub struct Allocation {
    /// The allocator's identity, which is never 0, above the slot. One word is quicker to copy.
    place: u64,
    /// How often the slot had been freed; 64 bits, so that it never wraps.
    pub(crate) generation: u64,
}

impl Allocation {
    /// A handle to nothing. Freeing it has no effect.
    #[inline]
    pub fn null() -> Allocation {
        Allocation::new(0, 0, 0)
    }

    #[inline]
    pub(crate) fn new(allocator: u32, slot: u32, generation: u64) -> Allocation {
        Allocation {
            place: u64::from(allocator) << 32 | u64::from(slot),
            generation,
        }
    }

    /// A handle of `allocator` that is not null and yet has no memory.
    #[inline]
    pub(crate) fn placeholder(allocator: u32) -> Allocation {
        Allocation::new(allocator, u32::MAX, u64::MAX)
    }

    #[inline]
    pub(crate) fn allocator(&self) -> u32 {
        (self.place >> 32) as u32
    }

    #[inline]
    pub(crate) fn slot(&self) -> u32 {
        self.place as u32
    }
}

impl fmt::Debug for Allocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Allocation")
            .field("allocator", &self.allocator())
            .field("slot", &self.slot())
            .field("generation", &self.generation)
            .finish()
    }
}

/// A handle to a pool of blocks, checked like an [`Allocation`]. The default is a null handle.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct AllocatorPool {
    pub(crate) allocator: u32,
    /// Never reused within an allocator.
    pub(crate) id: u64,
}

impl AllocatorPool {
    #[inline]
    pub(crate) fn is_null(&self) -> bool {
        self.allocator == 0
    }
}

/// Where an allocation was when this was returned. Only defragmentation moves it.
#[derive(Debug, Clone)]
pub struct AllocationInfo {
    pub(crate) memory: vk::DeviceMemory,
    pub(crate) offset: u64,
    pub(crate) size: u64,
    pub(crate) mapped: *mut u8,
    pub(crate) user_data: *mut c_void,
    pub(crate) memory_type: u32,
    pub(crate) properties: vk::MemoryPropertyFlags,
    pub(crate) dedicated: bool,
}

// SAFETY: the pointers are only handed out, never followed.
unsafe impl Send for AllocationInfo {}
// SAFETY: as for `Send`.
unsafe impl Sync for AllocationInfo {}

impl AllocationInfo {
    /// What a placeholder reports.
    pub(crate) fn nowhere() -> Self {
        Self {
            memory: vk::DeviceMemory::default(),
            offset: 0,
            size: 0,
            mapped: std::ptr::null_mut(),
            user_data: std::ptr::null_mut(),
            memory_type: u32::MAX,
            properties: vk::MemoryPropertyFlags::empty(),
            dedicated: false,
        }
    }

    /// The index of the memory type.
    #[inline]
    pub fn get_memory_type(&self) -> u32 {
        self.memory_type
    }

    /// The properties of the memory type.
    #[inline]
    pub fn get_memory_properties(&self) -> vk::MemoryPropertyFlags {
        self.properties
    }

    /// The memory object, which other allocations may share. Do not map or free it yourself.
    #[inline]
    pub fn get_device_memory(&self) -> vk::DeviceMemory {
        self.memory
    }

    /// Where the allocation starts in its memory object, in bytes.
    #[inline]
    pub fn get_offset(&self) -> usize {
        self.offset as usize
    }

    /// The size that the memory requirements asked for, in bytes.
    #[inline]
    pub fn get_size(&self) -> usize {
        self.size as usize
    }

    /// The allocation's first byte, or null if it is not mapped.
    #[inline]
    pub fn get_mapped_data(&self) -> *mut u8 {
        self.mapped
    }

    /// The user data, or null. A copied string lives until it is replaced or the allocation freed.
    #[inline]
    pub fn get_user_data(&self) -> *mut c_void {
        self.user_data
    }

    /// Whether the allocation has its memory object to itself.
    #[inline]
    pub fn is_dedicated(&self) -> bool {
        self.dedicated
    }
}

/// What an allocation was made for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum AllocationKind {
    /// A buffer.
    Buffer,
    /// An image with linear tiling.
    LinearImage,
    /// Any other image.
    Image,
    /// Memory that any resource may be bound to.
    Raw,
}

impl fmt::Display for AllocationKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Buffer => "buffer",
            Self::LinearImage => "linear image",
            Self::Image => "image",
            Self::Raw => "raw memory",
        })
    }
}
