//! Which of the loaders' functions the allocator calls, by version and extension.

use std::ptr;
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{Allocator, AllocatorCreateFlags as Flags, Result};

use super::rig::*;
use crate::support::{Gpu, GpuBuilder, Layout, Resource};

const BUDGET: Flags = Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET;

fn gpu(version: u32) -> GpuBuilder {
    Gpu::simulated(LARGE_DISCRETE).api_version(version)
}

/// The forms of the requirement queries, by suffix, that creating a buffer and an image calls.
fn requirement_queries(rig: &Rig) -> Vec<&'static str> {
    rig.buffer(256, &gpu_only());
    rig.create_image(&image_info(8), &gpu_only()).unwrap();
    let is_called = |suffix: &&str| {
        let buffers = rig.calls(&format!("vkGetBufferMemoryRequirements{suffix}"));
        let images = rig.calls(&format!("vkGetImageMemoryRequirements{suffix}"));
        assert_eq!(buffers, images);
        buffers > 0
    };
    ["", "2", "2KHR"].into_iter().filter(is_called).collect()
}

/// Binds a buffer and an image with chains, which only the second form of the functions takes.
fn bind_with_chains(rig: &Rig) -> Result<()> {
    let (buffer, image) = (rig.unbound_buffer(256), rig.unbound_image(8));
    let for_buffer = rig.allocate_memory_for_buffer(buffer, &gpu_only())?.0;
    let for_image = rig.allocate_memory_for_image(image, &gpu_only())?.0;
    let buffer_chain = vk::BindBufferMemoryDeviceGroupInfo::default();
    let image_chain = vk::BindImageMemoryDeviceGroupInfo::default();
    // SAFETY: each chain is one valid struct.
    unsafe {
        rig.bind_buffer_memory2(buffer, &for_buffer, 0, ptr::from_ref(&buffer_chain).cast())?;
        rig.bind_image_memory2(image, &for_image, 0, ptr::from_ref(&image_chain).cast())?;
    }
    let binding = |resource| rig.gpu.sim.binding(resource).unwrap();
    assert_eq!(binding(Resource::Buffer(buffer)), rig.place(&for_buffer));
    assert_eq!(binding(Resource::Image(image)), rig.place(&for_image));
    Ok(())
}

#[test]
fn vulkan_1_1_uses_the_core_names() {
    let both_names = gpu(vk::API_VERSION_1_1)
        .khr_dedicated_allocation()
        .extension(c"VK_KHR_bind_memory2")
        .extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(both_names, BUDGET);
    assert_eq!(requirement_queries(&rig), ["2"]);
    bind_with_chains(&rig).unwrap();
    assert_eq!(rig.calls("vkBindBufferMemory2"), 1);
    assert_eq!(rig.calls("vkBindImageMemory2"), 1);
    assert!(rig.calls("vkGetPhysicalDeviceMemoryProperties2") > 0);
}

#[test]
fn vulkan_1_0_uses_the_khr_names() {
    let extended = gpu(vk::API_VERSION_1_0)
        .instance_extension(c"VK_KHR_get_physical_device_properties2")
        .instance_extension(c"VK_KHR_device_group_creation")
        .khr_dedicated_allocation()
        .extension(c"VK_KHR_device_group")
        .extension(c"VK_KHR_bind_memory2")
        .extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(extended, Flags::KHR_DEDICATED_ALLOCATION | BUDGET);
    assert_eq!(requirement_queries(&rig), ["2KHR"]);
    bind_with_chains(&rig).unwrap();
    assert_eq!(rig.calls("vkBindBufferMemory2KHR"), 1);
    assert_eq!(rig.calls("vkBindImageMemory2KHR"), 1);
    assert!(rig.calls("vkGetPhysicalDeviceMemoryProperties2KHR") > 0);
}

#[test]
fn a_khr_name_stands_in_for_a_missing_core_one() {
    let only_khr = gpu(vk::API_VERSION_1_1)
        .khr_dedicated_allocation()
        .hide("vkGetBufferMemoryRequirements2")
        .hide("vkGetImageMemoryRequirements2");
    let rig = Rig::new(only_khr, Flags::NONE);
    assert_eq!(requirement_queries(&rig), ["2KHR"]);
}

#[test]
fn the_older_of_instance_and_device_sets_the_version() {
    let old_instance = gpu(vk::API_VERSION_1_0);
    let old_device = gpu(vk::API_VERSION_1_3).device_version(vk::make_api_version(0, 1, 0, 77));
    for builder in [old_instance, old_device] {
        let rig = Rig::built(builder, |options| options);
        assert_eq!(requirement_queries(&rig), [""]);
        assert_refused(bind_with_chains(&rig), "VK_KHR_bind_memory2");
    }
}

#[test]
fn a_version_above_1_3_is_used_as_1_3() {
    let newer = vk::make_api_version(0, 1, 4, 0);
    let rig = Rig::new(gpu(newer).device_version(newer), Flags::NONE);
    assert_eq!(requirement_queries(&rig), ["2"]);
    rig.assert_works();
}

#[test]
fn maintenance4_is_used_only_where_it_exists() {
    let extended = gpu(vk::API_VERSION_1_2)
        .extension(c"VK_KHR_maintenance4")
        .maintenance4();
    let old_device = gpu(vk::API_VERSION_1_3).device_version(vk::API_VERSION_1_2);
    for (builder, core_khr_trial) in [
        (gpu(vk::API_VERSION_1_3).maintenance4(), [1, 0, 0]),
        (extended, [0, 1, 0]),
        (gpu(vk::API_VERSION_1_2), [0, 0, 1]),
        (old_device, [0, 0, 1]),
    ] {
        let rig = Rig::new(builder, Flags::NONE);
        rig.gpu.sim.restrict_memory_types(1 << 3);
        let buffer = rig.find_memory_type_index_for_buffer_info(&buffer_info(64), &cpu_only());
        let image = rig.find_memory_type_index_for_image_info(&image_info(8), &gpu_only());
        assert_eq!((buffer.unwrap(), image.unwrap()), (3, 3));
        for kind in ["Buffer", "Image"] {
            let functions = [
                format!("vkGetDevice{kind}MemoryRequirements"),
                format!("vkGetDevice{kind}MemoryRequirementsKHR"),
                format!("vkCreate{kind}"),
            ];
            assert_eq!(functions.map(|name| rig.calls(&name)), core_khr_trial);
        }
        assert_eq!(rig.gpu.sim.live(), Default::default());
    }
}

#[test]
fn each_missing_function_is_named() {
    let mut gpu = Gpu::simulated(Layout::UNCACHED_ONLY).build();
    macro_rules! without_each {
        ($($loader:ident . $function:ident $name:literal)+) => {$(
            let function = Arc::get_mut(&mut gpu.$loader).unwrap().$function.take();
            assert_refused(Allocator::new(&allocator_info(&gpu, Flags::NONE)), $name);
            Arc::get_mut(&mut gpu.$loader).unwrap().$function = function;
        )+};
    }
    without_each! {
        instance.enumerate_physical_devices "vkEnumeratePhysicalDevices"
        instance.enumerate_device_extension_properties "vkEnumerateDeviceExtensionProperties"
        instance.get_physical_device_properties "vkGetPhysicalDeviceProperties"
        instance.get_physical_device_memory_properties "vkGetPhysicalDeviceMemoryProperties"
        instance.get_physical_device_memory_properties2 "vkGetPhysicalDeviceMemoryProperties2"
        instance.get_physical_device_image_format_properties "ImageFormatProperties"
        device.allocate_memory "vkAllocateMemory"
        device.free_memory "vkFreeMemory"
        device.map_memory "vkMapMemory"
        device.unmap_memory "vkUnmapMemory"
        device.flush_mapped_memory_ranges "vkFlushMappedMemoryRanges"
        device.invalidate_mapped_memory_ranges "vkInvalidateMappedMemoryRanges"
        device.bind_buffer_memory "vkBindBufferMemory"
        device.bind_buffer_memory2 "vkBindBufferMemory2"
        device.bind_image_memory "vkBindImageMemory"
        device.bind_image_memory2 "vkBindImageMemory2"
        device.get_buffer_memory_requirements "vkGetBufferMemoryRequirements"
        device.get_buffer_memory_requirements2 "vkGetBufferMemoryRequirements2"
        device.get_image_memory_requirements "vkGetImageMemoryRequirements"
        device.get_image_memory_requirements2 "vkGetImageMemoryRequirements2"
        device.create_buffer "vkCreateBuffer"
        device.destroy_buffer "vkDestroyBuffer"
        device.create_image "vkCreateImage"
        device.destroy_image "vkDestroyImage"
        device.cmd_copy_buffer "vkCmdCopyBuffer"
        device.cmd_pipeline_barrier "vkCmdPipelineBarrier"
    }
    Allocator::new(&allocator_info(&gpu, Flags::NONE)).unwrap();
}

#[test]
fn feature_flags_reach_the_allocate_call() {
    let featured = gpu(vk::API_VERSION_1_2)
        .buffer_device_address()
        .extension(c"VK_EXT_memory_priority");
    let rig = Rig::new(
        featured,
        Flags::VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS
            | Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY,
    );
    for size in [256, BLOCK] {
        let info = vk::BufferCreateInfo {
            usage: vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS,
            ..buffer_info(size)
        };
        let (_, _, placed) = rig.create_buffer(&info, &gpu_only()).unwrap();
        let memory = rig.gpu.sim.memory(placed.get_device_memory());
        assert_eq!(
            memory.allocate_flags,
            vk::MemoryAllocateFlags::DEVICE_ADDRESS
        );
        assert_eq!(memory.priority, Some(0.5));
    }
}
