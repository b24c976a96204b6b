//! What an update tells the caller.

use crate::Replacement;

/// The outcome of [`Residency::update`](crate::Residency::update).
#[derive(Debug, Clone)]
#[must_use = "views and descriptors of the moved resources must be rebuilt"]
#[non_exhaustive]
pub struct ResidencyUpdate {
    /// The resources that have new handles.
    pub moves: Vec<ResourceMove>,
    /// The bytes of all resources that are now in host memory and belong on the device, whenever
    /// they were evicted or spilled.
    pub bytes_off_device: u64,
}

impl ResidencyUpdate {
    /// The bytes of all its moves.
    pub fn moved_bytes(&self) -> u64 {
        self.moves.iter().map(|one| one.bytes).sum()
    }
}

/// One resource that a [`Residency`](crate::Residency) has moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceMove {
    /// What it was given in [`Placement::evictable`](crate::Placement::evictable).
    pub key: u64,
    /// Its old and its new handle.
    pub replacement: Replacement,
    /// The size of its memory.
    pub bytes: u64,
    /// Where it went.
    pub kind: MoveKind,
}

/// Where a [`ResourceMove`] took its resource.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MoveKind {
    /// From the device to host memory.
    Evicted,
    /// From host memory to the device.
    Restored,
    /// To another block of the same heap, so that its old one can be freed.
    Compacted,
}
