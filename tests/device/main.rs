//! Every test that needs a Vulkan device, in one binary so that it is linked once.
//!
//! | variable | effect |
//! |---|---|
//! | `VMA_ERUPT_DRIVER` | `swiftshader` (the default) or `lavapipe` |
//! | `VMA_ERUPT_VALIDATION` | `0` runs without the validation layer, for sanitizers |
//! | `VMA_ERUPT_OPERATIONS`, `VMA_ERUPT_SEED` | the length and the seed of the property test |

#[path = "../../examples/common/mod.rs"]
mod common;
mod support;
mod transfers;

mod defragment;
mod frames;
mod mirrored;
mod owned;
mod policy;
mod property;
mod readme;
mod report;
mod residency;
mod simulator;
mod vma3;
