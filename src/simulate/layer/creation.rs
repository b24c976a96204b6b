//! The start and the end of a simulated instance and of its devices.

use std::ffi::{c_char, CStr};
use std::sync::{Arc, Mutex};

use erupt::utils::VulkanResult;
use erupt::vk::{self, StructureType as Type};
use erupt::{CustomEntryLoader, DeviceLoaderBuilder, InstanceLoader, InstanceLoaderBuilder};

use super::chains::{list, without};
use super::device::Real;
use super::faults::Calls;
use super::hooks::{DEVICE_HOOKS, INSTANCE_HOOKS};
use super::properties::Physical;
use super::registry::{DEVICES, INSTANCES};
use super::{CreateInstanceFn, Device, Instance, Live, Profile, SIMULATED_EXTENSIONS};

/// The features of the simulated extensions.
const SIMULATED_FEATURES: [Type; 2] = [
    Type::PHYSICAL_DEVICE_MEMORY_PRIORITY_FEATURES_EXT,
    Type::PHYSICAL_DEVICE_COHERENT_MEMORY_FEATURES_AMD,
];

impl Instance {
    /// Points `loader` at the simulator. On failure it is left as it was.
    ///
    /// # Safety
    ///
    /// That of [`Simulator::install`](crate::simulate::Simulator::install).
    pub unsafe fn install(
        loader: &mut InstanceLoader,
        profile: Profile,
    ) -> Result<Arc<Self>, String> {
        let handle = loader.handle;
        let look_up = loader.get_instance_proc_addr;
        let look_up = look_up.ok_or("the loader lacks vkGetInstanceProcAddr")?;
        // SAFETY: the instance is live, each function is looked up under its own name, and the
        // driver's loader adopts the handle without creating or destroying anything.
        unsafe {
            if INSTANCES.find(handle.0).is_some() {
                return Err("the instance already has a simulator".into());
            }
            let entry = CustomEntryLoader::with_library((), |_, name| {
                let is_look_up = CStr::from_ptr(name) == c"vkGetInstanceProcAddr";
                is_look_up.then(|| {
                    std::mem::transmute::<vk::PFN_vkGetInstanceProcAddr, vk::PFN_vkVoidFunction>(
                        look_up,
                    )
                })
            });
            let entry = entry.map_err(|error| format!("cannot load Vulkan again: {error:?}"))?;
            let info = vk::InstanceCreateInfoBuilder::new().enabled_extension_names(&[]);
            let mut driver = InstanceLoaderBuilder::new()
                .create_instance_fn(CreateInstanceFn::of(&mut move |_, _| {
                    VulkanResult::new_ok(handle)
                }))
                .build(&entry, &info)
                .map_err(|error| format!("cannot load the instance again: {error:?}"))?;
            for hook in &*INSTANCE_HOOKS {
                (hook.load)(&mut driver, look_up(handle, hook.symbol()));
            }
            let handles = driver.enumerate_physical_devices(None).result();
            let handles = handles.map_err(|error| format!("cannot list the devices: {error:?}"))?;
            let physical = (handles.into_iter())
                .map(|handle| Physical::describe(&driver, handle, &profile))
                .collect::<Result<_, _>>()?;
            let functions = (INSTANCE_HOOKS
                .iter()
                .map(|hook| (hook.name(), hook.is_fallible)))
            .chain(
                DEVICE_HOOKS
                    .iter()
                    .map(|hook| (hook.name(), hook.is_fallible)),
            );
            let instance = Arc::new(Self {
                driver,
                _entry: entry,
                profile,
                physical,
                calls: Mutex::new(Calls::of(functions)),
                heaps: Mutex::default(),
                violations: Mutex::default(),
            });
            INSTANCES.insert(handle.0, instance.clone());
            super::hooks::redirect(loader);
            Ok(instance)
        }
    }

    pub(super) fn live_devices(&self) -> usize {
        DEVICES.count(|device| std::ptr::eq::<Self>(&**device, self))
    }

    /// Forgets an instance that is about to be destroyed.
    pub fn uninstall(&self) {
        INSTANCES.remove(self);
    }

    /// `vkCreateDevice`, which the driver sees with one queue and none of what is simulated.
    ///
    /// # Safety
    ///
    /// That of the Vulkan function.
    pub(super) unsafe fn create_device(
        self: &Arc<Self>,
        physical: vk::PhysicalDevice,
        info: &vk::DeviceCreateInfo,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<vk::Device, vk::Result> {
        let physical = self.physical(physical);
        // SAFETY: the caller vouches for `info`, and its copy points to what outlives the call.
        unsafe {
            let queues = list(info.p_queue_create_infos, info.queue_create_info_count);
            let owners = queue_owners(physical, queues).map_err(|problem| {
                self.violation(problem);
                vk::Result::ERROR_INITIALIZATION_FAILED
            })?;
            let (mut enabled, mut extensions) = (Vec::new(), Vec::<*const c_char>::new());
            for &name in list(
                info.pp_enabled_extension_names,
                info.enabled_extension_count,
            ) {
                match SIMULATED_EXTENSIONS
                    .iter()
                    .find(|&&one| one == CStr::from_ptr(name))
                {
                    Some(one) if self.profile.advertised.contains(one) => enabled.push(*one),
                    Some(_) => return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT),
                    None => extensions.push(name),
                }
            }
            let queue = vk::DeviceQueueCreateInfoBuilder::new()
                .queue_family_index(physical.real_family)
                .queue_priorities(&[1.0]);
            let next = without(info.p_next, &SIMULATED_FEATURES);
            let info = vk::DeviceCreateInfo {
                p_next: next.head,
                queue_create_info_count: 1,
                p_queue_create_infos: &*queue,
                enabled_extension_count: extensions.len() as u32,
                pp_enabled_extension_names: extensions.as_ptr(),
                ..*info
            };
            let handle = self
                .driver
                .create_device(physical.handle, &info, callbacks)
                .result();
            if let (Err(_), Some(unknown)) = (handle, next.obstacle) {
                self.violation(format_args!(
                    "a simulated feature reached the driver, since it is chained behind the unknown \
                     {unknown:?}; chain it ahead of that"
                ));
            }
            let handle = handle?;
            self.register(physical, handle, enabled, &owners);
            Ok(handle)
        }
    }

    /// Simulates a device that was created on the driver, with every queue of every family.
    ///
    /// # Safety
    ///
    /// `handle` must be a live device of `physical`, with a queue of its first general family.
    pub unsafe fn adopt(
        self: &Arc<Self>,
        physical: vk::PhysicalDevice,
        handle: vk::Device,
        enabled: Vec<&'static CStr>,
    ) -> Arc<Device> {
        let physical = self.physical(physical);
        let owners: Vec<u32> = match &self.profile.queue_families {
            Some(families) => (families.iter().zip(0..))
                .flat_map(|(family, index)| (0..family.queues).map(move |_| index))
                .collect(),
            None => vec![physical.real_family],
        };
        // SAFETY: the caller's contract.
        unsafe { self.register(physical, handle, enabled, &owners) }
    }

    /// # Safety
    ///
    /// That of [`Self::adopt`].
    unsafe fn register(
        self: &Arc<Self>,
        physical: &Physical,
        handle: vk::Device,
        enabled: Vec<&'static CStr>,
        owners: &[u32],
    ) -> Arc<Device> {
        let info = vk::DeviceCreateInfoBuilder::new().enabled_extension_names(&[]);
        // SAFETY: the device is live and has the queue, and each function is looked up by its name.
        unsafe {
            let mut device = DeviceLoaderBuilder::new()
                .build_with_existing_device(&self.driver, handle, &info)
                .expect("erupt requires no function of a device");
            for hook in &*DEVICE_HOOKS {
                let function = (self.driver.get_device_proc_addr)(handle, hook.symbol());
                (hook.load)(&mut device, function);
            }
            let real = Real {
                queue: device.get_device_queue(physical.real_family, 0),
                queue_family: physical.real_family,
                device,
            };
            let device = Arc::new(Device::new(self.clone(), physical, real, enabled, owners));
            DEVICES.insert(handle.0, device.clone());
            device
        }
    }
}

/// The family of each queue that is asked for, or the rule that the request breaks.
fn queue_owners(
    physical: &Physical,
    asked: &[vk::DeviceQueueCreateInfo],
) -> Result<Vec<u32>, String> {
    let mut owners = Vec::new();
    for info in asked {
        let (index, count) = (info.queue_family_index, info.queue_count);
        let Some(family) = physical.families.get(index as usize) else {
            return Err(format!("there is no queue family {index}"));
        };
        if !(1..=family.queue_count).contains(&count) {
            let most = family.queue_count;
            return Err(format!(
                "{count} queues are asked of family {index}, which has {most}"
            ));
        }
        if !info.flags.is_empty() {
            return Err("protected queues are not simulated".into());
        }
        if owners.contains(&index) {
            return Err(format!("queue family {index} is listed twice"));
        }
        owners.extend((0..count).map(|_| index));
    }
    match owners.is_empty() {
        true => Err("no queue is asked for".into()),
        false => Ok(owners),
    }
}

impl Device {
    /// Forgets a device that is about to be destroyed, and reports what is left on it.
    pub fn close(&self) {
        DEVICES.remove(self);
        self.destroy_gate();
        let pending = self.all_pending_batches();
        if pending > 0 {
            self.violation(format_args!("{pending} batches still wait for a semaphore"));
        }
        let live = self.live();
        if live != Live::default() {
            self.violation(format_args!("objects are leaked: {live}"));
        }
        for memory in self.memories() {
            self.forget_memory(memory.handle);
        }
    }
}
