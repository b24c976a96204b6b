//! The phases of a batch, and what the latest of them do to each allocation.

use super::{
    barrier::{Barrier, KEPT},
    command::Command,
    layouts::ImageState,
    spans::Spans,
    ImageUse,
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
    /// The index of the image on it that has yet to reach its final layout.
    image: Option<u32>,
}

impl Activity {
    /// The first phase for a command on its image, which either `conflicts` with the latest or not.
    pub fn phase_for_image(&self, conflicts: bool) -> u32 {
        // Any bytes here are those of buffers that alias it.
        self.phase + u32::from(conflicts || !self.written.is_empty() || !self.read.is_empty())
    }

    #[inline]
    pub fn advance_to(&mut self, phase: u32) {
        if phase > self.phase {
            *self = Self {
                phase,
                image: self.image,
                ..Self::default()
            };
        }
    }
}

/// Tells apart the allocations of one batch, none of which is freed before it has run.
#[inline]
fn key_of(binding: &Binding) -> u32 {
    binding.allocation.slot()
}

#[inline]
pub(super) fn phase_mut(phases: &mut Vec<Phase>, phase: u32) -> &mut Phase {
    if phases.len() <= phase as usize {
        phases.resize_with(phase as usize + 1, Phase::default);
    }
    &mut phases[phase as usize]
}

/// The only use of an allocation so far: a command of the first phase that writes it.
struct FirstWrite {
    key: u32,
    command: u32,
    target: Target,
}

enum Target {
    Bytes(Range<u64>),
    Image(u32),
}

#[derive(Default)]
pub(super) struct Activities {
    /// By [`key_of`].
    by_key: FxHashMap<u32, Activity>,
    /// They enter the table when it is next needed. If each target is written once, that is never.
    /// A loader's batch has none.
    first_writes: Vec<FirstWrite>,
    /// `None` for one that has had to make way for an alias.
    images: Vec<Option<ImageState>>,
}

impl Activities {
    #[inline]
    pub fn note_first_write(&mut self, buffer: &Binding, command: u32, span: Range<u64>) {
        let key = key_of(buffer);
        debug_assert!(!self.by_key.contains_key(&key));
        self.first_writes.push(FirstWrite {
            key,
            command,
            target: Target::Bytes(span),
        });
    }

    pub fn note_first_image(&mut self, image: &Binding, command: u32, state: ImageState) {
        let (key, target) = (key_of(image), Target::Image(self.images.len() as u32));
        debug_assert!(!self.by_key.contains_key(&key));
        self.images.push(Some(state));
        self.first_writes.push(FirstWrite {
            key,
            command,
            target,
        });
    }

    fn index_first_writes(&mut self) {
        for FirstWrite {
            key,
            command,
            target,
        } in self.first_writes.drain(..)
        {
            let activity = self.by_key.entry(key).or_default();
            debug_assert!(activity.command.is_none());
            activity.command = Some(command);
            match target {
                Target::Bytes(span) => activity.written.insert(span),
                Target::Image(index) => activity.image = Some(index),
            }
        }
    }

    /// The activity of a resource's allocation. A layout transition may rewrite an image's bytes, so
    /// an image that the resource is an alias of is first taken to its final layout.
    #[inline]
    fn of(
        &mut self,
        phases: &mut Vec<Phase>,
        binding: &Binding,
    ) -> (&mut Activity, &mut Vec<Option<ImageState>>) {
        if !self.first_writes.is_empty() {
            self.index_first_writes();
        }
        let activity = self.by_key.entry(key_of(binding)).or_default();
        let slot = activity.image.map(|index| &mut self.images[index as usize]);
        let is_alias = |image: &mut ImageState| Resource::Image(image.image) != binding.resource;
        if let Some(image) = slot.and_then(|slot| slot.take_if(is_alias)) {
            let barrier = &mut phase_mut(phases, activity.phase + 1).barrier;
            image.finish(true, KEPT, barrier);
            image.finish(false, KEPT, barrier);
            // The transitions within one barrier have no order, so another image's need their own.
            let is_image = matches!(binding.resource, Resource::Image(_));
            activity.image = None;
            activity.advance_to(activity.phase + 1 + u32::from(is_image));
        }
        (activity, &mut self.images)
    }

    #[inline]
    pub fn of_buffer(&mut self, phases: &mut Vec<Phase>, buffer: &Binding) -> &mut Activity {
        self.of(phases, buffer).0
    }

    /// Also gives the image's layouts. If the batch was not following them yet, it calls `on_first`.
    pub fn of_image(
        &mut self,
        phases: &mut Vec<Phase>,
        image: &ImageUse<'_>,
        on_first: impl FnOnce(),
    ) -> (&mut Activity, &mut ImageState) {
        let (activity, images) = self.of(phases, image.binding);
        let index = *activity.image.get_or_insert_with(|| {
            on_first();
            images.push(Some(ImageState::new(image)));
            images.len() as u32 - 1
        });
        let state = images[index as usize]
            .as_mut()
            .expect("one that made way has no activity");
        state.after = image.after;
        (activity, state)
    }

    pub fn image(&self, image: &Binding) -> Option<&ImageState> {
        self.images[self.by_key.get(&key_of(image))?.image? as usize].as_ref()
    }

    /// Those that have yet to reach their final layout.
    pub fn images(&self) -> impl Iterator<Item = &ImageState> {
        self.images.iter().flatten()
    }

    /// Forgets all but the layouts of images, once the commands so far have been sent.
    pub fn keep_only_layouts(&mut self) {
        self.images
            .iter_mut()
            .flatten()
            .for_each(ImageState::mark_sent);
        self.by_key.retain(|_, activity| {
            *activity = Activity {
                image: activity.image,
                ..Activity::default()
            };
            activity.image.is_some()
        });
    }

    pub fn clear(&mut self) {
        let used = self.by_key.len();
        self.by_key.clear();
        // A table that one large batch needed would make clearing slow for all later ones.
        self.by_key.shrink_to(room_to_keep(used));
        clear(&mut self.first_writes);
        clear(&mut self.images);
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
