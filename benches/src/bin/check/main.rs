//! Checks vma-erupt on a mock driver whose heaps are nearly full. Run it with
//! `scripts/check-differential` or `scripts/check-devices`.
//!
//! This program must not name vk-mem, which exports the same C symbols as vk-mem-erupt.

mod api;
mod device_file;
mod differential;
mod gpu;
#[allow(dead_code, reason = "the device tests use the rest")]
#[path = "../../../../tests/device/support/layout.rs"]
mod layout;
mod mock;
mod options;
mod request;
mod session;
mod sweep;
mod tally;

use std::process::ExitCode;

use gpu::Gpu;
use options::{Check, Options};

fn gpus(options: &Options) -> Result<Vec<Gpu>, String> {
    let mut gpus = Vec::new();
    if options.check == Check::Differential || options.device_file.is_none() {
        gpus.extend(Gpu::built_in());
    }
    if let Some(path) = &options.device_file {
        gpus.extend(device_file::read(path)?);
    }
    if let Some(name) = &options.only {
        gpus.retain(|gpu| gpu.name == *name);
        if gpus.is_empty() {
            return Err(format!("no layout or device is named {name:?}"));
        }
    }
    Ok(gpus)
}

fn run() -> Result<bool, String> {
    let Some(options) = Options::parse(std::env::args().skip(1))? else {
        println!("{}", options::USAGE);
        return Ok(true);
    };
    let gpus = gpus(&options)?;
    let tally = match options.check {
        Check::Differential => differential::run(&gpus, &options),
        Check::Devices => sweep::run(&gpus, &options),
    };
    print!("{tally}");
    Ok(tally.passed())
}

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::from(2)
        }
    }
}
