//! What a [`Buffer`](crate::Buffer) and an [`Image`](crate::Image) have in common.

use super::memory::{Member, Memory, Movable};
use crate::AllocationInfo;
use std::sync::{atomic::Ordering::Acquire, Arc};

#[derive(Debug)]
enum Handle {
    Fixed(u64),
    Movable(Arc<Movable>),
}

/// The owner of one member of a [`Memory`].
#[derive(Debug)]
pub(crate) struct Owned {
    pub memory: Arc<Memory>,
    pub key: u64,
    handle: Handle,
}

impl Owned {
    /// `member` is, or is about to be, in `memory`.
    #[inline]
    pub fn new(memory: Arc<Memory>, member: &Member) -> Self {
        let handle = match &member.movable {
            Some(movable) => Handle::Movable(movable.clone()),
            None => Handle::Fixed(member.resource.raw()),
        };
        Self {
            memory,
            key: member.key,
            handle,
        }
    }

    #[inline]
    pub fn handle(&self) -> u64 {
        match &self.handle {
            Handle::Fixed(handle) => *handle,
            Handle::Movable(movable) => movable.handle.load(Acquire),
        }
    }

    pub fn info(&self) -> AllocationInfo {
        self.memory.lock().contents.info.clone()
    }

    pub fn set_name(&self, name: String) {
        self.memory.allocator.call_or_log("set_name", |core| {
            // Under the lock, so that a move cannot take the old name along.
            core.edit_label(&self.memory.lock().contents.allocation, |label| {
                label.name = Some(name)
            })
        });
    }
}

impl Drop for Owned {
    #[inline]
    fn drop(&mut self) {
        // Any other memory goes with its one owner, and takes the member along.
        if self.memory.abilities.aliasable || self.memory.abilities.movable {
            self.memory.remove_member(self.key);
        }
    }
}
