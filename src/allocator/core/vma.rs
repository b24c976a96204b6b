//! The VMA allocator, which allocates every memory object and tracks the budgets.
//!
//! It is only ever asked for dedicated memory of one type, so it has nothing to fall back to. It
//! holds none of its own locks while it waits for the driver.

use crate::{
    allocator::{
        device::{Device, Resource},
        flags::AllocatorCreateFlags,
        host::HostCallbacks,
    },
    error::Outcome,
    ffi, Result,
};
use erupt::vk;
use std::{
    ptr,
    sync::{
        atomic::{AtomicU32, Ordering::Relaxed},
        Arc,
    },
};

/// What is added to `vkAllocateMemory`, to share memory through an opaque file descriptor.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(unix), allow(dead_code))]
pub(crate) enum ExternalChain {
    Export,
    Import(i32),
}

/// The arguments of one `vkAllocateMemory`.
#[derive(Clone, Copy)]
pub(crate) struct MemorySpec {
    pub memory_type: u32,
    pub size: u64,
    pub priority: f32,
    /// The resource that the driver is told will be the only one in it. `size` is what that needs.
    pub tied_to: Option<Resource>,
    pub external: Option<ExternalChain>,
}

/// A memory object as VMA holds it.
pub(crate) struct VmaMemory {
    pub handle: vk::DeviceMemory,
    pool: ffi::VmaPool,
    allocation: ffi::VmaAllocation,
}

// SAFETY: VMA's objects are tied to no thread, and only `Vma::free` follows the pointers.
unsafe impl Send for VmaMemory {}
// SAFETY: as for `Send`.
unsafe impl Sync for VmaMemory {}

/// What VMA knows of a heap.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// The part of the process's usage that is not this allocator's.
    pub outside: u64,
    pub budget: u64,
}

pub(crate) struct Vma {
    raw: ffi::VmaAllocator,
    frame_index: AtomicU32,
    host: Option<HostCallbacks>,
    pub device: Arc<Device>,
}

// SAFETY: the allocator is created with its locks on.
unsafe impl Send for Vma {}
// SAFETY: as for `Send`.
unsafe impl Sync for Vma {}

impl Vma {
    pub fn new(
        device: Arc<Device>,
        heap_limits: &[u64],
        host: Option<HostCallbacks>,
    ) -> Result<Self> {
        let info = ffi::VmaAllocatorCreateInfo {
            // The public flags have VMA's values.
            flags: (device.flags - AllocatorCreateFlags::EXTERNALLY_SYNCHRONIZED).bits(),
            physicalDevice: device.physical,
            device: device.loader.handle,
            instance: device.instance.handle,
            vulkanApiVersion: device.version,
            pAllocationCallbacks: host.as_ref().map_or(ptr::null(), |host| host.raw()),
            pHeapSizeLimit: heap_limits.as_ptr(),
            pVulkanFunctions: &device.functions,
            ..Default::default()
        };
        let mut raw = ptr::null_mut();
        // SAFETY: the handles and functions are checked, there is a limit for each heap, and what
        // the callbacks point to is kept in `Self`.
        unsafe { ffi::vmaCreateAllocator(&info, &mut raw) }.or_error("vmaCreateAllocator")?;
        Ok(Self {
            raw,
            frame_index: AtomicU32::new(0),
            host,
            device,
        })
    }

    pub fn host_callbacks(&self) -> Option<&HostCallbacks> {
        self.host.as_ref()
    }

    /// Makes exactly one `vkAllocateMemory` call, and returns its own code if it fails.
    ///
    /// # Safety
    ///
    /// The memory type is usable, the size is not 0, the priority is from 0 to 1, and a resource to
    /// tie is live and allows the type.
    pub unsafe fn allocate(&self, spec: &MemorySpec) -> std::result::Result<VmaMemory, vk::Result> {
        let export = vk::ExportMemoryAllocateInfo {
            handle_types: vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD,
            ..Default::default()
        };
        let mut import = vk::ImportMemoryFdInfoKHR {
            handle_type: vk::ExternalMemoryHandleTypeFlagBits::OPAQUE_FD,
            ..Default::default()
        };
        // Only through a pool does VMA extend the call, and pass the driver's code on. This one
        // never gets a block.
        let pool_info = ffi::VmaPoolCreateInfo {
            memoryTypeIndex: spec.memory_type,
            priority: spec.priority,
            pMemoryAllocateNext: match spec.external {
                None => ptr::null_mut(),
                Some(ExternalChain::Export) => ptr::from_ref(&export).cast_mut().cast(),
                Some(ExternalChain::Import(fd)) => {
                    import.fd = fd;
                    ptr::from_ref(&import).cast_mut().cast()
                }
            },
            ..Default::default()
        };
        let requirements = vk::MemoryRequirements {
            size: spec.size,
            alignment: 1,
            memory_type_bits: 1 << spec.memory_type,
        };
        let (mut pool, mut allocation) = (ptr::null_mut(), ptr::null_mut());
        let mut placed = ffi::VmaAllocationInfo::default();
        // SAFETY: the caller's contract. The pool reads its chain only for this one allocation.
        unsafe {
            let result = ffi::vmaCreatePool(self.raw, &pool_info, &mut pool);
            if result != vk::Result::SUCCESS {
                return Err(result);
            }
            let info = ffi::VmaAllocationCreateInfo {
                flags: ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT,
                pool,
                ..Default::default()
            };
            let (vma, out) = (self.raw, &mut allocation);
            let result = match spec.tied_to {
                None => ffi::vmaAllocateMemory(vma, &requirements, &info, out, &mut placed),
                Some(Resource::Buffer(buffer)) => {
                    ffi::vmaAllocateMemoryForBuffer(vma, buffer, &info, out, &mut placed)
                }
                Some(Resource::Image(image)) => {
                    ffi::vmaAllocateMemoryForImage(vma, image, &info, out, &mut placed)
                }
            };
            if result != vk::Result::SUCCESS {
                ffi::vmaDestroyPool(self.raw, pool);
                return Err(result);
            }
        }
        Ok(VmaMemory {
            handle: placed.deviceMemory,
            pool,
            allocation,
        })
    }

    /// # Safety
    ///
    /// `memory` came from this allocator, and is not used again.
    pub unsafe fn free(&self, memory: &VmaMemory) {
        // SAFETY: the caller's contract; the pool held only this.
        unsafe {
            ffi::vmaFreeMemory(self.raw, memory.allocation);
            ffi::vmaDestroyPool(self.raw, memory.pool);
        }
    }

    pub fn set_frame_index(&self, frame_index: u32) {
        self.frame_index.store(frame_index, Relaxed);
    }

    /// Asks the driver anew, if it reports budgets.
    pub fn fetch_budgets(&self) -> impl Iterator<Item = Budget> {
        let mut budgets = [ffi::VmaBudget::default(); vk::MAX_MEMORY_HEAPS as usize];
        // SAFETY: the allocator is live, and there is room for every heap.
        unsafe {
            ffi::vmaSetCurrentFrameIndex(self.raw, self.frame_index.load(Relaxed));
            ffi::vmaGetHeapBudgets(self.raw, budgets.as_mut_ptr());
        }
        budgets.into_iter().map(|heap| Budget {
            outside: heap.usage.saturating_sub(heap.statistics.blockBytes),
            budget: heap.budget,
        })
    }
}

impl Drop for Vma {
    fn drop(&mut self) {
        // SAFETY: each memory object keeps the allocator alive, so none is left.
        unsafe { ffi::vmaDestroyAllocator(self.raw) };
    }
}
