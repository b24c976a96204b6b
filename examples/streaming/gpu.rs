//! Opening a graphics card, real or simulated, with a second queue for the loader.

use std::ffi::{c_void, CStr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::Arc;

use anyhow::{Context as _, Result};
use vma_erupt::erupt::{vk, DeviceLoader, ExtendableFrom};
use vma_erupt::simulate::{self, Simulator};

use crate::common::driver::Driver;
use crate::common::simulation::Simulation;
use crate::common::{open_instance, plain_device, plain_instance, Context};

/// Stands in where the machine has no graphics card, unless `VMA_ERUPT_GPU` names another.
const SIMULATED_CARD: &str = "geforce-rtx-2080";

static VALIDATION_ERRORS: AtomicUsize = AtomicUsize::new(0);

pub fn validation_errors() -> usize {
    VALIDATION_ERRORS.load(Ordering::Relaxed)
}

pub struct Gpu {
    /// Has the graphics queue.
    pub context: Context,
    /// A queue that only copies, or else the graphics queue.
    pub loader_queue: vk::Queue,
    pub loader_family: u32,
    pub heaps: Vec<vk::MemoryHeap>,
}

impl Gpu {
    /// `validates` turns on the Khronos validation layer, with its checks of synchronization.
    pub fn open(validates: bool) -> Result<Self> {
        let layers = [c"VK_LAYER_KHRONOS_validation".as_ptr()];
        let extensions = [c"VK_EXT_debug_utils", c"VK_EXT_validation_features"].map(CStr::as_ptr);
        let mut checks = vk::ValidationFeaturesEXTBuilder::new().enabled_validation_features(&[
            vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION_EXT,
        ]);
        let mut info = plain_instance();
        if validates {
            info = info
                .enabled_layer_names(&layers)
                .enabled_extension_names(&extensions)
                .extend_from(&mut checks);
        }
        let listener = vk::DebugUtilsMessengerCreateInfoEXTBuilder::new()
            .message_severity(vk::DebugUtilsMessageSeverityFlagsEXT::ERROR_EXT)
            .message_type(vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION_EXT)
            .pfn_user_callback(Some(count_error));

        // SAFETY: the create-infos are valid, and the instance is new and has this one loader.
        unsafe {
            let opened = open_instance(Driver::from_env()?, &info);
            let (mut instance, physical_device) = match validates {
                true => opened
                    .context("cannot validate (on Debian, install vulkan-validationlayers)")?,
                false => opened?,
            };
            let messenger = validates
                .then(|| {
                    instance
                        .create_debug_utils_messenger_ext(&listener, None)
                        .result()
                })
                .transpose()?;
            let kind = instance
                .get_physical_device_properties(physical_device)
                .device_type;
            let mut simulation = Simulation::from_env(&mut instance)?;
            if simulation.is_none() && kind != vk::PhysicalDeviceType::DISCRETE_GPU {
                let card = simulate::Gpu::named(SIMULATED_CARD)?;
                simulation = Some(Simulation(Simulator::install(&mut instance, &card)?));
            }

            let families =
                instance.get_physical_device_queue_family_properties(physical_device, None);
            let first = |wanted, unwanted| {
                let suits = |family: &vk::QueueFamilyProperties| {
                    family.queue_flags & (wanted | unwanted) == wanted
                };
                families.iter().position(suits).map(|index| index as u32)
            };
            let queue_family = first(vk::QueueFlags::GRAPHICS, vk::QueueFlags::empty())
                .context("the GPU cannot draw")?;
            let works = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE;
            let loader_family = first(vk::QueueFlags::TRANSFER, works).unwrap_or(queue_family);
            let mut queues = Vec::from([queue_family, loader_family].map(|family| {
                vk::DeviceQueueCreateInfoBuilder::new()
                    .queue_family_index(family)
                    .queue_priorities(&[1.0])
            }));
            queues.dedup_by_key(|queue| queue.queue_family_index);
            let device = DeviceLoader::new(
                &instance,
                physical_device,
                &plain_device().queue_create_infos(&queues),
            )?;

            let memory = instance.get_physical_device_memory_properties(physical_device);
            let name = instance
                .get_physical_device_properties(physical_device)
                .device_name;
            Ok(Self {
                loader_queue: device.get_device_queue(loader_family, 0),
                loader_family,
                heaps: memory.memory_heaps[..memory.memory_heap_count as usize].to_vec(),
                context: Context {
                    queue: device.get_device_queue(queue_family, 0),
                    device: Arc::new(device),
                    instance: Arc::new(instance),
                    physical_device,
                    queue_family,
                    name: CStr::from_ptr(name.as_ptr()).to_string_lossy().into_owned(),
                    messenger,
                    simulation,
                },
            })
        }
    }

    pub fn is_device_local(&self, heap: usize) -> bool {
        self.heaps[heap]
            .flags
            .contains(vk::MemoryHeapFlags::DEVICE_LOCAL)
    }

    /// The largest device-local heap, unless the GPU has no other kind to evict to.
    pub fn video_heap(&self) -> Option<usize> {
        let (local, host): (Vec<_>, Vec<_>) =
            (0..self.heaps.len()).partition(|&heap| self.is_device_local(heap));
        let largest = local.into_iter().max_by_key(|&heap| self.heaps[heap].size);
        largest.filter(|_| !host.is_empty())
    }
}

/// # Safety
///
/// Only for the validation layer to call.
unsafe extern "system" fn count_error(
    _: vk::DebugUtilsMessageSeverityFlagBitsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT,
    _: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the layer's message ends with a nul.
    let message = unsafe { CStr::from_ptr((*data).p_message) };
    eprintln!("{}", message.to_string_lossy());
    VALIDATION_ERRORS.fetch_add(1, Ordering::Relaxed);
    vk::FALSE
}
