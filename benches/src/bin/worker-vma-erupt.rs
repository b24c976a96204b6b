//! This crate with its default settings, through the API that mirrors vk-mem-erupt.

use vma_erupt::{self as api, erupt};
use vma_erupt_bench::{worker, Gpu, Result};

use erupt::{vk, DeviceLoader, EntryLoader, InstanceLoader};

#[path = "shared/mirrored.rs"]
mod mirrored;
#[path = "shared/owned.rs"]
mod owned;

use owned::run as run_own_row;

fn loaders(entry: &EntryLoader, gpu: &Gpu) -> Result<(InstanceLoader, DeviceLoader)> {
    let instance = vk::Instance(mirrored::pointer(gpu.instance.handle()));
    let device = vk::Device(mirrored::pointer(gpu.device.handle()));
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

fn main() -> std::process::ExitCode {
    worker::main::<mirrored::Mirrored>()
}
