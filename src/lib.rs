//! GPU memory allocation for Vulkan programs that use `erupt`.

mod allocator;
mod compat;
pub mod error;
pub mod ffi;
mod report;
mod util;

pub use crate::{
    allocator::{
        Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, AllocationKind,
        AllocationReport, Allocator, AllocatorBuilder, AllocatorCreateFlags, AllocatorCreateInfo,
        AllocatorPool, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo, BlockReport, HeapBudget,
        HeapReport, HostAllocator, MemoryEvent, MemoryTypeReport, MemoryUsage, PoolReport, Report,
        Statistics,
    },
    compat::{
        DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
    },
    error::{Error, ErrorKind, Result},
};
pub use erupt;
