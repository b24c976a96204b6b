//! Counting calls, and failing the chosen ones.

use std::collections::BTreeMap;

use erupt::vk;

use super::Simulator;

/// Which call to fail: `Fault::nth(2).of("vkAllocateMemory").onward()`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Fault {
    nth: u64,
    function: Option<&'static str>,
    onward: bool,
    result: Option<vk::Result>,
}

impl Fault {
    /// Fails one call of any function that returns a `VkResult`. The next call is number 1.
    pub fn nth(nth: u64) -> Self {
        assert!(nth > 0, "calls are numbered from 1");
        Self {
            nth,
            function: None,
            onward: false,
            result: None,
        }
    }

    /// Counts and fails only calls of this function. Core and KHR names are distinct.
    pub fn of(mut self, function: &'static str) -> Self {
        self.function = Some(function);
        self
    }

    /// Also fails every later call, until [`Simulator::clear_fault`].
    pub fn onward(mut self) -> Self {
        self.onward = true;
        self
    }

    /// Returns this instead of the function's usual failure.
    pub fn with(mut self, result: vk::Result) -> Self {
        self.result = Some(result);
        self
    }
}

/// A failure that the specification lists for the function.
fn usual_failure(function: &str) -> vk::Result {
    match function {
        "vkMapMemory" => vk::Result::ERROR_MEMORY_MAP_FAILED,
        "vkGetMemoryFdKHR" => vk::Result::ERROR_TOO_MANY_OBJECTS,
        _ => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
    }
}

/// The Vulkan version that a device needs for an intercepted function.
fn version_needed(function: &str) -> u32 {
    match function {
        "vkGetDeviceBufferMemoryRequirements" | "vkGetDeviceImageMemoryRequirements" => {
            vk::API_VERSION_1_3
        }
        "vkQueueSubmit2" | "vkCmdPipelineBarrier2" => vk::API_VERSION_1_3,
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
    fallible: u64,
    fault: Option<Fault>,
    /// The calls that matched the fault since it was set.
    matched: u64,
    first_failed: Option<&'static str>,
}

impl Calls {
    pub fn of(functions: Vec<&'static str>) -> Self {
        let counts = functions.into_iter().map(|name| (name, 0)).collect();
        Self {
            counts,
            ..Self::default()
        }
    }
}

impl Simulator {
    /// How often a function such as `"vkAllocateMemory"` was called, failed calls included.
    #[track_caller]
    pub fn calls(&self, function: &str) -> u64 {
        let count = self.state().calls.counts.get(function).copied();
        count.unwrap_or_else(|| panic!("the simulator does not intercept {function}"))
    }

    /// The calls of all intercepted functions.
    pub fn total_calls(&self) -> u64 {
        self.state().calls.counts.values().sum()
    }

    /// The calls that a [`Fault`] could have failed.
    pub fn fallible_calls(&self) -> u64 {
        self.state().calls.fallible
    }

    /// Sets the fault, in place of any earlier one. A failed call does not reach the driver.
    #[track_caller]
    pub fn fail(&self, fault: Fault) {
        if let Some(function) = fault.function {
            // Panics on a misspelt name, which would otherwise never fire.
            self.calls(function);
        }
        let calls = &mut self.state().calls;
        (calls.fault, calls.matched, calls.first_failed) = (Some(fault), 0, None);
    }

    /// The function that the last fault failed first, if it has fired.
    pub fn fault_fired(&self) -> Option<&'static str> {
        self.state().calls.first_failed
    }

    /// Stops failing calls, and returns [`Simulator::fault_fired`].
    pub fn clear_fault(&self) -> Option<&'static str> {
        self.state().calls.fault = None;
        self.fault_fired()
    }

    pub(super) fn count_call(&self, function: &'static str) {
        *self.state().calls.counts.entry(function).or_default() += 1;
        if self.properties.api_version < version_needed(function) {
            self.violation(format_args!(
                "{function} is newer than the device's Vulkan version"
            ));
        }
    }

    pub(super) fn count_fallible_call(&self, function: &'static str) -> Option<vk::Result> {
        self.count_call(function);
        let calls = &mut self.state().calls;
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
