//! A program's own set-up on a simulated GPU, with the validation layer underneath.

use std::ffi::CStr;
use std::sync::Arc;

use erupt::{vk, DeviceLoader, InstanceLoader, LoaderError};
use vma_erupt::simulate::{Gpu, Simulator};
use vma_erupt::Allocator;

use crate::common::driver::Driver;
use crate::common::{open_instance, plain_device};
use crate::turn::Turn;
use crate::validation::{Violations, LAYER};

pub const MIB: u64 = 1 << 20;

pub fn named(name: &str) -> Gpu {
    Gpu::named(name).unwrap()
}

/// An instance. Dropping it fails the test on any unclaimed violation or validation error.
pub struct Rig {
    pub instance: Arc<InstanceLoader>,
    pub physical: vk::PhysicalDevice,
    pub simulator: Simulator,
    messenger: vk::DebugUtilsMessengerEXT,
    errors: Arc<Violations>,
    _turn: Turn,
}

impl Rig {
    pub fn new(gpu: &Gpu) -> Self {
        Self::with(gpu, vk::API_VERSION_1_2, &[])
    }

    pub fn with(gpu: &Gpu, version: u32, extensions: &[&CStr]) -> Self {
        let turn = Turn::wait();
        let driver = Driver::from_env().unwrap().or(Some(Driver::SwiftShader));
        let application = vk::ApplicationInfoBuilder::new().api_version(version);
        let extensions = extensions.iter().chain([&c"VK_EXT_debug_utils"]);
        let extensions = Vec::from_iter(extensions.map(|name| name.as_ptr()));
        let layers =
            Vec::from_iter(crate::validation::validation_enabled().then_some(LAYER.as_ptr()));
        let info = vk::InstanceCreateInfoBuilder::new()
            .application_info(&application)
            .enabled_layer_names(&layers)
            .enabled_extension_names(&extensions);
        let errors = Arc::new(Violations::default());
        // SAFETY: the instance is new, and the list of errors outlives its messenger.
        unsafe {
            let (mut instance, physical) = open_instance(driver, &info).unwrap();
            let simulator = Simulator::install(&mut instance, gpu).unwrap();
            let messenger =
                instance.create_debug_utils_messenger_ext(&errors.messenger_info(), None);
            Self {
                instance: Arc::new(instance),
                physical,
                simulator,
                messenger: messenger.unwrap(),
                errors,
                _turn: turn,
            }
        }
    }

    /// A device with one queue of the first family, and nothing enabled.
    pub fn device(&self) -> Device {
        self.device_with(&[(0, 1)], plain_device()).unwrap()
    }

    /// `queues` has families, each with a number of queues.
    pub fn device_with(
        &self,
        queues: &[(u32, usize)],
        info: vk::DeviceCreateInfoBuilder<'_>,
    ) -> Result<Device, vk::Result> {
        let queues = Vec::from_iter(queues.iter().map(|&(family, count)| {
            vk::DeviceQueueCreateInfoBuilder::new()
                .queue_family_index(family)
                .queue_priorities(&[1.0; 4][..count])
        }));
        // SAFETY: the create-info points to what outlives the call.
        match unsafe {
            DeviceLoader::new(
                &self.instance,
                self.physical,
                &info.queue_create_infos(&queues),
            )
        } {
            Ok(device) => Ok(Device(Arc::new(device))),
            Err(LoaderError::VulkanError(result)) => Err(result),
            Err(other) => panic!("{other}"),
        }
    }

    pub fn allocator(&self, device: &Device) -> Arc<Allocator> {
        let builder = Allocator::builder(self.instance.clone(), device.0.clone(), self.physical);
        Arc::new(builder.build().unwrap())
    }

    #[track_caller]
    pub fn expect(&self, call: &str, cause: &str) {
        let found = self.simulator.take_violations();
        assert!(
            matches!(&found[..], [only] if only.call == call && only.cause.contains(cause)),
            "expected {call}: {cause}, found {found:#?}"
        );
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // SAFETY: a test declares its devices after the rig, so they are gone.
        unsafe {
            self.instance
                .destroy_debug_utils_messenger_ext(self.messenger, None);
            self.instance.destroy_instance(None);
        }
        if !std::thread::panicking() {
            assert_eq!(self.simulator.take_violations(), []);
            assert_eq!(self.errors.take(), [""; 0]);
        }
    }
}

pub struct Device(Arc<DeviceLoader>);

impl Device {
    pub fn allocate(&self, memory_type: u32, size: u64) -> Result<vk::DeviceMemory, vk::Result> {
        let info = vk::MemoryAllocateInfoBuilder::new()
            .memory_type_index(memory_type)
            .allocation_size(size);
        // SAFETY: the simulator checks both numbers.
        unsafe { self.allocate_memory(&info, None) }.result()
    }
}

impl std::ops::Deref for Device {
    type Target = DeviceLoader;

    fn deref(&self) -> &DeviceLoader {
        &self.0
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: a test declares what it makes from the device after it.
        unsafe { self.destroy_device(None) };
    }
}
