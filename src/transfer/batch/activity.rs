//! The phases of a batch, and what the latest of them do to each allocation.

use super::{
    barrier::{Barrier, KEPT},
    command::Command,
    layouts::ImageState,
    spans::Spans,
};
use crate::{allocator::device::Resource, resource::binding::Binding};
use rustc_hash::FxHashMap;
use std::ops::Range;

#[derive(Default)]
pub(super) struct Phase {
    pub barrier: Barrier,
    pub commands: Vec<Command>,
}

/// What the latest phase that uses an allocation does to it.
#[derive(Default)]
pub(super) struct Activity {
    pub phase: u32,
    /// The command in that phase that last wrote it, which further regions may join.
    pub command: Option<u32>,
    pub read: Spans,
    pub written: Spans,
    /// The image on it that has yet to reach its final layout.
    pub image: Option<Box<ImageState>>,
}

impl Activity {
    #[inline]
    pub fn advance_to(&mut self, phase: u32) {
        if phase > self.phase {
            let mut image = self.image.take();
            if let Some(image) = &mut image {
                image.begin_phase();
            }
            *self = Self {
                phase,
                image,
                ..Self::default()
            };
        }
    }
}

/// Tells apart the allocations of one batch, none of which is freed before it has run.
#[inline]
pub(super) fn key_of(binding: &Binding) -> u32 {
    binding.allocation.slot()
}

#[inline]
pub(super) fn phase_mut(phases: &mut Vec<Phase>, phase: u32) -> &mut Phase {
    if phases.len() <= phase as usize {
        phases.resize_with(phase as usize + 1, Phase::default);
    }
    &mut phases[phase as usize]
}

/// The only use of an allocation so far: a command of the first phase that writes these bytes.
struct FirstWrite {
    key: u32,
    command: u32,
    span: Range<u64>,
}

#[derive(Default)]
pub(super) struct Activities {
    /// By [`key_of`].
    by_key: FxHashMap<u32, Activity>,
    /// They enter the table when it is next needed. A batch that writes each buffer once never does.
    first_writes: Vec<FirstWrite>,
}

impl Activities {
    #[inline]
    pub fn note_first_write(&mut self, buffer: &Binding, command: u32, span: Range<u64>) {
        let key = key_of(buffer);
        debug_assert!(!self.by_key.contains_key(&key));
        self.first_writes.push(FirstWrite { key, command, span });
    }

    fn index_first_writes(&mut self) {
        for FirstWrite { key, command, span } in self.first_writes.drain(..) {
            let activity = self.by_key.entry(key).or_default();
            debug_assert!(activity.command.is_none());
            activity.command = Some(command);
            activity.written.insert(span);
        }
    }

    /// The activity of a resource's allocation. A layout transition may rewrite an image's bytes, so
    /// an image that the resource is an alias of is first taken to its final layout.
    #[inline]
    pub fn of(&mut self, phases: &mut Vec<Phase>, binding: &Binding) -> &mut Activity {
        if !self.first_writes.is_empty() {
            self.index_first_writes();
        }
        let activity = self.by_key.entry(key_of(binding)).or_default();
        let is_alias =
            |image: &mut Box<ImageState>| Resource::Image(image.image) != binding.resource;
        if let Some(image) = activity.image.take_if(is_alias) {
            let barrier = &mut phase_mut(phases, activity.phase + 1).barrier;
            image.finish(true, KEPT, barrier);
            image.finish(false, KEPT, barrier);
            // The transitions within one barrier have no order, so another image's need their own.
            let is_image = matches!(binding.resource, Resource::Image(_));
            activity.advance_to(activity.phase + 1 + u32::from(is_image));
        }
        activity
    }

    pub fn image(&self, key: u32) -> Option<&ImageState> {
        self.by_key.get(&key)?.image.as_deref()
    }

    /// Forgets all but the layouts of images, once the commands so far have been sent.
    pub fn keep_only_layouts(&mut self) {
        self.first_writes.clear();
        self.by_key.retain(|_, activity| {
            let Some(mut image) = activity.image.take() else {
                return false;
            };
            image.mark_sent();
            *activity = Activity {
                image: Some(image),
                ..Activity::default()
            };
            true
        });
    }

    pub fn clear(&mut self) {
        let used = self.by_key.len();
        self.by_key.clear();
        // A table that one large batch needed would make clearing slow for all later ones.
        self.by_key.shrink_to(room_to_keep(used));
        clear(&mut self.first_writes);
    }
}

/// Enough for the next batch to be a little larger than one of `used` items, and no more.
fn room_to_keep(used: usize) -> usize {
    4 * used.max(256)
}

/// Empties a list, but keeps its memory for a batch like the last.
pub(super) fn clear<T>(list: &mut Vec<T>) {
    let used = list.len();
    list.clear();
    list.shrink_to(room_to_keep(used));
}
