//! The test support under test, through plain erupt: each check that it promises can fail.

mod commands;
mod families;
mod harness;
mod hollow;
mod limits;
mod mapping;
mod ownership;
mod pages;
mod parking;
mod resources;
mod schedules;

use std::ops::Deref;

use erupt::vk;

use crate::support::{Gpu, GpuBuilder, Layout, Resource};

/// Short forms of Vulkan calls. Whatever they make is destroyed at the end of the test.
struct Plain(Gpu);

impl Deref for Plain {
    type Target = Gpu;

    fn deref(&self) -> &Gpu {
        &self.0
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        // SAFETY: the test is over.
        unsafe { self.sim.destroy_leaks() };
    }
}

fn allocate_info<'a>(memory_type: u32, size: u64) -> vk::MemoryAllocateInfoBuilder<'a> {
    vk::MemoryAllocateInfoBuilder::new()
        .memory_type_index(memory_type)
        .allocation_size(size)
}

fn buffer_info(size: u64) -> vk::BufferCreateInfoBuilder<'static> {
    let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
    vk::BufferCreateInfoBuilder::new().size(size).usage(usage)
}

impl Plain {
    fn new(builder: GpuBuilder) -> Self {
        Self(builder.build())
    }

    fn on(layout: Layout) -> Self {
        Self::new(Gpu::simulated(layout))
    }

    fn allocate_with(&self, info: &vk::MemoryAllocateInfo) -> Result<vk::DeviceMemory, vk::Result> {
        // SAFETY: the simulator refuses an invalid request.
        unsafe { self.device.allocate_memory(info, None) }.result()
    }

    fn allocate(&self, memory_type: u32, size: u64) -> Result<vk::DeviceMemory, vk::Result> {
        self.allocate_with(&allocate_info(memory_type, size))
    }

    fn free(&self, memory: vk::DeviceMemory) {
        // SAFETY: the tests free only memory that the device is not using.
        unsafe { self.device.free_memory(memory, None) };
    }

    fn buffer(&self, size: u64) -> vk::Buffer {
        // SAFETY: the validation layer refuses an invalid request.
        unsafe { self.device.create_buffer(&buffer_info(size), None) }.unwrap()
    }

    fn bind(
        &self,
        buffer: vk::Buffer,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), vk::Result> {
        // SAFETY: the simulator refuses an invalid bind.
        unsafe { self.device.bind_buffer_memory(buffer, memory, offset) }.result()
    }

    fn bound_buffer(&self, memory_type: u32, size: u64) -> (vk::Buffer, vk::DeviceMemory) {
        let buffer = self.buffer(size);
        let needed = self.sim.requirements(Resource::Buffer(buffer)).size;
        let memory = self.allocate(memory_type, needed).unwrap();
        self.bind(buffer, memory, 0).unwrap();
        (buffer, memory)
    }

    fn map(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> Result<*mut u8, vk::Result> {
        let flags = vk::MemoryMapFlags::empty();
        // SAFETY: the simulator refuses an invalid mapping.
        let pointer = unsafe { self.device.map_memory(memory, offset, size, flags) };
        pointer.result().map(|pointer| pointer.cast())
    }

    fn fence(&self) -> vk::Fence {
        // SAFETY: the default create-info is valid.
        unsafe { self.device.create_fence(&Default::default(), None) }.unwrap()
    }
}
