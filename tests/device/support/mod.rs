//! What the device tests stand on: a validated GPU, real or simulated, and small helpers.
//!
//! Start from [`Gpu::real`] or [`Gpu::simulated`]; [`GpuBuilder`] has the options. `gpu.sim`
//! is the [`Simulator`], which counts calls and objects, injects faults and reaches into memory.

// A toolbox: which parts are used depends on the Cargo features under test.
#![allow(dead_code, unused_imports)]

mod builder;
mod commands;
pub mod counting;
mod gpu;
mod layout;
mod logs;
mod pattern;
mod plain_vma;
mod sim;
mod turn;
mod validation;

pub use builder::GpuBuilder;
pub use commands::{Commands, Submit};
pub use gpu::Gpu;
pub use layout::{Heap, Layout, MemoryType, KIB, MIB};
pub use logs::{LogRecord, Logs};
pub use pattern::{assert_same_bytes, pattern};
pub use plain_vma::plain_vma;
pub use sim::Simulator;
pub use validation::validation_enabled;
pub use vma_erupt::simulate::layer::{
    CommandCounts, Dedicated, Live, MemoryRecord, Parking, QueueFamily, Resource, Schedule,
    PATIENCE,
};
pub use vma_erupt::simulate::Fault;
