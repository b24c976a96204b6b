//! The handle through which a program starts, steers and questions a simulation.

use std::fmt;
use std::sync::Arc;

use erupt::InstanceLoader;

use super::layer::{Instance, Profile};
use super::{Error, Fault, Gpu, Violation};

/// One simulated GPU, which any thread may steer and question.
///
/// The simulation lasts until the instance is destroyed, whether or not this handle does. The handle
/// stays usable afterwards, so take the violations last: they then include leaks.
#[derive(Clone)]
pub struct Simulator {
    instance: Arc<Instance>,
    gpu: Gpu,
}

impl Simulator {
    /// Makes every physical device of `instance` present `gpu`.
    ///
    /// Call it right after creating the instance. The program then picks queue families and creates
    /// its device as usual, and each `DeviceLoader` made from `instance` is simulated too.
    ///
    /// # Errors
    ///
    /// If no GPU could be as `gpu` describes, or the instance has a simulator already. The loader
    /// is then unchanged.
    ///
    /// # Safety
    ///
    /// The instance must be alive, have no device yet, and come from the Khronos loader, as it does
    /// with `EntryLoader::new`. From now on it and its devices must be used and destroyed only
    /// through this loader and the functions that it looks up.
    pub unsafe fn install(instance: &mut InstanceLoader, gpu: &Gpu) -> Result<Self, Error> {
        let impossible = |reason| Error(format!("the GPU {:?} is impossible: {reason}", gpu.name));
        gpu.check().map_err(impossible)?;
        // SAFETY: the caller's contract.
        let instance = unsafe { Instance::install(instance, Profile::of(gpu)) }.map_err(Error)?;
        Ok(Self {
            instance,
            gpu: gpu.clone(),
        })
    }

    /// Removes and returns the violations so far, oldest first. At most 10,000 are kept.
    ///
    /// Those that are never taken are logged as errors when the simulation and its handles are gone.
    pub fn take_violations(&self) -> Vec<Violation> {
        self.instance.take_violations()
    }

    /// Sets the budget that `VK_EXT_memory_budget` reports for a heap, which starts as its size.
    ///
    /// As on real drivers, it is advice: allocations beyond it succeed until the heap is full.
    ///
    /// # Errors
    ///
    /// If the GPU lacks the heap or the extension, or `bytes` is zero or more than the heap has.
    pub fn set_budget(&self, heap: u32, bytes: u64) -> Result<(), Error> {
        let Gpu { name, heaps, .. } = &self.gpu;
        let problem = match heaps.get(heap as usize).map(|heap| heap.size) {
            _ if !self.gpu.memory_budget => format!("{name} lacks VK_EXT_memory_budget"),
            None => format!("there is no heap {heap}: {name} has {}", heaps.len()),
            Some(size) if !(1..=size).contains(&bytes) => {
                format!("the budget of heap {heap} must be from 1 to its {size} bytes, not {bytes}")
            }
            Some(_) => {
                self.instance.set_budget(heap, bytes);
                return Ok(());
            }
        };
        Err(Error(problem))
    }

    /// Fails the calls that `fault` chooses, counted from now, in place of any earlier fault.
    /// A failed call is no violation. It does not reach the driver, unless Vulkan has it take effect:
    /// a suboptimal acquire or present, or a present that the presentation engine rejects.
    ///
    /// # Errors
    ///
    /// If the fault's number is zero, its result is not an error, the timeout of a wait or a
    /// swapchain's `SUBOPTIMAL_KHR`, or its function cannot fail or is not intercepted. The error
    /// then lists those that are.
    pub fn fail(&self, fault: Fault) -> Result<(), Error> {
        self.instance.set_fault(fault).map_err(Error)
    }

    /// Stops failing calls. Returns the first function that the last fault failed, if it fired.
    pub fn clear_fault(&self) -> Option<&'static str> {
        self.instance.clear_fault()
    }
}

impl fmt::Debug for Simulator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_tuple("Simulator")
            .field(&self.gpu.name)
            .finish()
    }
}
