//! The move of one allocation, with every resource on it.

use super::Replacement;
use crate::{
    allocator::{
        core::{Core, Move},
        device::Resource,
    },
    resource::{
        memory::{Backing, Member, Memory, Object},
        recipe::Shape,
        ticket::Ticket,
        ImageShape,
    },
    transfer::{
        batch::{Batch, ImageUse},
        has_contents,
    },
    Result,
};
use erupt::vk;
use std::{
    ptr,
    sync::{Arc, Weak},
};

pub(super) struct Candidate {
    pub memory: Arc<Memory>,
    pub backing: Arc<Backing>,
}

/// Dropping it before [`Relocation::commit`] leaves everything where it was.
#[derive(Debug)]
pub(super) struct Relocation {
    /// Weak, so that a resource can be dropped in mid-move.
    memory: Weak<Memory>,
    planned: Move,
    old: Arc<Backing>,
    new: Arc<Backing>,
    /// The memory's version when the replacements were made. Any other calls the move off.
    version: u64,
    /// Each member's key, the member as it was, and what replaces it.
    members: Vec<(u64, Member, Member)>,
}

impl Relocation {
    pub fn new(candidate: &Candidate, planned: Move) -> Self {
        let old = candidate.backing.clone();
        let new = Arc::new(Backing {
            allocator: old.allocator.clone(),
            allocation: planned.target,
            info: planned.to.clone(),
            pool: old.pool.clone(),
        });
        Self {
            memory: Arc::downgrade(&candidate.memory),
            planned,
            old,
            new,
            version: 0,
            members: Vec::new(),
        }
    }

    pub fn size(&self) -> u64 {
        self.planned.from.size
    }

    pub fn create_replacements(&mut self, core: &Core) -> Result<()> {
        let Some(memory) = self.memory.upgrade() else {
            return Ok(());
        };
        let state = memory.lock();
        self.version = state.version;
        let members = state.members.clone();
        drop(state);
        let is_shared = members.len() > 1;
        for (key, old) in members {
            // SAFETY: there is no chain.
            let object = unsafe {
                Object::bind_new(core, &old.recipe, ptr::null(), &self.new, old.object.offset)
            }?;
            let layout = if is_shared || !has_contents(old.layout) {
                vk::ImageLayout::UNDEFINED
            } else {
                old.layout
            };
            let new = Member {
                object,
                layout,
                recipe: old.recipe.clone(),
            };
            self.members.push((key, old, new));
        }
        Ok(())
    }

    /// Returns false, and queues nothing, if another thread has got to the memory since the plan.
    pub fn queue_copies(&self, batch: &mut Batch, ticket: &Arc<Ticket>) -> bool {
        let Some(memory) = self.memory.upgrade() else {
            return false;
        };
        let mut state = memory.lock();
        let is_unchanged = state.version == self.version
            && Arc::ptr_eq(&state.backing, &self.old)
            && !state.borrowed;
        if !is_unchanged || !matches!(state.blocker(Some(ticket.owner)), Ok(None)) {
            return false;
        }
        state.pending = Arc::downgrade(ticket);
        for (_, old, new) in &self.members {
            match &old.recipe.shape {
                Shape::Buffer(info) => {
                    batch.copy_buffer(
                        &old.object,
                        &new.object,
                        vk::BufferCopy {
                            src_offset: 0,
                            dst_offset: 0,
                            size: info.size,
                        },
                    );
                }
                Shape::Image(info) if has_contents(new.layout) => {
                    let shape = &ImageShape::from(info);
                    batch.copy_image(
                        ImageUse {
                            object: &old.object,
                            shape,
                            before: old.layout,
                            after: old.layout,
                        },
                        ImageUse {
                            object: &new.object,
                            shape,
                            before: vk::ImageLayout::UNDEFINED,
                            after: new.layout,
                        },
                    );
                }
                Shape::Image(_) => {}
            }
        }
        true
    }

    /// Swaps the handles once the copies are done, unless the memory has changed or gone since.
    /// Returns what was replaced, with the old objects.
    pub fn commit(&self, core: &Core) -> Vec<(Replacement, Arc<Object>)> {
        let Some(memory) = self.memory.upgrade() else {
            return Vec::new();
        };
        let mut state = memory.lock();
        if state.version != self.version {
            return Vec::new();
        }
        state.version += 1;
        state.backing = self.new.clone();
        core.hand_over(&self.planned);
        let mut replaced = Vec::new();
        for (key, old, new) in &self.members {
            let Some(member) = state.members.get_mut(key) else {
                continue;
            };
            *member = new.clone();
            let replacement = match old.object.resource {
                Resource::Buffer(old) => Replacement::Buffer {
                    old,
                    new: new.object.buffer(),
                },
                Resource::Image(old) => Replacement::Image {
                    old,
                    new: new.object.image(),
                },
            };
            replaced.push((replacement, old.object.clone()));
        }
        replaced
    }
}

impl Drop for Relocation {
    fn drop(&mut self) {
        self.old.allocator.call_or_log("ending a move", |core| {
            core.release_source(&self.planned);
            Ok(())
        });
    }
}
