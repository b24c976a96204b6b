//! Vulkan set-up shared by the examples, tests and benchmarks: one device with one queue.

// Each program that includes this module uses a different part of it.
#![allow(dead_code)]

pub mod driver;
#[cfg(feature = "simulate")]
pub mod simulation;

use std::ffi::CStr;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use erupt::{vk, DeviceLoader, InstanceLoader};
use vma_erupt::{AllocatorCreateFlags, AllocatorCreateInfo};

use driver::{load_vulkan, Driver};

/// A device and its queue. Drop everything made from it first.
pub struct Context {
    // Declared before `instance`: erupt panics if the instance's loader is dropped first.
    pub device: Arc<DeviceLoader>,
    pub instance: Arc<InstanceLoader>,
    pub physical_device: vk::PhysicalDevice,
    pub queue: vk::Queue,
    pub queue_family: u32,
    pub name: String,
    /// Destroyed after the device, so that it hears of objects leaked there.
    pub messenger: Option<vk::DebugUtilsMessengerEXT>,
    /// Dropped after the device too, for the same reason.
    #[cfg(feature = "simulate")]
    pub simulation: Option<simulation::Simulation>,
}

impl Context {
    /// Opens the driver that `VMA_ERUPT_DRIVER` names, or else a GPU, or else SwiftShader, and
    /// makes it present the GPU that `VMA_ERUPT_GPU` names, if any.
    #[cfg(feature = "simulate")]
    pub fn new() -> Result<Self> {
        // SAFETY: the create-infos are valid, and the instance is new and has this one loader.
        unsafe {
            let (mut instance, chosen) = open_instance(Driver::from_env()?, &plain_instance())?;
            let simulation = simulation::Simulation::from_env(&mut instance)?;
            let mut context = Self::on_device(instance, chosen, plain_device())?;
            context.simulation = simulation;
            Ok(context)
        }
    }

    /// Opens the driver that `VMA_ERUPT_DRIVER` names, or else a GPU, or else SwiftShader.
    #[cfg(not(feature = "simulate"))]
    pub fn new() -> Result<Self> {
        let wants_simulation =
            std::env::var_os("VMA_ERUPT_GPU").is_some_and(|name| !name.is_empty());
        anyhow::ensure!(
            !wants_simulation,
            "VMA_ERUPT_GPU needs `--features simulate`"
        );
        Self::on(Driver::from_env()?)
    }

    /// Opens `driver`, or the best device there is.
    pub fn on(driver: Option<Driver>) -> Result<Self> {
        // SAFETY: both create-infos are valid.
        unsafe { Self::from_infos(driver, &plain_instance(), plain_device()) }
    }

    /// Like [`Context::on`], with the caller's versions, layers, extensions and features.
    ///
    /// # Safety
    ///
    /// Both create-infos must be valid, apart from the queue, which is added here.
    pub unsafe fn from_infos(
        driver: Option<Driver>,
        instance_info: &vk::InstanceCreateInfo,
        device_info: vk::DeviceCreateInfoBuilder<'_>,
    ) -> Result<Self> {
        // SAFETY: the caller vouches for the create-infos, and the device is the instance's.
        unsafe {
            let (instance, chosen) = open_instance(driver, instance_info)?;
            Self::on_device(instance, chosen, device_info)
        }
    }

    /// Takes over an instance, and creates a device with one queue that can run compute shaders.
    ///
    /// # Safety
    ///
    /// `physical_device` must be of `instance`, and `device_info` valid apart from the queue.
    pub unsafe fn on_device(
        instance: InstanceLoader,
        physical_device: vk::PhysicalDevice,
        device_info: vk::DeviceCreateInfoBuilder<'_>,
    ) -> Result<Self> {
        // SAFETY: the caller's contract, and the queue family is the device's.
        unsafe {
            let (queue_family, name) = family_and_name(&instance, physical_device)
                .context("the device cannot run compute shaders")?;
            let queues = [vk::DeviceQueueCreateInfoBuilder::new()
                .queue_family_index(queue_family)
                .queue_priorities(&[1.0])];
            let device_info = device_info.queue_create_infos(&queues);
            let device = DeviceLoader::new(&instance, physical_device, &device_info)
                .with_context(|| format!("cannot create a device on {name}"))?;
            Ok(Self {
                queue: device.get_device_queue(queue_family, 0),
                device: Arc::new(device),
                instance: Arc::new(instance),
                physical_device,
                queue_family,
                name,
                messenger: None,
                #[cfg(feature = "simulate")]
                simulation: None,
            })
        }
    }

    /// Describes an allocator for this device, with every option at its default.
    pub fn allocator_info(&self) -> AllocatorCreateInfo {
        AllocatorCreateInfo {
            physical_device: self.physical_device,
            device: self.device.clone(),
            instance: self.instance.clone(),
            flags: AllocatorCreateFlags::NONE,
            preferred_large_heap_block_size: 0,
            frame_in_use_count: 0,
            heap_size_limits: None,
        }
    }

    /// Records one command buffer, runs it and waits. The host may then read what it wrote.
    ///
    /// Only one thread at a time may use the queue.
    pub fn submit(&self, record: impl FnOnce(vk::CommandBuffer)) -> Result<()> {
        let device = &self.device;
        let pool_info =
            vk::CommandPoolCreateInfoBuilder::new().queue_family_index(self.queue_family);
        // SAFETY: the pool belongs to this call, and is destroyed once the queue is idle.
        unsafe {
            let pool = device.create_command_pool(&pool_info, None).result()?;
            let run = || {
                let info = vk::CommandBufferAllocateInfoBuilder::new()
                    .command_pool(pool)
                    .command_buffer_count(1);
                let commands = device.allocate_command_buffers(&info).result()?;
                let begin = vk::CommandBufferBeginInfo::default();
                device.begin_command_buffer(commands[0], &begin).result()?;
                record(commands[0]);
                self.barrier(commands[0]);
                device.end_command_buffer(commands[0]).result()?;
                let batch = [vk::SubmitInfoBuilder::new().command_buffers(&commands)];
                let no_fence = vk::Fence::default();
                device.queue_submit(self.queue, &batch, no_fence).result()?;
                device.queue_wait_idle(self.queue).result()
            };
            let outcome = run();
            device.destroy_command_pool(pool, None);
            outcome.context("cannot run a command buffer")
        }
    }

    /// Makes every earlier write visible to every later command, and to the host.
    ///
    /// # Safety
    ///
    /// `commands` must be recording, on this device.
    pub unsafe fn barrier(&self, commands: vk::CommandBuffer) {
        let barrier = vk::MemoryBarrierBuilder::new()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE);
        // SAFETY: the caller vouches for `commands`.
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                vk::PipelineStageFlags::ALL_COMMANDS,
                vk::PipelineStageFlags::ALL_COMMANDS | vk::PipelineStageFlags::HOST,
                vk::DependencyFlags::empty(),
                &[barrier],
                &[],
                &[],
            );
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: this is the handles' owner, and `submit` leaves the queue idle.
        unsafe {
            self.device.destroy_device(None);
            if let Some(messenger) = self.messenger {
                self.instance
                    .destroy_debug_utils_messenger_ext(messenger, None);
            }
            self.instance.destroy_instance(None);
        }
    }
}

/// Vulkan 1.1 and nothing else. erupt needs an extension list even when it is empty.
pub fn plain_instance() -> vk::InstanceCreateInfoBuilder<'static> {
    const APPLICATION: &vk::ApplicationInfo = &vk::ApplicationInfo {
        s_type: vk::StructureType::APPLICATION_INFO,
        p_next: std::ptr::null(),
        p_application_name: std::ptr::null(),
        application_version: 0,
        p_engine_name: std::ptr::null(),
        engine_version: 0,
        api_version: vk::API_VERSION_1_1,
    };
    vk::InstanceCreateInfoBuilder::new()
        .application_info(APPLICATION)
        .enabled_extension_names(&[])
}

pub fn plain_device() -> vk::DeviceCreateInfoBuilder<'static> {
    vk::DeviceCreateInfoBuilder::new().enabled_extension_names(&[])
}

/// A new instance, and the best of its devices that can run compute shaders.
///
/// # Safety
///
/// `info` must be valid.
pub unsafe fn open_instance(
    driver: Option<Driver>,
    info: &vk::InstanceCreateInfo,
) -> Result<(InstanceLoader, vk::PhysicalDevice)> {
    let missing = || {
        let fallback = driver.unwrap_or(Driver::SwiftShader);
        let package = fallback.package();
        format!("cannot open a Vulkan device (on Debian, {package} provides {fallback:?})")
    };
    // SAFETY: the caller vouches for `info`, and the rest only queries the new instance.
    unsafe {
        let instance = InstanceLoader::new(load_vulkan(driver)?, info).with_context(missing)?;
        let devices = instance.enumerate_physical_devices(None).value;
        let candidates = devices.into_iter().flatten().filter_map(|device| {
            let (_, name) = family_and_name(&instance, device)?;
            let rank = match instance.get_physical_device_properties(device).device_type {
                vk::PhysicalDeviceType::DISCRETE_GPU => 0,
                vk::PhysicalDeviceType::CPU if Driver::SwiftShader.provides(&name) => 2,
                vk::PhysicalDeviceType::CPU => 3,
                _ => 1,
            };
            let wanted = driver.is_none_or(|driver| driver.provides(&name));
            wanted.then_some((rank, device))
        });
        let (_, best) = candidates
            .min_by_key(|(rank, _)| *rank)
            .with_context(missing)?;
        Ok((instance, best))
    }
}

/// The first queue family that can run compute shaders, and the device's name.
///
/// # Safety
///
/// `device` must be of `instance`.
unsafe fn family_and_name(
    instance: &InstanceLoader,
    device: vk::PhysicalDevice,
) -> Option<(u32, String)> {
    // SAFETY: these only query a live device, and Vulkan ends its name with a nul.
    unsafe {
        let properties = instance.get_physical_device_properties(device);
        let name = CStr::from_ptr(properties.device_name.as_ptr()).to_string_lossy();
        let family = instance
            .get_physical_device_queue_family_properties(device, None)
            .iter()
            .position(|family| family.queue_flags.contains(vk::QueueFlags::COMPUTE))?;
        Some((family as u32, name.into_owned()))
    }
}
