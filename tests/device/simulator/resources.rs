//! What buffers and images ask of their memory, and the binds that are refused.

use erupt::{vk, ExtendableFrom};

use super::{allocate_info, buffer_info, Plain};
use crate::support::{Dedicated, Gpu, Layout, Resource};

impl Plain {
    pub(super) fn image(&self, usage: vk::ImageUsageFlags) -> vk::Image {
        let info = vk::ImageCreateInfoBuilder::new()
            .image_type(vk::ImageType::_2D)
            .format(vk::Format::R8G8B8A8_UNORM)
            .extent(vk::Extent3D {
                width: 16,
                height: 16,
                depth: 1,
            })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlagBits::_1)
            .usage(usage);
        // SAFETY: every device supports such an image.
        unsafe { self.device.create_image(&info, None) }.unwrap()
    }

    fn buffer_requirements(&self, buffer: vk::Buffer) -> vk::MemoryRequirements {
        // SAFETY: the buffer is alive.
        unsafe { self.device.get_buffer_memory_requirements(buffer) }
    }
}

#[test]
fn lazy_memory_is_offered_to_transient_images_only() {
    let gpu = Plain::on(Layout::MOBILE_TILER);
    let attachment = vk::ImageUsageFlags::COLOR_ATTACHMENT;
    let ordinary = gpu.image(attachment);
    let transient = gpu.image(attachment | vk::ImageUsageFlags::TRANSIENT_ATTACHMENT);
    let [lazy, eager] = [2, 0].map(|memory_type| gpu.allocate(memory_type, 65536).unwrap());
    assert_eq!(
        gpu.buffer_requirements(gpu.buffer(64)).memory_type_bits,
        0b011
    );
    gpu.sim.set_commitment(lazy, 4096);
    // SAFETY: every handle is alive, and the simulator refuses the invalid calls.
    unsafe {
        let types = |image| {
            gpu.device
                .get_image_memory_requirements(image)
                .memory_type_bits
        };
        assert_eq!([ordinary, transient].map(types), [0b011, 0b111]);
        gpu.device.bind_image_memory(transient, lazy, 0).unwrap();
        assert!(gpu.device.bind_image_memory(ordinary, lazy, 0).is_err());
        gpu.expect_violation("type 2 is not in memoryTypeBits 0b11");

        assert_eq!(gpu.device.get_device_memory_commitment(lazy), 4096);
        gpu.device.get_device_memory_commitment(eager);
        gpu.expect_violation("not lazily allocated");
    }
}

#[test]
fn a_bind_must_fit_its_requirements() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    gpu.sim.restrict_memory_types(0b0110);
    let buffer = gpu.buffer(1024);
    gpu.sim.restrict_memory_types(u32::MAX);
    assert_eq!(gpu.buffer_requirements(buffer).memory_type_bits, 0b0110);
    assert_eq!(
        gpu.buffer_requirements(gpu.buffer(64)).memory_type_bits,
        0b1111
    );

    let [forbidden, allowed] = [0, 1].map(|memory_type| gpu.allocate(memory_type, 2048).unwrap());
    let refused = |memory, offset, reason| {
        gpu.bind(buffer, memory, offset).unwrap_err();
        gpu.expect_violation(reason);
    };
    refused(forbidden, 0, "memoryTypeBits");
    refused(allowed, 1, "alignment");
    refused(allowed, 1280, "do not fit");
    assert_eq!(gpu.sim.binding(Resource::Buffer(buffer)), None);
    gpu.bind(buffer, allowed, 1024).unwrap();
    assert_eq!(
        gpu.sim.binding(Resource::Buffer(buffer)),
        Some((allowed, 1024))
    );
    refused(allowed, 0, "already bound");
}

/// Whether the answer that `query` fills in prefers, and whether it requires, dedicated memory.
fn dedication(query: impl FnOnce(&mut vk::MemoryRequirements2)) -> [bool; 2] {
    let mut answer = vk::MemoryDedicatedRequirements::default();
    query(&mut vk::MemoryRequirements2Builder::new().extend_from(&mut answer));
    [
        answer.prefers_dedicated_allocation,
        answer.requires_dedicated_allocation,
    ]
    .map(|flag| flag != 0)
}

#[test]
fn dedicated_allocation_is_asked_for_on_demand() {
    let builder = Gpu::simulated(Layout::DISCRETE_NO_BAR);
    let core = Plain::new(builder.clone().maintenance4());
    let khr = Plain::new(
        builder
            .api_version(vk::API_VERSION_1_0)
            .khr_dedicated_allocation(),
    );
    for (dedicated, expected) in [
        (Dedicated::Indifferent, [false, false]),
        (Dedicated::Preferred, [true, false]),
        (Dedicated::Required, [true, true]),
    ] {
        core.sim.set_dedicated(dedicated);
        khr.sim.set_dedicated(dedicated);
        let image = core.image(vk::ImageUsageFlags::SAMPLED);
        let of_image = vk::ImageMemoryRequirementsInfo2Builder::new().image(image);
        let of_buffer = vk::BufferMemoryRequirementsInfo2Builder::new().buffer(khr.buffer(64));
        let planned = buffer_info(64);
        let of_planned = vk::DeviceBufferMemoryRequirementsBuilder::new().create_info(&planned);
        // SAFETY: plain queries about live resources.
        let answers = unsafe {
            [
                dedication(|out| core.device.get_image_memory_requirements2(&of_image, out)),
                dedication(|out| {
                    core.device
                        .get_device_buffer_memory_requirements(&of_planned, out)
                }),
                dedication(|out| {
                    khr.device
                        .get_buffer_memory_requirements2_khr(&of_buffer, out)
                }),
            ]
        };
        assert_eq!(answers, [expected; 3]);
    }
    assert_eq!(khr.sim.calls("vkGetBufferMemoryRequirements2KHR"), 3);
    assert_eq!(khr.sim.calls("vkGetBufferMemoryRequirements2"), 0);
}

#[test]
fn a_required_dedicated_allocation_is_enforced() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    gpu.sim.set_dedicated(Dedicated::Required);
    let [owner, other] = [1024, 1024].map(|size| gpu.buffer(size));
    let size = gpu.buffer_requirements(owner).size;
    let mut naming = vk::MemoryDedicatedAllocateInfoBuilder::new().buffer(owner);
    let own = gpu
        .allocate_with(&allocate_info(1, size).extend_from(&mut naming))
        .unwrap();
    assert_eq!(
        gpu.sim.memory(own).dedicated_to,
        Some(Resource::Buffer(owner))
    );

    let bind = |buffer, memory| {
        let info = vk::BindBufferMemoryInfoBuilder::new()
            .buffer(buffer)
            .memory(memory);
        // SAFETY: the simulator refuses an invalid bind.
        unsafe { gpu.device.bind_buffer_memory2(&[info]) }.result()
    };
    bind(owner, gpu.allocate(1, size).unwrap()).unwrap_err();
    gpu.expect_violation("requires a dedicated allocation");
    bind(other, own).unwrap_err();
    gpu.expect_violation("is dedicated to");
    bind(owner, own).unwrap();
}

#[test]
fn a_sparse_resource_can_be_described_and_created_but_not_bound() {
    let gpu = Plain::new(Gpu::simulated(Layout::DISCRETE_NO_BAR).maintenance4());
    let buffer = super::buffer_info(256).flags(vk::BufferCreateFlags::SPARSE_BINDING);
    let image = vk::ImageCreateInfo {
        flags: vk::ImageCreateFlags::SPARSE_BINDING,
        ..crate::mirrored::rig::image_info(4)
    };
    // SAFETY: the create-infos are valid on a device with sparse binding.
    let buffer = unsafe {
        let described = vk::DeviceImageMemoryRequirementsBuilder::new().create_info(&image);
        let mut needs = vk::MemoryRequirements2::default();
        (gpu.device).get_device_image_memory_requirements(&described, &mut needs);
        let image = gpu.device.create_image(&image, None).unwrap();
        let created = gpu.sim.requirements(Resource::Image(image));
        assert_eq!(needs.memory_requirements.size, created.size);
        gpu.device.create_buffer(&buffer, None).unwrap()
    };
    assert!(gpu.take_violations().is_empty());
    gpu.bind(buffer, gpu.allocate(1, 256).unwrap(), 0)
        .unwrap_err();
    gpu.expect_violation("it is sparse");
}
