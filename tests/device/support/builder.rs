//! The options of a test GPU, and how its instance and device are created.

use std::ffi::{c_char, CStr};
use std::sync::{Arc, OnceLock};

use erupt::utils::VulkanResult;
use erupt::{vk, ExtendableFrom};
use erupt::{DeviceLoader, DeviceLoaderBuilder, InstanceLoader, InstanceLoaderBuilder};
use vma_erupt::simulate::layer::{
    CreateInstanceFn, Device, Instance, Profile, SIMULATED_EXTENSIONS,
};

use super::sim::describe;
use super::turn::Turn;
use super::validation::{validation_enabled, LAYER};
use super::{Gpu, Layout, QueueFamily, Schedule};
use crate::common::driver::{load_vulkan, Driver};
use crate::common::Context;

/// Describes a [`Gpu`]. By default it has Vulkan 1.3, and no extension or feature enabled.
#[derive(Clone)]
#[must_use]
pub struct GpuBuilder {
    profile: Profile,
    layout: Option<Layout>,
    extensions: Vec<&'static CStr>,
    api_version: u32,
    instance_extensions: Vec<&'static CStr>,
    hidden: Vec<&'static str>,
    buffer_device_address: bool,
    maintenance4: bool,
    synchronization2: bool,
    bc_textures: bool,
}

impl GpuBuilder {
    pub(super) fn new(layout: Option<Layout>) -> Self {
        super::logs::install_logger();
        Self {
            profile: Profile {
                gpu: layout.map(describe),
                ..Profile::default()
            },
            layout,
            extensions: Vec::new(),
            api_version: vk::API_VERSION_1_3,
            instance_extensions: Vec::new(),
            hidden: Vec::new(),
            buffer_device_address: false,
            maintenance4: false,
            synchronization2: false,
            bc_textures: false,
        }
    }

    /// The version that the instance asks for, such as `vk::API_VERSION_1_0`.
    pub fn api_version(mut self, version: u32) -> Self {
        self.api_version = version;
        self
    }

    /// The version that the device reports. Newer functions stay loaded, as they may with a
    /// real driver, but calling one is a violation.
    pub fn device_version(mut self, version: u32) -> Self {
        self.profile.device_version = Some(version);
        self
    }

    pub fn max_memory_allocation_count(mut self, count: u32) -> Self {
        self.profile.max_memory_allocation_count = Some(count);
        self
    }

    /// Gives every heap this size, in place of the layout's or the driver's.
    pub fn heap_size(mut self, bytes: u64) -> Self {
        self.profile.heap_size = Some(bytes);
        self
    }

    /// Backs memory with next to nothing, since SwiftShader clears all that it allocates. It can be
    /// bound, mapped and read as usual, but the driver hears of no bind, so no command may use it.
    pub fn hollow(mut self) -> Self {
        self.profile.hollow = true;
        self
    }

    /// Presents these queue families in place of the driver's. `gpu.queue` is the first queue of the
    /// first, and `gpu.sim.queue` gives the others.
    pub fn queue_families(mut self, families: &[QueueFamily]) -> Self {
        assert!(
            families.first().is_some_and(|first| first.queues > 0),
            "the first family needs a queue"
        );
        self.profile.queue_families = Some(families.to_vec());
        self
    }

    /// When the queues run what is submitted: by default, as soon as they can.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.profile.schedule = schedule;
        self
    }

    /// Enables the feature, which needs Vulkan 1.3. Timeline semaphores are always enabled.
    pub fn synchronization2(mut self) -> Self {
        self.synchronization2 = true;
        self
    }

    /// Enables an instance extension, such as `c"VK_KHR_get_physical_device_properties2"`.
    pub fn instance_extension(mut self, name: &'static CStr) -> Self {
        self.instance_extensions.push(name);
        self
    }

    /// Enables a device extension: one of the driver's, or `VK_EXT_memory_budget`,
    /// `VK_EXT_memory_priority` or `VK_AMD_device_coherent_memory`, which are simulated.
    pub fn extension(mut self, name: &'static CStr) -> Self {
        self.extensions.push(name);
        match SIMULATED_EXTENSIONS.contains(&name) {
            true => self.advertise(name),
            false => self,
        }
    }

    /// Lists a simulated extension as supported, without enabling it.
    pub fn advertise(mut self, name: &'static CStr) -> Self {
        assert!(
            SIMULATED_EXTENSIONS.contains(&name),
            "{name:?} is not simulated"
        );
        self.profile.advertised.push(name);
        self
    }

    /// Enables `VK_KHR_dedicated_allocation` and the extension that it needs.
    pub fn khr_dedicated_allocation(self) -> Self {
        self.extension(c"VK_KHR_get_memory_requirements2")
            .extension(c"VK_KHR_dedicated_allocation")
    }

    /// Enables the feature, from Vulkan 1.3 or from `.extension(c"VK_KHR_maintenance4")`.
    pub fn maintenance4(mut self) -> Self {
        self.maintenance4 = true;
        self
    }

    /// Enables the feature, which needs Vulkan 1.2.
    pub fn buffer_device_address(mut self) -> Self {
        self.buffer_device_address = true;
        self
    }

    /// Enables `textureCompressionBC`.
    pub fn bc_textures(mut self) -> Self {
        self.bc_textures = true;
        self
    }

    /// Leaves a function, such as `"vkBindBufferMemory2"`, out of the loaders.
    pub fn hide(mut self, function: &'static str) -> Self {
        self.hidden.push(function);
        self
    }

    /// Panics if there is no such device: a device test fails rather than skips.
    pub fn build(self) -> Gpu {
        let driver = Driver::from_env().unwrap().unwrap_or(Driver::SwiftShader);
        keep_loaded(driver);
        let turn = validation_enabled().then(Turn::wait);
        let real = self.open(driver);
        assert!(
            driver.provides(&real.name),
            "{} is not {driver:?}",
            real.name
        );
        let queue_family = match self.profile.queue_families {
            Some(_) => 0,
            None => real.queue_family,
        };
        let loaders = self.load_again(driver, &real);
        Gpu::new(real, loaders, self.layout, queue_family, turn)
    }

    fn open(&self, driver: Driver) -> Context {
        let mut layers = Vec::new();
        // The simulator holds the queue with a timeline semaphore.
        let mut instance_extensions = vec![c"VK_KHR_get_physical_device_properties2"];
        let mut device_extensions = vec![c"VK_KHR_timeline_semaphore"];
        if validation_enabled() {
            assert_layer_is_installed(driver);
            layers.push(LAYER.as_ptr());
            instance_extensions.extend([c"VK_EXT_debug_utils", c"VK_EXT_validation_features"]);
        }
        instance_extensions.extend(&self.instance_extensions);
        device_extensions.extend(&self.extensions);
        device_extensions.retain(|name| !SIMULATED_EXTENSIONS.contains(name));
        let instance_extensions = pointers(&instance_extensions);
        let device_extensions = pointers(&device_extensions);

        let application = vk::ApplicationInfoBuilder::new().api_version(self.api_version);
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION_EXT];
        let mut checks =
            vk::ValidationFeaturesEXTBuilder::new().enabled_validation_features(&checks);
        let mut instance_info = vk::InstanceCreateInfoBuilder::new()
            .application_info(&application)
            .enabled_layer_names(&layers)
            .enabled_extension_names(&instance_extensions);
        if validation_enabled() {
            instance_info = instance_info.extend_from(&mut checks);
        }

        let features =
            vk::PhysicalDeviceFeaturesBuilder::new().texture_compression_bc(self.bc_textures);
        let mut timeline =
            vk::PhysicalDeviceTimelineSemaphoreFeaturesBuilder::new().timeline_semaphore(true);
        let mut address =
            vk::PhysicalDeviceBufferDeviceAddressFeaturesBuilder::new().buffer_device_address(true);
        let mut maintenance4 =
            vk::PhysicalDeviceMaintenance4FeaturesBuilder::new().maintenance4(true);
        let mut synchronization2 =
            vk::PhysicalDeviceSynchronization2FeaturesBuilder::new().synchronization2(true);
        let mut device_info = vk::DeviceCreateInfoBuilder::new()
            .enabled_extension_names(&device_extensions)
            .enabled_features(&features)
            .extend_from(&mut timeline);
        if self.buffer_device_address {
            device_info = device_info.extend_from(&mut address);
        }
        if self.synchronization2 {
            device_info = device_info.extend_from(&mut synchronization2);
        }
        if self.maintenance4 {
            device_info = device_info.extend_from(&mut maintenance4);
        }
        // SAFETY: both create-infos point only to locals that outlive the call.
        unsafe { Context::from_infos(Some(driver), &instance_info, device_info) }.unwrap()
    }

    /// A second, simulated pair of loaders for the same handles, with only what the test asked for.
    fn load_again(
        &self,
        driver: Driver,
        real: &Context,
    ) -> (DeviceLoader, InstanceLoader, Arc<Device>) {
        let entry = load_vulkan(Some(driver)).unwrap();
        let application = vk::ApplicationInfoBuilder::new().api_version(self.api_version);
        let instance_extensions = pointers(&self.instance_extensions);
        let instance_info = vk::InstanceCreateInfoBuilder::new()
            .application_info(&application)
            .enabled_extension_names(&instance_extensions);
        let device_extensions = pointers(&self.extensions);
        let device_info =
            vk::DeviceCreateInfoBuilder::new().enabled_extension_names(&device_extensions);

        // SAFETY: the handles are live and were created with at least these extensions, and
        // erupt names each function with a nul-terminated string.
        unsafe {
            let shown = |name| {
                let name = CStr::from_ptr(name).to_bytes();
                self.hidden.iter().all(|hidden| hidden.as_bytes() != name)
            };
            let handle = real.instance.handle;
            let mut instance = InstanceLoaderBuilder::new()
                .create_instance_fn(CreateInstanceFn::of(&mut move |_, _| {
                    VulkanResult::new_ok(handle)
                }))
                .symbol_fn(&mut |instance, name| {
                    (entry.get_instance_proc_addr)(instance, name).filter(|_| shown(name))
                })
                .build(entry, &instance_info)
                .unwrap();
            let sim = Instance::install(&mut instance, self.profile.clone()).unwrap();
            let sim = sim.adopt(
                real.physical_device,
                real.device.handle,
                self.extensions.clone(),
            );
            let device = DeviceLoaderBuilder::new()
                .symbol_fn(&mut |device, name| {
                    (instance.get_device_proc_addr)(device, name).filter(|_| shown(name))
                })
                .build_with_existing_device(&instance, real.device.handle, &device_info)
                .unwrap();
            (device, instance, sim)
        }
    }
}

/// The loader unloads a driver with its last instance. SwiftShader leaks a thread-local key each
/// time, and aborts the process once they run out, so one instance is never destroyed.
fn keep_loaded(driver: Driver) {
    static ANCHOR: OnceLock<Context> = OnceLock::new();
    ANCHOR.get_or_init(|| Context::on(Some(driver)).unwrap());
}

fn pointers(names: &[&'static CStr]) -> Vec<*const c_char> {
    names.iter().map(|name| name.as_ptr()).collect()
}

fn assert_layer_is_installed(driver: Driver) {
    let entry = load_vulkan(Some(driver)).unwrap();
    // SAFETY: a plain query, and Vulkan ends each name with a nul.
    let installed = unsafe {
        let layers = entry.enumerate_instance_layer_properties(None).unwrap();
        layers
            .iter()
            .any(|layer| CStr::from_ptr(layer.layer_name.as_ptr()) == LAYER)
    };
    assert!(
        installed,
        "{LAYER:?} is missing (on Debian, install vulkan-validationlayers)"
    );
}
