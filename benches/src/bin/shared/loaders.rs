//! The benchmark's device, as this crate's erupt sees it.

use ash::vk::Handle;
use vma_erupt::erupt::{self, vk, DeviceLoader, EntryLoader, InstanceLoader};
use vma_erupt_bench::{Gpu, Result};

pub fn loaders(entry: &EntryLoader, gpu: &Gpu) -> Result<(InstanceLoader, DeviceLoader)> {
    let instance = vk::Instance(gpu.instance.handle().as_raw() as *mut ());
    let device = vk::Device(gpu.device.handle().as_raw() as *mut ());
    let application = vk::ApplicationInfoBuilder::new().api_version(gpu.api_version);
    let instance_info = vk::InstanceCreateInfoBuilder::new()
        .application_info(&application)
        .enabled_extension_names(&[]);
    let device_info = vk::DeviceCreateInfoBuilder::new().enabled_extension_names(&[]);
    // SAFETY: the handles are never destroyed, and have this version and no extensions. erupt
    // passes NUL-terminated names.
    unsafe {
        let instance = erupt::InstanceLoaderBuilder::new()
            .create_instance_fn(&mut |_, _| erupt::utils::VulkanResult::new_ok(instance))
            .build(entry, &instance_info)?;
        let device = erupt::DeviceLoaderBuilder::new()
            .symbol_fn(&mut |_, name| gpu.device_function(name))
            .build_with_existing_device(&instance, device, &device_info)?;
        Ok((instance, device))
    }
}
