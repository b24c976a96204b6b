//! One instance whose physical devices present the simulated GPU, and the violations on it.

use std::cell::Cell;
use std::ffi::CStr;
use std::fmt::Display;
use std::sync::Mutex;

use erupt::{vk, CustomEntryLoader, InstanceLoader};

use super::faults::Calls;
use super::heaps::Heaps;
use super::properties::Physical;
use super::{lock, QueueFamily, Schedule, AMD_COHERENT, BUDGET, PRIORITY};
use crate::simulate::{Gpu, Violation};

/// A mistake made in every frame must not fill the host's memory.
const MOST_VIOLATIONS: usize = 10_000;

thread_local! {
    /// The Vulkan function that this thread is in.
    pub(super) static CALL: Cell<&'static str> = const { Cell::new("no call") };
}

/// How the simulated GPU differs from the driver's own.
#[derive(Clone, Default)]
pub struct Profile {
    /// Gives the memory, the limits and the type of device.
    pub gpu: Option<Gpu>,
    /// Follows the driver's own name for the device.
    pub name: Option<String>,
    pub device_version: Option<u32>,
    pub max_memory_allocation_count: Option<u32>,
    pub heap_size: Option<u64>,
    pub hollow: bool,
    pub reports_shared_pages: bool,
    pub queue_families: Option<Vec<QueueFamily>>,
    pub schedule: Schedule,
    pub advertised: Vec<&'static CStr>,
}

impl Profile {
    pub(in crate::simulate) fn of(gpu: &Gpu) -> Self {
        let has_amd_types = gpu.memory_types.iter().any(|memory_type| {
            (memory_type.property_flags).contains(vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD)
        });
        let extensions = [
            (BUDGET, gpu.memory_budget),
            (PRIORITY, true),
            (AMD_COHERENT, has_amd_types),
        ];
        Self {
            gpu: Some(gpu.clone()),
            name: Some(gpu.name.clone()),
            reports_shared_pages: true,
            queue_families: Some(gpu.queue_families.iter().map(QueueFamily::of).collect()),
            advertised: (extensions.into_iter())
                .filter_map(|(name, is_there)| is_there.then_some(name))
                .collect(),
            ..Self::default()
        }
    }
}

pub struct Instance {
    /// The driver's functions.
    // Declared before `_entry`: erupt panics if that is dropped first.
    pub(super) driver: InstanceLoader,
    pub(super) _entry: CustomEntryLoader<()>,
    pub(super) profile: Profile,
    pub(super) physical: Vec<Physical>,
    pub(super) calls: Mutex<Calls>,
    pub(super) heaps: Mutex<Heaps>,
    pub(super) violations: Mutex<Vec<Violation>>,
}

// SAFETY: the raw pointers inside are Vulkan handles, which any thread may use.
unsafe impl Send for Instance {}
// SAFETY: as for `Send`.
unsafe impl Sync for Instance {}

impl Instance {
    pub fn take_violations(&self) -> Vec<Violation> {
        std::mem::take(&mut lock(&self.violations))
    }

    /// Records a rule that the current call breaks, and gives the result that refuses the call.
    pub(super) fn violation(&self, cause: impl Display) -> vk::Result {
        self.violation_by(CALL.get(), cause)
    }

    pub(super) fn violation_by(&self, call: &'static str, cause: impl Display) -> vk::Result {
        let cause = cause.to_string();
        let mut violations = lock(&self.violations);
        if violations.len() < MOST_VIOLATIONS {
            violations.push(Violation { call, cause });
        }
        vk::Result::ERROR_VALIDATION_FAILED_EXT
    }

    pub(super) fn physical(&self, handle: vk::PhysicalDevice) -> &Physical {
        let found = self.physical.iter().find(|known| known.handle == handle);
        found.expect("the physical device appeared after the simulator was installed")
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        for violation in self.take_violations() {
            log::error!("a violation on the simulated GPU was never taken: {violation}");
        }
    }
}
