//! The API of `vk-mem-3-erupt` 0.6 on the allocator of [`vma_erupt`]. A program switches with one
//! line, and keeps its code:
//!
//! ```toml
//! vk-mem-3-erupt = { package = "vma3-erupt", git = "..." }
//! ```
//!
//! This package only translates. The placement, the checks and the preconditions are those of
//! [`vma_erupt::Allocator`], and [the guide](vma_erupt::guide::migrating) lists what differs.
//! [`Allocator::shared`] leads to resources that free themselves, transfers and reports.

mod allocation_info;
mod allocator;
mod create_info;
mod defragmentation;
pub mod ffi;
mod flags;
mod memory;
mod statistics;

pub use crate::{
    allocation_info::AllocationInfo,
    allocator::Allocator,
    create_info::{
        AllocationCreateInfo, AllocatorCreateInfo, AllocatorPoolCreateInfo, MemoryUsage,
    },
    defragmentation::{
        DefragmentationContext, DefragmentationInfo, DefragmentationMove,
        DefragmentationMoveOperation, DefragmentationPassMoveInfo, DefragmentationPassResult,
    },
    flags::{
        AllocationCreateFlags, AllocatorCreateFlags, AllocatorPoolCreateFlags, DefragmentationFlags,
    },
};
pub use vma_erupt::{
    self, error, Allocation, AllocatorPool, DefragmentationStats, Error, ErrorKind, Result,
};
