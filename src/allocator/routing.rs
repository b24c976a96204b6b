//! Hands VMA its Vulkan functions, from the caller's loaders.

use super::AllocatorCreateFlags as Flags;
use crate::{
    error::{ensure, Outcome},
    ffi, Error, Result,
};
use erupt::{vk, DeviceLoader, InstanceLoader};
use std::ffi::{c_char, CStr};

/// What the loaders and the caller's flags add up to.
pub(super) struct Routing {
    /// The lowest of the instance's version, the device's and 1.3.
    pub version: u32,
    pub flags: Flags,
    pub functions: ffi::VmaVulkanFunctions,
}

/// Passes on a function that erupt has loaded, or says which one is missing.
pub(crate) fn loaded<F>(function: Option<F>, name: &str) -> Result<F> {
    function.ok_or_else(|| {
        Error::refused(format_args!(
            "the loader lacks {name}; enable the Vulkan version or extension that provides it"
        ))
    })
}

/// Fails unless `instance` owns `gpu`, after which the handle is safe to pass to Vulkan.
fn check_physical_device(instance: &InstanceLoader, gpu: vk::PhysicalDevice) -> Result<()> {
    loaded(
        instance.enumerate_physical_devices,
        "vkEnumeratePhysicalDevices",
    )?;
    // SAFETY: the function is loaded, and the loader vouches for its instance.
    let gpus = unsafe { instance.enumerate_physical_devices(None) }
        .or_error("vkEnumeratePhysicalDevices")?;
    ensure!(
        gpus.contains(&gpu),
        "physical_device {gpu:?} is not one of the instance's; take it from enumerate_physical_devices"
    );
    Ok(())
}

/// The device extensions that a GPU supports. erupt records only some of the enabled ones.
struct Supported(Vec<vk::ExtensionProperties>);

impl Supported {
    fn query(instance: &InstanceLoader, gpu: vk::PhysicalDevice) -> Result<Self> {
        const NAME: &str = "vkEnumerateDeviceExtensionProperties";
        loaded(instance.enumerate_device_extension_properties, NAME)?;
        // SAFETY: the function is loaded, and `route` has checked `gpu`.
        let list = unsafe { instance.enumerate_device_extension_properties(gpu, None, None) };
        // erupt ignores a failure of its first call, for the count, and then gets a short list.
        if list.raw == vk::Result::INCOMPLETE {
            return Err(Error::vulkan(list.raw).context(format_args!("{NAME} failed")));
        }
        Ok(Self(list.or_error(NAME)?.to_vec()))
    }

    fn has(&self, extension: &str) -> bool {
        self.0
            .iter()
            .any(|properties| text(&properties.extension_name) == extension)
    }

    fn require(&self, flags: Flags, flag: Flags, extension: &str) -> Result<()> {
        ensure!(
            !flags.contains(flag) || self.has(extension),
            "{flag:?} needs {extension}, which this device does not support"
        );
        Ok(())
    }
}

/// The text of one of Vulkan's fixed-size string fields.
pub(super) fn text(field: &[c_char]) -> String {
    CStr::from_bytes_until_nul(bytemuck::cast_slice(field))
        .map(|text| text.to_string_lossy().into_owned())
        .unwrap_or_default()
}

fn version(instance: &InstanceLoader, device_version: u32) -> u32 {
    let enabled = instance.enabled();
    let instance_minor = [enabled.vk1_1, enabled.vk1_2, enabled.vk1_3]
        .into_iter()
        .filter(|&reached| reached)
        .count() as u32;
    vk::make_api_version(0, 1, instance_minor, 0).min(device_version & !0xfff)
}

/// Collects VMA's functions. `detect_budget` turns on `VK_EXT_memory_budget` where it can be used.
pub(super) fn route(
    instance: &InstanceLoader,
    device: &DeviceLoader,
    gpu: vk::PhysicalDevice,
    mut flags: Flags,
    detect_budget: bool,
) -> Result<Routing> {
    ensure!(
        Flags::all().contains(flags),
        "the allocator's flags {:#x} hold bits that this crate does not know",
        flags.bits()
    );
    check_physical_device(instance, gpu)?;

    let mut functions = ffi::VmaVulkanFunctions::default();
    macro_rules! route {
        ($($name:ident = $function:expr;)+) => {
            $(functions.$name = Some(loaded($function, stringify!($name))?);)+
        };
    }
    route! {
        vkGetPhysicalDeviceProperties = instance.get_physical_device_properties;
        vkGetPhysicalDeviceMemoryProperties = instance.get_physical_device_memory_properties;
        vkAllocateMemory = device.allocate_memory;
        vkFreeMemory = device.free_memory;
        vkMapMemory = device.map_memory;
        vkUnmapMemory = device.unmap_memory;
        vkFlushMappedMemoryRanges = device.flush_mapped_memory_ranges;
        vkInvalidateMappedMemoryRanges = device.invalidate_mapped_memory_ranges;
        vkBindBufferMemory = device.bind_buffer_memory;
        vkBindImageMemory = device.bind_image_memory;
        vkGetBufferMemoryRequirements = device.get_buffer_memory_requirements;
        vkGetImageMemoryRequirements = device.get_image_memory_requirements;
        vkCreateBuffer = device.create_buffer;
        vkDestroyBuffer = device.destroy_buffer;
        vkCreateImage = device.create_image;
        vkDestroyImage = device.destroy_image;
        vkCmdCopyBuffer = device.cmd_copy_buffer;
    }
    // Only the crate calls this one, and erupt would panic on its absence.
    loaded(device.cmd_pipeline_barrier, "vkCmdPipelineBarrier")?;

    // SAFETY: the function is loaded and `gpu` is checked.
    let properties = unsafe { instance.get_physical_device_properties(gpu) };
    let version = version(instance, properties.api_version);
    // erupt loads core functions by the instance's version alone, though the device may be older.
    macro_rules! promoted {
        ($since:ident, $loader:ident . $core:ident, $khr:ident) => {
            $loader
                .$core
                .filter(|_| version >= vk::$since)
                .or($loader.$khr)
        };
    }
    let has_1_1 = version >= vk::API_VERSION_1_1;
    let supported = Supported::query(instance, gpu)?;

    if !has_1_1 && flags.contains(Flags::KHR_DEDICATED_ALLOCATION) {
        supported.require(
            flags,
            Flags::KHR_DEDICATED_ALLOCATION,
            "VK_KHR_dedicated_allocation",
        )?;
        ensure!(
            device.enabled().khr_get_memory_requirements2,
            "dedicated allocation on Vulkan 1.0 needs the device extensions \
             VK_KHR_get_memory_requirements2 and VK_KHR_dedicated_allocation enabled"
        );
    }
    if has_1_1 || flags.contains(Flags::KHR_DEDICATED_ALLOCATION) {
        route! {
            vkGetBufferMemoryRequirements2KHR = promoted!(API_VERSION_1_1,
                device.get_buffer_memory_requirements2, get_buffer_memory_requirements2_khr);
            vkGetImageMemoryRequirements2KHR = promoted!(API_VERSION_1_1,
                device.get_image_memory_requirements2, get_image_memory_requirements2_khr);
        }
    }

    if has_1_1 || device.enabled().khr_bind_memory2 {
        flags |= Flags::VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2;
        route! {
            vkBindBufferMemory2KHR =
                promoted!(API_VERSION_1_1, device.bind_buffer_memory2, bind_buffer_memory2_khr);
            vkBindImageMemory2KHR =
                promoted!(API_VERSION_1_1, device.bind_image_memory2, bind_image_memory2_khr);
        }
    } else {
        ensure!(
            !flags.contains(Flags::VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2),
            "VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2 on Vulkan 1.0 needs the device extension \
             VK_KHR_bind_memory2 enabled"
        );
    }

    // A budget is a property of the physical device, so support is enough: no need to enable it.
    let budget = Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET;
    if has_1_1 || instance.enabled().khr_get_physical_device_properties2 {
        route! {
            vkGetPhysicalDeviceMemoryProperties2KHR = promoted!(API_VERSION_1_1,
                instance.get_physical_device_memory_properties2,
                get_physical_device_memory_properties2_khr);
        }
        if detect_budget && supported.has("VK_EXT_memory_budget") {
            flags |= budget;
        }
    } else {
        ensure!(
            !flags.contains(budget),
            "VK_EXT_memory_budget on Vulkan 1.0 needs the instance extension \
             VK_KHR_get_physical_device_properties2 enabled"
        );
    }
    supported.require(flags, budget, "VK_EXT_memory_budget")?;
    let priority = Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY;
    supported.require(flags, priority, "VK_EXT_memory_priority")?;
    let coherent = Flags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY;
    supported.require(flags, coherent, "VK_AMD_device_coherent_memory")?;
    ensure!(
        !flags.contains(Flags::VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS)
            || version >= vk::API_VERSION_1_2
            || device.enabled().khr_buffer_device_address,
        "buffer device addresses need Vulkan 1.2, or the device extension \
         VK_KHR_buffer_device_address enabled"
    );

    // VMA calls these whenever they are set, whatever the version and flags say.
    functions.vkGetDeviceBufferMemoryRequirements = promoted!(
        API_VERSION_1_3,
        device.get_device_buffer_memory_requirements,
        get_device_buffer_memory_requirements_khr
    );
    functions.vkGetDeviceImageMemoryRequirements = promoted!(
        API_VERSION_1_3,
        device.get_device_image_memory_requirements,
        get_device_image_memory_requirements_khr
    );

    Ok(Routing {
        version,
        flags,
        functions,
    })
}
