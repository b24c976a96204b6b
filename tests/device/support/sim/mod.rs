//! Presents another GPU's memory and queues on top of a software driver, and checks their use.
//!
//! Every simulated memory type is backed by the driver's single, coherent one, so commands
//! really run. The validation layer sits below and sees only that type, so the rules that
//! depend on the layout are checked here. Sizes and alignments of resources are the driver's.
//! The granularity is the layout's even where the driver reports a larger one: both drivers keep
//! each resource within its own bytes, so neighbours on a page do not disturb each other.

mod faults;
#[path = "../../../../src/resource/format.rs"]
mod format;
mod gate;
mod hooks;
mod mapping;
mod memory;
mod objects;
mod pages;
mod parking;
mod properties;
mod queues;
mod resources;
mod sparse;

use std::collections::HashMap;
use std::ffi::CStr;
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use erupt::{vk, DeviceLoader, InstanceLoader};

use super::validation::Violations;
use super::Layout;
use crate::common::Context;

pub use faults::Fault;
pub use memory::MemoryRecord;
pub use objects::Live;
pub use parking::{Parking, PATIENCE};
pub use queues::{CommandCounts, QueueFamily, Schedule};
pub use resources::{Dedicated, Resource};

const BUDGET: &CStr = c"VK_EXT_memory_budget";
const PRIORITY: &CStr = c"VK_EXT_memory_priority";
const AMD_COHERENT: &CStr = c"VK_AMD_device_coherent_memory";

/// The extensions that the simulator implements, and the driver never hears of.
pub const SIMULATED_EXTENSIONS: [&CStr; 3] = [BUDGET, PRIORITY, AMD_COHERENT];

/// How the device differs from the driver's own.
#[derive(Clone, Default)]
pub struct Profile {
    pub layout: Option<Layout>,
    pub device_version: Option<u32>,
    pub max_memory_allocation_count: Option<u32>,
    pub heap_size: Option<u64>,
    pub hollow: bool,
    pub queue_families: Option<Vec<QueueFamily>>,
    pub schedule: Schedule,
    pub advertised: Vec<&'static CStr>,
    pub enabled: Vec<&'static CStr>,
}

/// Stands between a test's loaders and the driver.
pub struct Simulator {
    /// What the device reports.
    pub properties: vk::PhysicalDeviceProperties,
    /// The heaps and memory types that the device reports.
    pub memory_properties: vk::PhysicalDeviceMemoryProperties,
    /// The same device, without the simulator.
    pub real: Context,
    profile: Profile,
    violations: Arc<Violations>,
    state: Mutex<State>,
    queues: queues::Queues,
    lot: parking::Lot,
}

// SAFETY: the raw pointers inside are mappings and callback addresses, kept behind the mutex.
unsafe impl Send for Simulator {}
// SAFETY: as for `Send`.
unsafe impl Sync for Simulator {}

#[derive(Default)]
struct State {
    calls: faults::Calls,
    objects: objects::Objects,
    heaps: [memory::HeapState; vk::MAX_MEMORY_HEAPS as usize],
    /// Memory objects alive or being allocated.
    memory_count: u32,
    memories: HashMap<vk::DeviceMemory, memory::Memory>,
    mapping_limit: Option<u64>,
    /// The calls that threads are inside of, each with its memory.
    under_way: Vec<(parking::Use, vk::DeviceMemory)>,
    resources: HashMap<Resource, resources::ResourceState>,
    demands: resources::Demands,
    gate: gate::Gate,
}

impl Simulator {
    /// Redirects the functions in the two loaders, which must be for the handles of `real`.
    pub(super) fn install(
        real: Context,
        profile: Profile,
        violations: Arc<Violations>,
        instance: &mut InstanceLoader,
        device: &mut DeviceLoader,
    ) -> Arc<Self> {
        let (properties, memory_properties) = properties::describe(&real, &profile);
        let state = State {
            calls: faults::Calls::of(hooks::redirect(instance, device)),
            ..State::default()
        };
        let sim = Arc::new(Self {
            properties,
            memory_properties,
            queues: queues::Queues::new(&real, &profile),
            real,
            profile,
            violations,
            state: Mutex::new(state),
            lot: parking::Lot::default(),
        });
        hooks::register(&sim);
        sim
    }

    /// Lets go of the device, which is destroyed with the last reference to the simulator.
    pub(super) fn uninstall(&self) {
        hooks::unregister(self);
        self.destroy_gate();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        // A failed assertion must not turn the clean-up after it into an abort.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records a broken rule, and gives the result that the refused call returns.
    fn violation(&self, message: impl Display) -> vk::Result {
        self.violations.push(format!("simulator: {message}"));
        vk::Result::ERROR_VALIDATION_FAILED_EXT
    }
}

/// The structures of a `pNext` chain, each with its type.
///
/// # Safety
///
/// `next` must be null or start a valid chain that outlives the iterator.
unsafe fn chain(
    next: *const std::ffi::c_void,
) -> impl Iterator<Item = (vk::StructureType, *mut vk::BaseOutStructure)> {
    let present = |link: *mut vk::BaseOutStructure| (!link.is_null()).then_some(link);
    // SAFETY: every structure in a valid chain starts like `BaseOutStructure`.
    unsafe {
        std::iter::successors(present(next.cast_mut().cast()), move |&link| {
            present((*link).p_next)
        })
        .map(|link| ((*link).s_type, link))
    }
}

/// # Safety
///
/// `items` must point to `count` items, unless that is zero.
unsafe fn list<'a, T>(items: *const T, count: u32) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller vouches for the items.
        _ => unsafe { std::slice::from_raw_parts(items, count as usize) },
    }
}
