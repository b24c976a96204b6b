//! The `Defragmenter`, which moves owned buffers and images.

mod compaction;
mod failures;
mod item;
mod passes;
mod pinned;
mod scene;
mod threads;
