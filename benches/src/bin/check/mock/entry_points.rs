//! The C functions of the driver. Both versions of erupt call the same ones.

use std::{
    cell::{RefCell, RefMut},
    ffi::{c_char, c_void, CStr},
    mem::transmute,
    ptr, slice,
};

use erupt::vk;

use super::{resources::Needs, Dedication, Driver, Shape, Spot};

/// Any dispatchable handle. The others are `u64`.
type Handle = *mut ();
type Unused = *const c_void;

const SUCCESS: vk::Result = vk::Result::SUCCESS;

/// Finds a structure in a `p_next` chain.
///
/// # Safety
///
/// `next` is null or a valid chain, and `T` is the structure that `wanted` stands for.
unsafe fn chained<T>(next: *const c_void, wanted: vk::StructureType) -> *mut T {
    let mut link = next.cast::<vk::BaseInStructure>();
    // SAFETY: the caller's contract.
    unsafe {
        while !link.is_null() && (*link).s_type != wanted {
            link = (*link).p_next;
        }
    }
    link.cast_mut().cast()
}

/// # Safety
///
/// `handle` is that of a live mock of this thread.
unsafe fn driver<'a>(handle: Handle) -> RefMut<'a, Driver> {
    // SAFETY: the caller's contract.
    unsafe { &*handle.cast::<RefCell<Driver>>() }.borrow_mut()
}

/// # Safety
///
/// `count` is valid, and `out` is null or has room for that many.
unsafe fn enumerate<T: Copy>(items: &[T], count: *mut u32, out: *mut T) -> vk::Result {
    // SAFETY: the caller's contract.
    unsafe {
        if !out.is_null() {
            if (*count as usize) < items.len() {
                return vk::Result::INCOMPLETE;
            }
            out.copy_from(items.as_ptr(), items.len());
        }
        *count = items.len() as u32;
    }
    SUCCESS
}

fn requirements(needs: Needs) -> vk::MemoryRequirements {
    vk::MemoryRequirements {
        size: needs.size,
        alignment: needs.alignment,
        memory_type_bits: needs.type_bits,
    }
}

/// # Safety
///
/// `out` and its chain are valid.
unsafe fn answer_requirements(needs: Needs, out: *mut vk::MemoryRequirements2) {
    // SAFETY: the caller's contract.
    unsafe {
        (*out).memory_requirements = requirements(needs);
        let wanted = vk::StructureType::MEMORY_DEDICATED_REQUIREMENTS;
        if let Some(wish) =
            chained::<vk::MemoryDedicatedRequirements>((*out).p_next, wanted).as_mut()
        {
            wish.prefers_dedicated_allocation = (needs.dedication != Dedication::None).into();
            wish.requires_dedicated_allocation = (needs.dedication == Dedication::Required).into();
        }
    }
}

impl Driver {
    fn properties(&self) -> vk::PhysicalDeviceProperties {
        let gpu = &self.config.gpu;
        vk::PhysicalDeviceProperties {
            api_version: vk::make_api_version(0, 1, self.config.minor_version, 0),
            device_type: gpu.device_type,
            limits: vk::PhysicalDeviceLimits {
                max_memory_allocation_count: gpu.max_objects,
                buffer_image_granularity: gpu.granularity,
                non_coherent_atom_size: gpu.atom,
                min_memory_map_alignment: 64,
                ..Default::default()
            },
            ..Default::default()
        }
    }

    fn memory_properties(&self) -> vk::PhysicalDeviceMemoryProperties {
        let gpu = &self.config.gpu;
        let mut properties = vk::PhysicalDeviceMemoryProperties {
            memory_type_count: gpu.types.len() as u32,
            memory_heap_count: gpu.heaps.len() as u32,
            ..Default::default()
        };
        for (out, it) in properties.memory_types.iter_mut().zip(&gpu.types) {
            (out.heap_index, out.property_flags) = (it.heap, it.flags);
        }
        for (out, it) in properties.memory_heaps.iter_mut().zip(&gpu.heaps) {
            out.size = it.size;
            out.flags
                .set(vk::MemoryHeapFlags::DEVICE_LOCAL, it.device_local);
        }
        properties
    }

    fn extensions(&self) -> Vec<vk::ExtensionProperties> {
        let budget = self.config.budget_percent.map(|_| "VK_EXT_memory_budget");
        let describe = |name: &str| {
            let mut extension = vk::ExtensionProperties::default();
            for (out, byte) in extension.extension_name.iter_mut().zip(name.bytes()) {
                *out = byte as c_char;
            }
            extension
        };
        budget.into_iter().map(describe).collect()
    }
}

/// Defines each function, and `lookup`, which finds it under any of its names.
macro_rules! entry_points {
    ($(
        $($name:literal)|+ =>
        fn $function:ident($($argument:tt: $type:ty),*) $(-> $output:ty)? $body:block
    )+) => {
        $(
            /// # Safety
            ///
            /// As for the Vulkan function, with the handle of a live mock of this thread.
            #[allow(unused_unsafe, reason = "a few functions read no pointer")]
            unsafe extern "system" fn $function($($argument: $type),*) $(-> $output)? {
                // SAFETY: Vulkan's rules make each pointer valid for what is done with it.
                unsafe { $body }
            }
        )+

        /// # Safety
        ///
        /// `name` is a C string.
        pub unsafe fn lookup(name: *const c_char) -> Option<vk::PFN_vkVoidFunction> {
            // SAFETY: the caller's contract.
            let function = match unsafe { CStr::from_ptr(name) }.to_str().ok()? {
                $($($name)|+ => $function as *const (),)+
                _ => return None,
            };
            // SAFETY: it is a function, which erupt gives its real type before any call.
            Some(unsafe { transmute::<*const (), vk::PFN_vkVoidFunction>(function) })
        }
    };
}

entry_points! {
    "vkGetInstanceProcAddr" | "vkGetDeviceProcAddr" =>
    fn get_proc_addr(_: Handle, name: *const c_char) -> Option<vk::PFN_vkVoidFunction> {
        lookup(name)
    }

    // The loaders and the allocators insist that these exist.
    "vkCreateInstance" | "vkCmdCopyBuffer" | "vkCmdPipelineBarrier" =>
    fn never_called() {
        panic!("the mock driver creates no instance and records no commands")
    }

    "vkEnumeratePhysicalDevices" =>
    fn enumerate_gpus(instance: Handle, count: *mut u32, out: *mut Handle) -> vk::Result {
        enumerate(&[instance], count, out)
    }

    "vkEnumerateDeviceExtensionProperties" =>
    fn enumerate_extensions(
        gpu: Handle, _: Unused, count: *mut u32, out: *mut vk::ExtensionProperties
    ) -> vk::Result {
        enumerate(&driver(gpu).extensions(), count, out)
    }

    "vkGetPhysicalDeviceProperties" =>
    fn get_properties(gpu: Handle, out: *mut vk::PhysicalDeviceProperties) {
        out.write(driver(gpu).properties())
    }

    "vkGetPhysicalDeviceProperties2" =>
    fn get_properties2(gpu: Handle, out: *mut vk::PhysicalDeviceProperties2) {
        use vk::{
            PhysicalDeviceMaintenance3Properties as Limits3,
            PhysicalDeviceMaintenance4Properties as Limits4,
        };
        (*out).properties = driver(gpu).properties();
        let wanted = vk::StructureType::PHYSICAL_DEVICE_MAINTENANCE_3_PROPERTIES;
        if let Some(limits) = chained::<Limits3>((*out).p_next, wanted).as_mut() {
            limits.max_memory_allocation_size = u64::MAX;
        }
        let wanted = vk::StructureType::PHYSICAL_DEVICE_MAINTENANCE_4_PROPERTIES;
        if let Some(limits) = chained::<Limits4>((*out).p_next, wanted).as_mut() {
            limits.max_buffer_size = u64::MAX;
        }
    }

    "vkGetPhysicalDeviceMemoryProperties" =>
    fn get_memory_properties(gpu: Handle, out: *mut vk::PhysicalDeviceMemoryProperties) {
        out.write(driver(gpu).memory_properties())
    }

    "vkGetPhysicalDeviceMemoryProperties2" =>
    fn get_memory_properties2(gpu: Handle, out: *mut vk::PhysicalDeviceMemoryProperties2) {
        use vk::PhysicalDeviceMemoryBudgetPropertiesEXT as Budgets;
        let driver = driver(gpu);
        (*out).memory_properties = driver.memory_properties();
        let wanted = vk::StructureType::PHYSICAL_DEVICE_MEMORY_BUDGET_PROPERTIES_EXT;
        let budgets = chained::<Budgets>((*out).p_next, wanted).as_mut();
        if let Some((budgets, percent)) = budgets.zip(driver.config.budget_percent) {
            for (index, heap) in driver.config.gpu.heaps.iter().enumerate() {
                budgets.heap_budget[index] = heap.size / 100 * percent;
                budgets.heap_usage[index] = driver.allocated[index];
            }
        }
    }

    "vkGetPhysicalDeviceImageFormatProperties" =>
    fn get_image_limits(
        _: Handle, _: vk::Format, _: vk::ImageType, _: vk::ImageTiling, _: vk::ImageUsageFlags,
        _: vk::ImageCreateFlags, out: *mut vk::ImageFormatProperties
    ) -> vk::Result {
        out.write(vk::ImageFormatProperties {
            max_extent: vk::Extent3D { width: u32::MAX, height: u32::MAX, depth: 1 },
            max_mip_levels: 1,
            max_array_layers: 1,
            sample_counts: vk::SampleCountFlags::_1,
            max_resource_size: u64::MAX,
        });
        SUCCESS
    }

    "vkAllocateMemory" =>
    fn allocate_memory(
        device: Handle, info: *const vk::MemoryAllocateInfo, _: Unused, out: *mut u64
    ) -> vk::Result {
        let info = &*info;
        let wanted = vk::StructureType::MEMORY_DEDICATED_ALLOCATE_INFO;
        let owner = chained::<vk::MemoryDedicatedAllocateInfo>(info.p_next, wanted).as_ref()
            .map(|it| it.buffer.0.max(it.image.0))
            .filter(|&resource| resource != 0);
        let made = driver(device).allocate(info.memory_type_index, info.allocation_size, owner);
        made.map(|memory| out.write(memory)).err().unwrap_or(SUCCESS)
    }

    "vkFreeMemory" =>
    fn free_memory(device: Handle, memory: u64, _: Unused) {
        if memory != 0 {
            driver(device).free(memory);
        }
    }

    "vkMapMemory" =>
    fn map_memory(
        device: Handle, memory: u64, offset: u64, size: u64, _: u32, out: *mut *mut c_void
    ) -> vk::Result {
        let mut driver = driver(device);
        let whole = driver.memories.get(&memory).map_or(size, |it| it.size);
        assert!(offset == 0 && size >= whole, "the mock driver maps only whole objects");
        let mapped = driver.map(memory).map(ptr::without_provenance_mut);
        mapped.map(|pointer| out.write(pointer)).err().unwrap_or(SUCCESS)
    }

    "vkUnmapMemory" =>
    fn unmap_memory(device: Handle, memory: u64) {
        driver(device).unmap(memory)
    }

    "vkFlushMappedMemoryRanges" | "vkInvalidateMappedMemoryRanges" =>
    fn flush(device: Handle, count: u32, ranges: *const vk::MappedMemoryRange) -> vk::Result {
        for range in slice::from_raw_parts(ranges, count as usize) {
            driver(device).flush(range.memory.0, range.offset, range.size);
        }
        SUCCESS
    }

    "vkCreateBuffer" =>
    fn create_buffer(
        device: Handle, info: *const vk::BufferCreateInfo, _: Unused, out: *mut u64
    ) -> vk::Result {
        out.write(driver(device).create_resource(Shape::from(&*info)));
        SUCCESS
    }

    "vkCreateImage" =>
    fn create_image(
        device: Handle, info: *const vk::ImageCreateInfo, _: Unused, out: *mut u64
    ) -> vk::Result {
        out.write(driver(device).create_resource(Shape::from(&*info)));
        SUCCESS
    }

    "vkDestroyBuffer" | "vkDestroyImage" =>
    fn destroy_resource(device: Handle, resource: u64, _: Unused) {
        if resource != 0 {
            driver(device).destroy_resource(resource);
        }
    }

    "vkGetBufferMemoryRequirements" | "vkGetImageMemoryRequirements" =>
    fn get_requirements(device: Handle, resource: u64, out: *mut vk::MemoryRequirements) {
        out.write(requirements(driver(device).resources[&resource].needs))
    }

    "vkGetBufferMemoryRequirements2" =>
    fn get_buffer_requirements2(
        device: Handle, info: *const vk::BufferMemoryRequirementsInfo2,
        out: *mut vk::MemoryRequirements2
    ) {
        answer_requirements(driver(device).resources[&(*info).buffer.0].needs, out)
    }

    "vkGetImageMemoryRequirements2" =>
    fn get_image_requirements2(
        device: Handle, info: *const vk::ImageMemoryRequirementsInfo2,
        out: *mut vk::MemoryRequirements2
    ) {
        answer_requirements(driver(device).resources[&(*info).image.0].needs, out)
    }

    "vkGetDeviceBufferMemoryRequirements" =>
    fn get_buffer_info_requirements(
        device: Handle, info: *const vk::DeviceBufferMemoryRequirements,
        out: *mut vk::MemoryRequirements2
    ) {
        answer_requirements(driver(device).config.needs(Shape::from(&*(*info).p_create_info)), out)
    }

    "vkGetDeviceImageMemoryRequirements" =>
    fn get_image_info_requirements(
        device: Handle, info: *const vk::DeviceImageMemoryRequirements,
        out: *mut vk::MemoryRequirements2
    ) {
        answer_requirements(driver(device).config.needs(Shape::from(&*(*info).p_create_info)), out)
    }

    "vkBindBufferMemory" | "vkBindImageMemory" =>
    fn bind(device: Handle, resource: u64, memory: u64, offset: u64) -> vk::Result {
        driver(device).bind(resource, Spot { memory, offset });
        SUCCESS
    }

    "vkBindBufferMemory2" =>
    fn bind_buffers(
        device: Handle, count: u32, infos: *const vk::BindBufferMemoryInfo
    ) -> vk::Result {
        for info in slice::from_raw_parts(infos, count as usize) {
            let _ = bind(device, info.buffer.0, info.memory.0, info.memory_offset);
        }
        SUCCESS
    }

    "vkBindImageMemory2" =>
    fn bind_images(
        device: Handle, count: u32, infos: *const vk::BindImageMemoryInfo
    ) -> vk::Result {
        for info in slice::from_raw_parts(infos, count as usize) {
            let _ = bind(device, info.image.0, info.memory.0, info.memory_offset);
        }
        SUCCESS
    }
}
