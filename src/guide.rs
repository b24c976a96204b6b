//! The manual, one topic a page.

#[doc = include_str!("../docs/choosing-memory.md")]
pub mod choosing_memory {}

#[doc = include_str!("../docs/transfers.md")]
pub mod transfers {}

#[doc = include_str!("../docs/frames.md")]
pub mod frames {}

#[doc = include_str!("../docs/slices.md")]
pub mod slices {}

#[doc = include_str!("../docs/eviction.md")]
pub mod eviction {}

#[doc = include_str!("../docs/defragmentation.md")]
pub mod defragmentation {}

#[doc = include_str!("../docs/diagnostics.md")]
pub mod diagnostics {}

#[doc = include_str!("../docs/migrating.md")]
pub mod migrating {}

#[doc = include_str!("../docs/vma-functions.md")]
pub mod vma_functions {}

/// Compiles the README's samples.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
pub mod readme {}
