//! Random buffers and images, and one way to handle both.

use erupt::vk;
use vma_erupt::{Allocation, AllocationCreateInfo, AllocationInfo, Result};

use super::model::Tiling;
use super::{World, SIZE_BITS};
use crate::support::Resource;

/// How to create a resource, which is needed again when its memory moves.
#[derive(Clone, Copy)]
pub enum Blueprint {
    Buffer(vk::BufferCreateInfo),
    Image(vk::ImageCreateInfo),
}

impl Blueprint {
    /// Its layout in memory, and its name in the tally.
    pub fn kind(&self) -> (Tiling, &'static str) {
        match self {
            Self::Buffer(_) => (Tiling::Linear, "buffer"),
            Self::Image(info) if info.tiling == vk::ImageTiling::LINEAR => {
                (Tiling::Linear, "linear image")
            }
            Self::Image(_) => (Tiling::Optimal, "optimal image"),
        }
    }
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo {
    vk::BufferCreateInfo {
        size,
        usage: vk::BufferUsageFlags::VERTEX_BUFFER,
        ..Default::default()
    }
}

impl World<'_> {
    pub fn random_blueprint(&mut self) -> Blueprint {
        if self.one_in(2) {
            let mut info = buffer_info(self.magnitude(SIZE_BITS));
            // Uniform buffers need a larger alignment.
            info.usage
                .set(vk::BufferUsageFlags::UNIFORM_BUFFER, self.one_in(3));
            return Blueprint::Buffer(info);
        }
        let [width, height] = [(); 2].map(|()| self.magnitude(SIZE_BITS / 2 - 1) as u32);
        Blueprint::Image(vk::ImageCreateInfo {
            image_type: vk::ImageType::_2D,
            format: vk::Format::R8G8B8A8_UNORM,
            tiling: if self.one_in(4) {
                vk::ImageTiling::LINEAR
            } else {
                vk::ImageTiling::OPTIMAL
            },
            usage: vk::ImageUsageFlags::TRANSFER_DST,
            samples: vk::SampleCountFlagBits::_1,
            extent: vk::Extent3D {
                width,
                height,
                depth: 1,
            },
            array_layers: 1,
            mip_levels: 1,
            ..Default::default()
        })
    }

    /// Creates a resource with its memory, in one call or in three.
    pub fn create_bound(
        &mut self,
        blueprint: &Blueprint,
        request: &AllocationCreateInfo,
    ) -> Result<(Resource, Allocation, AllocationInfo)> {
        if !self.one_in(5) {
            return match blueprint {
                Blueprint::Buffer(info) => (self.allocator.create_buffer(info, request))
                    .map(|(buffer, allocation, info)| (Resource::Buffer(buffer), allocation, info)),
                Blueprint::Image(info) => (self.allocator.create_image(info, request))
                    .map(|(image, allocation, info)| (Resource::Image(image), allocation, info)),
            };
        }
        let resource = self.create_resource(blueprint)?;
        let (allocation, info) = match resource {
            Resource::Buffer(buffer) => self.allocator.allocate_memory_for_buffer(buffer, request),
            Resource::Image(image) => self.allocator.allocate_memory_for_image(image, request),
        }
        .inspect_err(|_| self.destroy_resource(resource))?;
        self.bind(resource, &allocation).unwrap();
        self.count("bound by hand");
        Ok((resource, allocation, info))
    }

    pub fn create_resource(&self, blueprint: &Blueprint) -> Result<Resource> {
        let device = &self.gpu.device;
        // SAFETY: both drivers support every blueprint.
        let created = unsafe {
            match blueprint {
                Blueprint::Buffer(info) => device
                    .create_buffer(info, None)
                    .result()
                    .map(Resource::Buffer),
                Blueprint::Image(info) => device
                    .create_image(info, None)
                    .result()
                    .map(Resource::Image),
            }
        };
        created.map_err(vma_erupt::Error::vulkan)
    }

    pub fn bind(&self, resource: Resource, allocation: &Allocation) -> Result<()> {
        match resource {
            Resource::Buffer(buffer) => self.allocator.bind_buffer_memory(buffer, allocation),
            Resource::Image(image) => self.allocator.bind_image_memory(image, allocation),
        }
    }

    pub fn destroy_resource(&self, resource: Resource) {
        // SAFETY: no command ever uses the resources of this test.
        unsafe {
            match resource {
                Resource::Buffer(buffer) => self.gpu.device.destroy_buffer(buffer, None),
                Resource::Image(image) => self.gpu.device.destroy_image(image, None),
            }
        }
    }
}
