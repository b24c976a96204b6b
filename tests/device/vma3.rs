//! The package `vma3-erupt`, which mirrors vk-mem-3-erupt.

mod callbacks;
mod defragmentation;
mod misuse;
mod options;
mod rig;
mod usages;
