//! GPU memory allocation for Vulkan programs that use `erupt`.

pub mod ffi;

pub use erupt;
