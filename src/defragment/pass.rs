//! A pass that is under way, and its outcome.

use super::relocation::Relocations;
use crate::{allocator::garbage::Garbage, resource::memory::Memory, Allocator, Result};
use erupt::vk;
use std::sync::Arc;

/// Moves whose copies are queued or running, from
/// [`Defragmenter::begin_pass`](crate::Defragmenter::begin_pass).
///
/// Until it is finished, every resource keeps its handle and can be used or dropped as usual. One
/// that is written through the crate meanwhile, on any thread, stays where it is. If your own GPU work writes one,
/// say so with [`Frames::writes`](crate::Frames::writes) or
/// [`Transfer::hold`](crate::Transfer::hold), or that write is lost.
///
/// Dropping the pass calls off all its moves.
#[derive(Debug)]
#[must_use = "dropping a pass calls off its moves"]
pub struct DefragmentationPass {
    allocator: Arc<Allocator>,
    relocations: Arc<Relocations>,
    /// Tells the defragmenter that blocks may still come to be empty.
    token: Option<Arc<()>>,
}

impl DefragmentationPass {
    pub(super) fn new(
        allocator: Arc<Allocator>,
        relocations: Arc<Relocations>,
        token: Option<Arc<()>>,
    ) -> Self {
        Self {
            allocator,
            relocations,
            token,
        }
    }

    /// Whether the GPU has made the copies, so that [`finish`](Self::finish) will not block.
    pub fn is_done(&self) -> Result<bool> {
        self.allocator.call(|_| self.relocations.batch.is_done())
    }

    /// Waits for the copies, and gives each moved resource its new handle.
    ///
    /// # Errors
    ///
    /// If the copies were not submitted, or the wait fails. The moves are then called off.
    pub fn finish(self) -> Result<MovedResources> {
        self.allocator.clone().call(move |core| {
            self.relocations.batch.wait()?;
            let mut moved = MovedResources {
                replacements: Vec::new(),
                bytes: 0,
                old: Vec::new(),
                token: self.token,
            };
            for relocation in &self.relocations.all {
                let replaced = relocation.commit(core, &self.relocations.batch);
                if !replaced.is_empty() {
                    moved.bytes += relocation.size();
                    moved.replacements.extend(replaced);
                    moved.old.push(relocation.spare());
                }
            }
            Ok(moved)
        })
    }
}

/// What a pass moved.
///
/// It keeps the old buffers and images alive, with their contents. Drop it once the frames that
/// still use the old handles have finished, and your views of them are destroyed. With
/// [`Frames`](crate::Frames) it can be dropped at once, like any resource.
#[derive(Debug)]
#[must_use = "views and descriptors of the moved resources must be rebuilt"]
pub struct MovedResources {
    replacements: Vec<Replacement>,
    bytes: u64,
    old: Vec<Arc<Memory>>,
    token: Option<Arc<()>>,
}

impl Drop for MovedResources {
    fn drop(&mut self) {
        // The defragmenter must expect empty blocks for as long as frames keep the old places.
        if let (Some(old), Some(token)) = (self.old.first(), &self.token) {
            (old.allocator.timelines).keep_for_frames(Garbage::Shared(token.clone()));
        }
    }
}

impl MovedResources {
    /// The handles that changed.
    pub fn replacements(&self) -> &[Replacement] {
        &self.replacements
    }

    /// The bytes that moved.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

/// The old and the new handle of a resource that was moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Replacement {
    /// A [`Buffer`](crate::Buffer) has a new handle.
    Buffer {
        /// What its `handle` returned before.
        old: vk::Buffer,
        /// What it returns now.
        new: vk::Buffer,
    },
    /// An [`Image`](crate::Image) has a new handle.
    Image {
        /// What its `handle` returned before.
        old: vk::Image,
        /// What it returns now.
        new: vk::Image,
    },
}
