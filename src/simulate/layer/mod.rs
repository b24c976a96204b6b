//! Stands between a program's loaders and its driver, as a Vulkan layer would.
//!
//! Nothing here is API. The module is private, except to this crate's own tests, which turn on the
//! feature `_test-hooks`.
//!
//! Every simulated memory type is backed by one of the driver's, so commands really run. The
//! validation layer sits below and sees only that type, so the rules that depend on the simulated
//! GPU are checked here.

#![allow(missing_docs, missing_debug_implementations)]

mod adoption;
mod backing;
mod chains;
mod creation;
mod device;
mod faults;
mod gate;
mod heaps;
mod hooks;
mod instance;
mod mapping;
mod memory;
mod objects;
mod pages;
mod parking;
mod properties;
mod queues;
mod registry;
mod resources;
mod sparse;

use std::ffi::CStr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use chains::{chain, list};

pub use adoption::CreateInstanceFn;
pub use device::Device;
pub use instance::{Instance, Profile};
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

/// A failed assertion must not turn the clean-up after it into an abort.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
