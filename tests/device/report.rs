//! The report, its three forms, and the diagnostics of leaks and of running out of memory.

mod data;
mod diagnostics;
mod json;
mod picture;
mod scene;
mod table;
