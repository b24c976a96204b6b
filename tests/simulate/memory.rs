//! Memory that a program allocates by hand, heaps that are shrunk, and budgets that change.

use erupt::vk;
use vma_erupt::{Buffer, Placement};

use crate::rig::{named, Rig, MIB};

#[test]
fn a_map_of_video_memory_names_the_call_and_the_cause() {
    let rig = Rig::new(&named("geforce-rtx-2080"));
    let device = rig.device();
    let memory = device.allocate(1, 64).unwrap();
    // SAFETY: the simulator refuses the map, and nothing uses the memory.
    unsafe {
        let mapped = device.map_memory(memory, 0, 64, vk::MemoryMapFlags::empty());
        assert_eq!(mapped.raw, vk::Result::ERROR_MEMORY_MAP_FAILED);
        device.free_memory(memory, None);
    }
    rig.expect(
        "vkMapMemory",
        "not host-visible: memory type 1 is DEVICE_LOCAL",
    );
}

#[test]
fn two_devices_fill_one_shrunk_heap() {
    let mut gpu = named("geforce-rtx-2080");
    gpu.heaps[2].size = 3 * MIB;
    let rig = Rig::new(&gpu);
    let (first, second) = (rig.device(), rig.device());
    let memory = first.allocate(4, 2 * MIB).unwrap();
    let full = second.allocate(4, MIB + 1);
    assert_eq!(full, Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));
    // SAFETY: nothing uses the memory.
    unsafe {
        first.free_memory(memory, None);
        second.free_memory(second.allocate(4, 3 * MIB).unwrap(), None);
    }
}

#[test]
fn the_allocator_follows_a_budget_that_changes() {
    let rig = Rig::new(&named("geforce-920m"));
    let device = rig.device();
    let allocator = rig.allocator(&device);
    let on_device = || {
        let placement = Placement::gpu_only().require(vk::MemoryPropertyFlags::DEVICE_LOCAL);
        Buffer::new(
            &allocator,
            8 * MIB,
            vk::BufferUsageFlags::VERTEX_BUFFER,
            placement.within_budget(),
        )
    };
    for (frame, budget, fits) in [(1, 4 * MIB, false), (2, 64 * MIB, true)] {
        rig.simulator.set_budget(0, budget).unwrap();
        allocator.set_current_frame_index(frame);
        assert_eq!(allocator.budgets().unwrap()[0].budget, budget);
        assert_eq!(on_device().is_ok(), fits);
    }
    for (heap, bytes, reason) in [
        (2, 1, "no heap 2"),
        (0, 0, "from 1 to"),
        (0, u64::MAX, "from 1 to"),
    ] {
        let error = rig
            .simulator
            .set_budget(heap, bytes)
            .unwrap_err()
            .to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn a_buffer_on_the_page_of_an_optimal_image_is_reported() {
    const PAGE: u64 = 64 << 10;
    let rig = Rig::new(&named("geforce-920m"));
    let device = rig.device();
    let memory = device.allocate(7, 4 * PAGE).unwrap();
    let image_info = vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: 8,
            height: 8,
            depth: 1,
        })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .usage(vk::ImageUsageFlags::SAMPLED);
    let buffer_info = vk::BufferCreateInfoBuilder::new()
        .size(256)
        .usage(vk::BufferUsageFlags::VERTEX_BUFFER);
    // SAFETY: every bind is aligned and fits, and nothing uses the resources.
    unsafe {
        let bind_buffer = |offset| {
            let buffer = device.create_buffer(&buffer_info, None).unwrap();
            device.bind_buffer_memory(buffer, memory, offset).unwrap();
            device.destroy_buffer(buffer, None);
        };
        let image = device.create_image(&image_info, None).unwrap();
        device
            .bind_image_memory(image, memory, PAGE + PAGE / 2)
            .unwrap();
        for beside in [PAGE, 2 * PAGE - 4096] {
            bind_buffer(beside);
            rig.expect("vkBindBufferMemory", "bufferImageGranularity is 65536");
        }
        // On other pages, as an alias, and once the image is gone.
        [PAGE - 4096, 2 * PAGE, PAGE + PAGE / 2]
            .into_iter()
            .for_each(bind_buffer);
        device.destroy_image(image, None);
        bind_buffer(PAGE);
        device.free_memory(memory, None);
    }
}

#[test]
fn what_only_the_real_driver_refuses_is_told_from_a_full_heap() {
    let mut gpu = named("geforce-rtx-4090");
    gpu.heaps[0].size = 1 << 50;
    let rig = Rig::new(&gpu);
    let refusal = rig.device().allocate(1, 1 << 49);
    assert_eq!(refusal, Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));
    rig.expect("vkAllocateMemory", "the real driver cannot allocate them");
}

#[test]
fn a_program_can_have_as_many_memory_objects_as_it_is_told() {
    let rig = Rig::new(&named("geforce-rtx-4090"));
    let device = rig.device();
    // SAFETY: a plain query, and nothing uses the memory.
    unsafe {
        let limits = rig
            .instance
            .get_physical_device_properties(rig.physical)
            .limits;
        // SwiftShader's own limit is 4,096.
        let count = limits.max_memory_allocation_count.min(5000);
        assert!(count >= 4096);
        let all = Vec::from_iter((0..count).map(|_| device.allocate(1, 64).unwrap()));
        all.into_iter()
            .for_each(|memory| device.free_memory(memory, None));
    }
}

#[test]
fn new_memory_that_is_not_coherent_never_has_the_bytes_of_earlier_memory() {
    use vk::MemoryPropertyFlags as Flags;
    let gpu = named("adreno-618");
    let needs_flush = |one: &vk::MemoryType| {
        one.property_flags & (Flags::HOST_VISIBLE | Flags::HOST_COHERENT) == Flags::HOST_VISIBLE
    };
    let memory_type = gpu.memory_types.iter().position(needs_flush).unwrap() as u32;
    let rig = Rig::new(&gpu);
    let device = rig.device();
    for size in [1 << 10, 64 << 10].repeat(8) {
        let memory = device.allocate(memory_type, size).unwrap();
        let all = [vk::MappedMemoryRangeBuilder::new()
            .memory(memory)
            .size(size)];
        // SAFETY: the memory is mapped whole while its bytes are borrowed.
        unsafe {
            let start = device
                .map_memory(memory, 0, size, Default::default())
                .unwrap();
            device.invalidate_mapped_memory_ranges(&all).unwrap();
            let bytes = std::slice::from_raw_parts_mut(start.cast::<u8>(), size as usize);
            assert!(bytes.iter().all(|&byte| byte == 0));
            bytes.fill(0xab);
            device.flush_mapped_memory_ranges(&all).unwrap();
            device.free_memory(memory, None);
        }
    }
}
