//! The layout of each mip level and layer of an image in the course of a batch.

use super::{
    barrier::{Barrier, Families, Transition, KEPT},
    command::{SOURCE, TARGET},
    ImageUse,
};
use crate::{
    resource::{audience::Audience, format, ImageShape},
    util::overlap,
};
use erupt::vk::{self, ImageLayout as Layout};
use std::{collections::BTreeMap, ops::Range};

/// Some layers of some mip levels.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::transfer) struct Subresources {
    pub levels: Range<u32>,
    pub layers: Range<u32>,
}

impl Subresources {
    pub fn of_levels(shape: &ImageShape, levels: Range<u32>) -> Self {
        Self {
            levels,
            layers: 0..shape.array_layers,
        }
    }

    pub fn of_copy(copy: &vk::BufferImageCopy) -> Self {
        let part = &copy.image_subresource;
        Self {
            levels: part.mip_level..part.mip_level + 1,
            layers: part.base_array_layer..part.base_array_layer + part.layer_count,
        }
    }

    /// Their numbers in an image of `layers` layers, which run layer by layer within each level.
    pub fn indices(&self, layers: u32) -> impl Iterator<Item = usize> + '_ {
        let firsts = self
            .levels
            .clone()
            .map(move |level| level as usize * layers as usize);
        firsts
            .flat_map(|first| first + self.layers.start as usize..first + self.layers.end as usize)
    }
}

fn is_all_of_its_level(
    shape: &ImageShape,
    aspects: vk::ImageAspectFlags,
    copy: &vk::BufferImageCopy,
) -> bool {
    let (size, part) = (copy.image_extent, copy.image_subresource);
    let level = shape.mip_extent(part.mip_level);
    part.aspect_mask == aspects
        && [size.width, size.height, size.depth] == [level.width, level.height, level.depth]
}

/// Whether copies that do not overlap leave nothing of an image as it was.
pub(in crate::transfer) fn replace_all(
    shape: &ImageShape,
    copies: &[vk::BufferImageCopyBuilder<'_>],
) -> bool {
    let aspects = format::aspects(shape.format);
    copies.len() == shape.mip_levels as usize
        && copies.iter().all(|copy| {
            copy.image_subresource.layer_count == shape.array_layers
                && is_all_of_its_level(shape, aspects, copy)
        })
}

#[derive(Clone, Copy, PartialEq)]
enum LastUse {
    Never,
    /// In a part of the batch that has been sent already.
    Sent,
    Phase(u32),
}

#[derive(Clone, Copy)]
struct Subresource {
    layout: Layout,
    last_use: LastUse,
    /// Whether that use wrote all of it, and so left no box.
    is_replaced: bool,
}

/// The boxes of texels that one phase writes.
#[derive(Default)]
struct Boxes {
    phase: u32,
    /// By level, first row, and a number that tells them apart.
    by_row: BTreeMap<(u32, u64, usize), [Range<u64>; 4]>,
    tallest: u64,
}

/// The ranges of a copy in y, x, z and layers.
fn sides(copy: &vk::BufferImageCopy) -> [Range<u64>; 4] {
    let (at, size, part) = (copy.image_offset, copy.image_extent, copy.image_subresource);
    [
        (at.y as u32, size.height),
        (at.x as u32, size.width),
        (at.z as u32, size.depth),
        (part.base_array_layer, part.layer_count),
    ]
    .map(|(start, length)| u64::from(start)..u64::from(start + length))
}

impl Boxes {
    fn overlap(&self, copy: &vk::BufferImageCopy) -> bool {
        let (level, own) = (copy.image_subresource.mip_level, sides(copy));
        let first_row = (own[0].start + 1).saturating_sub(self.tallest.max(1));
        let mut near = self
            .by_row
            .range((level, first_row, 0)..(level, own[0].end, 0));
        near.any(|(_, other)| own.iter().zip(other).all(|(a, b)| overlap(a, b)))
    }

    fn insert(&mut self, phase: u32, copy: &vk::BufferImageCopy) {
        if phase != self.phase {
            *self = Self {
                phase,
                ..Self::default()
            };
        }
        let own = sides(copy);
        self.tallest = self.tallest.max(own[0].end - own[0].start);
        let key = (
            copy.image_subresource.mip_level,
            own[0].start,
            self.by_row.len(),
        );
        self.by_row.insert(key, own);
    }
}

/// What a command does to some subresources.
#[derive(Clone, Copy)]
pub(super) enum Touch<'a> {
    Read,
    Write,
    /// Writes only the texels of this copy.
    WriteBox(&'a vk::BufferImageCopy),
}

pub(super) struct ImageState {
    pub image: vk::Image,
    pub audience: Audience,
    /// The layout of all of it once the batch has run.
    pub after: Layout,
    shape: ImageShape,
    aspects: vk::ImageAspectFlags,
    all: Subresources,
    /// The state of all subresources, until they differ.
    common: Subresource,
    /// From then on, that of each.
    each: Vec<Subresource>,
    /// Those of the latest phase that writes any.
    boxes: Boxes,
}

impl ImageState {
    pub fn new(image: &ImageUse<'_>) -> Self {
        let shape = image.shape;
        let unused = Subresource {
            layout: image.before,
            last_use: LastUse::Never,
            is_replaced: false,
        };
        Self {
            image: image.binding.image(),
            audience: image.binding.audience,
            after: image.after,
            shape: *shape,
            aspects: format::aspects(shape.format),
            all: Subresources::of_levels(shape, 0..shape.mip_levels),
            common: unused,
            each: Vec::new(),
            boxes: Boxes::default(),
        }
    }

    fn get(&self, index: usize) -> Subresource {
        self.each.get(index).copied().unwrap_or(self.common)
    }

    pub fn has_used(&self, index: usize) -> bool {
        self.get(index).last_use != LastUse::Never
    }

    /// Whether a barrier must come between `phase`, the image's latest, and this touch.
    pub fn conflicts(&self, phase: u32, part: &Subresources, touch: Touch<'_>) -> bool {
        let distinct = if self.each.is_empty() { 1 } else { usize::MAX };
        let subresources =
            (part.indices(self.all.layers.end).take(distinct)).map(|index| self.get(index));
        let mut used = subresources
            .filter(|one| one.last_use == LastUse::Phase(phase))
            .peekable();
        match touch {
            _ if used.peek().is_none() => false,
            Touch::Read => used.any(|one| one.layout == TARGET),
            Touch::WriteBox(copy) => {
                used.any(|one| one.layout != TARGET || one.is_replaced)
                    || (self.boxes.phase == phase && self.boxes.overlap(copy))
            }
            Touch::Write => true,
        }
    }

    /// Notes a touch in `phase`, and adds the transitions that it needs to the barrier before that.
    /// With `discards`, what the batch has not used yet has no contents to keep.
    pub fn touch(
        &mut self,
        phase: u32,
        part: &Subresources,
        touch: Touch<'_>,
        discards: bool,
        barrier: &mut Barrier,
    ) {
        let layout = match touch {
            Touch::Read => SOURCE,
            Touch::Write | Touch::WriteBox(_) => TARGET,
        };
        // A GPU may have to decompress contents that a transition is to keep.
        let replaces = match touch {
            Touch::Read => false,
            Touch::Write => true,
            Touch::WriteBox(copy) => is_all_of_its_level(&self.shape, self.aspects, copy),
        };
        self.add_transitions(part, barrier, KEPT, |one| match one.last_use {
            LastUse::Never if discards => Some([Layout::UNDEFINED, layout]),
            _ if one.layout == layout => None,
            _ if replaces => Some([Layout::UNDEFINED, layout]),
            _ => Some([one.layout, layout]),
        });
        let touched = Subresource {
            layout,
            last_use: LastUse::Phase(phase),
            is_replaced: replaces,
        };
        if *part == self.all {
            self.common = touched;
            self.each.clear();
        } else {
            self.each
                .resize(self.all.levels.len() * self.all.layers.len(), self.common);
            for index in part.indices(self.all.layers.end) {
                self.each[index] = touched;
            }
        }
        if let (Touch::WriteBox(copy), false) = (touch, replaces) {
            self.boxes.insert(phase, copy);
        }
    }

    /// Adds the transitions that take either the subresources that were used, or the others, to
    /// their final layout and family.
    pub fn finish(&self, used: bool, families: Families, barrier: &mut Barrier) {
        self.add_transitions(&self.all, barrier, families, |one| {
            let changes = one.layout != self.after || families != KEPT;
            (changes && used == (one.last_use != LastUse::Never))
                .then_some([one.layout, self.after])
        });
    }

    /// Keeps the layouts for a batch that goes on after its commands so far were sent.
    pub fn mark_sent(&mut self) {
        self.boxes = Boxes::default();
        let all = self.each.iter_mut().chain([&mut self.common]);
        for one in all.filter(|one| one.last_use != LastUse::Never) {
            one.last_use = LastUse::Sent;
        }
    }

    fn add_transitions(
        &self,
        part: &Subresources,
        barrier: &mut Barrier,
        families: Families,
        layouts_of: impl Fn(&Subresource) -> Option<[Layout; 2]>,
    ) {
        let mut add = |levels, layers, one| {
            if let Some(layouts) = layouts_of(one) {
                barrier.push(Transition {
                    image: self.image,
                    aspects: self.aspects,
                    levels,
                    layers,
                    layouts,
                    families,
                });
            }
        };
        if self.each.is_empty() {
            return add(part.levels.clone(), part.layers.clone(), &self.common);
        }
        for level in part.levels.clone() {
            let row = &self.each[level as usize * self.all.layers.len()..];
            let row = &row[part.layers.start as usize..part.layers.end as usize];
            let mut first = part.layers.start;
            for run in row.chunk_by(|a, b| layouts_of(a) == layouts_of(b)) {
                let layers = first..first + run.len() as u32;
                first = layers.end;
                add(level..level + 1, layers, &run[0]);
            }
        }
    }
}
