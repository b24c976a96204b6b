//! What the physical device reports: limits, memory types, extensions and budgets.

use erupt::vk;

use super::{chain, Profile, Simulator, BUDGET};
use crate::common::Context;

/// The least that Vulkan allows, and what most desktop drivers report.
const USUAL_ALLOCATION_COUNT: u32 = 4096;

pub fn describe(
    real: &Context,
    profile: &Profile,
) -> (
    vk::PhysicalDeviceProperties,
    vk::PhysicalDeviceMemoryProperties,
) {
    // SAFETY: plain queries of a live device.
    let (mut properties, mut memory) = unsafe {
        (
            real.instance
                .get_physical_device_properties(real.physical_device),
            real.instance
                .get_physical_device_memory_properties(real.physical_device),
        )
    };
    let backing = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT;
    assert!(
        memory.memory_types[0].property_flags.contains(backing),
        "the simulator needs the driver's first memory type to be {backing:?}"
    );
    let limits = &mut properties.limits;
    if let Some(layout) = &profile.layout {
        memory = layout.memory_properties();
        properties.device_type = layout.device_type;
        limits.non_coherent_atom_size = layout.non_coherent_atom_size;
        limits.buffer_image_granularity = layout.buffer_image_granularity;
        limits.max_memory_allocation_count = USUAL_ALLOCATION_COUNT;
    }
    if let Some(size) = profile.heap_size {
        let heaps = &mut memory.memory_heaps[..memory.memory_heap_count as usize];
        heaps.iter_mut().for_each(|heap| heap.size = size);
    }
    if let Some(count) = profile.max_memory_allocation_count {
        limits.max_memory_allocation_count = count;
    }
    if let Some(version) = profile.device_version {
        properties.api_version = version;
    }
    (properties, memory)
}

impl Simulator {
    pub fn memory_types(&self) -> &[vk::MemoryType] {
        &self.memory_properties.memory_types[..self.memory_properties.memory_type_count as usize]
    }

    pub fn memory_heaps(&self) -> &[vk::MemoryHeap] {
        &self.memory_properties.memory_heaps[..self.memory_properties.memory_heap_count as usize]
    }

    pub fn type_flags(&self, memory_type: u32) -> vk::MemoryPropertyFlags {
        self.memory_types()[memory_type as usize].property_flags
    }

    /// Sets the `heapBudget` of `VK_EXT_memory_budget`, which starts as the heap's size.
    /// As on real drivers, it is advice: allocations beyond it succeed.
    pub fn set_budget(&self, heap: u32, bytes: u64) {
        self.state().heaps[heap as usize].budget = Some(bytes);
    }

    /// Adds to `heapUsage` memory that was not allocated through this device's loader.
    pub fn set_outside_usage(&self, heap: u32, bytes: u64) {
        self.state().heaps[heap as usize].outside_usage = bytes;
    }

    /// # Safety
    ///
    /// `out.p_next` must be a valid chain.
    pub(super) unsafe fn report_memory(&self, out: &mut vk::PhysicalDeviceMemoryProperties2) {
        out.memory_properties = self.memory_properties;
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        let report = unsafe {
            let wanted = vk::StructureType::PHYSICAL_DEVICE_MEMORY_BUDGET_PROPERTIES_EXT;
            let Some((_, link)) = chain(out.p_next).find(|&(kind, _)| kind == wanted) else {
                return;
            };
            &mut *link.cast::<vk::PhysicalDeviceMemoryBudgetPropertiesEXT>()
        };
        if !self.profile.advertised.contains(&BUDGET) {
            self.violation(format_args!("a budget is queried without {BUDGET:?}"));
            return;
        }
        for (index, heap) in self.state().heaps.iter().enumerate() {
            let size = self.memory_properties.memory_heaps[index].size;
            report.heap_budget[index] = heap.budget.unwrap_or(size);
            report.heap_usage[index] = heap.bytes + heap.outside_usage;
        }
    }

    /// # Safety
    ///
    /// `out` must be null or have room for `count` items.
    pub(super) unsafe fn report_extensions(
        &self,
        count: &mut u32,
        out: *mut vk::ExtensionProperties,
    ) -> vk::Result {
        let Context {
            instance,
            physical_device,
            ..
        } = &self.real;
        // SAFETY: a plain query of a live device.
        let real =
            unsafe { instance.enumerate_device_extension_properties(*physical_device, None, None) };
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
