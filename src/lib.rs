//! GPU memory allocation for Vulkan programs that use `erupt`.

mod allocator;
mod arena;
mod compat;
mod defragment;
pub mod error;
pub mod ffi;
mod report;
mod resource;
mod transfer;
mod util;
mod virtual_block;

#[cfg(unix)]
pub use crate::resource::ExternalMemory;
pub use crate::{
    allocator::{
        Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, AllocationKind,
        AllocationReport, Allocator, AllocatorBuilder, AllocatorCreateFlags, AllocatorCreateInfo,
        AllocatorPool, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo, BlockReport, HeapBudget,
        HeapReport, HostAllocator, MemoryEvent, MemoryTypeReport, MemoryUsage, PoolReport, Report,
        Statistics,
    },
    arena::{ArenaSlice, FrameArena},
    compat::{
        DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
    },
    defragment::{
        DefragmentationAlgorithm, DefragmentationPass, Defragmenter, MovedResources, Replacement,
    },
    error::{Error, ErrorKind, Result},
    resource::{Buffer, Image, Mapped, Placement, Pool, PoolBuilder},
    transfer::{ImageRegion, Submission, Transfer},
    virtual_block::{VirtualAllocation, VirtualBlock},
};
pub use bytemuck;
pub use erupt;
