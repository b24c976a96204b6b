//! Raw and paged allocation, binding, flags, user data, and the names that VMA 3 dropped.

use std::ffi::{c_void, CStr, CString};
use std::ptr;

use erupt::vk;
use vma_erupt::{Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, MemoryUsage};

use super::rig::*;
use crate::support::{Gpu, Resource, KIB};

#[test]
fn pages_are_aligned_and_apart() {
    let rig = Rig::on(LARGE_DISCRETE);
    for flags in [NONE, DEDICATED] {
        let page = needs(60_000, 64 * KIB);
        let pages = rig
            .allocate_memory_pages(&page, &in_type(2, flags | MAPPED), 40)
            .unwrap();
        assert_eq!(pages.len(), 40);
        for (seed, (allocation, info)) in (0..).zip(&pages) {
            assert_eq!((info.get_size(), info.get_offset() % 65_536), (60_000, 0));
            assert_eq!(place(info), rig.place(allocation));
            assert_eq!(info.get_mapped_data(), rig.map_memory(allocation).unwrap());
            rig.stamp(allocation, seed);
        }
        let handles: Vec<_> = pages.iter().map(|page| page.0).collect();
        (0..)
            .zip(&handles)
            .for_each(|(seed, page)| rig.assert_stamped(page, seed));
        rig.free_memory_pages(&handles);
        assert_eq!(rig.live_allocations(), 0);
    }
    assert!(rig
        .allocate_memory_pages(&needs(1, 1), &gpu_only(), 0)
        .unwrap()
        .is_empty());
}

#[test]
fn pages_come_all_or_not_at_all() {
    let rig = Rig::on(LARGE_DISCRETE);
    let info = in_pool(&rig.create_pool(&pool_info(1, BLOCK, 1)).unwrap(), NONE);
    let pages = |count| rig.allocate_memory_pages(&needs(300 * KIB, 1), &info, count);
    assert_failed(pages(4), OUT_OF_MEMORY, "1 of at most 1 blocks");
    assert_eq!(rig.live_allocations(), 0);
    assert_eq!(pages(3).unwrap().len(), 3);
}

#[test]
fn a_resource_is_bound_where_its_info_says() {
    let rig = Rig::on(LARGE_DISCRETE);
    let bound = |resource| rig.gpu.sim.binding(resource);
    let (buffer, allocation, info) = rig.create_buffer(&buffer_info(999), &gpu_only()).unwrap();
    assert_eq!(bound(Resource::Buffer(buffer)), Some(place(&info)));
    let (image, memory, info) = rig.create_image(&image_info(9), &gpu_only()).unwrap();
    assert_eq!(bound(Resource::Image(image)), Some(place(&info)));
    let required = rig.gpu.sim.requirements(Resource::Image(image));
    assert_eq!(info.get_size() as u64, required.size);
    rig.destroy_buffer(buffer, &allocation);
    rig.destroy_image(image, &memory);
    let live = rig.gpu.sim.live();
    assert_eq!(
        (live.buffers, live.images, rig.live_allocations()),
        (0, 0, 0)
    );
}

#[test]
fn dont_bind_leaves_the_binding_to_the_caller() {
    let rig = Rig::on(LARGE_DISCRETE);
    let bound = |resource| rig.gpu.sim.binding(resource);
    for flags in [NONE, DEDICATED] {
        let later = for_usage(MemoryUsage::GpuOnly, flags | Flags::CREATE_DONT_BIND);
        let (buffer, allocation) = rig.buffer(999, &later);
        assert_eq!(bound(Resource::Buffer(buffer)), None);
        rig.bind_buffer_memory(buffer, &allocation).unwrap();
        assert_eq!(
            bound(Resource::Buffer(buffer)),
            Some(rig.place(&allocation))
        );

        for tiling in [vk::ImageTiling::OPTIMAL, vk::ImageTiling::LINEAR] {
            let info = vk::ImageCreateInfo {
                tiling,
                ..image_info(9)
            };
            let (image, allocation, _) = rig.create_image(&info, &later).unwrap();
            assert_eq!(bound(Resource::Image(image)), None);
            rig.bind_image_memory(image, &allocation).unwrap();
            assert_eq!(bound(Resource::Image(image)), Some(rig.place(&allocation)));
        }
    }
}

#[test]
fn resources_can_share_raw_memory_at_offsets() {
    let rig = Rig::on(LARGE_DISCRETE);
    rig.raw(100, &gpu_only());
    let shared = rig.raw(16 * KIB, &gpu_only());
    let (memory, start) = rig.place(&shared);
    let (buffer, image) = (rig.unbound_buffer(KIB), rig.unbound_image(8));
    // SAFETY: there is no chain.
    unsafe {
        rig.bind_buffer_memory2(buffer, &shared, 15 * KIB, ptr::null())
            .unwrap();
        rig.bind_image_memory2(image, &shared, 4 * KIB, ptr::null())
            .unwrap();
    }
    let bound = |resource| rig.gpu.sim.binding(resource).unwrap();
    assert_eq!(bound(Resource::Buffer(buffer)), (memory, start + 15 * KIB));
    assert_eq!(bound(Resource::Image(image)), (memory, start + 4 * KIB));

    rig.destroy_image(image, &Allocation::null());
    rig.destroy_buffer(buffer, &shared);
    assert_eq!((rig.live_allocations(), rig.gpu.sim.live().buffers), (1, 0));
}

#[test]
fn binding_one_plane_of_an_image_needs_vulkan_1_1() {
    let rig = Rig::new(
        Gpu::real().api_version(vk::API_VERSION_1_0),
        Default::default(),
    );
    let plane = vk::BindImagePlaneMemoryInfo::default();
    let (image, allocation) = (rig.unbound_image(4), rig.raw(KIB, &gpu_only()));
    // SAFETY: the chain is one struct, which never reaches the driver.
    let bound =
        unsafe { rig.bind_image_memory2(image, &allocation, 0, ptr::from_ref(&plane).cast()) };
    assert_refused(bound, "vkGetImageMemoryRequirements2");
}

#[test]
fn never_allocate_uses_only_existing_blocks() {
    let rig = Rig::on(LARGE_DISCRETE);
    let request = |size| rig.allocate_memory(&needs(size, 1), &in_type(1, Flags::NEVER_ALLOCATE));
    assert_failed(request(64), OUT_OF_MEMORY, "in existing blocks");
    let first = rig.raw(64, &gpu_only());
    assert_eq!(
        request(64).unwrap().1.get_device_memory(),
        rig.place(&first).0
    );
    assert_failed(request(BLOCK), OUT_OF_MEMORY, "in existing blocks");
    assert_eq!(rig.calls("vkAllocateMemory"), 1);
}

/// The values of `WORST_FIT` and `FIRST_FIT` mean minimum time and minimum offset to VMA 3.
#[test]
#[cfg(not(feature = "detect-corruption"))] // Its margins change which gaps fit.
fn strategies_keep_their_meaning() {
    let rig = Rig::on(LARGE_DISCRETE);
    let offset_taken = |strategy| {
        let pool = rig.create_pool(&pool_info(1, BLOCK, 1)).unwrap();
        let sizes = [200, 1, 20, 1, 8, 1].map(|kib| kib * KIB);
        let row = sizes.map(|size| rig.raw(size, &in_pool(&pool, NONE)));
        let gaps = [row[0], row[2], row[4]].map(|gap| rig.place(&gap).1);
        rig.free_memory_pages(&[row[0], row[2], row[4]]);
        let offset = rig.place(&rig.raw(8 * KIB, &in_pool(&pool, strategy))).1;
        gaps.iter().position(|&gap| gap == offset)
    };
    assert_eq!(offset_taken(Flags::STRATEGY_BEST_FIT), Some(2));
    // The first size class that is sure to fit, and not the lowest offset.
    assert_eq!(offset_taken(Flags::STRATEGY_FIRST_FIT), Some(1));
    assert_eq!(offset_taken(Flags::STRATEGY_WORST_FIT), offset_taken(NONE));
}

fn with_user_data(flags: Flags, data: *const impl Sized) -> AllocationCreateInfo {
    AllocationCreateInfo {
        user_data: Some(data.cast_mut().cast()),
        ..for_usage(MemoryUsage::GpuOnly, flags)
    }
}

#[test]
fn user_data_is_an_opaque_value() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (first, second) = (0x1234 as *mut c_void, 0x5678 as *mut c_void);
    let (_, allocation, info) = rig
        .create_buffer(&buffer_info(64), &with_user_data(NONE, first))
        .unwrap();
    assert_eq!(info.get_user_data(), first);
    let plain = rig.raw(64, &gpu_only());
    assert!(rig.info(&plain).get_user_data().is_null());
    for allocation in [allocation, plain] {
        // SAFETY: neither allocation copies strings.
        unsafe { rig.set_allocation_user_data(&allocation, second) };
        assert_eq!(rig.info(&allocation).get_user_data(), second);
    }
}

#[test]
fn a_string_is_copied_and_names_the_allocation() {
    let rig = Rig::on(LARGE_DISCRETE);
    let original = CString::new("terrain").unwrap();
    let info = with_user_data(Flags::USER_DATA_COPY_STRING, original.as_ptr());
    let pages = rig.allocate_memory_pages(&needs(64, 1), &info, 2).unwrap();
    assert_ne!(
        pages[0].1.get_user_data().cast_const(),
        original.as_ptr().cast()
    );
    drop(original);
    rig.free_memory(&pages[0].0);

    let allocation = pages[1].0;
    let assert_text = |expected: Option<&str>| {
        let data = rig.info(&allocation).get_user_data();
        // SAFETY: a copied string lives until it is replaced.
        let text = (!data.is_null()).then(|| unsafe { CStr::from_ptr(data.cast()) });
        assert_eq!(text.map(|text| text.to_str().unwrap()), expected);
        let report = rig.report().unwrap();
        assert_eq!(report.blocks[0].allocations[0].name.as_deref(), expected);
    };
    assert_text(Some("terrain"));
    // SAFETY: each pointer is null or a C string, the second being the allocation's own.
    unsafe {
        rig.set_allocation_user_data(&allocation, c"water".as_ptr().cast_mut().cast());
        assert_text(Some("water"));
        rig.set_allocation_user_data(&allocation, rig.info(&allocation).get_user_data());
        assert_text(Some("water"));
        rig.set_allocation_user_data(&allocation, ptr::null_mut());
    }
    assert_text(None);
}

#[test]
#[allow(deprecated)]
fn nothing_ever_becomes_lost() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut pool = rig.create_pool(&pool_info(1, BLOCK, 1)).unwrap();
    let losable = rig.raw(700 * KIB, &in_pool(&pool, Flags::CAN_BECOME_LOST));
    rig.stamp(&losable, 1);
    rig.set_current_frame_index(1000);
    let greedy = in_pool(&pool, Flags::CAN_MAKE_OTHER_LOST);
    assert_failed(
        rig.allocate_memory(&needs(700 * KIB, 1), &greedy),
        OUT_OF_MEMORY,
        "pool",
    );
    assert_eq!(rig.make_pool_allocations_lost(&mut pool).unwrap(), 0);
    assert!(rig.touch_allocation(&losable).unwrap());
    rig.assert_stamped(&losable, 1);

    let placeholder = rig.create_lost_allocation().unwrap();
    assert!(!rig.touch_allocation(&placeholder).unwrap());
    let info = rig.info(&placeholder);
    assert!(info.get_device_memory().0 == 0 && info.get_size() == 0);
    assert_eq!(rig.defragment(&[placeholder], None).unwrap().1, [false]);
    rig.free_memory(&placeholder);
    assert_eq!(rig.report().unwrap().refused_calls, 0);
    assert_refused(rig.map_memory(&placeholder), "has no memory");
}

#[test]
fn the_device_is_described_as_the_driver_describes_it() {
    let rig = Rig::on(LARGE_TILER);
    let limits = rig.get_physical_device_properties().unwrap().limits;
    assert_eq!(
        (
            limits.buffer_image_granularity,
            limits.non_coherent_atom_size
        ),
        (4096, 64)
    );
    assert_eq!(rig.get_memory_properties().unwrap().memory_type_count, 3);
    for (index, memory_type) in (0..).zip(LARGE_TILER.types) {
        assert_eq!(
            rig.get_memory_type_properties(index).unwrap(),
            memory_type.flags
        );
    }
}
