//! The `Residency`, which evicts, restores and compacts with one call a frame.

mod budget;
mod engine;
mod limits;
mod order;
mod settling;
mod streaming;
mod survival;
