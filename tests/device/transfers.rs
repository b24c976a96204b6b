//! Transfers as a renderer uses them: few commands, other queues, loader threads.

mod commands;
mod failures;
mod granularity;
mod idle;
mod loaders;
mod mips;
mod planning;
mod readbacks;
pub mod renderer;
mod routes;
mod sources;
mod stress;
mod under_way;
