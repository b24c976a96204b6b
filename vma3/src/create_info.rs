//! The structs that describe an allocator, an allocation and a pool to be made.

use crate::{
    ffi, AllocationCreateFlags, AllocatorCreateFlags, AllocatorPool, AllocatorPoolCreateFlags,
};
use std::{ffi::c_void, sync::Arc};
use vma_erupt::erupt::{vk, DeviceLoader, InstanceLoader};

/// How a memory type is chosen. The first seven are those of [`vma_erupt::MemoryUsage`].
///
/// The `Auto` usages go by the usage of the buffer or image and by the `HOST_ACCESS` flags. So
/// they need a call that takes a resource's create-info, or a pool.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u32)]
pub enum MemoryUsage {
    /// By the required and preferred flags alone.
    #[default]
    Unknown = ffi::VMA_MEMORY_USAGE_UNKNOWN,
    /// Device-local if possible.
    #[deprecated(note = "use `Auto`")]
    GpuOnly = ffi::VMA_MEMORY_USAGE_GPU_ONLY,
    /// Host-visible and coherent.
    #[deprecated(note = "use `Auto` with `HOST_ACCESS_SEQUENTIAL_WRITE`")]
    CpuOnly = ffi::VMA_MEMORY_USAGE_CPU_ONLY,
    /// Host-visible, and device-local if possible.
    #[deprecated(note = "use `Auto` with `HOST_ACCESS_SEQUENTIAL_WRITE`")]
    CpuToGpu = ffi::VMA_MEMORY_USAGE_CPU_TO_GPU,
    /// Host-visible, and cached if possible.
    #[deprecated(note = "use `Auto` with `HOST_ACCESS_RANDOM`")]
    GpuToCpu = ffi::VMA_MEMORY_USAGE_GPU_TO_CPU,
    /// Not device-local if possible.
    #[deprecated(note = "use `AutoPreferHost`")]
    CpuCopy = ffi::VMA_MEMORY_USAGE_CPU_COPY,
    /// Lazily allocated and dedicated, for transient attachments on tiling GPUs.
    GpuLazilyAllocated = ffi::VMA_MEMORY_USAGE_GPU_LAZILY_ALLOCATED,
    /// Device-local if possible, except for what the host reads, and for what the host writes and
    /// the GPU only copies.
    Auto = ffi::VMA_MEMORY_USAGE_AUTO,
    /// Like `Auto`, but device-local if possible for that last kind too.
    AutoPreferDevice = ffi::VMA_MEMORY_USAGE_AUTO_PREFER_DEVICE,
    /// Like `Auto`, but never leaning to device-local memory.
    AutoPreferHost = ffi::VMA_MEMORY_USAGE_AUTO_PREFER_HOST,
}

/// The argument of [`Allocator::new`](crate::Allocator::new).
#[derive(Debug)]
pub struct AllocatorCreateInfo {
    /// The GPU that `device` was created on.
    pub physical_device: vk::PhysicalDevice,
    /// The device to allocate from, which must outlive the allocator.
    pub device: Arc<DeviceLoader>,
    /// The instance of both.
    pub instance: Arc<InstanceLoader>,
    /// The extensions and features that the allocator may use.
    pub flags: AllocatorCreateFlags,
    /// The size that blocks grow to; 0 means the default.
    pub preferred_large_heap_block_size: usize,
    /// The source of host memory, callable from any thread until the allocator is destroyed. Every
    /// buffer and image that the allocator creates or destroys goes through it.
    pub allocation_callbacks: Option<vk::AllocationCallbacks>,
    /// Observers of device memory, callable likewise.
    pub device_memory_callbacks: Option<ffi::VmaDeviceMemoryCallbacks>,
    /// For each heap, the most bytes to take from it, or `vk::WHOLE_SIZE`.
    pub heap_size_limits: Option<Vec<vk::DeviceSize>>,
    /// From 1.1, dedicated memory is tied to its resource unless that has `CAN_ALIAS`. Which
    /// functions are called depends on the loaders alone.
    pub vulkan_api_version: u32,
}

/// Where and how to make an allocation.
#[derive(Debug, Default, Clone)]
pub struct AllocationCreateInfo {
    /// How it is made.
    pub flags: AllocationCreateFlags,
    /// How its memory type is chosen.
    pub usage: MemoryUsage,
    /// Further properties that the type must have.
    pub required_flags: vk::MemoryPropertyFlags,
    /// Further properties that the type should have.
    pub preferred_flags: vk::MemoryPropertyFlags,
    /// The types that may be used, one bit each; 0 allows all.
    pub memory_type_bits: u32,
    /// A pool, which then decides the memory type and the priority.
    pub pool: Option<AllocatorPool>,
    /// A value to keep with the allocation.
    pub user_data: Option<*mut c_void>,
    /// From 0 to 1, if it gets dedicated memory. Mind that the default is the lowest; shared
    /// blocks have 0.5.
    pub priority: f32,
}

/// The argument of [`Allocator::create_pool`](crate::Allocator::create_pool).
#[derive(Debug, Default, Clone)]
pub struct AllocatorPoolCreateInfo {
    /// The memory type of its blocks.
    pub memory_type_index: u32,
    /// How it arranges its allocations.
    pub flags: AllocatorPoolCreateFlags,
    /// The size of each block. With 0 the allocator chooses, and what the blocks cannot hold gets
    /// dedicated memory, even beyond `max_block_count`.
    pub block_size: usize,
    /// How many blocks it has from the start, and keeps.
    pub min_block_count: usize,
    /// How many blocks it may have; 0 means no limit.
    pub max_block_count: usize,
    /// The priority of its memory, from 0 to 1.
    pub priority: f32,
    /// A power of two that every offset in it is a multiple of, or 0.
    pub min_allocation_alignment: vk::DeviceSize,
}
