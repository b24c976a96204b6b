//! The command line.

use std::{ops::RangeInclusive, path::PathBuf};

pub const USAGE: &str = "\
Usage: scripts/check-differential [OPTION]... [FILE]
       scripts/check-devices [OPTION]... [FILE]

check-differential runs the same programs on vma-erupt and on vk-mem-erupt 0.2.4, on the built-in
layouts and on the devices of FILE. check-devices fills every heap of the devices of FILE, or of
the built-in layouts if there is none.

  --seeds N     run the seeds 0 to N - 1 on each device (default: 48, or 1 for check-devices)
  --seed N      run this seed alone
  --only NAME   run this layout or device alone
  --trace       print each step before it is made

FILE holds a JSON object on each line, with the keys name, integrated, non_coherent_atom_size,
buffer_image_granularity, max_memory_allocation_count, heaps (each [bytes, flags]) and types
(each [flags, heap]).

The exit status is 1 if the check finds a fault, and 2 if it cannot run.";

const DEFAULT_DIFFERENTIAL_SEEDS: u64 = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Differential,
    Devices,
}

pub struct Options {
    pub check: Check,
    pub device_file: Option<PathBuf>,
    pub seeds: RangeInclusive<u64>,
    pub only: Option<String>,
    pub trace: bool,
}

impl Options {
    /// Gives `None` if help was asked for.
    pub fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Option<Self>, String> {
        let (check, seed_count) = match arguments.next().as_deref() {
            Some("differential") => (Check::Differential, DEFAULT_DIFFERENTIAL_SEEDS),
            Some("devices") => (Check::Devices, 1),
            Some("--help" | "-h") => return Ok(None),
            _ => return Err("the first argument must be `differential` or `devices`".into()),
        };
        let mut options = Self {
            check,
            device_file: None,
            seeds: 0..=seed_count - 1,
            only: None,
            trace: false,
        };
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{argument} needs a value"));
            let number = |text: String| {
                let complaint = format!("{argument} needs a whole number, not {text:?}");
                text.parse::<u64>().map_err(|_| complaint)
            };
            match argument.as_str() {
                "--help" | "-h" => return Ok(None),
                "--seeds" => {
                    let last = number(value()?)?.checked_sub(1);
                    options.seeds = 0..=last.ok_or("--seeds must be at least 1")?;
                }
                "--seed" => {
                    let seed = number(value()?)?;
                    options.seeds = seed..=seed;
                }
                "--only" => options.only = Some(value()?),
                "--trace" => options.trace = true,
                unknown if unknown.starts_with('-') => {
                    return Err(format!("there is no option {unknown}; --help lists them"));
                }
                path if options.device_file.is_some() => {
                    return Err(format!("{path:?} is a second device file; give only one"));
                }
                path => options.device_file = Some(path.into()),
            }
        }
        Ok(Some(options))
    }
}
