//! Whether a transfer's open batch may copy a resource to a new place.

use crate::{
    allocator::device::Resource,
    resource::{
        format,
        memory::{Member, Memory, State},
        recipe::Shape,
        tracking::{Access, Point, User},
    },
    transfer::{has_contents, queue::Queue},
    Result,
};
use erupt::vk;
use std::sync::atomic::Ordering::Relaxed;

/// When a moved resource gets its new handle.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Handoff {
    AfterCopy,
    /// As soon as the copy is submitted, so no other queue may be using it.
    InQueueOrder,
}

/// Why a resource cannot be moved now.
pub(super) enum Obstacle {
    Submission(Point),
    Other,
}

/// What copying from a memory amounts to: an image changes its layout meanwhile.
pub(super) fn access(state: &State) -> Access {
    let mut members = state.contents.members();
    match members.any(|member| matches!(member.resource, Resource::Image(_))) {
        true => Access::Write,
        false => Access::Read,
    }
}

/// Whether the queue's family is the one that owns the memory, if that is exclusive.
fn is_owner(memory: &Memory, state: &State, queue: &Queue, handoff: Handoff) -> bool {
    let frames = &memory.allocator.timelines.main_frames;
    let is_own = |family: u8| u32::from(family) == queue.family.index;
    let of_frames = frames.family().map(is_own);
    let is_declared = memory.last_frame.load(Relaxed) > 0;
    match (state.tracking.family, of_frames) {
        (_, Some(false)) if is_declared => false,
        // The caller has handed it over to the frames, whose queue this is.
        (_, Some(true)) if is_declared && handoff == Handoff::InQueueOrder => true,
        (Some(family), _) => is_own(family),
        // Only the caller's own commands can have used it, and those are mostly the renderer's.
        (None, _) => of_frames.unwrap_or(!queue.family.is_transfer_only()),
    }
}

/// Whether only a graphics queue is sure to be able to copy it.
fn needs_graphics(member: &Member) -> bool {
    let shape = member.movable.as_ref().map(|movable| movable.recipe.shape);
    matches!(shape, Some(Shape::Image(info))
        if info.samples != vk::SampleCountFlagBits::_1
            || format::aspects(info.format) != vk::ImageAspectFlags::COLOR)
}

/// This does not ask the driver, whose callbacks must not run under a resource's lock.
pub(super) fn is_ready(
    memory: &Memory,
    state: &mut State,
    queue: &Queue,
    handoff: Handoff,
) -> std::result::Result<(), Obstacle> {
    let count = state.contents.members().count();
    let can_copy = |member: &Member| {
        // An image in a layout that the crate was never told of could not be copied.
        let is_opaque = count == 1
            && matches!(member.resource, Resource::Image(_))
            && !has_contents(member.layout);
        !is_opaque
            && !member.is_aligned_by_chance
            && member.audience.admits(queue.family.index)
            && (!member.audience.is_exclusive() || is_owner(memory, state, queue, handoff))
            && (queue.family.has_graphics() || !needs_graphics(member))
    };
    if count == 0
        || state.tracking.is_borrowed
        || state.tracking.awaits_callers_write()
        || !state.contents.members().all(can_copy)
    {
        return Err(Obstacle::Other);
    }
    let access = match handoff {
        Handoff::AfterCopy => access(state),
        Handoff::InQueueOrder => Access::Write,
    };
    let blocker = state.tracking.blocker(User::Gpu(&queue.copies), access);
    blocker.map_or(Ok(()), |blocker| Err(Obstacle::Submission(blocker)))
}

/// Like [`is_ready`], and asks the driver about the submissions that are in the way.
pub(crate) fn poll_readiness(memory: &Memory, queue: &Queue, handoff: Handoff) -> Result<bool> {
    loop {
        let readiness = is_ready(memory, &mut memory.lock(), queue, handoff);
        match readiness {
            Ok(()) => return Ok(true),
            Err(Obstacle::Submission(blocker))
                if !blocker.timeline.was_abandoned() && blocker.is_done()? => {}
            Err(_) => return Ok(false),
        }
    }
}
