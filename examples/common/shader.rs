//! Compiling shaders. An example that needs this includes it by itself, since it depends on naga.

use anyhow::{anyhow, Result};
use naga::valid::{Capabilities, ValidationFlags, Validator};

/// Turns WGSL into SPIR-V.
pub fn compile(wgsl: &str) -> Result<Vec<u32>> {
    let module =
        naga::front::wgsl::parse_str(wgsl).map_err(|error| anyhow!(error.emit_to_string(wgsl)))?;
    let info = Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(&module)?;
    Ok(naga::back::spv::write_vec(
        &module,
        &info,
        &Default::default(),
        None,
    )?)
}
