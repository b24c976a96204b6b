//! Frames in flight, on queues that run nothing until the host waits.

mod arena;
mod dropping;
mod mistakes;
pub mod renderer;
mod shortage;
mod stress;
mod uses;
