//! Runs your program on other people's GPUs. Needs the Cargo feature `simulate`.
//!
//! [`Simulator::install`] makes an instance present the heaps, memory types, limits and queue
//! families of a [`Gpu`], while commands still run on the real driver. The rest of this page is
//! `docs/simulating.md`.
//!
#![doc = include_str!("../../docs/simulating.md")]

mod fault;
mod gpu;
#[cfg(feature = "_test-hooks")]
#[doc(hidden)]
pub mod layer;
#[cfg(not(feature = "_test-hooks"))]
#[allow(dead_code, unused_imports)] // What only the crate's own tests call.
mod layer;
mod named;
mod outcome;
mod simulator;

pub use fault::Fault;
pub use gpu::Gpu;
pub use outcome::{Error, Violation};
pub use simulator::Simulator;
