//! What vk-mem-erupt 0.2.4 had and VMA 3 dropped.

mod defragmentation;
mod lost;
mod statistics;

pub use self::defragmentation::{
    DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
};
