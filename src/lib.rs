//! GPU memory allocation for Vulkan programs that use `erupt`.

pub use erupt;
