//! The library's simulator as the tests use it: with its insides, and the real device beside it.

use std::ops::Deref;
use std::sync::Arc;

use vma_erupt::simulate::layer::Device;
use vma_erupt::simulate::{Fault, Gpu};

use super::validation::Violations;
use super::Layout;
use crate::common::Context;

pub struct Simulator {
    pub(super) device: Arc<Device>,
    /// The same device, without the simulator.
    pub real: Context,
    /// Declared after `real`, whose messenger adds to it.
    pub(super) _violations: Arc<Violations>,
}

// SAFETY: the raw pointers in `real` are Vulkan handles, which any thread may use.
unsafe impl Send for Simulator {}
// SAFETY: as for `Send`.
unsafe impl Sync for Simulator {}

impl Deref for Simulator {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl Simulator {
    /// Sets the fault, in place of any earlier one. Panics on one that could never fire.
    #[track_caller]
    pub fn fail(&self, fault: Fault) {
        self.set_fault(fault).unwrap();
    }
}

pub fn describe(layout: Layout) -> Gpu {
    let memory = layout.memory_properties();
    let mut gpu = Gpu::all().next().unwrap();
    gpu.device_type = layout.device_type;
    gpu.heaps = memory.memory_heaps[..layout.heaps.len()].to_vec();
    gpu.memory_types = memory.memory_types[..layout.types.len()].to_vec();
    gpu.non_coherent_atom_size = layout.non_coherent_atom_size;
    gpu.buffer_image_granularity = layout.buffer_image_granularity;
    // The least that Vulkan allows, and what most desktop drivers report.
    gpu.max_memory_allocation_count = 4096;
    gpu
}
