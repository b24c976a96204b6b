//! vk-mem-erupt with its default settings. It uses Vulkan 1.0 whatever the device has.

use erupt_020 as erupt;
use vk_mem_erupt as api;
use vma_erupt_bench::{worker, Gpu, Result, Session};

use erupt::{vk, DeviceLoader, EntryLoader, InstanceLoader};

#[path = "shared/mirrored.rs"]
mod mirrored;

fn loaders(entry: &EntryLoader, gpu: &Gpu) -> Result<(InstanceLoader, DeviceLoader)> {
    let instance = vk::Instance(mirrored::pointer(gpu.instance.handle()));
    let device = vk::Device(mirrored::pointer(gpu.device.handle()));
    // SAFETY: the handles are never destroyed, and have this version and no extensions. erupt
    // passes NUL-terminated names.
    unsafe {
        let enabled = erupt::InstanceEnabled::new(gpu.api_version, &[], &[])?;
        let instance = InstanceLoader::custom(entry, instance, enabled, |name| {
            (entry.get_instance_proc_addr)(instance, name)
        })?;
        let enabled = erupt::DeviceEnabled::new(&[]);
        let device =
            DeviceLoader::custom(&instance, device, enabled, |name| gpu.device_function(name))?;
        Ok((instance, device))
    }
}

fn run_own_row(_: &Gpu, session: &Session) -> Result<()> {
    Err(session.unsupported())
}

fn main() -> std::process::ExitCode {
    worker::main::<mirrored::Mirrored>()
}
