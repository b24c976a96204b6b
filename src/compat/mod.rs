//! What only the older crates' APIs need: what vk-mem-erupt 0.2.4 had and VMA 3 dropped, and the
//! other half of the package `vma3-erupt`.

mod defragmentation;
mod lost;
mod statistics;
pub mod vma3;

pub use self::defragmentation::{
    DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
};
