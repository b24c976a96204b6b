//! A list of copies that have not been recorded yet, with the barriers and layout changes between.

use crate::{
    allocator::{
        barriers::{ANY_ACCESS, COPYING},
        device::{Device, Resource},
    },
    resource::{binding::Binding, format, ImageShape},
    util::overlap,
};
use erupt::vk::{self, ImageLayout as Layout, PipelineStageFlags as Stage};
use std::{
    collections::{btree_map::Entry, BTreeMap, HashMap},
    ops::Range,
};

enum Step {
    /// Orders copies that touch the same bytes.
    Barrier,
    Transition {
        image: vk::Image,
        aspects: vk::ImageAspectFlags,
        from: Layout,
        to: Layout,
    },
    Buffers(vk::Buffer, vk::Buffer, vk::BufferCopy),
    ToImage(vk::Buffer, vk::Image, vk::BufferImageCopy),
    FromImage(vk::Image, vk::Buffer, vk::BufferImageCopy),
    Images(vk::Image, vk::Image, ImageShape),
}

/// An image in a copy, and its layouts before and after.
#[derive(Clone, Copy)]
pub(crate) struct ImageUse<'a> {
    pub binding: &'a Binding,
    pub shape: &'a ImageShape,
    pub before: Layout,
    pub after: Layout,
}

/// The spans of one allocation that were read and written since the last barrier.
#[derive(Default)]
struct Touched {
    read: Range<u64>,
    written: Range<u64>,
}

struct ImageState {
    image: vk::Image,
    aspects: vk::ImageAspectFlags,
    now: Layout,
    at_end: Layout,
}

impl ImageState {
    fn last_step(&self) -> Option<Step> {
        (self.now != self.at_end).then_some(Step::Transition {
            image: self.image,
            aspects: self.aspects,
            from: self.now,
            to: self.at_end,
        })
    }
}

/// Whoever adds a copy records it as a use of both resources, which keeps their handles valid.
#[derive(Default)]
pub(crate) struct Batch {
    steps: Vec<Step>,
    touched: HashMap<u32, Touched>,
    /// By [`key_of`]: the image on an allocation that has yet to reach its final layout.
    images: BTreeMap<u32, ImageState>,
}

/// Tells apart the allocations of one batch, none of which is freed before it has run.
fn key_of(binding: &Binding) -> u32 {
    binding.allocation.slot()
}

impl Batch {
    pub fn has_steps(&self) -> bool {
        !self.steps.is_empty()
    }

    /// Notes one copy's accesses, after a barrier if they conflict with earlier ones. A span is
    /// relative to its binding; `None` stands for anywhere in its allocation.
    fn access(
        &mut self,
        source: (&Binding, Option<Range<u64>>),
        target: (&Binding, Option<Range<u64>>),
    ) {
        let [read, written] = [source, target].map(|(binding, span)| {
            self.settle_alias_of(binding);
            let span = span.map_or(0..u64::MAX, |span| {
                binding.start + span.start..binding.start + span.end
            });
            (key_of(binding), span)
        });
        let conflicts = self
            .touched
            .get(&read.0)
            .is_some_and(|known| overlap(&known.written, &read.1))
            || (self.touched.get(&written.0)).is_some_and(|known| {
                overlap(&known.written, &written.1) || overlap(&known.read, &written.1)
            });
        if conflicts {
            self.steps.push(Step::Barrier);
            self.touched.clear();
        }
        let widen = |known: &mut Range<u64>, span: Range<u64>| {
            *known = if known.is_empty() {
                span
            } else {
                known.start.min(span.start)..known.end.max(span.end)
            };
        };
        widen(&mut self.touched.entry(read.0).or_default().read, read.1);
        widen(
            &mut self.touched.entry(written.0).or_default().written,
            written.1,
        );
    }

    /// A layout transition may rewrite an image's bytes, so it must not follow a copy that uses them
    /// through an alias.
    fn settle_alias_of(&mut self, binding: &Binding) {
        if let Entry::Occupied(entry) = self.images.entry(key_of(binding)) {
            if Resource::Image(entry.get().image) != binding.resource {
                self.steps.extend(entry.remove().last_step());
            }
        }
    }

    /// Puts an image into `layout`. It reaches its final one when the batch ends.
    fn prepare(&mut self, image: ImageUse<'_>, layout: Layout) -> vk::Image {
        let (handle, aspects) = (image.binding.image(), format::aspects(image.shape.format));
        let state = self
            .images
            .entry(key_of(image.binding))
            .or_insert(ImageState {
                image: handle,
                aspects,
                now: image.before,
                at_end: image.after,
            });
        if state.now != layout {
            self.steps.push(Step::Transition {
                image: handle,
                aspects,
                from: state.now,
                to: layout,
            });
        }
        (state.now, state.at_end) = (layout, image.after);
        handle
    }

    pub fn copy_buffer(&mut self, source: &Binding, target: &Binding, region: vk::BufferCopy) {
        let span = |start: u64| Some(start..start + region.size);
        self.access(
            (source, span(region.src_offset)),
            (target, span(region.dst_offset)),
        );
        let region = vk::BufferCopy {
            src_offset: source.base + region.src_offset,
            dst_offset: target.base + region.dst_offset,
            ..region
        };
        self.steps
            .push(Step::Buffers(source.buffer(), target.buffer(), region));
    }

    pub fn copy_to_image(
        &mut self,
        source: &Binding,
        target: ImageUse<'_>,
        region: vk::BufferImageCopy,
    ) {
        self.access((source, None), (target.binding, None));
        let image = self.prepare(target, Layout::TRANSFER_DST_OPTIMAL);
        self.steps
            .push(Step::ToImage(source.buffer(), image, region));
    }

    pub fn copy_from_image(
        &mut self,
        source: ImageUse<'_>,
        target: &Binding,
        region: vk::BufferImageCopy,
        size: u64,
    ) {
        self.access(
            (source.binding, None),
            (
                target,
                Some(region.buffer_offset..region.buffer_offset + size),
            ),
        );
        let image = self.prepare(source, Layout::TRANSFER_SRC_OPTIMAL);
        self.steps
            .push(Step::FromImage(image, target.buffer(), region));
    }

    /// Copies all of an image to another of the same shape.
    pub fn copy_image(&mut self, source: ImageUse<'_>, target: ImageUse<'_>) {
        self.access((source.binding, None), (target.binding, None));
        let from = self.prepare(source, Layout::TRANSFER_SRC_OPTIMAL);
        let to = self.prepare(target, Layout::TRANSFER_DST_OPTIMAL);
        self.steps.push(Step::Images(from, to, *source.shape));
    }

    /// Drops the steps, once they are recorded for good.
    pub fn forget_steps(&mut self) {
        self.steps.clear();
        self.touched.clear();
        self.images.clear();
    }

    /// Records the steps, ordered after all earlier work on the queue and before all later work.
    ///
    /// # Safety
    ///
    /// `commands` is recording, outside a render pass.
    pub unsafe fn record(&self, device: &Device, commands: vk::CommandBuffer) {
        // SAFETY: the caller's contract; each step was checked when it was added, and its
        // recorded uses keep its handles live.
        unsafe {
            if self.has_steps() {
                device.barrier_before_copies(commands);
            }
            self.steps
                .iter()
                .for_each(|step| step.record(device, commands));
            for step in self.images.values().filter_map(ImageState::last_step) {
                step.record(device, commands);
            }
            device.barrier_after_copies(commands);
        }
    }
}

impl Step {
    /// # Safety
    ///
    /// As for [`Batch::record`].
    unsafe fn record(&self, device: &Device, commands: vk::CommandBuffer) {
        const SOURCE: Layout = Layout::TRANSFER_SRC_OPTIMAL;
        const TARGET: Layout = Layout::TRANSFER_DST_OPTIMAL;
        let loader = &device.loader;
        // SAFETY: the caller's contract.
        unsafe {
            match *self {
                Self::Barrier => {
                    device.barrier(
                        commands,
                        (Stage::TRANSFER, vk::AccessFlags::TRANSFER_WRITE),
                        (Stage::TRANSFER, COPYING),
                    );
                }
                Self::Transition {
                    image,
                    aspects,
                    from,
                    to,
                } => {
                    let barrier = vk::ImageMemoryBarrierBuilder::new()
                        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
                        .dst_access_mask(ANY_ACCESS)
                        .old_layout(from)
                        .new_layout(to)
                        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                        .image(image)
                        .subresource_range(vk::ImageSubresourceRange {
                            aspect_mask: aspects,
                            base_mip_level: 0,
                            level_count: vk::REMAINING_MIP_LEVELS,
                            base_array_layer: 0,
                            layer_count: vk::REMAINING_ARRAY_LAYERS,
                        });
                    let (all, no_flags) = (Stage::ALL_COMMANDS, vk::DependencyFlags::empty());
                    loader.cmd_pipeline_barrier(commands, all, all, no_flags, &[], &[], &[barrier]);
                }
                Self::Buffers(from, to, region) => {
                    loader.cmd_copy_buffer(commands, from, to, &[region.into_builder()])
                }
                Self::ToImage(from, to, region) => {
                    loader.cmd_copy_buffer_to_image(
                        commands,
                        from,
                        to,
                        TARGET,
                        &[region.into_builder()],
                    );
                }
                Self::FromImage(from, to, region) => {
                    loader.cmd_copy_image_to_buffer(
                        commands,
                        from,
                        SOURCE,
                        to,
                        &[region.into_builder()],
                    );
                }
                Self::Images(from, to, shape) => {
                    loader.cmd_copy_image(commands, from, SOURCE, to, TARGET, &whole_image(&shape))
                }
            }
        }
    }
}

/// One region for each aspect of each mip level.
fn whole_image(shape: &ImageShape) -> Vec<vk::ImageCopyBuilder<'static>> {
    use vk::ImageAspectFlags as Aspect;
    let aspects = [Aspect::COLOR, Aspect::DEPTH, Aspect::STENCIL].into_iter();
    let aspects = aspects.filter(|&aspect| format::aspects(shape.format).contains(aspect));
    let levels = aspects.flat_map(|aspect_mask| {
        (0..shape.mip_levels).map(move |mip_level| (aspect_mask, mip_level))
    });
    let regions = levels.map(|(aspect_mask, mip_level)| {
        let layers = vk::ImageSubresourceLayers {
            aspect_mask,
            mip_level,
            base_array_layer: 0,
            layer_count: shape.array_layers,
        };
        vk::ImageCopyBuilder::new()
            .src_subresource(layers)
            .dst_subresource(layers)
            .extent(shape.mip_extent(mip_level))
    });
    regions.collect()
}
