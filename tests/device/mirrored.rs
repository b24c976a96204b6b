//! The handle-based API, which mirrors vk-mem-erupt.

mod allocations;
mod callbacks;
mod corruption;
mod defragmentation;
mod faults;
mod limits;
mod mapping;
mod memory_types;
mod misuse;
mod pools;
mod reuse;
pub mod rig;
mod routing;
mod statistics;
mod stress;
