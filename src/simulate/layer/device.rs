//! One logical device on the simulated GPU.

use std::collections::HashMap;
use std::ffi::CStr;
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard};

use erupt::{vk, DeviceLoader};

use super::backing::Backing;
use super::properties::Physical;
use super::{gate, lock, memory, objects, pages, parking, queues, resources};
use super::{Instance, Resource};

/// The device as the driver has it.
pub(super) struct Real {
    pub device: DeviceLoader,
    /// The one queue behind all simulated ones.
    pub queue: vk::Queue,
    pub queue_family: u32,
}

pub struct Device {
    /// What the device reports.
    pub properties: vk::PhysicalDeviceProperties,
    /// The heaps and memory types that the device reports.
    pub memory_properties: vk::PhysicalDeviceMemoryProperties,
    // Declared before `instance`: erupt panics if the instance's loader is dropped first.
    pub(super) real: Real,
    pub(super) backing: Backing,
    /// Those of the simulated extensions that are enabled.
    pub(super) enabled: Vec<&'static CStr>,
    pub(super) queues: queues::Queues,
    pub(super) lot: parking::Lot,
    state: Mutex<State>,
    instance: Arc<Instance>,
}

// SAFETY: the raw pointers inside are Vulkan handles, which any thread may use, and mappings and
// callback addresses, which are kept behind the mutex.
unsafe impl Send for Device {}
// SAFETY: as for `Send`.
unsafe impl Sync for Device {}

#[derive(Default)]
pub(super) struct State {
    pub objects: objects::Objects,
    /// Memory objects alive or being allocated.
    pub memory_count: u32,
    pub memories: HashMap<vk::DeviceMemory, memory::Memory>,
    pub mapping_limit: Option<u64>,
    /// The calls that threads are inside of, each with its memory.
    pub under_way: Vec<(parking::Use, vk::DeviceMemory)>,
    pub resources: HashMap<Resource, resources::ResourceState>,
    pub edges: pages::Edges,
    pub demands: resources::Demands,
    pub gate: gate::Gate,
}

impl Device {
    /// `owners` has the family of each queue.
    pub(super) fn new(
        instance: Arc<Instance>,
        physical: &Physical,
        real: Real,
        enabled: Vec<&'static CStr>,
        owners: &[u32],
    ) -> Self {
        Self {
            properties: physical.properties,
            memory_properties: physical.memory,
            backing: physical.backing.clone(),
            queues: queues::Queues::new(real.queue, physical, owners, &instance.profile),
            real,
            enabled,
            lot: parking::Lot::default(),
            state: Mutex::default(),
            instance,
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn memory_types(&self) -> &[vk::MemoryType] {
        &self.memory_properties.memory_types[..self.memory_properties.memory_type_count as usize]
    }

    pub fn memory_heaps(&self) -> &[vk::MemoryHeap] {
        &self.memory_properties.memory_heaps[..self.memory_properties.memory_heap_count as usize]
    }

    pub fn type_flags(&self, memory_type: u32) -> vk::MemoryPropertyFlags {
        self.memory_types()[memory_type as usize].property_flags
    }
}

/// The heaps, the faults and the violations are shared by all devices of an instance.
impl Deref for Device {
    type Target = Instance;

    fn deref(&self) -> &Instance {
        &self.instance
    }
}
