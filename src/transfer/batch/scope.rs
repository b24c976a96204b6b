//! The stages and accesses that a barrier has to name, given what its resources are used for.

use crate::{
    allocator::{
        barriers::{ANY_ACCESS, COPYING},
        device::{Device, Resource},
    },
    resource::binding::Binding,
};
use erupt::vk::{
    self, AccessFlags as Access, BufferUsageFlags as Buffer, ImageUsageFlags as Image,
    PipelineStageFlags as Stage, QueueFlags,
};

/// One side of a barrier.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::transfer) struct Scope {
    pub stages: Stage,
    pub access: Access,
}

const WRITES: Access = Access::TRANSFER_WRITE
    .union(Access::SHADER_WRITE)
    .union(Access::COLOR_ATTACHMENT_WRITE)
    .union(Access::DEPTH_STENCIL_ATTACHMENT_WRITE)
    .union(Access::MEMORY_WRITE);

impl Scope {
    pub const COPIES: Self = Self {
        stages: Stage::TRANSFER,
        access: COPYING,
    };
    pub const HOST: Self = Self {
        stages: Stage::HOST,
        access: Access::HOST_READ.union(Access::HOST_WRITE),
    };

    /// As the earlier side of a barrier, where only writes have anything to make available.
    pub fn as_source(self) -> Self {
        Self {
            access: self.access & WRITES,
            ..self
        }
    }

    fn add(&mut self, stages: Stage, access: Access) {
        self.stages |= stages;
        self.access |= access;
    }
}

/// The usages of some resources, all together.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::transfer) struct Usages {
    buffers: u32,
    images: u32,
    /// Whether the host may read or write one of them next.
    pub(super) host: bool,
}

/// What earlier and later work on the queue may do to the resources of a batch.
#[derive(Default)]
pub(super) struct Neighbours {
    pub earlier: Usages,
    pub later: Usages,
}

impl Neighbours {
    #[inline]
    pub fn add_source(&mut self, buffer: &Binding) {
        self.earlier.add(buffer);
        self.later.add(buffer);
    }

    #[inline]
    pub fn add_target(&mut self, buffer: &Binding) {
        self.add_source(buffer);
        self.later.host |= (buffer.properties).contains(vk::MemoryPropertyFlags::HOST_VISIBLE);
    }

    /// One that `is_new` has no contents yet, so nothing can have sampled it.
    pub fn add_image(&mut self, image: &Binding, is_new: bool) {
        let unread = if is_new { Image::SAMPLED.bits() } else { 0 };
        self.earlier.images |= image.audience.usage & !unread;
        self.later.add(image);
    }
}

impl Usages {
    #[inline]
    pub fn add(&mut self, binding: &Binding) {
        match binding.resource {
            Resource::Buffer(_) => self.buffers |= binding.audience.usage,
            Resource::Image(_) => self.images |= binding.audience.usage,
        }
    }

    pub fn join(&mut self, other: Self) {
        self.buffers |= other.buffers;
        self.images |= other.images;
        self.host |= other.host;
    }

    /// What can touch them on a queue with `flags`. Copies always can.
    pub fn scope(self, device: &Device, flags: QueueFlags) -> Scope {
        let loader = &device.loader;
        // Their stages may be named only if a feature is enabled, which the crate cannot see.
        let has_other_shaders = loader.cmd_trace_rays_khr.is_some()
            || loader.cmd_trace_rays_nv.is_some()
            || loader.cmd_build_acceleration_structures_khr.is_some()
            || loader.cmd_subpass_shading_huawei.is_some();
        let mut scope = self.on_device(flags, has_other_shaders);
        if self.host {
            scope.add(Scope::HOST.stages, Scope::HOST.access);
        }
        scope
    }

    fn on_device(self, flags: QueueFlags, has_other_shaders: bool) -> Scope {
        // Bits that this version of erupt does not know are left over too.
        let (mut buffers, mut images) = (self.buffers, self.images);
        let mut take = |of_buffers: Buffer, of_images: Image| {
            let has = buffers & of_buffers.bits() != 0 || images & of_images.bits() != 0;
            (buffers, images) = (buffers & !of_buffers.bits(), images & !of_images.bits());
            has
        };
        let only = |needed, stages| match flags.intersects(needed) {
            true => stages,
            false => Stage::empty(),
        };
        let graphics = |stages| only(QueueFlags::GRAPHICS, stages);
        // Geometry, tessellation and mesh shaders cannot be named without their features either.
        let shaders =
            graphics(Stage::ALL_GRAPHICS) | only(QueueFlags::COMPUTE, Stage::COMPUTE_SHADER);
        let indirect = only(
            QueueFlags::GRAPHICS | QueueFlags::COMPUTE,
            Stage::DRAW_INDIRECT,
        );
        let output = graphics(Stage::COLOR_ATTACHMENT_OUTPUT);
        let tests = graphics(Stage::EARLY_FRAGMENT_TESTS | Stage::LATE_FRAGMENT_TESTS);
        let colour = Access::COLOR_ATTACHMENT_READ | Access::COLOR_ATTACHMENT_WRITE;
        let depth = Access::DEPTH_STENCIL_ATTACHMENT_READ | Access::DEPTH_STENCIL_ATTACHMENT_WRITE;
        let storage =
            Buffer::STORAGE_BUFFER | Buffer::STORAGE_TEXEL_BUFFER | Buffer::SHADER_DEVICE_ADDRESS;
        let (no_buffer, no_image) = (Buffer::empty(), Image::empty());

        take(
            Buffer::TRANSFER_SRC | Buffer::TRANSFER_DST,
            Image::TRANSFER_SRC | Image::TRANSFER_DST | Image::TRANSIENT_ATTACHMENT,
        );
        let mut scope = Scope::COPIES;
        #[rustfmt::skip]
        let table = [
            (Buffer::VERTEX_BUFFER, no_image, graphics(Stage::VERTEX_INPUT), Access::VERTEX_ATTRIBUTE_READ),
            (Buffer::INDEX_BUFFER, no_image, graphics(Stage::VERTEX_INPUT), Access::INDEX_READ),
            (Buffer::INDIRECT_BUFFER, no_image, indirect, Access::INDIRECT_COMMAND_READ),
            (Buffer::UNIFORM_BUFFER, no_image, shaders, Access::UNIFORM_READ),
            (Buffer::UNIFORM_TEXEL_BUFFER, Image::SAMPLED, shaders, Access::SHADER_READ),
            (storage, Image::STORAGE, shaders, Access::SHADER_READ | Access::SHADER_WRITE),
            (no_buffer, Image::INPUT_ATTACHMENT, graphics(Stage::FRAGMENT_SHADER), Access::INPUT_ATTACHMENT_READ),
            (no_buffer, Image::COLOR_ATTACHMENT, output, colour),
            // Depth is resolved in the stage, and with the accesses, of colour.
            (no_buffer, Image::DEPTH_STENCIL_ATTACHMENT, tests | output, depth | colour),
        ];
        let mut is_unbounded = false;
        for (of_buffers, of_images, stages, access) in table {
            if take(of_buffers, of_images) && !stages.is_empty() {
                scope.add(stages, access);
                is_unbounded |=
                    has_other_shaders && stages.intersects(shaders | Stage::FRAGMENT_SHADER);
            }
        }
        if is_unbounded || buffers != 0 || images != 0 {
            return Scope {
                stages: Stage::ALL_COMMANDS,
                access: ANY_ACCESS,
            };
        }
        scope
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stages_follow_the_usage_the_family_and_the_extensions() {
        let (compute, transfer) = (QueueFlags::COMPUTE, QueueFlags::TRANSFER);
        let graphics = QueueFlags::GRAPHICS | compute;
        let (vertex, storage) = (Buffer::VERTEX_BUFFER.bits(), Buffer::STORAGE_BUFFER.bits());
        let copies_and = |stages| Stage::TRANSFER | stages;
        for (buffers, flags, has_rays, expected) in [
            (vertex, graphics, true, copies_and(Stage::VERTEX_INPUT)),
            (vertex, compute, false, Stage::TRANSFER),
            (
                storage,
                graphics,
                false,
                copies_and(Stage::ALL_GRAPHICS | Stage::COMPUTE_SHADER),
            ),
            (storage, compute, false, copies_and(Stage::COMPUTE_SHADER)),
            (storage, compute, true, Stage::ALL_COMMANDS),
            (storage, transfer, true, Stage::TRANSFER),
            (1 << 30, graphics, false, Stage::ALL_COMMANDS),
        ] {
            let usages = Usages {
                buffers,
                ..Usages::default()
            };
            assert_eq!(usages.on_device(flags, has_rays).stages, expected);
        }
    }
}
