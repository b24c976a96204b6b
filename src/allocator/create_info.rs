//! The structs that describe an allocator, an allocation and a pool to be made.

use super::{AllocationCreateFlags, AllocatorCreateFlags, AllocatorPool, AllocatorPoolCreateFlags};
use erupt::{vk, DeviceLoader, InstanceLoader};
use std::{ffi::c_void, sync::Arc};

/// What memory is for, from which a memory type is chosen.
///
/// A guarantee always holds, or the allocation fails. A preference is dropped when the GPU has no
/// such memory or it is full. [Choosing memory](crate::guide::choosing_memory) shows the outcome on
/// each kind of GPU.
#[derive(Debug, Clone, Copy, Eq, PartialEq, Hash, PartialOrd, Ord)]
pub enum MemoryUsage {
    /// For choosing by required flags, preferred flags or a pool alone. Guarantees and prefers
    /// nothing.
    Unknown,
    /// For what only the GPU touches: render targets, textures and meshes after their upload.
    /// Guarantees nothing, so do not count on mapping it. Prefers `DEVICE_LOCAL`.
    GpuOnly,
    /// For staging buffers. Guarantees `HOST_VISIBLE` and `HOST_COHERENT`, so it needs no flush.
    /// Prefers nothing; it may be uncached, and so slow to read, or on some GPUs in the BAR.
    CpuOnly,
    /// For what the CPU rewrites often and the GPU reads in place, such as uniforms. Guarantees
    /// `HOST_VISIBLE`; flush after writing. Prefers `DEVICE_LOCAL`.
    CpuToGpu,
    /// For results that the CPU reads. Guarantees `HOST_VISIBLE`; invalidate before reading.
    /// Prefers `HOST_CACHED`.
    GpuToCpu,
    /// For copies of resources that were paged out of GPU memory. Guarantees nothing, not even
    /// `HOST_VISIBLE`. Prefers memory that is not `DEVICE_LOCAL`.
    CpuCopy,
    /// For images with the usage `TRANSIENT_ATTACHMENT`, which a tiling GPU need never store.
    /// Guarantees dedicated, `LAZILY_ALLOCATED` memory, and so fails on most desktop GPUs; see
    /// [`Placement::transient`](crate::Placement::transient) for a form that falls back. Prefers
    /// nothing.
    GpuLazilyAllocated,
}

/// The argument of [`Allocator::new`](crate::Allocator::new).
#[derive(Debug)]
pub struct AllocatorCreateInfo {
    /// The GPU that `device` was created on.
    pub physical_device: vk::PhysicalDevice,
    /// The device to allocate from. Destroy the allocator before it.
    pub device: Arc<DeviceLoader>,
    /// The instance that `physical_device` belongs to.
    pub instance: Arc<InstanceLoader>,
    /// The extensions and features that the allocator may use.
    pub flags: AllocatorCreateFlags,
    /// The largest block that allocations share; see
    /// [`AllocatorBuilder::block_size`](crate::AllocatorBuilder::block_size). 0 means the default.
    pub preferred_large_heap_block_size: usize,
    /// Ignored: it concerned lost allocations.
    pub frame_in_use_count: u32,
    /// The most bytes to take from each heap, with one entry per heap and `vk::WHOLE_SIZE` for no
    /// limit.
    pub heap_size_limits: Option<Vec<vk::DeviceSize>>,
}

/// Where and how to make an allocation.
#[derive(Debug, Clone)]
pub struct AllocationCreateInfo {
    /// What the memory is for.
    pub usage: MemoryUsage,
    /// How the allocation is made.
    pub flags: AllocationCreateFlags,
    /// Properties that the memory must have, on top of what `usage` guarantees.
    pub required_flags: vk::MemoryPropertyFlags,
    /// Properties that the memory should have, on top of what `usage` prefers.
    pub preferred_flags: vk::MemoryPropertyFlags,
    /// One bit for each memory type that may be used; 0 allows all.
    pub memory_type_bits: u32,
    /// The pool to allocate from. It fixes the memory type, so `usage`, the property flags and
    /// `memory_type_bits` are then ignored.
    pub pool: Option<AllocatorPool>,
    /// A value to keep with the allocation. With
    /// [`USER_DATA_COPY_STRING`](AllocationCreateFlags::USER_DATA_COPY_STRING) it must be null or
    /// point to a C string.
    pub user_data: Option<*mut c_void>,
}

impl Default for AllocationCreateInfo {
    #[inline]
    fn default() -> Self {
        Self {
            usage: MemoryUsage::Unknown,
            flags: AllocationCreateFlags::NONE,
            required_flags: vk::MemoryPropertyFlags::empty(),
            preferred_flags: vk::MemoryPropertyFlags::empty(),
            memory_type_bits: 0,
            pool: None,
            user_data: None,
        }
    }
}

/// The argument of [`Allocator::create_pool`](crate::Allocator::create_pool).
#[derive(Debug, Clone)]
pub struct AllocatorPoolCreateInfo {
    /// The memory type of all the pool's blocks.
    pub memory_type_index: u32,
    /// How the pool arranges its allocations.
    pub flags: AllocatorPoolCreateFlags,
    /// The size of each block; 0 lets the allocator choose.
    pub block_size: usize,
    /// How many blocks to allocate at once and keep.
    pub min_block_count: usize,
    /// The most blocks that the pool may have; 0 means no limit.
    pub max_block_count: usize,
    /// Ignored: it concerned lost allocations.
    pub frame_in_use_count: u32,
}

impl Default for AllocatorPoolCreateInfo {
    fn default() -> Self {
        Self {
            memory_type_index: 0,
            flags: AllocatorPoolCreateFlags::NONE,
            block_size: 0,
            min_block_count: 0,
            max_block_count: 0,
            frame_in_use_count: 0,
        }
    }
}
