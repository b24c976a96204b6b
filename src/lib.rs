//! GPU memory allocation for Vulkan programs that use [`erupt`], built on AMD's Vulkan Memory
//! Allocator (VMA).
//!
//! ```
//! use std::sync::Arc;
//! use vma_erupt::erupt::{vk, DeviceLoader, InstanceLoader};
//! use vma_erupt::{Allocator, Buffer, Placement, Result};
//!
//! fn run(instance: Arc<InstanceLoader>, device: Arc<DeviceLoader>, gpu: vk::PhysicalDevice) -> Result<()> {
//!     let allocator = Arc::new(Allocator::builder(instance, device, gpu).build()?);
//!     let usage = vk::BufferUsageFlags::UNIFORM_BUFFER;
//!     let mut colour = Buffer::new(&allocator, 16, usage, Placement::mapped_on_device())?;
//!     colour.write(0, &[1.0f32, 0.5, 0.0, 1.0])
//! }
//! ```
//!
//! | To | Use | Read |
//! |---|---|---|
//! | create resources that free themselves | [`Buffer`], [`Image`], [`Placement`], [`Pool`] | [`guide::choosing_memory`] |
//! | upload and read back, on any thread and queue | [`Transfer`], [`Loader`] | [`guide::transfers`] |
//! | drop resources with frames in flight | [`Frames`] | [`guide::frames`] |
//! | write data for one frame | [`FrameArena`] | [`guide::frames`] |
//! | put many small meshes in one buffer | [`SlicePool`] | [`guide::slices`] |
//! | run a scene larger than video memory | [`Residency`] | [`guide::eviction`] |
//! | compact memory | [`Defragmenter`] | [`guide::defragmentation`] |
//! | see what memory is used for | [`Allocator::report`] | [`guide::diagnostics`] |
//! | test on GPUs that you do not own | the module `simulate`, with the feature of that name | |
//! | divide up something of your own | [`VirtualBlock`] | |
//! | keep code written for `vk-mem-erupt` | the methods of [`Allocator`], [`MemoryUsage`] | [`guide::migrating`] |
//! | keep code written for `vk-mem-3-erupt` | the package `vma3-erupt` | [`guide::migrating`] |

mod allocator;
mod arena;
mod compat;
mod defragment;
pub mod error;
pub mod ffi;
mod frames;
pub mod guide;
mod report;
mod residency;
mod resource;
#[cfg(feature = "simulate")]
pub mod simulate;
mod transfer;
mod util;
mod virtual_block;

#[doc(hidden)]
pub use crate::compat::vma3 as __vma3;
#[cfg(unix)]
pub use crate::resource::ExternalMemory;
pub use crate::{
    allocator::{
        Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, AllocationKind,
        AllocationReport, Allocator, AllocatorBuilder, AllocatorCreateFlags, AllocatorCreateInfo,
        AllocatorPool, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo, BlockReport, HeapBudget,
        HeapReport, HostAllocator, MemoryEvent, MemoryTypeReport, MemoryUsage, PoolReport,
        QueueGuard, Report, SliceReport, Statistics,
    },
    arena::{ArenaSlice, FrameArena},
    compat::{
        DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
    },
    defragment::{
        DefragmentationAlgorithm, DefragmentationPass, Defragmenter, MovedResources, Replacement,
    },
    error::{Error, ErrorKind, Result},
    frames::{FrameEnd, Frames},
    residency::{MoveKind, Residency, ResidencyUpdate, ResourceMove},
    resource::{
        Buffer, BufferRange, BufferSlice, Image, Mapped, OwnedResource, Placement, Pool,
        PoolBuilder, SlicePool,
    },
    transfer::{ImageRegion, Loader, Readback, SemaphoreWaits, Submission, Transfer},
    virtual_block::{VirtualAllocation, VirtualBlock},
};
pub use bytemuck;
pub use erupt;
