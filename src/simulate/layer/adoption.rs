//! Making a second loader for an instance that exists, on either version of erupt.

use erupt::utils::VulkanResult;
use erupt::vk::{AllocationCallbacks, Instance, InstanceCreateInfo};

type Created = VulkanResult<Instance>;

/// The argument of `InstanceLoaderBuilder::create_instance_fn`: a box in erupt 0.22, and a
/// reference in 0.23.
pub trait CreateInstanceFn<'a> {
    /// Converts to whichever of the two is expected.
    fn of<F>(function: &'a mut F) -> Self
    where
        F: FnMut(&InstanceCreateInfo, Option<&AllocationCallbacks>) -> Created + Copy + 'static;
}

impl<'a> CreateInstanceFn<'a>
    for Box<dyn FnOnce(&InstanceCreateInfo, Option<&AllocationCallbacks>) -> Created>
{
    fn of<F>(function: &'a mut F) -> Self
    where
        F: FnMut(&InstanceCreateInfo, Option<&AllocationCallbacks>) -> Created + Copy + 'static,
    {
        Box::new(*function)
    }
}

impl<'a> CreateInstanceFn<'a>
    for &'a mut dyn FnMut(&InstanceCreateInfo, Option<&AllocationCallbacks>) -> Created
{
    fn of<F>(function: &'a mut F) -> Self
    where
        F: FnMut(&InstanceCreateInfo, Option<&AllocationCallbacks>) -> Created + Copy + 'static,
    {
        function
    }
}
