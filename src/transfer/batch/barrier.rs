//! One barrier command, with all its layout transitions and transfers of ownership.

use super::scope::Scope;
use crate::allocator::device::Device;
use erupt::vk::{self, AccessFlags as Access, ImageLayout as Layout};
use std::ops::Range;

/// The families that a resource passes from and to, or [`KEPT`].
pub(in crate::transfer) type Families = [u32; 2];
pub(in crate::transfer) const KEPT: Families = [vk::QUEUE_FAMILY_IGNORED; 2];

#[derive(Debug, Clone, PartialEq)]
pub(in crate::transfer) struct Transition {
    pub image: vk::Image,
    pub aspects: vk::ImageAspectFlags,
    pub levels: Range<u32>,
    pub layers: Range<u32>,
    pub layouts: [Layout; 2],
    pub families: Families,
}

/// The parts of a barrier that name a resource.
#[derive(Debug, Clone, Default)]
pub(in crate::transfer) struct Barrier {
    pub images: Vec<Transition>,
    pub buffers: Vec<(vk::Buffer, Range<u64>, Families)>,
}

impl Barrier {
    /// Adds a transition, as part of the last one if it continues that.
    pub fn push(&mut self, next: Transition) {
        let is_alike = |last: &&mut Transition| {
            (last.image, last.layouts, last.families) == (next.image, next.layouts, next.families)
        };
        match self.images.last_mut().filter(is_alike) {
            Some(last) if last.layers == next.layers && last.levels.end == next.levels.start => {
                last.levels.end = next.levels.end
            }
            Some(last) if last.levels == next.levels && last.layers.end == next.layers.start => {
                last.layers.end = next.layers.end
            }
            _ => self.images.push(next),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.images.is_empty() && self.buffers.is_empty()
    }

    pub fn changes_family(&self) -> bool {
        self.images.iter().any(|one| one.families != KEPT)
            || self.buffers.iter().any(|one| one.2 != KEPT)
    }

    pub fn append(&mut self, other: Self) {
        self.images.extend(other.images);
        self.buffers.extend(other.buffers);
    }

    /// Records it, with a barrier for all memory between the same scopes.
    ///
    /// # Safety
    ///
    /// `commands` is recording, outside a render pass, in a pool of `family`. The resources are live.
    pub unsafe fn record(
        &self,
        device: &Device,
        commands: vk::CommandBuffer,
        family: u32,
        [earlier, later]: [Scope; 2],
    ) {
        let earlier = earlier.as_source();
        let on_device = later.access - Scope::HOST.access;
        // Each half of a transfer of ownership has accesses only on its own side.
        let access = |[from, to]: Families, later: Access| match from == to {
            true => (earlier.access, later),
            false if from == family => (earlier.access, Access::empty()),
            false => (Access::empty(), later),
        };
        let images = self.images.iter().map(|one| {
            let (src, dst) = access(one.families, on_device);
            vk::ImageMemoryBarrierBuilder::new()
                .src_access_mask(src)
                .dst_access_mask(dst)
                .old_layout(one.layouts[0])
                .new_layout(one.layouts[1])
                .src_queue_family_index(one.families[0])
                .dst_queue_family_index(one.families[1])
                .image(one.image)
                .subresource_range(vk::ImageSubresourceRange {
                    aspect_mask: one.aspects,
                    base_mip_level: one.levels.start,
                    level_count: one.levels.len() as u32,
                    base_array_layer: one.layers.start,
                    layer_count: one.layers.len() as u32,
                })
        });
        let buffers = self.buffers.iter().map(|(buffer, bytes, families)| {
            let (src, dst) = access(*families, later.access);
            vk::BufferMemoryBarrierBuilder::new()
                .src_access_mask(src)
                .dst_access_mask(dst)
                .src_queue_family_index(families[0])
                .dst_queue_family_index(families[1])
                .buffer(*buffer)
                .offset(bytes.start)
                .size(bytes.end - bytes.start)
        });
        let memory = vk::MemoryBarrierBuilder::new()
            .src_access_mask(earlier.access)
            .dst_access_mask(later.access);
        // SAFETY: the caller's contract.
        unsafe {
            device.loader.cmd_pipeline_barrier(
                commands,
                earlier.stages,
                later.stages,
                vk::DependencyFlags::empty(),
                &[memory],
                &Vec::from_iter(buffers),
                &Vec::from_iter(images),
            );
        }
    }
}
