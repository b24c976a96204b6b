//! The loaders of both versions of erupt, filled with the mock's functions.

use std::{mem::ManuallyDrop, sync::Arc};

use erupt::{utils::VulkanResult, vk};

use super::{entry_points::lookup, Mock};

const COMPLETE: &str = "the mock has every function that a loader insists on";

impl Mock {
    fn api_version(&self) -> u32 {
        vk::make_api_version(0, 1, self.config.minor_version, 0)
    }

    pub fn loaders(&self) -> (Arc<erupt::InstanceLoader>, Arc<erupt::DeviceLoader>) {
        let application = vk::ApplicationInfoBuilder::new().api_version(self.api_version());
        let instance_info = vk::InstanceCreateInfoBuilder::new()
            .application_info(&application)
            .enabled_extension_names(&[]);
        let device_info = vk::DeviceCreateInfoBuilder::new().enabled_extension_names(&[]);
        // SAFETY: erupt passes C strings, and each handle is the one that the functions expect.
        unsafe {
            let entry = erupt::CustomEntryLoader::with_library((), |_, name| lookup(name));
            // erupt panics if this is dropped before the instance loader.
            let entry = ManuallyDrop::new(entry.expect(COMPLETE));
            let instance = erupt::InstanceLoaderBuilder::new()
                .create_instance_fn(&mut |_, _| VulkanResult::new_ok(vk::Instance(self.handle())))
                .symbol_fn(&mut |_, name| lookup(name))
                .build(&entry, &instance_info)
                .expect(COMPLETE);
            let device = erupt::DeviceLoaderBuilder::new()
                .symbol_fn(&mut |_, name| lookup(name))
                .build_with_existing_device(&instance, vk::Device(self.handle()), &device_info)
                .expect(COMPLETE);
            (Arc::new(instance), Arc::new(device))
        }
    }

    pub fn loaders_020(&self) -> (Arc<erupt_020::InstanceLoader>, Arc<erupt_020::DeviceLoader>) {
        use erupt_020::{
            vk, CustomEntryLoader, DeviceEnabled, DeviceLoader, EntryEnabled, InstanceEnabled,
            InstanceLoader,
        };
        // SAFETY: as in `loaders`.
        unsafe {
            let enabled = EntryEnabled::new(&mut (), |_, name| lookup(name)).expect(COMPLETE);
            let entry = CustomEntryLoader::custom((), |_, name| lookup(name), enabled);
            let entry = ManuallyDrop::new(entry.expect(COMPLETE));
            let enabled = InstanceEnabled::new(self.api_version(), &[], &[]).expect(COMPLETE);
            let handle = vk::Instance(self.handle());
            let instance = InstanceLoader::custom(&entry, handle, enabled, |name| lookup(name))
                .expect(COMPLETE);
            let (handle, enabled) = (vk::Device(self.handle()), DeviceEnabled::new(&[]));
            let device = DeviceLoader::custom(&instance, handle, enabled, |name| lookup(name))
                .expect(COMPLETE);
            (Arc::new(instance), Arc::new(device))
        }
    }
}
