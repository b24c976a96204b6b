//! Counting calls, and failing the chosen ones.

use std::collections::BTreeMap;

use erupt::vk;

use super::{lock, Instance};
use crate::simulate::Fault;

/// A failure that the specification lists for the function.
fn usual_failure(function: &str) -> vk::Result {
    match function {
        "vkMapMemory" => vk::Result::ERROR_MEMORY_MAP_FAILED,
        "vkGetMemoryFdKHR" => vk::Result::ERROR_TOO_MANY_OBJECTS,
        "vkGetMemoryFdPropertiesKHR"
        | "vkGetMemoryHostPointerPropertiesEXT"
        | "vkImportSemaphoreFdKHR"
        | "vkImportSemaphoreWin32HandleKHR"
        | "vkQueueSetPerformanceConfigurationINTEL" => vk::Result::ERROR_OUT_OF_HOST_MEMORY,
        _ => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
    }
}

/// Whether Vulkan has a call take effect though it returns `result`. A present that the
/// presentation engine rejects still waits for its semaphores and gives up its image.
pub fn lets_call_through(function: &str, result: vk::Result) -> bool {
    let rejections = [
        vk::Result::ERROR_OUT_OF_DATE_KHR,
        vk::Result::ERROR_SURFACE_LOST_KHR,
        vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT,
    ];
    let presents = function == "vkQueuePresentKHR";
    match result {
        vk::Result::SUBOPTIMAL_KHR => presents || function.starts_with("vkAcquireNextImage"),
        _ => presents && rejections.contains(&result),
    }
}

/// Whether the caller would learn from `result` that the call did not go as it asked.
fn is_failure(function: Option<&str>, result: vk::Result) -> bool {
    let waits = ["vkWait", "vkAcquireNextImage", "vkGetFenceStatus"];
    let is_wait = function.is_some_and(|name| waits.iter().any(|start| name.starts_with(start)));
    result.0 < 0
        || function.is_some_and(|name| lets_call_through(name, result))
        || (is_wait && [vk::Result::TIMEOUT, vk::Result::NOT_READY].contains(&result))
}

/// The Vulkan version that a device needs for an intercepted function.
fn version_needed(function: &str) -> u32 {
    match function {
        "vkGetDeviceBufferMemoryRequirements" | "vkGetDeviceImageMemoryRequirements" => {
            vk::API_VERSION_1_3
        }
        "vkCmdBeginRenderPass2" => vk::API_VERSION_1_2,
        "vkQueueSubmit2" | "vkCmdBeginRendering" => vk::API_VERSION_1_3,
        _ if function.starts_with("vkCmd") && function.ends_with('2') => vk::API_VERSION_1_3,
        "vkSignalSemaphore" | "vkWaitSemaphores" | "vkGetSemaphoreCounterValue" => {
            vk::API_VERSION_1_2
        }
        _ if function.ends_with('2') => vk::API_VERSION_1_1,
        _ => vk::API_VERSION_1_0,
    }
}

#[derive(Default)]
pub struct Calls {
    counts: BTreeMap<&'static str, u64>,
    /// The functions that return a `VkResult`.
    can_fail: Vec<&'static str>,
    fallible: u64,
    fault: Option<Fault>,
    /// The calls that matched the fault since it was set.
    matched: u64,
    first_failed: Option<&'static str>,
}

impl Calls {
    /// Takes each function's name, and whether it can fail.
    pub fn of(functions: impl Iterator<Item = (&'static str, bool)>) -> Self {
        let mut calls = Self::default();
        for (name, can_fail) in functions {
            calls.counts.insert(name, 0);
            calls.can_fail.extend(can_fail.then_some(name));
        }
        calls
    }
}

impl Instance {
    /// How often a function such as `"vkAllocateMemory"` was called, failed calls included.
    #[track_caller]
    pub fn calls(&self, function: &str) -> u64 {
        let count = lock(&self.calls).counts.get(function).copied();
        count.unwrap_or_else(|| panic!("the simulator does not intercept {function}"))
    }

    /// The calls of all intercepted functions.
    pub fn total_calls(&self) -> u64 {
        lock(&self.calls).counts.values().sum()
    }

    /// The calls that a [`Fault`] could have failed.
    pub fn fallible_calls(&self) -> u64 {
        lock(&self.calls).fallible
    }

    /// Sets the fault, in place of any earlier one. A failed call does not reach the driver.
    pub fn set_fault(&self, fault: Fault) -> Result<(), String> {
        let calls = &mut *lock(&self.calls);
        if fault.nth == 0 {
            return Err("calls are numbered from 1".into());
        }
        if let Some(result) = fault
            .result
            .filter(|&result| !is_failure(fault.function, result))
        {
            let call = fault.function.unwrap_or("call");
            return Err(format!(
                "a failed {call} cannot return {result:?}, which is no error"
            ));
        }
        if let Some(function) = fault.function.filter(|one| !calls.can_fail.contains(one)) {
            return Err(match calls.counts.contains_key(function) {
                true => format!("{function} returns no VkResult, so it cannot fail"),
                false => format!(
                    "the simulator does not intercept {function}; it can fail {}",
                    calls.can_fail.join(", ")
                ),
            });
        }
        (calls.fault, calls.matched, calls.first_failed) = (Some(fault), 0, None);
        Ok(())
    }

    /// The function that the last fault failed first, if it has fired.
    pub fn fault_fired(&self) -> Option<&'static str> {
        lock(&self.calls).first_failed
    }

    /// Stops failing calls, and returns [`Self::fault_fired`].
    pub fn clear_fault(&self) -> Option<&'static str> {
        lock(&self.calls).fault = None;
        self.fault_fired()
    }

    pub(super) fn count_call(&self, function: &'static str) {
        *lock(&self.calls).counts.entry(function).or_default() += 1;
        if (self.profile.device_version).is_some_and(|version| version < version_needed(function)) {
            self.violation("it is newer than the device's Vulkan version");
        }
    }

    pub(super) fn count_fallible_call(&self, function: &'static str) -> Option<vk::Result> {
        self.count_call(function);
        let calls = &mut *lock(&self.calls);
        calls.fallible += 1;
        let fault = calls
            .fault
            .filter(|fault| fault.function.is_none_or(|only| only == function))?;
        calls.matched += 1;
        let due = calls.matched == fault.nth || (fault.onward && calls.matched > fault.nth);
        due.then(|| {
            calls.first_failed.get_or_insert(function);
            fault.result.unwrap_or(usual_failure(function))
        })
    }
}
