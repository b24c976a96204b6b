//! Pins the APIs that programs were written against. Most of the test is that it compiles.

#![allow(deprecated, clippy::type_complexity)]

#[macro_use]
mod macros;
mod vk_mem_3_erupt;
mod vk_mem_erupt;
