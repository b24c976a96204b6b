//! What a [`Buffer`](crate::Buffer) and an [`Image`](crate::Image) have in common.

use super::{
    memory::{Abilities, Contents, Member, Memory, Movable},
    plain::Plain,
    recipe::Shape,
};
use crate::{AllocationInfo, Allocator};
use std::sync::{
    atomic::{AtomicU64, Ordering::Acquire},
    Arc,
};

/// The owner of one Vulkan buffer or image.
#[derive(Debug)]
pub(crate) enum Owned {
    Plain(Plain),
    /// Any resource that is not [`Plain`], such as an alias or a movable one.
    Member(MemberOwner),
}

/// The owner of one member of a [`Memory`].
#[derive(Debug)]
pub(crate) struct MemberOwner {
    memory: Arc<Memory>,
    key: u64,
    /// Its handle for good, unless it is movable.
    first_handle: u64,
    movable: Option<Arc<Movable>>,
    size: u64,
    usage: u32,
}

impl Owned {
    /// `member` is, or is about to be, in `memory`.
    pub fn new(memory: Arc<Memory>, member: &Member, shape: &Shape) -> Self {
        let (size, usage) = match shape {
            Shape::Buffer(info) => (info.size, info.usage.bits()),
            Shape::Image(info) => (0, info.usage.bits()),
        };
        Self::Member(MemberOwner {
            memory,
            key: member.key,
            first_handle: member.resource.raw(),
            movable: member.movable.clone(),
            size,
            usage,
        })
    }

    #[inline]
    pub fn handle(&self) -> u64 {
        match self {
            Self::Plain(plain) => plain.handle,
            Self::Member(owner) => (owner.movable.as_ref())
                .map_or(owner.first_handle, |movable| movable.handle.load(Acquire)),
        }
    }

    /// A buffer's bytes; 0 for an image.
    #[inline]
    pub fn size(&self) -> u64 {
        match self {
            Self::Plain(plain) => plain.size.into(),
            Self::Member(owner) => owner.size,
        }
    }

    /// The bits of the usage that it was created with.
    pub fn usage(&self) -> u32 {
        match self {
            Self::Plain(plain) => plain.usage(),
            Self::Member(owner) => owner.usage,
        }
    }

    #[inline]
    pub fn allocator(&self) -> &Arc<Allocator> {
        match self {
            Self::Plain(plain) => &plain.allocator,
            Self::Member(owner) => &owner.memory.allocator,
        }
    }

    /// The last of the main renderer's frames that declared a use of it, or 0.
    #[inline]
    pub fn last_frame(&self) -> &AtomicU64 {
        match self {
            Self::Plain(plain) => &plain.last_frame,
            Self::Member(owner) => &owner.memory.last_frame,
        }
    }

    /// Follows a frame's declaration, which the main renderer has stamped in [`Self::last_frame`].
    #[inline]
    pub fn note_use(&self, is_stamped: bool) {
        match self {
            Self::Plain(_) => {}
            Self::Member(owner) if is_stamped => owner.memory.note_use(),
            Self::Member(owner) => owner.memory.note_other_use(),
        }
    }

    /// Its number in the allocator's lists, if it is evictable.
    pub fn evictable_id(&self) -> Option<usize> {
        match self {
            Self::Plain(_) => None,
            Self::Member(owner) => Some(owner.memory.evictable.as_ref()?.id),
        }
    }

    #[inline]
    pub fn abilities(&self) -> Abilities {
        match self {
            Self::Plain(plain) => plain.abilities(),
            Self::Member(owner) => owner.memory.abilities,
        }
    }

    /// Lock it through a [`View`](super::view::View) to see all its uses.
    #[inline]
    pub fn memory(&self) -> &Memory {
        match self {
            Self::Plain(plain) => plain.memory(),
            Self::Member(owner) => &owner.memory,
        }
    }

    /// What an alias is made on. A plain resource is not aliasable, and an empty memory says so too.
    pub fn memory_to_alias(&self) -> Arc<Memory> {
        match self {
            Self::Plain(plain) => Arc::new(Memory::new(
                &plain.allocator,
                plain.abilities(),
                Contents::nothing(),
            )),
            Self::Member(owner) => owner.memory.clone(),
        }
    }

    /// Which member of its memory it is.
    #[inline]
    pub fn key(&self) -> u64 {
        match self {
            Self::Plain(_) => 0,
            Self::Member(owner) => owner.key,
        }
    }

    pub fn info(&self) -> AllocationInfo {
        match self {
            Self::Plain(plain) => plain.info(),
            Self::Member(owner) => owner.memory.lock().contents.info.clone(),
        }
    }

    pub fn set_name(&self, name: String) {
        self.allocator().call_or_log("set_name", |core| {
            let rename =
                |allocation: &_| core.edit_label(allocation, |label| label.name = Some(name));
            match self {
                Self::Plain(plain) => rename(&plain.allocation),
                Self::Member(owner) => {
                    // Under the lock, so that a move cannot take the old name along.
                    let state = owner.memory.lock();
                    rename(&state.contents.allocation)
                }
            }
        });
    }
}

impl Drop for MemberOwner {
    fn drop(&mut self) {
        // Any other memory goes with its one owner, and takes the member along.
        if self.memory.abilities.aliasable || self.memory.abilities.movable {
            self.memory.remove_member(self.key);
        }
    }
}
