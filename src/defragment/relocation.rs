//! The move of one allocation, with every resource on it.

use super::{
    readiness::{access, is_ready, Handoff},
    Replacement,
};
use crate::{
    allocator::{
        core::{Core, Destination, Move},
        device::Resource,
    },
    resource::{
        memory::{Abilities, Contents, Member, Memory, Movable},
        recipe::Shape,
        tracking::{Access, Point},
        ImageShape,
    },
    transfer::{
        batch::ImageUse,
        has_contents,
        queue::{LateCopies, Queue},
    },
    AllocationInfo, Result,
};
use erupt::vk;
use std::{
    mem, ptr,
    sync::{
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Release},
        },
        Arc,
    },
};

fn movable(member: &Member) -> &Movable {
    let movable = member.movable.as_deref();
    movable.expect("every member of movable memory is movable")
}

/// Dropping it before [`Relocation::commit`] leaves everything where it was.
#[derive(Debug)]
pub(crate) struct Relocation {
    memory: Arc<Memory>,
    /// The new place with the replacements, and after the commit the old place.
    spare: Arc<Memory>,
    planned: Move,
    /// The memory's version when the replacements were made. Any other calls the move off.
    version: u64,
    handoff: Handoff,
    is_copied: AtomicBool,
}

/// Moves whose copies end one batch.
#[derive(Debug)]
pub(crate) struct Relocations {
    pub all: Vec<Relocation>,
    pub batch: Point,
}

impl Relocations {
    /// The copies are made only if the result is still there when the batch is recorded.
    pub fn queue(all: Vec<Relocation>, queue: &mut Queue) -> Result<Arc<Self>> {
        let batch = Point::next_of(&queue.copies);
        let relocations = Arc::new(Self { all, batch });
        let copies = Arc::downgrade(&relocations);
        queue.add_late(copies).map(|()| relocations)
    }
}

impl LateCopies for Relocations {
    fn add_to(&self, queue: &mut Queue) {
        for relocation in &self.all {
            (relocation.is_copied).store(relocation.queue_copies(queue), Release);
        }
    }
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
            handoff: Handoff::AfterCopy,
            is_copied: AtomicBool::new(false),
        }
    }

    /// Prepares the move of an evictable resource, whose handle is to change as soon as the copy is
    /// submitted. Returns `None` if there is no room, or the resource has been dropped.
    pub fn to(core: &Core, memory: &Arc<Memory>, destination: Destination) -> Result<Option<Self>> {
        let state = memory.lock();
        let source = (state.contents.allocation, state.contents.info.clone());
        let (version, old) = (state.version, state.contents.members().next().cloned());
        drop(state);
        let Some(old) = old else {
            return Ok(None);
        };
        let habitat = &memory.evictable().habitat;
        // SAFETY: there is no chain. The new resource is like the old one and nothing else has seen
        // it, so it is destroyed here or with the spare.
        unsafe {
            let (resource, needs) = movable(&old).recipe.create(&core.device, ptr::null())?;
            let planned = match core.begin_move_to(source, needs, habitat, destination) {
                Ok(Some(planned)) => planned,
                none => {
                    core.device.destroy(resource);
                    return none.map(|_| None);
                }
            };
            let mut relocation = Self::new(memory, planned);
            (relocation.version, relocation.handoff) = (version, Handoff::InQueueOrder);
            (relocation.spare.lock().contents).insert(Member { resource, ..old });
            core.bind(&needs, &relocation.planned.target, 0, ptr::null())?;
            Ok(Some(relocation))
        }
    }

    pub fn target(&self) -> &AllocationInfo {
        &self.planned.to
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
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

    /// Returns false, and queues nothing, if anything has got to the memory since the plan.
    fn queue_copies(&self, queue: &mut Queue) -> bool {
        let (mut state, mut spare) = (self.memory.lock(), self.spare.lock());
        let is_unchanged =
            state.version == self.version && state.contents.allocation == self.planned.source;
        if !is_unchanged || is_ready(&self.memory, &mut state, queue, self.handoff).is_err() {
            return false;
        }
        let (batch, copies, access) = (&mut queue.batch, &queue.copies, access(&state));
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

    /// Swaps the handles once the copies in `batch` are as far as the handoff asks, unless the memory
    /// has changed or its resources have gone since. Returns what was replaced.
    pub fn commit(&self, core: &Core, batch: &Point) -> Vec<Replacement> {
        let (mut state, mut spare) = (self.memory.lock(), self.spare.lock());
        if !self.is_copied.load(Acquire)
            || state.version != self.version
            || state.contents.members().next().is_none()
        {
            return Vec::new();
        }
        state.version += 1;
        mem::swap(&mut state.contents, &mut spare.contents);
        // Whatever has read the memory so far did so at the old place.
        spare.tracking = state.tracking.clone();
        (state.tracking).record_at(&batch.timeline, batch.number, Access::Write);
        core.hand_over(&self.planned);
        self.memory.note_move(&self.planned.from, &self.planned.to);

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
