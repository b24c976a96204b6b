//! What the physical device reports: limits, memory types, extensions and budgets.

use std::ffi::CStr;

use erupt::vk::{self, StructureType as Type};
use erupt::InstanceLoader;

use super::backing::Backing;
use super::chains::find;
use super::mapping::HOST_ALIGNMENT;
use super::{Instance, Profile, AMD_COHERENT, BUDGET, PRIORITY};

/// One of the driver's physical devices, as it is presented.
pub struct Physical {
    pub handle: vk::PhysicalDevice,
    pub properties: vk::PhysicalDeviceProperties,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    pub families: Vec<vk::QueueFamilyProperties>,
    pub backing: Backing,
    /// The driver's family that does the work of all simulated ones.
    pub real_family: u32,
}

impl Physical {
    /// # Safety
    ///
    /// `handle` must be a physical device of `driver`.
    pub unsafe fn describe(
        driver: &InstanceLoader,
        handle: vk::PhysicalDevice,
        profile: &Profile,
    ) -> Result<Self, String> {
        // SAFETY: plain queries of a live device.
        let (real, real_memory, real_families) = unsafe {
            (
                driver.get_physical_device_properties(handle),
                driver.get_physical_device_memory_properties(handle),
                driver.get_physical_device_queue_family_properties(handle, None),
            )
        };
        // A device that cannot draw gets its first family that computes.
        let first_with = |flags| {
            real_families
                .iter()
                .position(|one| one.queue_flags.contains(flags))
        };
        let real_family = first_with(vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE)
            .or(first_with(vk::QueueFlags::COMPUTE))
            .unwrap_or(0);
        let families = match &profile.queue_families {
            Some(families) => (families.iter())
                .map(|family| family.properties(&real_families[real_family]))
                .collect(),
            None => real_families.to_vec(),
        };
        let mut memory = (profile.gpu.as_ref()).map_or(real_memory, |gpu| gpu.memory_properties());
        if let Some(size) = profile.heap_size {
            let heaps = &mut memory.memory_heaps[..memory.memory_heap_count as usize];
            heaps.iter_mut().for_each(|heap| heap.size = size);
        }
        Ok(Self {
            handle,
            properties: present(real, profile),
            backing: Backing::choose(&memory, &real_memory)?,
            memory,
            families,
            real_family: real_family as u32,
        })
    }

    /// Answers `vkGetPhysicalDeviceQueueFamilyProperties`, in either form, through `write`.
    pub fn report_families(
        &self,
        count: &mut u32,
        write: Option<impl FnMut(usize, vk::QueueFamilyProperties)>,
    ) {
        let Some(mut write) = write else {
            *count = self.families.len() as u32;
            return;
        };
        *count = (*count).min(self.families.len() as u32);
        for (index, &family) in self.families.iter().take(*count as usize).enumerate() {
            write(index, family);
        }
    }
}

fn present(real: vk::PhysicalDeviceProperties, profile: &Profile) -> vk::PhysicalDeviceProperties {
    let mut properties = real;
    let limits = &mut properties.limits;
    limits.min_memory_map_alignment = limits.min_memory_map_alignment.min(HOST_ALIGNMENT);
    if let Some(gpu) = &profile.gpu {
        properties.device_type = gpu.device_type;
        limits.non_coherent_atom_size = gpu.non_coherent_atom_size;
        // Each simulated memory object is one of the driver's.
        limits.max_memory_allocation_count =
            (gpu.max_memory_allocation_count).min(real.limits.max_memory_allocation_count);
        // The software drivers keep each resource within its own bytes, whatever they report. On
        // hardware, neighbours within the driver's own page could really disturb each other.
        limits.buffer_image_granularity = match real.device_type {
            vk::PhysicalDeviceType::CPU => gpu.buffer_image_granularity,
            _ => (gpu.buffer_image_granularity).max(real.limits.buffer_image_granularity),
        };
    }
    if let Some(count) = profile.max_memory_allocation_count {
        limits.max_memory_allocation_count = count;
    }
    if let Some(version) = profile.device_version {
        properties.api_version = version;
    }
    if let Some(name) = &profile.name {
        let own = CStr::from_bytes_until_nul(bytemuck::cast_slice(&real.device_name));
        let mut name = format!("{} as {name}", own.unwrap_or_default().to_string_lossy());
        while name.len() >= properties.device_name.len() {
            name.pop();
        }
        properties.device_name.fill(0);
        properties.device_name[..name.len()].copy_from_slice(bytemuck::cast_slice(name.as_bytes()));
    }
    properties
}

impl Instance {
    /// # Safety
    ///
    /// `out.p_next` must be a valid chain.
    pub(super) unsafe fn report_memory(
        &self,
        gpu: vk::PhysicalDevice,
        out: &mut vk::PhysicalDeviceMemoryProperties2,
    ) {
        out.memory_properties = self.physical(gpu).memory;
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        unsafe {
            match find(
                out.p_next,
                Type::PHYSICAL_DEVICE_MEMORY_BUDGET_PROPERTIES_EXT,
            ) {
                Some(report) if self.profile.advertised.contains(&BUDGET) => {
                    self.report_budgets(&out.memory_properties, &mut *report)
                }
                Some(_) => {
                    _ = self.violation(format_args!("a budget is queried without {BUDGET:?}"))
                }
                None => {}
            }
        }
    }

    /// Changes the driver's features to those that are simulated.
    ///
    /// # Safety
    ///
    /// `out.p_next` must be a valid chain.
    pub(super) unsafe fn amend_features(&self, out: &mut vk::PhysicalDeviceFeatures2) {
        super::sparse::hide_features(&mut out.features);
        let has = |extension| self.profile.advertised.contains(&extension).into();
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        unsafe {
            for (kind, link) in super::chain(out.p_next) {
                match kind {
                    Type::PHYSICAL_DEVICE_MEMORY_PRIORITY_FEATURES_EXT => {
                        (*link.cast::<vk::PhysicalDeviceMemoryPriorityFeaturesEXT>())
                            .memory_priority = has(PRIORITY)
                    }
                    Type::PHYSICAL_DEVICE_COHERENT_MEMORY_FEATURES_AMD => {
                        (*link.cast::<vk::PhysicalDeviceCoherentMemoryFeaturesAMD>())
                            .device_coherent_memory = has(AMD_COHERENT)
                    }
                    Type::PHYSICAL_DEVICE_PROTECTED_MEMORY_FEATURES => {
                        (*link.cast::<vk::PhysicalDeviceProtectedMemoryFeatures>())
                            .protected_memory = vk::FALSE
                    }
                    Type::PHYSICAL_DEVICE_VULKAN_1_1_FEATURES => {
                        (*link.cast::<vk::PhysicalDeviceVulkan11Features>()).protected_memory =
                            vk::FALSE
                    }
                    _ => {}
                }
            }
        }
    }

    /// # Safety
    ///
    /// `out` must be null or have room for `count` items.
    pub(super) unsafe fn report_extensions(
        &self,
        gpu: vk::PhysicalDevice,
        count: &mut u32,
        out: *mut vk::ExtensionProperties,
    ) -> vk::Result {
        // SAFETY: a plain query of a live device.
        let real = unsafe {
            self.driver
                .enumerate_device_extension_properties(gpu, None, None)
        };
        let Some(mut all) = real.value else {
            return real.raw;
        };
        // Newer drivers have some of the simulated extensions themselves.
        for name in super::SIMULATED_EXTENSIONS {
            let mut extension = vk::ExtensionProperties {
                spec_version: 1,
                ..Default::default()
            };
            let bytes = bytemuck::cast_slice(name.to_bytes_with_nul());
            extension.extension_name[..bytes.len()].copy_from_slice(bytes);
            all.retain(|other| !other.extension_name.starts_with(bytes));
            if self.profile.advertised.contains(&name) {
                all.push(extension);
            }
        }
        // It builds on the driver's own priorities, which are never enabled.
        let pageable = c"VK_EXT_pageable_device_local_memory".to_bytes_with_nul();
        all.retain(|other| {
            !other
                .extension_name
                .starts_with(bytemuck::cast_slice(pageable))
        });
        if out.is_null() {
            *count = all.len() as u32;
            return vk::Result::SUCCESS;
        }
        *count = (*count).min(all.len() as u32);
        // SAFETY: both sides have at least `count` items.
        unsafe { out.copy_from_nonoverlapping(all.as_ptr(), *count as usize) };
        match *count as usize == all.len() {
            true => vk::Result::SUCCESS,
            false => vk::Result::INCOMPLETE,
        }
    }
}
