//! The table of intercepted functions, and how each finds its simulator.

use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_void};
use std::sync::{Arc, RwLock};

use erupt::{vk, DeviceLoader, InstanceLoader};

use super::mapping::Direction;
use super::objects::Object;
use super::sparse::Dense;
use super::{list, Resource, Simulator};

static SIMULATORS: RwLock<BTreeMap<usize, Arc<Simulator>>> = RwLock::new(BTreeMap::new());

/// The loader starts each dispatchable object with a pointer to its dispatch table, which a
/// device shares with its queues and command buffers.
///
/// # Safety
///
/// `handle` must be a live dispatchable handle.
unsafe fn dispatch_key(handle: *mut ()) -> usize {
    // SAFETY: the loader's interface to layers guarantees that pointer.
    unsafe { *handle.cast() }
}

pub fn register(sim: &Arc<Simulator>) {
    // SAFETY: the simulator keeps both handles alive.
    let keys = unsafe {
        [sim.real.physical_device.0, sim.real.device.handle.0].map(|handle| dispatch_key(handle))
    };
    SIMULATORS
        .write()
        .unwrap()
        .extend(keys.map(|key| (key, sim.clone())));
}

pub fn unregister(sim: &Simulator) {
    SIMULATORS
        .write()
        .unwrap()
        .retain(|_, other| !std::ptr::eq(&**other, sim));
}

/// What a Vulkan function returns.
trait Outcome: Sized {
    /// Counts the call, and returns the injected failure if it is due.
    fn intercept(sim: &Simulator, function: &'static str) -> Option<Self>;
}

impl Outcome for () {
    fn intercept(sim: &Simulator, function: &'static str) -> Option<Self> {
        sim.count_call(function);
        None
    }
}

impl Outcome for vk::Result {
    fn intercept(sim: &Simulator, function: &'static str) -> Option<Self> {
        sim.count_fallible_call(function)
    }
}

/// For each row, replaces the loader's fields that are loaded with a function that counts the
/// call and evaluates the body. Evaluates to the names of all rows.
macro_rules! redirect {
    ($loader:ident, |$sim:ident, $handle:ident| $(
        $($field:ident $name:literal)|+ => fn $parameters:tt -> $result:ty $body:block
    )*) => {
        [$($({
            /// # Safety
            ///
            /// That of the Vulkan function it stands in for.
            #[allow(clippy::unused_unit)]
            unsafe extern "system" fn hook $parameters -> $result {
                // SAFETY: Vulkan's rules for the caller make the handle live and each pointer
                // valid for its count.
                unsafe {
                    let $sim = SIMULATORS.read().unwrap()[&dispatch_key($handle.0)].clone();
                    Outcome::intercept(&$sim, $name).unwrap_or_else(|| $body)
                }
            }
            if $loader.$field.is_some() {
                $loader.$field = Some(hook);
            }
            $name
        },)+)*]
    };
}

/// The driver's function, under its core name or else its KHR one.
macro_rules! real {
    ($loader:expr, $core:ident $(| $khr:ident)?) => {
        $loader.$core$(.or($loader.$khr))?.unwrap()
    };
}

// Declared after the macros, which they use.
mod commands;
mod queues;

type Callbacks = *const vk::AllocationCallbacks;

/// Points the loaders at the simulator, and returns the names of the functions it knows.
pub fn redirect(instance: &mut InstanceLoader, device: &mut DeviceLoader) -> Vec<&'static str> {
    [
        redirect_queries(instance),
        redirect_memory(device),
        redirect_resources(device),
        commands::redirect_commands(device),
        queues::redirect_queues(device),
    ]
    .concat()
}

fn redirect_queries(instance: &mut InstanceLoader) -> Vec<&'static str> {
    Vec::from(redirect! { instance, |sim, gpu|
        get_physical_device_properties "vkGetPhysicalDeviceProperties"
        => fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties) -> () {
            out.write(sim.properties)
        }
        get_physical_device_properties2 "vkGetPhysicalDeviceProperties2"
        | get_physical_device_properties2_khr "vkGetPhysicalDeviceProperties2KHR"
        => fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties2) -> () {
            real!(sim.real.instance, get_physical_device_properties2_khr)(gpu, out);
            (*out).properties = sim.properties;
        }
        get_physical_device_memory_properties "vkGetPhysicalDeviceMemoryProperties"
        => fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties) -> () {
            out.write(sim.memory_properties)
        }
        get_physical_device_memory_properties2 "vkGetPhysicalDeviceMemoryProperties2"
        | get_physical_device_memory_properties2_khr "vkGetPhysicalDeviceMemoryProperties2KHR"
        => fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties2) -> () {
            sim.report_memory(&mut *out)
        }
        get_physical_device_image_format_properties "vkGetPhysicalDeviceImageFormatProperties"
        => fn(gpu: vk::PhysicalDevice, format: vk::Format, kind: vk::ImageType,
              tiling: vk::ImageTiling, usage: vk::ImageUsageFlags, flags: vk::ImageCreateFlags,
              out: *mut vk::ImageFormatProperties) -> vk::Result {
            real!(sim.real.instance, get_physical_device_image_format_properties)(
                gpu, format, kind, tiling, usage, flags.dense(), out)
        }
        get_physical_device_queue_family_properties "vkGetPhysicalDeviceQueueFamilyProperties"
        => fn(gpu: vk::PhysicalDevice, count: *mut u32, out: *mut vk::QueueFamilyProperties) -> () {
            let write = |index, family| out.add(index).write(family);
            sim.report_families(&mut *count, (!out.is_null()).then_some(write))
        }
        get_physical_device_queue_family_properties2 "vkGetPhysicalDeviceQueueFamilyProperties2"
        | get_physical_device_queue_family_properties2_khr
            "vkGetPhysicalDeviceQueueFamilyProperties2KHR"
        => fn(gpu: vk::PhysicalDevice, count: *mut u32, out: *mut vk::QueueFamilyProperties2) -> () {
            let write = |index, family| (*out.add(index)).queue_family_properties = family;
            sim.report_families(&mut *count, (!out.is_null()).then_some(write))
        }
        enumerate_device_extension_properties "vkEnumerateDeviceExtensionProperties"
        => fn(gpu: vk::PhysicalDevice, layer: *const c_char, count: *mut u32,
              out: *mut vk::ExtensionProperties) -> vk::Result {
            match layer.is_null() {
                true => sim.report_extensions(&mut *count, out),
                false => real!(sim.real.instance, enumerate_device_extension_properties)(
                    gpu, layer, count, out),
            }
        }
    })
}

fn redirect_memory(loader: &mut DeviceLoader) -> Vec<&'static str> {
    Vec::from(redirect! { loader, |sim, device|
        allocate_memory "vkAllocateMemory"
        => fn(device: vk::Device, info: *const vk::MemoryAllocateInfo, callbacks: Callbacks,
              out: *mut vk::DeviceMemory) -> vk::Result {
            sim.park_if_due("vkAllocateMemory");
            deliver(sim.allocate(&*info, callbacks.as_ref()), out)
        }
        free_memory "vkFreeMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory, callbacks: Callbacks) -> () {
            sim.park_if_due("vkFreeMemory");
            sim.destroy(Object::Memory(memory), callbacks.as_ref())
        }
        map_memory "vkMapMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory, offset: u64, size: u64,
              _: vk::MemoryMapFlags, out: *mut *mut c_void) -> vk::Result {
            let map = || sim.map(memory, offset, size);
            deliver(sim.while_remapping("vkMapMemory", memory, map), out)
        }
        unmap_memory "vkUnmapMemory"
        => fn(device: vk::Device, memory: vk::DeviceMemory) -> () {
            sim.while_remapping("vkUnmapMemory", memory, || sim.unmap(memory))
        }
        flush_mapped_memory_ranges "vkFlushMappedMemoryRanges"
        => fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange) -> vk::Result {
            sim.synchronize(Direction::Flush, list(ranges, count))
        }
        invalidate_mapped_memory_ranges "vkInvalidateMappedMemoryRanges"
        => fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange) -> vk::Result {
            sim.synchronize(Direction::Invalidate, list(ranges, count))
        }
        get_device_memory_commitment "vkGetDeviceMemoryCommitment"
        => fn(device: vk::Device, memory: vk::DeviceMemory, out: *mut u64) -> () {
            out.write(sim.commitment(memory))
        }
        get_memory_fd_khr "vkGetMemoryFdKHR"
        => fn(device: vk::Device, info: *const vk::MemoryGetFdInfoKHR, out: *mut c_int)
        -> vk::Result {
            real!(sim.real.device, get_memory_fd_khr)(device, info, out)
        }
    })
}

fn redirect_resources(loader: &mut DeviceLoader) -> Vec<&'static str> {
    Vec::from(redirect! { loader, |sim, device|
        create_buffer "vkCreateBuffer"
        => fn(device: vk::Device, info: *const vk::BufferCreateInfo, callbacks: Callbacks,
              out: *mut vk::Buffer) -> vk::Result {
            deliver(sim.create_buffer(&*info, callbacks.as_ref()), out)
        }
        create_image "vkCreateImage"
        => fn(device: vk::Device, info: *const vk::ImageCreateInfo, callbacks: Callbacks,
              out: *mut vk::Image) -> vk::Result {
            deliver(sim.create_image(&*info, callbacks.as_ref()), out)
        }
        destroy_buffer "vkDestroyBuffer"
        => fn(device: vk::Device, buffer: vk::Buffer, callbacks: Callbacks) -> () {
            sim.destroy(Object::Resource(Resource::Buffer(buffer)), callbacks.as_ref())
        }
        destroy_image "vkDestroyImage"
        => fn(device: vk::Device, image: vk::Image, callbacks: Callbacks) -> () {
            sim.destroy(Object::Resource(Resource::Image(image)), callbacks.as_ref())
        }
        get_buffer_memory_requirements "vkGetBufferMemoryRequirements"
        => fn(device: vk::Device, buffer: vk::Buffer, out: *mut vk::MemoryRequirements) -> () {
            out.write(sim.needs(Resource::Buffer(buffer)).requirements)
        }
        get_image_memory_requirements "vkGetImageMemoryRequirements"
        => fn(device: vk::Device, image: vk::Image, out: *mut vk::MemoryRequirements) -> () {
            out.write(sim.needs(Resource::Image(image)).requirements)
        }
        get_buffer_memory_requirements2 "vkGetBufferMemoryRequirements2"
        | get_buffer_memory_requirements2_khr "vkGetBufferMemoryRequirements2KHR"
        => fn(device: vk::Device, info: *const vk::BufferMemoryRequirementsInfo2,
              out: *mut vk::MemoryRequirements2) -> () {
            real!(sim.real.device, get_buffer_memory_requirements2
                | get_buffer_memory_requirements2_khr)(device, info, out);
            sim.needs(Resource::Buffer((*info).buffer)).amend(&mut *out)
        }
        get_image_memory_requirements2 "vkGetImageMemoryRequirements2"
        | get_image_memory_requirements2_khr "vkGetImageMemoryRequirements2KHR"
        => fn(device: vk::Device, info: *const vk::ImageMemoryRequirementsInfo2,
              out: *mut vk::MemoryRequirements2) -> () {
            real!(sim.real.device, get_image_memory_requirements2
                | get_image_memory_requirements2_khr)(device, info, out);
            sim.needs(Resource::Image((*info).image)).amend(&mut *out)
        }
        get_device_buffer_memory_requirements "vkGetDeviceBufferMemoryRequirements"
        | get_device_buffer_memory_requirements_khr "vkGetDeviceBufferMemoryRequirementsKHR"
        => fn(device: vk::Device, info: *const vk::DeviceBufferMemoryRequirements,
              out: *mut vk::MemoryRequirements2) -> () {
            let dense = sim.unshare((*(*info).p_create_info).dense()).0;
            let dense = vk::DeviceBufferMemoryRequirements { p_create_info: &dense, ..*info };
            real!(sim.real.device, get_device_buffer_memory_requirements
                | get_device_buffer_memory_requirements_khr)(device, &dense, out);
            sim.needs_of_new((*out).memory_requirements, None).amend(&mut *out)
        }
        get_device_image_memory_requirements "vkGetDeviceImageMemoryRequirements"
        | get_device_image_memory_requirements_khr "vkGetDeviceImageMemoryRequirementsKHR"
        => fn(device: vk::Device, info: *const vk::DeviceImageMemoryRequirements,
              out: *mut vk::MemoryRequirements2) -> () {
            let dense = sim.unshare((*(*info).p_create_info).dense()).0;
            let dense = vk::DeviceImageMemoryRequirements { p_create_info: &dense, ..*info };
            real!(sim.real.device, get_device_image_memory_requirements
                | get_device_image_memory_requirements_khr)(device, &dense, out);
            let image = (*info).p_create_info.as_ref();
            sim.needs_of_new((*out).memory_requirements, image).amend(&mut *out)
        }
        bind_buffer_memory "vkBindBufferMemory"
        => fn(device: vk::Device, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64)
        -> vk::Result {
            sim.bind([(Resource::Buffer(buffer), memory, offset)], || {
                real!(sim.real.device, bind_buffer_memory)(device, buffer, memory, offset)
            })
        }
        bind_image_memory "vkBindImageMemory"
        => fn(device: vk::Device, image: vk::Image, memory: vk::DeviceMemory, offset: u64)
        -> vk::Result {
            sim.bind([(Resource::Image(image), memory, offset)], || {
                real!(sim.real.device, bind_image_memory)(device, image, memory, offset)
            })
        }
        bind_buffer_memory2 "vkBindBufferMemory2" | bind_buffer_memory2_khr "vkBindBufferMemory2KHR"
        => fn(device: vk::Device, count: u32, infos: *const vk::BindBufferMemoryInfo)
        -> vk::Result {
            let real = real!(sim.real.device, bind_buffer_memory2 | bind_buffer_memory2_khr);
            let binds = list(infos, count).iter()
                .map(|info| (Resource::Buffer(info.buffer), info.memory, info.memory_offset));
            sim.bind(binds, || real(device, count, infos))
        }
        bind_image_memory2 "vkBindImageMemory2" | bind_image_memory2_khr "vkBindImageMemory2KHR"
        => fn(device: vk::Device, count: u32, infos: *const vk::BindImageMemoryInfo) -> vk::Result {
            let real = real!(sim.real.device, bind_image_memory2 | bind_image_memory2_khr);
            let binds = list(infos, count).iter()
                .map(|info| (Resource::Image(info.image), info.memory, info.memory_offset));
            sim.bind(binds, || real(device, count, infos))
        }
    })
}

/// Hands a result back the way Vulkan does.
///
/// # Safety
///
/// `out` must be valid for writes.
unsafe fn deliver<T>(result: Result<T, vk::Result>, out: *mut T) -> vk::Result {
    // SAFETY: the caller vouches for `out`.
    let written = result.map(|value| unsafe { out.write(value) });
    written.err().unwrap_or(vk::Result::SUCCESS)
}
