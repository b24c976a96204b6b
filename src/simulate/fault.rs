//! The choice of a Vulkan call to fail.

use erupt::vk;

/// Which call [`Simulator::fail`](super::Simulator::fail) fails.
///
/// ```
/// # use vma_erupt::simulate::Fault;
/// let memory_runs_out = Fault::nth(2).of("vkAllocateMemory").onward();
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Fault {
    pub(super) nth: u64,
    pub(super) function: Option<&'static str>,
    pub(super) onward: bool,
    pub(super) result: Option<vk::Result>,
}

impl Fault {
    /// Fails one call of any intercepted function that returns a `VkResult`. The next call is number 1.
    pub fn nth(nth: u64) -> Self {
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

    /// Also fails every later call, until [`clear_fault`](super::Simulator::clear_fault).
    pub fn onward(mut self) -> Self {
        self.onward = true;
        self
    }

    /// Returns this instead of the function's usual failure, which for most is
    /// `ERROR_OUT_OF_DEVICE_MEMORY`.
    pub fn with(mut self, result: vk::Result) -> Self {
        self.result = Some(result);
        self
    }
}
