//! Creating an allocator.

use super::{
    core::{Core, CoreOptions, MemoryEvent, Observer},
    device::Device,
    host::{HostAllocator, HostCallbacks},
    reentry, routing, Allocator, AllocatorCreateFlags, AllocatorCreateInfo,
};
use crate::{error::ensure, Result};
use erupt::{vk, DeviceLoader, InstanceLoader};
use std::{collections::BTreeMap, fmt, sync::Arc};

impl Allocator {
    /// Creates an allocator from a filled-in struct. [`Allocator::builder`] has more options.
    ///
    /// # Errors
    ///
    /// If a Vulkan function or an extension that the flags call for is missing, or
    /// `heap_size_limits` has fewer entries than the device has heaps.
    pub fn new(create_info: &AllocatorCreateInfo) -> Result<Self> {
        Self::new_with(create_info, |builder| builder)
    }

    pub(crate) fn new_with(
        create_info: &AllocatorCreateInfo,
        adjust: impl FnOnce(AllocatorBuilder) -> AllocatorBuilder,
    ) -> Result<Self> {
        let limits = create_info.heap_size_limits.as_deref();
        let builder = AllocatorBuilder {
            flags: create_info.flags,
            detect_budget: false,
            ties_memory: (create_info.flags)
                .contains(AllocatorCreateFlags::KHR_DEDICATED_ALLOCATION),
            block_size: create_info.preferred_large_heap_block_size as u64,
            ..Self::builder(
                create_info.instance.clone(),
                create_info.device.clone(),
                create_info.physical_device,
            )
        };
        adjust(builder).build_with(|heap_count| {
            let Some(limits) = limits else {
                return Ok(vec![vk::WHOLE_SIZE; heap_count]);
            };
            // Longer is fine: programs pass one entry for each of the 16 possible heaps.
            ensure!(
                limits.len() >= heap_count,
                "heap_size_limits has {} entries, but this device has {heap_count} heaps; use \
                 vk::WHOLE_SIZE for those without a limit",
                limits.len()
            );
            Ok(limits[..heap_count].to_vec())
        })
    }

    /// Starts building an allocator for `device`, which was created on `physical_device`.
    ///
    /// The Vulkan version and the extensions are taken from the loaders, and driver-reported
    /// budgets are used where the GPU has them. The builder asks only about device features, which
    /// no loader can tell.
    pub fn builder(
        instance: Arc<InstanceLoader>,
        device: Arc<DeviceLoader>,
        physical_device: vk::PhysicalDevice,
    ) -> AllocatorBuilder {
        AllocatorBuilder {
            device,
            instance,
            physical_device,
            flags: AllocatorCreateFlags::NONE,
            detect_budget: true,
            ties_memory: true,
            block_size: 0,
            heap_limits: BTreeMap::new(),
            observer: None,
            host: None,
        }
    }
}

/// The options of an [`Allocator`], from [`Allocator::builder`].
#[must_use]
pub struct AllocatorBuilder {
    // erupt panics if an instance loader is dropped before its device loader.
    device: Arc<DeviceLoader>,
    instance: Arc<InstanceLoader>,
    physical_device: vk::PhysicalDevice,
    flags: AllocatorCreateFlags,
    detect_budget: bool,
    pub(crate) ties_memory: bool,
    block_size: u64,
    heap_limits: BTreeMap<u32, u64>,
    observer: Option<Observer>,
    pub(crate) host: Option<HostCallbacks>,
}

impl AllocatorBuilder {
    fn flag(mut self, flag: AllocatorCreateFlags) -> Self {
        self.flags |= flag;
        self
    }

    /// Says that the `bufferDeviceAddress` feature is enabled, so that buffers may have the usage
    /// `SHADER_DEVICE_ADDRESS`.
    pub fn buffer_device_address(self) -> Self {
        self.flag(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS)
    }

    /// Says that the `memoryPriority` feature is enabled, so that priorities reach the driver.
    pub fn memory_priority(self) -> Self {
        self.flag(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY)
    }

    /// Says that the `deviceCoherentMemory` feature is enabled, so that its memory types may be
    /// used.
    pub fn device_coherent_memory(self) -> Self {
        self.flag(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY)
    }

    /// Says that `VK_KHR_dedicated_allocation` is enabled. Needed only on Vulkan 1.0.
    pub fn dedicated_allocation(self) -> Self {
        self.flag(AllocatorCreateFlags::KHR_DEDICATED_ALLOCATION)
    }

    /// Sets the largest block that allocations share; anything larger gets dedicated memory. By
    /// default blocks grow to 256 MiB, and never beyond an eighth of a heap of at most 1 GiB.
    pub fn block_size(mut self, bytes: u64) -> Self {
        self.block_size = bytes;
        self
    }

    /// Takes at most `bytes` from a heap, which is then reported as being that large.
    pub fn heap_limit(mut self, heap: u32, bytes: u64) -> Self {
        self.heap_limits.insert(heap, bytes);
        self
    }

    /// Calls `observer` after each `vkAllocateMemory` and before each `vkFreeMemory`.
    ///
    /// It runs in the middle of a call, on several threads at once if they allocate at once. It
    /// must leave the allocator and its resources alone: a call is refused or may deadlock, and a
    /// drop leaks. If it panics, the call that led to it completes and then resumes the panic.
    pub fn on_device_memory(
        mut self,
        observer: impl Fn(MemoryEvent) + Send + Sync + 'static,
    ) -> Self {
        self.observer = Some(Box::new(observer));
        self
    }

    /// Takes VMA's and the driver's host memory from `allocator`. Buffers and images that the
    /// crate creates must then be destroyed through the crate.
    pub fn host_allocator(mut self, allocator: Arc<dyn HostAllocator>) -> Self {
        self.host = Some(HostCallbacks::new(allocator, true));
        self
    }

    /// Creates the allocator.
    ///
    /// # Errors
    ///
    /// If a Vulkan function or an extension that the options call for is missing, or a limit names
    /// a heap that the device does not have.
    pub fn build(mut self) -> Result<Allocator> {
        let limited = std::mem::take(&mut self.heap_limits);
        self.build_with(|heap_count| {
            let mut limits = vec![vk::WHOLE_SIZE; heap_count];
            for (heap, bytes) in limited {
                ensure!(
                    (heap as usize) < heap_count,
                    "heap_limit names heap {heap}, but this device has {heap_count} heaps"
                );
                limits[heap as usize] = bytes;
            }
            Ok(limits)
        })
    }

    /// `heap_limits` makes the list of limits once the number of heaps is known.
    fn build_with(self, heap_limits: impl FnOnce(usize) -> Result<Vec<u64>>) -> Result<Allocator> {
        let gpu = self.physical_device;
        let routing = routing::route(
            &self.instance,
            &self.device,
            gpu,
            self.flags,
            self.detect_budget,
        )?;
        // SAFETY: routing has checked `gpu` and found the function.
        let memory = unsafe { self.instance.get_physical_device_memory_properties(gpu) };
        let limits = heap_limits(memory.memory_heap_count as usize)?;
        let for_vma = self.host.as_ref().map(HostCallbacks::infallible);
        let device = Device::new(
            self.instance.clone(),
            self.device.clone(),
            gpu,
            routing,
            &limits,
            self.host,
        )?;
        reentry::rethrowing(|| {
            let options = CoreOptions {
                block_size: Some(self.block_size).filter(|&size| size > 0),
                heap_limits: limits,
                ties_memory: self.ties_memory,
                observer: self.observer,
                host: for_vma,
            };
            let core = Core::new(device, options)?;
            Ok(Allocator {
                timelines: core.timelines.clone(),
                core: Some(Box::new(core)),
                device: self.device,
                instance: self.instance,
                physical_device: gpu,
                movers: Box::default(),
                evictables: Box::default(),
                queue_locks: Default::default(),
            })
        })
    }
}

impl fmt::Debug for AllocatorBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AllocatorBuilder")
            .field("physical_device", &self.physical_device)
            .field("flags", &self.flags)
            .field("block_size", &self.block_size)
            .field("heap_limits", &self.heap_limits)
            .finish_non_exhaustive()
    }
}
