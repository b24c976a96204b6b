//! The SwiftShader device that every contender runs on.

use std::ffi::{c_char, CStr};

use ash::vk;

use crate::{meter, Result};

/// An instance and a device that are never destroyed. Device memory is metered.
pub struct Gpu {
    /// The Vulkan loader.
    pub entry: ash::Entry,
    /// The instance, without layers or extensions.
    pub instance: ash::Instance,
    /// SwiftShader.
    pub physical_device: vk::PhysicalDevice,
    /// The properties of `physical_device`.
    pub properties: vk::PhysicalDeviceProperties,
    /// The device, with one queue of family 0.
    pub device: ash::Device,
    /// The Vulkan version of the instance, which the device supports.
    pub api_version: u32,
}

impl Gpu {
    /// Opens SwiftShader as a Vulkan 1.`minor_version` device.
    pub fn open(minor_version: u32) -> Result<Self> {
        let api_version = vk::make_api_version(0, 1, minor_version, 0);
        // SAFETY: the system's Vulkan loader is trusted, and `entry` keeps it loaded.
        let entry = unsafe { ash::Entry::load() }
            .map_err(|error| format!("cannot load Vulkan: {error}"))?;
        let application = vk::ApplicationInfo::default().api_version(api_version);
        let instance_info = vk::InstanceCreateInfo::default().application_info(&application);
        // SAFETY: the create info is complete and outlives the call.
        let instance = unsafe { entry.create_instance(&instance_info, None) }
            .map_err(|error| format!("cannot create a Vulkan instance: {error}"))?;

        let (physical_device, properties) = find_swiftshader(&instance)?;
        if properties.api_version < api_version {
            return Err(format!("this SwiftShader lacks Vulkan 1.{minor_version}").into());
        }
        refuse_validation(&instance, physical_device)?;

        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let device_info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
        // SAFETY: every device has queue family 0, and `device_function` answers each name with
        // a function of that name's signature.
        let device = unsafe {
            let handle = instance
                .create_device(physical_device, &device_info, None)?
                .handle();
            let load = |name: &CStr| {
                device_function(&instance, handle, name.as_ptr())
                    .map_or(std::ptr::null(), |function| function as *const _)
            };
            ash::Device::load_with(load, handle)
        };
        Ok(Self {
            entry,
            instance,
            physical_device,
            properties,
            device,
            api_version,
        })
    }

    /// Looks up a device function for another binding's loader, metered like `self.device`.
    ///
    /// # Safety
    ///
    /// `name` must point to a NUL-terminated string.
    pub unsafe fn device_function(&self, name: *const c_char) -> vk::PFN_vkVoidFunction {
        // SAFETY: the device is the instance's, and the caller vouches for `name`.
        unsafe { device_function(&self.instance, self.device.handle(), name) }
    }

    /// The size of SwiftShader's one heap, which it does not enforce but allocators heed.
    pub fn heap_size(&self) -> u64 {
        // SAFETY: the physical device is the instance's.
        let memory =
            unsafe { (self.instance).get_physical_device_memory_properties(self.physical_device) };
        memory.memory_heaps[0].size
    }

    /// The name and version of the driver.
    pub fn driver(&self) -> String {
        let version = self.properties.driver_version;
        format!(
            "{} {}.{}.{}",
            device_name(&self.properties),
            vk::api_version_major(version),
            vk::api_version_minor(version),
            vk::api_version_patch(version),
        )
    }
}

/// # Safety
///
/// `device` must come from `instance`, and `name` must point to a NUL-terminated string.
unsafe fn device_function(
    instance: &ash::Instance,
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller vouches for both arguments, and the function is the driver's for `name`.
    unsafe {
        let function = instance.get_device_proc_addr(device, name)?;
        Some(meter::wrap(CStr::from_ptr(name), function))
    }
}

fn device_name(properties: &vk::PhysicalDeviceProperties) -> String {
    let name = properties.device_name_as_c_str().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

fn find_swiftshader(
    instance: &ash::Instance,
) -> Result<(vk::PhysicalDevice, vk::PhysicalDeviceProperties)> {
    let mut others = Vec::new();
    // SAFETY: the instance is live.
    for device in unsafe { instance.enumerate_physical_devices() }? {
        // SAFETY: the instance just listed this device.
        let properties = unsafe { instance.get_physical_device_properties(device) };
        let name = device_name(&properties);
        if name.starts_with("SwiftShader") {
            return Ok((device, properties));
        }
        others.push(name);
    }
    Err(format!(
        "the benchmark needs SwiftShader but found {others:?}: \
         run scripts/bench, or point VK_ICD_FILENAMES at vk_swiftshader_icd.json"
    )
    .into())
}

fn refuse_validation(instance: &ash::Instance, device: vk::PhysicalDevice) -> Result<()> {
    // SAFETY: `device` comes from `instance`. A device lists the layers active on its instance.
    for layer in unsafe { instance.enumerate_device_layer_properties(device) }? {
        let name = layer.layer_name_as_c_str()?.to_string_lossy();
        if name.contains("validation") {
            return Err(format!("{name} would be timed too: unset VK_INSTANCE_LAYERS").into());
        }
    }
    Ok(())
}
