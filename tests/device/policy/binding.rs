//! Binds that Vulkan allows are accepted: memory is tied to a resource only where it must be.

use erupt::vk;
use vma_erupt::{Allocation, AllocatorCreateFlags, MemoryUsage};

use super::{created, plain, roomy};
use crate::mirrored::rig::{assert_refused, for_usage, gpu_only, image_info, Rig, DEDICATED};
use crate::support::{Dedicated, Gpu, GpuBuilder, Layout, Resource, KIB, MIB};

fn on_version(version: u32) -> GpuBuilder {
    roomy().api_version(version)
}

fn tied_to(rig: &Rig, allocation: &Allocation) -> Option<Resource> {
    rig.gpu.sim.memory(rig.place(allocation).0).dedicated_to
}

#[track_caller]
fn assert_takes_a_second_buffer(rig: &Rig, allocation: &Allocation) {
    let second = rig.unbound_buffer(KIB);
    rig.bind_buffer_memory(second, allocation).unwrap();
    let binding = rig.gpu.sim.binding(Resource::Buffer(second));
    assert_eq!(binding, Some(rig.place(allocation)));
}

/// Each way to allocate 1 MiB for a resource.
fn for_resources(rig: &Rig, info: &vma_erupt::AllocationCreateInfo) -> [Allocation; 4] {
    let (buffer, image) = (rig.unbound_buffer(MIB), rig.unbound_image(512));
    [
        rig.buffer(MIB, info).1,
        rig.create_image(&image_info(512), info).unwrap().1,
        rig.allocate_memory_for_buffer(buffer, info).unwrap().0,
        rig.allocate_memory_for_image(image, info).unwrap().0,
    ]
}

#[test]
fn memory_that_was_asked_to_be_dedicated_takes_a_second_buffer() {
    for version in [
        vk::API_VERSION_1_0,
        vk::API_VERSION_1_1,
        vk::API_VERSION_1_3,
    ] {
        let rig = plain(on_version(version));
        for allocation in for_resources(&rig, &for_usage(MemoryUsage::GpuOnly, DEDICATED)) {
            assert_takes_a_second_buffer(&rig, &allocation);
        }
    }
}

#[test]
fn a_large_allocation_takes_a_second_buffer() {
    for version in [vk::API_VERSION_1_0, vk::API_VERSION_1_1] {
        let rig = plain(on_version(version));
        for size in [130 * MIB, 300 * MIB] {
            assert_takes_a_second_buffer(&rig, &rig.buffer(size, &gpu_only()).1);
        }
    }
}

#[test]
fn memory_that_the_driver_only_prefers_dedicated_takes_a_second_buffer() {
    let rig = plain(on_version(vk::API_VERSION_1_1));
    rig.gpu.sim.set_dedicated(Dedicated::Preferred);
    for allocation in for_resources(&rig, &gpu_only()) {
        assert_takes_a_second_buffer(&rig, &allocation);
    }
}

#[test]
fn memory_is_tied_if_the_driver_requires_it_or_the_allocators_flag_asks() {
    let flag = AllocatorCreateFlags::KHR_DEDICATED_ALLOCATION;
    let with_extension = on_version(vk::API_VERSION_1_0).khr_dedicated_allocation();
    for (gpu, flags, demand) in [
        (
            on_version(vk::API_VERSION_1_1),
            AllocatorCreateFlags::NONE,
            Dedicated::Required,
        ),
        (on_version(vk::API_VERSION_1_1), flag, Dedicated::Preferred),
        (with_extension, flag, Dedicated::Preferred),
    ] {
        let rig = created(gpu, flags);
        rig.gpu.sim.set_dedicated(demand);
        let allocations = for_resources(&rig, &gpu_only());
        rig.gpu.sim.set_dedicated(Dedicated::Indifferent);
        for allocation in allocations {
            assert!(tied_to(&rig, &allocation).is_some());
            let second = rig.unbound_buffer(KIB);
            assert_refused(rig.bind_buffer_memory(second, &allocation), "dedicated");
        }
    }
}

#[test]
fn a_linear_image_can_be_bound_over_a_buffer_whose_page_has_neighbours() {
    for layout in [Layout::LARGE_PAGES, Layout::MOBILE_TILER] {
        let rig = plain(Gpu::simulated(layout));
        let [(_, allocation), _] = [(); 2].map(|()| rig.buffer(2 * KIB, &gpu_only()));
        let info = vk::ImageCreateInfo {
            tiling: vk::ImageTiling::LINEAR,
            ..image_info(16)
        };
        // SAFETY: the create-info is valid.
        let linear = unsafe { rig.gpu.device.create_image(&info, None) }.unwrap();
        rig.bind_image_memory(linear, &allocation).unwrap();
        let binding = rig.gpu.sim.binding(Resource::Image(linear));
        assert_eq!(binding, Some(rig.place(&allocation)));
    }
}
