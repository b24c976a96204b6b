//! The allocator, and its methods that pass their arguments on as they are.

use crate::{ffi, Allocation, AllocatorCreateInfo, AllocatorPool, AllocatorPoolCreateInfo, Result};
use std::{ffi::c_void, ptr, sync::Arc};
use vma_erupt::{__vma3, erupt::vk, MemoryEvent};

/// Hands out the memory of one Vulkan device. Share one between all threads.
///
/// It refuses mistakes as [`vma_erupt::Allocator`] does, and has the same preconditions.
#[derive(Debug)]
pub struct Allocator {
    /// `None` only during `destroy`.
    shared: Option<Arc<vma_erupt::Allocator>>,
}

struct Observers(ffi::VmaDeviceMemoryCallbacks);

// SAFETY: `device_memory_callbacks` must be callable from any thread.
unsafe impl Send for Observers {}
// SAFETY: as for `Send`.
unsafe impl Sync for Observers {}

impl Observers {
    fn tell(&self, event: MemoryEvent) {
        let observer = match event.allocated {
            true => self.0.pfnAllocate,
            false => self.0.pfnFree,
        };
        if let Some(observer) = observer {
            let (memory, data) = (event.memory.0 as ffi::VkDeviceMemory, self.0.pUserData);
            // SAFETY: valid pointers in a create-info are a precondition of `Allocator`.
            unsafe { observer(ptr::null_mut(), event.memory_type, memory, event.size, data) };
        }
    }
}

/// Defines methods that only call their namesakes.
macro_rules! pass_on {
    ($(fn $name:ident($($parameter:ident: $type:ty),*) $(-> $result:ty)?;)+) => {$(
        #[doc = concat!("[`vma_erupt::Allocator::", stringify!($name), "`].")]
        #[inline]
        pub fn $name(&self, $($parameter: $type),*) $(-> $result)? {
            self.shared().$name($($parameter),*)
        }
    )+};
}

impl Allocator {
    /// Creates an allocator, or fails as [`vma_erupt::Allocator::new`] does.
    pub fn new(create_info: &AllocatorCreateInfo) -> Result<Self> {
        let basics = vma_erupt::AllocatorCreateInfo {
            physical_device: create_info.physical_device,
            device: create_info.device.clone(),
            instance: create_info.instance.clone(),
            flags: vma_erupt::AllocatorCreateFlags::from_bits_retain(create_info.flags.bits()),
            preferred_large_heap_block_size: create_info.preferred_large_heap_block_size,
            frame_in_use_count: 0,
            heap_size_limits: create_info.heap_size_limits.clone(),
        };
        let observers = create_info.device_memory_callbacks.map(Observers);
        let allocator = __vma3::create_allocator(
            &basics,
            create_info.vulkan_api_version,
            create_info.allocation_callbacks.as_ref(),
            observers.map(|observers| move |event| observers.tell(event)),
        )?;
        Ok(Self {
            shared: Some(Arc::new(allocator)),
        })
    }

    /// The allocator underneath, for owned resources, transfers, budgets, names and reports. It
    /// takes the same [`Allocation`]s and [`AllocatorPool`]s. What is made from it keeps it alive,
    /// so drop all that before the device too.
    #[inline]
    pub fn shared(&self) -> &Arc<vma_erupt::Allocator> {
        self.shared.as_ref().expect("`destroy` has panicked")
    }

    /// [`vma_erupt::Allocator::destroy`]. It is refused while anything that was made from
    /// [`shared`](Self::shared) is alive.
    pub fn destroy(&mut self) {
        self.shared = self.shared.take().map(__vma3::destroy);
    }

    /// Sets blocks of one memory type apart, for the allocations that name the pool.
    pub fn create_pool(&self, pool_info: &AllocatorPoolCreateInfo) -> Result<AllocatorPool> {
        let basics = vma_erupt::AllocatorPoolCreateInfo {
            memory_type_index: pool_info.memory_type_index,
            flags: vma_erupt::AllocatorPoolCreateFlags::from_bits_retain(pool_info.flags.bits()),
            block_size: pool_info.block_size,
            min_block_count: pool_info.min_block_count,
            max_block_count: pool_info.max_block_count,
            frame_in_use_count: 0,
        };
        let (priority, alignment) = (pool_info.priority, pool_info.min_allocation_alignment);
        __vma3::create_pool(self.shared(), &basics, priority, alignment)
    }

    /// Replaces an allocation's user data, and leaves its name alone.
    ///
    /// # Safety
    ///
    /// That of [`vma_erupt::Allocator::set_allocation_user_data`], which asks nothing for an
    /// allocation that was made through this package.
    pub unsafe fn set_allocation_user_data(&self, allocation: &Allocation, user_data: *mut c_void) {
        // SAFETY: the caller's contract.
        unsafe { (self.shared()).set_allocation_user_data(allocation, user_data) }
    }

    pass_on! {
        fn get_physical_device_properties() -> Result<vk::PhysicalDeviceProperties>;
        fn get_memory_properties() -> Result<vk::PhysicalDeviceMemoryProperties>;
        fn get_memory_type_properties(memory_type_index: u32) -> Result<vk::MemoryPropertyFlags>;
        fn set_current_frame_index(frame_index: u32);
        fn build_stats_string(detailed_map: bool) -> Result<String>;
        fn destroy_pool(pool: &AllocatorPool);
        fn check_pool_corruption(pool: &AllocatorPool) -> Result<()>;
        fn check_corruption(memory_types: vk::MemoryPropertyFlags) -> Result<()>;
        fn free_memory(allocation: &Allocation);
        fn free_memory_pages(allocations: &[Allocation]);
        fn map_memory(allocation: &Allocation) -> Result<*mut u8>;
        fn unmap_memory(allocation: &Allocation);
        fn flush_allocation(allocation: &Allocation, offset: usize, size: usize);
        fn invalidate_allocation(allocation: &Allocation, offset: usize, size: usize);
        fn bind_buffer_memory(buffer: vk::Buffer, allocation: &Allocation) -> Result<()>;
        fn bind_image_memory(image: vk::Image, allocation: &Allocation) -> Result<()>;
        fn destroy_buffer(buffer: vk::Buffer, allocation: &Allocation);
        fn destroy_image(image: vk::Image, allocation: &Allocation);
    }
}
