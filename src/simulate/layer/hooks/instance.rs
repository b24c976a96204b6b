//! The intercepted functions of the instance and its physical devices.

use std::ffi::c_char;

use erupt::{vk, InstanceLoader};

use super::super::sparse::{hide_features, Dense};
use super::{deliver, Callbacks, Hook};

pub fn queries() -> Vec<Hook<InstanceLoader>> {
    hooks! { INSTANCES, |sim, handle|
        get_physical_device_properties "vkGetPhysicalDeviceProperties"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties) -> () {
            out.write(sim.physical(handle).properties)
        }
        get_physical_device_properties2 "vkGetPhysicalDeviceProperties2"
        | get_physical_device_properties2_khr "vkGetPhysicalDeviceProperties2KHR"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties2) -> () {
            real!(sim.driver, get_physical_device_properties2
                | get_physical_device_properties2_khr)(handle, out);
            (*out).properties = sim.physical(handle).properties;
        }
        get_physical_device_memory_properties "vkGetPhysicalDeviceMemoryProperties"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties) -> () {
            out.write(sim.physical(handle).memory)
        }
        get_physical_device_memory_properties2 "vkGetPhysicalDeviceMemoryProperties2"
        | get_physical_device_memory_properties2_khr "vkGetPhysicalDeviceMemoryProperties2KHR"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties2) -> () {
            sim.report_memory(handle, &mut *out)
        }
        get_physical_device_image_format_properties "vkGetPhysicalDeviceImageFormatProperties"
        => fn(handle: vk::PhysicalDevice, format: vk::Format, kind: vk::ImageType,
              tiling: vk::ImageTiling, usage: vk::ImageUsageFlags, flags: vk::ImageCreateFlags,
              out: *mut vk::ImageFormatProperties) -> vk::Result {
            real!(sim.driver, get_physical_device_image_format_properties)(
                handle, format, kind, tiling, usage, flags.dense(), out)
        }
        get_physical_device_queue_family_properties "vkGetPhysicalDeviceQueueFamilyProperties"
        => fn(handle: vk::PhysicalDevice, count: *mut u32, out: *mut vk::QueueFamilyProperties) -> () {
            let write = |index, family| out.add(index).write(family);
            sim.physical(handle).report_families(&mut *count, (!out.is_null()).then_some(write))
        }
        get_physical_device_queue_family_properties2 "vkGetPhysicalDeviceQueueFamilyProperties2"
        | get_physical_device_queue_family_properties2_khr
            "vkGetPhysicalDeviceQueueFamilyProperties2KHR"
        => fn(handle: vk::PhysicalDevice, count: *mut u32, out: *mut vk::QueueFamilyProperties2) -> () {
            let write = |index, family| (*out.add(index)).queue_family_properties = family;
            sim.physical(handle).report_families(&mut *count, (!out.is_null()).then_some(write))
        }
        enumerate_device_extension_properties "vkEnumerateDeviceExtensionProperties"
        => fn(handle: vk::PhysicalDevice, layer: *const c_char, count: *mut u32,
              out: *mut vk::ExtensionProperties) -> vk::Result {
            match layer.is_null() {
                true => sim.report_extensions(handle, &mut *count, out),
                false => real!(sim.driver, enumerate_device_extension_properties)(
                    handle, layer, count, out),
            }
        }
        get_physical_device_features "vkGetPhysicalDeviceFeatures"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceFeatures) -> () {
            real!(sim.driver, get_physical_device_features)(handle, out);
            hide_features(&mut *out)
        }
        get_physical_device_features2 "vkGetPhysicalDeviceFeatures2"
        | get_physical_device_features2_khr "vkGetPhysicalDeviceFeatures2KHR"
        => fn(handle: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceFeatures2) -> () {
            real!(sim.driver, get_physical_device_features2
                | get_physical_device_features2_khr)(handle, out);
            sim.amend_features(&mut *out)
        }
        create_device "vkCreateDevice"
        => fn(handle: vk::PhysicalDevice, info: *const vk::DeviceCreateInfo, callbacks: Callbacks,
              out: *mut vk::Device) -> vk::Result {
            deliver(sim.create_device(handle, &*info, callbacks.as_ref()), out)
        }
        destroy_instance "vkDestroyInstance" => fn(handle: vk::Instance, callbacks: Callbacks) -> () {
            // Unloading the driver under a device's threads could crash the process.
            let devices = sim.live_devices();
            if devices > 0 {
                sim.violation(format_args!("objects are leaked: {devices} VkDevice"));
                return;
            }
            sim.uninstall();
            real!(sim.driver, destroy_instance)(handle, callbacks)
        }
    }
}
