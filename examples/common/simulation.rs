//! Runs an example on the simulated GPU that `VMA_ERUPT_GPU` names.

use std::env;

use anyhow::Result;
use erupt::InstanceLoader;
use vma_erupt::simulate::{Gpu, Simulator};

/// Ends the program with a failure, when dropped, if it broke a rule of the simulated GPU.
pub struct Simulation(pub Simulator);

impl Simulation {
    /// Does nothing unless the variable is set.
    ///
    /// # Safety
    ///
    /// That of [`Simulator::install`].
    pub unsafe fn from_env(instance: &mut InstanceLoader) -> Result<Option<Self>> {
        let name = env::var_os("VMA_ERUPT_GPU").unwrap_or_default();
        if name.is_empty() {
            return Ok(None);
        }
        let gpu = Gpu::named(&name.to_string_lossy())?;
        // SAFETY: the caller's contract.
        Ok(Some(Self(unsafe { Simulator::install(instance, &gpu) }?)))
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        let violations = self.0.take_violations();
        for violation in &violations {
            eprintln!("Violation: {violation}");
        }
        if !violations.is_empty() {
            std::process::exit(1);
        }
    }
}
