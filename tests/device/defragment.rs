//! The `Defragmenter`, which moves owned buffers and images.

mod compaction;
mod failures;
mod families;
mod item;
mod passes;
mod pinned;
mod scene;
mod threads;
mod writers;
