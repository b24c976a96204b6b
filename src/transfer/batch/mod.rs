//! Copies that have not been recorded yet, sorted into as few commands and barriers as can be.
//!
//! A batch is a row of phases with one barrier before each. A copy joins the latest phase that uses
//! one of its resources, or the next if it conflicts with what that phase does to them. Independent
//! copies thus all land in the first phase, whatever lies between them in the order of the calls.

mod activity;
pub(super) mod barrier;
mod command;
pub(super) mod layouts;
mod record;
pub(super) mod scope;
pub(super) mod spans;

use self::{
    activity::{phase_mut, Activities, Phase},
    barrier::Barrier,
    command::{Command, Regions},
    layouts::{ImageState, Subresources, Touch},
    scope::{Neighbours, Usages},
};
use crate::resource::{binding::Binding, ImageShape};
use erupt::vk::{self, ImageLayout as Layout};
use std::{mem, ops::Range};

/// An image in a copy, and the layouts of all of it before and after.
#[derive(Clone, Copy)]
pub(crate) struct ImageUse<'a> {
    pub binding: &'a Binding,
    pub shape: &'a ImageShape,
    pub before: Layout,
    pub after: Layout,
}

/// What the subresources that an upload writes have held before.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Past {
    /// Nothing, like all of their image, so no earlier work can have read it.
    New,
    /// Nothing, and they got their layout on a loader's queue, which did not release them.
    Unowned,
    Contents,
}

/// What passes from a loader's queue to the renderer's.
#[derive(Debug, Default)]
pub(super) struct Handover {
    pub barrier: Barrier,
    pub usages: Usages,
}

/// Whoever adds a copy records it as a use of both resources, which keeps their handles valid.
#[derive(Default)]
pub(crate) struct Batch {
    /// A loader's batch fills only what has no contents, and leaves its images to be handed over.
    is_for_loader: bool,
    /// Comes before all else.
    acquires: Option<Handover>,
    phases: Vec<Phase>,
    /// Empty, with the memory of an earlier batch's first phase.
    spare_commands: Vec<Command>,
    activities: Activities,
    neighbours: Neighbours,
}

/// Bytes of a buffer as bytes of its allocation, where its aliases' are too.
#[inline]
fn span_of(buffer: &Binding, offset: u64, size: u64) -> Range<u64> {
    buffer.start + offset..buffer.start + offset + size
}

impl Batch {
    pub(super) fn for_loader() -> Self {
        Self {
            is_for_loader: true,
            ..Self::default()
        }
    }

    pub(super) fn has_steps(&self) -> bool {
        !self.phases.is_empty() || self.acquires.is_some()
    }

    /// The first phase that can read these bytes of a buffer.
    fn phase_to_read(&mut self, buffer: &Binding, span: &Range<u64>) -> u32 {
        let activity = self.activities.of_buffer(&mut self.phases, buffer);
        activity.phase + u32::from(activity.written.overlaps(span))
    }

    /// Notes a write to a buffer in `earliest` or a later phase, and returns that phase with the
    /// command that last wrote the buffer there. A command that the caller adds takes that place.
    #[inline]
    fn write_buffer(
        &mut self,
        buffer: &Binding,
        span: Range<u64>,
        earliest: u32,
    ) -> (u32, &mut Option<u32>, &mut Vec<Command>) {
        self.neighbours.add_target(buffer);
        let activity = self.activities.of_buffer(&mut self.phases, buffer);
        let conflicts = activity.written.overlaps(&span) || activity.read.overlaps(&span);
        activity.advance_to(earliest.max(activity.phase + u32::from(conflicts)));
        activity.written.insert(span);
        let commands = &mut phase_mut(&mut self.phases, activity.phase).commands;
        (activity.phase, &mut activity.command, commands)
    }

    #[inline]
    fn add_buffer_copy(
        &mut self,
        from: vk::Buffer,
        target: &Binding,
        region: vk::BufferCopy,
        earliest: u32,
    ) -> u32 {
        let span = span_of(target, region.dst_offset, region.size);
        let (to, region) = (target.buffer(), region.into_builder());
        let region = region.dst_offset(target.base + region.dst_offset);
        let (phase, last, commands) = self.write_buffer(target, span, earliest);
        match last.map(|index| &mut commands[index as usize]) {
            Some(Command::Buffers(a, b, regions)) if (*a, *b) == (from, to) => regions.push(region),
            _ => {
                *last = Some(commands.len() as u32);
                commands.push(Command::Buffers(from, to, Regions::One(region)));
            }
        }
        phase
    }

    /// Copies from staging memory, which no command of the batch writes.
    #[inline]
    pub(super) fn upload_buffer(
        &mut self,
        staging: vk::Buffer,
        target: &Binding,
        region: vk::BufferCopy,
    ) {
        self.add_buffer_copy(staging, target, region, 0);
    }

    #[inline]
    fn open_first_phase(&mut self) {
        if self.phases.is_empty() {
            self.phases.push(Phase {
                commands: mem::take(&mut self.spare_commands),
                ..Phase::default()
            });
        }
    }

    /// Like [`Self::upload_buffer`], to an allocation that the batch has not used so far.
    #[inline]
    pub(super) fn upload_to_unused(
        &mut self,
        staging: vk::Buffer,
        target: &Binding,
        region: vk::BufferCopy,
    ) {
        self.neighbours.add_target(target);
        self.open_first_phase();
        let commands = &mut self.phases[0].commands;
        let span = span_of(target, region.dst_offset, region.size);
        (self.activities).note_first_write(target, commands.len() as u32, span);
        let region = region
            .into_builder()
            .dst_offset(target.base + region.dst_offset);
        commands.push(Command::Buffers(
            staging,
            target.buffer(),
            Regions::One(region),
        ));
    }

    pub fn copy_buffer(&mut self, source: &Binding, target: &Binding, region: vk::BufferCopy) {
        let span = span_of(source, region.src_offset, region.size);
        let earliest = self.phase_to_read(source, &span);
        let region = vk::BufferCopy {
            src_offset: source.base + region.src_offset,
            ..region
        };
        let phase = self.add_buffer_copy(source.buffer(), target, region, earliest);
        self.neighbours.add_source(source);
        let activity = self.activities.of_buffer(&mut self.phases, source);
        activity.advance_to(phase);
        activity.read.insert(span);
    }

    /// The first phase that can touch a part of an image. One that `is_new` has never had contents.
    fn phase_to_touch(
        &mut self,
        image: &ImageUse<'_>,
        is_new: bool,
        part: &Subresources,
        touch: Touch<'_>,
    ) -> u32 {
        let on_first = || self.neighbours.add_image(image.binding, is_new);
        let (activity, state) = self.activities.of_image(&mut self.phases, image, on_first);
        activity.phase_for_image(state.conflicts(activity.phase, part, touch))
    }

    /// Follows [`Self::phase_to_touch`], with that phase or a later one, whose commands it returns.
    fn touch(
        &mut self,
        image: &ImageUse<'_>,
        phase: u32,
        part: &Subresources,
        touch: Touch<'_>,
    ) -> &mut Vec<Command> {
        let (activity, state) = self.activities.of_image(&mut self.phases, image, || ());
        activity.advance_to(phase);
        let Phase { barrier, commands } = phase_mut(&mut self.phases, phase);
        state.touch(phase, part, touch, false, barrier);
        commands
    }

    /// Copies regions that do not overlap from staging memory, which no command of the batch writes.
    pub(super) fn upload_image(
        &mut self,
        from: vk::Buffer,
        target: ImageUse<'_>,
        past: Past,
        regions: Vec<vk::BufferImageCopyBuilder<'static>>,
    ) {
        let all = Subresources::of_levels(target.shape, 0..target.shape.mip_levels);
        let (whole, parts) = match layouts::replace_all(target.shape, &regions) {
            true => (Some((all, Touch::Write)), &[][..]),
            false => (None, &regions[..]),
        };
        let parts = parts
            .iter()
            .map(|one| (Subresources::of_copy(one), Touch::WriteBox(one)));
        let touches = whole.into_iter().chain(parts);

        let on_first = || self.neighbours.add_image(target.binding, past == Past::New);
        let (activity, state) = self
            .activities
            .of_image(&mut self.phases, &target, on_first);
        let conflicts =
            (touches.clone()).any(|(part, touch)| state.conflicts(activity.phase, &part, touch));
        let phase = activity.phase_for_image(conflicts);
        activity.advance_to(phase);
        let Phase { barrier, commands } = phase_mut(&mut self.phases, phase);
        let discards = self.is_for_loader || past == Past::Unowned;
        touches.for_each(|(part, touch)| state.touch(phase, &part, touch, discards, barrier));
        let to = target.binding.image();
        match activity.command.map(|index| &mut commands[index as usize]) {
            Some(Command::ToImage(a, b, earlier)) if (*a, *b) == (from, to) => {
                earlier.extend(regions)
            }
            _ => {
                activity.command = Some(commands.len() as u32);
                commands.push(Command::ToImage(from, to, regions));
            }
        }
    }

    /// Like [`Self::upload_image`], to all of an image on an allocation that the batch has not used.
    pub(super) fn replace_unused_image(
        &mut self,
        from: vk::Buffer,
        target: ImageUse<'_>,
        past: Past,
        regions: Vec<vk::BufferImageCopyBuilder<'static>>,
    ) {
        self.neighbours.add_image(target.binding, past == Past::New);
        self.open_first_phase();
        let (Phase { barrier, commands }, mut state) =
            (&mut self.phases[0], ImageState::new(&target));
        let all = Subresources::of_levels(target.shape, 0..target.shape.mip_levels);
        state.touch(0, &all, Touch::Write, past == Past::Unowned, barrier);
        (self.activities).note_first_image(target.binding, commands.len() as u32, state);
        commands.push(Command::ToImage(from, target.binding.image(), regions));
    }

    /// Copies to `size` bytes of a buffer that is no alias of the image.
    pub(super) fn copy_from_image(
        &mut self,
        source: ImageUse<'_>,
        target: &Binding,
        region: vk::BufferImageCopy,
        size: u64,
    ) {
        let part = Subresources::of_copy(&region);
        let earliest = self.phase_to_touch(&source, false, &part, Touch::Read);
        let span = span_of(target, region.buffer_offset, size);
        let (from, to, region) = (
            source.binding.image(),
            target.buffer(),
            region.into_builder(),
        );
        let (phase, last, commands) = self.write_buffer(target, span, earliest);
        match last.map(|index| &mut commands[index as usize]) {
            Some(Command::FromImage(a, b, regions)) if (*a, *b) == (from, to) => {
                regions.push(region)
            }
            _ => {
                *last = Some(commands.len() as u32);
                commands.push(Command::FromImage(from, to, vec![region]));
            }
        }
        self.touch(&source, phase, &part, Touch::Read);
    }

    /// Copies all of an image to a new one of the same shape, in another allocation.
    pub fn copy_image(&mut self, source: ImageUse<'_>, target: ImageUse<'_>) {
        let all = Subresources::of_levels(source.shape, 0..source.shape.mip_levels);
        let phase = (self.phase_to_touch(&source, false, &all, Touch::Read))
            .max(self.phase_to_touch(&target, true, &all, Touch::Write));
        self.touch(&source, phase, &all, Touch::Read);
        let commands = self.touch(&target, phase, &all, Touch::Write);
        let (from, to) = (source.binding.image(), target.binding.image());
        commands.push(Command::whole_image(from, to, source.shape));
    }

    /// Fills each mip level but the first from the one above it.
    pub(super) fn generate_mips(&mut self, image: ImageUse<'_>, filter: vk::Filter) {
        for level in 1..image.shape.mip_levels {
            let [above, own] = [level - 1, level]
                .map(|level| Subresources::of_levels(image.shape, level..level + 1));
            let phase = (self.phase_to_touch(&image, false, &above, Touch::Read))
                .max(self.phase_to_touch(&image, false, &own, Touch::Write));
            self.touch(&image, phase, &above, Touch::Read);
            let commands = self.touch(&image, phase, &own, Touch::Write);
            commands.push(Command::downsample(
                image.binding.image(),
                image.shape,
                level,
                filter,
            ));
        }
    }

    /// Begins with acquiring what a loader has released, none of which the batch has used so far.
    pub(super) fn acquire(&mut self, handover: Handover) {
        let all = self.acquires.get_or_insert_default();
        all.barrier.append(handover.barrier);
        all.usages.join(handover.usages);
    }

    /// Whether the batch has used a subresource, numbered as by [`Subresources::indices`].
    pub(super) fn has_used(&self, image: &Binding, index: usize) -> bool {
        let state = self.activities.image(image);
        state.is_some_and(|state| state.has_used(index))
    }

    /// Whether a command gathers several regions from `staging` into one buffer.
    pub(super) fn gathers_from(&self, staging: vk::Buffer) -> bool {
        (self.phases.iter().flat_map(|phase| &phase.commands)).any(|command| match command {
            Command::Buffers(from, _, Regions::Many(_)) => *from == staging,
            _ => false,
        })
    }

    /// Has the copies from `old` to buffers read `new` instead. `carry` takes the offset and size of
    /// a region, and returns where in `new` it has put those bytes.
    pub(super) fn restage(
        &mut self,
        old: vk::Buffer,
        new: vk::Buffer,
        mut carry: impl FnMut(u64, u64) -> u64,
    ) {
        for command in self.phases.iter_mut().flat_map(|phase| &mut phase.commands) {
            match command {
                Command::Buffers(from, _, regions) if *from == old => {
                    *from = new;
                    for region in regions.as_mut_slice() {
                        region.src_offset = carry(region.src_offset, region.size);
                    }
                }
                _ => {}
            }
        }
    }

    /// Drops the commands, once they are recorded for good. A loader's images stay as they are.
    pub(super) fn forget_commands(&mut self) {
        if !self.is_for_loader {
            return self.clear();
        }
        self.phases.clear();
        self.activities.keep_only_layouts();
    }

    pub(super) fn clear(&mut self) {
        self.activities.clear();
        if let Some(first) = self.phases.drain(..).next() {
            self.spare_commands = first.commands;
            activity::clear(&mut self.spare_commands);
        }
        (self.acquires, self.neighbours) = Default::default();
    }
}
