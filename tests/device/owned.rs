//! The owned API: resources that free themselves, transfers and the frame arena.

mod access;
mod aliases;
mod arena;
pub mod barriers;
mod buffer_transfers;
mod creation;
mod devices;
mod host_memory;
mod image_transfers;
mod lifetimes;
mod options;
mod order;
mod placement;
mod refusals;
pub mod retrying;
pub mod rig;
#[cfg(target_os = "linux")]
mod sharing;
mod shortage;
mod slices;
mod soundness;
mod spares;
mod staging;
mod stress;
mod tracking;
