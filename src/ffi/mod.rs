//! VMA's C API under its C names, on erupt's types.
//!
//! Nothing here is checked: a wrong argument trips an assertion in a debug build and is
//! undefined behaviour in a release build. The
//! [VMA reference](https://gpuopen-librariesandsdks.github.io/VulkanMemoryAllocator/html/) gives
//! each item's full contract.
//!
//! The library is compiled for Vulkan 1.3 at most, without `VK_KHR_maintenance5` and without the
//! volk and Win32 functions. It loads no Vulkan function itself, so [`VmaVulkanFunctions`] must
//! supply them. Its symbols carry the prefix `vma_erupt_`, so a program can hold another copy
//! of VMA.
//!
//! [`VmaStats`], [`VmaStatInfo`] and [`VmaPoolStats`] are not part of VMA 3. They are here
//! because programs written for `vk-mem-erupt` name them here.
//!
//! Those three are stable. The rest of this module follows the pinned VMA, and changes with it.

#![allow(non_camel_case_types, non_snake_case)]

#[macro_use]
mod declare;

#[cfg(test)]
mod abi;
mod constants;
mod functions;
mod handles;
mod legacy;
mod structs;

pub use {constants::*, functions::*, handles::*, legacy::*, structs::*};
