//! The move of one allocation, with every resource on it.

use super::Replacement;
use crate::{
    allocator::{
        core::{Core, Move},
        device::Resource,
        timeline::Timeline,
    },
    resource::{
        memory::{Abilities, Contents, Member, Memory, Movable, State},
        recipe::Shape,
        tracking::{Access, Point, User},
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
    mem, ptr,
    sync::{atomic::Ordering::Release, Arc},
};

/// What copying from a memory amounts to: an image changes its layout meanwhile.
fn access(state: &State) -> Access {
    let mut members = state.contents.members();
    match members.any(|member| matches!(member.resource, Resource::Image(_))) {
        true => Access::Write,
        false => Access::Read,
    }
}

/// A submission that the open batch of `copies` would have to wait for, to move a memory.
pub(super) fn blocker(state: &mut State, copies: &Arc<Timeline>) -> Option<Point> {
    let access = access(state);
    state.tracking.blocker(User::Gpu(copies), access)
}

fn movable(member: &Member) -> &Movable {
    let movable = member.movable.as_deref();
    movable.expect("every member of movable memory is movable")
}

/// Dropping it before [`Relocation::commit`] leaves everything where it was.
#[derive(Debug)]
pub(super) struct Relocation {
    memory: Arc<Memory>,
    /// The new place with the replacements, and after the commit the old place.
    spare: Arc<Memory>,
    planned: Move,
    /// The memory's version when the replacements were made. Any other calls the move off.
    version: u64,
}

impl Relocation {
    pub fn new(memory: &Arc<Memory>, planned: Move) -> Self {
        let pool = memory.lock().contents.pool.clone();
        let contents = Contents::new(planned.target, planned.to.clone(), pool, None);
        let mut spare = Memory::new(&memory.allocator, Abilities::default(), contents);
        spare.state_mut().tracking.is_internal = true;
        Self {
            memory: memory.clone(),
            spare: Arc::new(spare),
            planned,
            version: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.planned.from.size
    }

    pub fn spare(&self) -> Arc<Memory> {
        self.spare.clone()
    }

    pub fn create_replacements(&mut self, core: &Core) -> Result<()> {
        let state = self.memory.lock();
        self.version = state.version;
        let members: Vec<_> = state.contents.members().cloned().collect();
        drop(state);
        let is_shared = members.len() > 1;
        for old in members {
            let (recipe, target) = (&movable(&old).recipe, &self.planned.target);
            // SAFETY: there is no chain.
            let new =
                unsafe { Member::bind_new(core, recipe, ptr::null(), target, old.span.start) }?;
            let layout = if is_shared || !has_contents(old.layout) {
                vk::ImageLayout::UNDEFINED
            } else {
                old.layout
            };
            self.spare.lock().contents.insert(Member {
                resource: new.resource,
                layout,
                ..old
            });
        }
        Ok(())
    }

    /// Returns false, and queues nothing, if another thread has got to the memory since the plan.
    pub fn queue_copies(&self, batch: &mut Batch, copies: &Arc<Timeline>) -> bool {
        let (mut state, mut spare) = (self.memory.lock(), self.spare.lock());
        let is_unchanged = state.version == self.version
            && state.contents.allocation == self.planned.source
            && !state.tracking.is_borrowed
            && !state.tracking.awaits_callers_write();
        if !is_unchanged || blocker(&mut state, copies).is_some() {
            return false;
        }
        let access = access(&state);
        state.tracking.record(copies, access);
        spare.tracking.record(copies, Access::Write);
        for old in state.contents.members() {
            let new = spare.contents.member(old.key);
            let (from, to) = (state.contents.binding(old), spare.contents.binding(new));
            match &movable(old).recipe.shape {
                Shape::Buffer(info) => {
                    let region = vk::BufferCopy {
                        src_offset: 0,
                        dst_offset: 0,
                        size: info.size,
                    };
                    batch.copy_buffer(&from, &to, region);
                }
                Shape::Image(info) if has_contents(new.layout) => {
                    let shape = &ImageShape::from(info);
                    batch.copy_image(
                        ImageUse {
                            binding: &from,
                            shape,
                            before: old.layout,
                            after: old.layout,
                        },
                        ImageUse {
                            binding: &to,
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

    /// Swaps the handles once the copies are done, unless the memory has changed or its resources
    /// have gone since. Returns what was replaced.
    pub fn commit(&self, core: &Core) -> Vec<Replacement> {
        let (mut state, mut spare) = (self.memory.lock(), self.spare.lock());
        if state.version != self.version || state.contents.members().next().is_none() {
            return Vec::new();
        }
        state.version += 1;
        mem::swap(&mut state.contents, &mut spare.contents);
        // Whatever has read the memory so far did so at the old place.
        spare.tracking = state.tracking.clone();
        core.hand_over(&self.planned);

        let (mut replaced, mut orphans) = (Vec::new(), Vec::new());
        for new in state.contents.members() {
            let Some(old) = spare.contents.members().find(|old| old.key == new.key) else {
                orphans.push(new.key);
                continue;
            };
            movable(new).handle.store(new.resource.raw(), Release);
            replaced.push(match old.resource {
                Resource::Buffer(old) => Replacement::Buffer {
                    old,
                    new: vk::Buffer(new.resource.raw()),
                },
                Resource::Image(old) => Replacement::Image {
                    old,
                    new: vk::Image(new.resource.raw()),
                },
            });
        }
        // The replacements of aliases that were dropped in mid-move go with the old place.
        for orphan in orphans
            .into_iter()
            .filter_map(|key| state.contents.remove(key))
        {
            spare.contents.insert(orphan);
        }
        replaced
    }
}

impl Drop for Relocation {
    fn drop(&mut self) {
        self.memory.allocator.call_or_log("ending a move", |core| {
            core.release_source(&self.planned);
            Ok(())
        });
    }
}
