//! Sizes, alignments, ranges, indices and list lengths that are out of bounds, and bad mappings.

use erupt::vk;
use vma_erupt::{Allocator, AllocatorCreateInfo, AllocatorPoolCreateInfo};

use super::super::rig::*;
use super::Watched;
use crate::support::{Gpu, Layout, MIB};

#[test]
fn mapping_must_be_balanced_and_possible() {
    let rig = Watched::on(LARGE_DISCRETE);
    let why = "no map_memory call left";
    for flags in [NONE, MAPPED, DEDICATED, DEDICATED | MAPPED] {
        let visible = rig.raw(64, &in_type(2, flags));
        rig.logs("unmap_memory", why, || rig.unmap_memory(&visible));
        rig.map_memory(&visible).unwrap();
        rig.unmap_memory(&visible);
        rig.logs("unmap_memory", why, || rig.unmap_memory(&visible));
        let is_mapped = !rig.info(&visible).get_mapped_data().is_null();
        assert_eq!(is_mapped, flags.contains(MAPPED));

        let hidden = rig.raw(64, &in_type(1, flags));
        rig.refuses("type 1, which is not HOST_VISIBLE", || {
            rig.map_memory(&hidden)
        });
        rig.logs("unmap_memory", why, || rig.unmap_memory(&hidden));
    }
}

/// VMA counts mappings in a byte.
#[test]
fn mapping_without_ever_unmapping_keeps_working() {
    let rig = Watched::on(LARGE_DISCRETE);
    for flags in [NONE, DEDICATED] {
        let allocation = rig.raw(64, &in_type(2, flags));
        let first = rig.map_memory(&allocation).unwrap();
        assert!((0..70_000).all(|_| rig.map_memory(&allocation).unwrap() == first));
        rig.free_memory(&allocation);
    }
    assert_eq!(rig.report().unwrap().refused_calls, 0);
}

#[test]
fn a_range_must_lie_in_its_allocation() {
    let rig = Watched::on(LARGE_TILER);
    for info in [in_type(1, MAPPED), in_type(1, DEDICATED), cpu_only()] {
        let one = rig.raw(1000, &info);
        for (offset, size) in [
            (0, 1001),
            (1000, 1),
            (1001, 0),
            (1001, WHOLE),
            (8, WHOLE - 4),
            (WHOLE, 2),
        ] {
            let why = format!("at offset {offset} do not fit in an allocation of 1000 bytes");
            rig.logs("flush_allocation", &why, || {
                rig.flush_allocation(&one, offset, size)
            });
            rig.logs("invalidate_allocation", &why, || {
                rig.invalidate_allocation(&one, offset, size)
            });
            let ranges = [(one, 0, 1000), (one, offset, size)];
            rig.refuses(&why, || rig.flush_allocations(&ranges));
            rig.refuses(&why, || rig.invalidate_allocations(&ranges));
        }
        rig.ignores(|| rig.flush_allocation(&one, 1000, WHOLE));
    }
    assert_eq!(rig.calls("vkFlushMappedMemoryRanges"), 0);
    assert_eq!(rig.calls("vkInvalidateMappedMemoryRanges"), 0);
}

#[test]
fn sizes_and_alignments_must_make_sense() {
    let rig = Watched::on(Layout::DISCRETE_NO_BAR);
    let pool = rig.create_pool(&pool_info(1, BLOCK, 0)).unwrap();
    for info in [gpu_only(), in_type(1, DEDICATED), in_pool(&pool, NONE)] {
        rig.refuses("size is 0", || rig.allocate_memory(&needs(0, 1), &info));
        rig.refuses("size is 0", || {
            rig.allocate_memory_pages(&needs(0, 1), &info, 3)
        });
        rig.refuses("size is 0", || rig.create_buffer(&buffer_info(0), &info));
        rig.refuses("alignment is 12", || {
            rig.allocate_memory(&needs(64, 12), &info)
        });
        for size in [1024 * MIB + 1, u64::MAX - 100, u64::MAX] {
            let why = format!("{size} bytes");
            rig.lacks(OUT_OF_MEMORY, &why, || {
                rig.allocate_memory(&needs(size, 256), &info)
            });
            rig.lacks(OUT_OF_MEMORY, &why, || {
                rig.create_buffer(&buffer_info(size), &info)
            });
        }
        rig.lacks(OUT_OF_MEMORY, "allocation_count", || {
            rig.allocate_memory_pages(&needs(64, 1), &info, usize::MAX)
        });
    }
    rig.fails(OUT_OF_MEMORY, "blocks of 1.0 MiB", || {
        rig.allocate_memory(&needs(BLOCK + 1, 1), &in_pool(&pool, NONE))
    });
}

#[test]
fn more_than_one_heap_holds_is_never_asked_of_the_driver() {
    let rig = Watched::on(Layout::DISCRETE_SMALL_BAR);
    rig.fails(OUT_OF_MEMORY, "of 256.0 MiB in use", || {
        rig.allocate_memory(&needs(300 * MIB, 1), &in_type(4, NONE))
    });
}

#[test]
fn extreme_alignments_are_met() {
    let rig = Watched::on(LARGE_DISCRETE);
    for alignment in [0, 1 << 40, 1 << 40, 1 << 63, 1 << 63] {
        let (_, info) = rig
            .allocate_memory(&needs(64, alignment), &gpu_only())
            .unwrap();
        assert_eq!(info.get_offset(), 0);
    }
    assert_eq!(rig.memory_count(), 5);
}

#[test]
fn a_memory_type_must_exist_and_be_usable() {
    let rig = Watched::on(Layout::DISCRETE_REBAR_AMD);
    for index in [8, 32, u32::MAX] {
        let why = format!("index {index} is out of range: this device has 8 types");
        rig.refuses(&why, || rig.get_memory_type_properties(index));
        rig.refuses(&why, || rig.create_pool(&pool_info(index, 0, 0)));
    }
    rig.refuses("deviceCoherentMemory", || {
        rig.create_pool(&pool_info(4, 0, 0))
    });
    rig.fails(
        vk::Result::ERROR_FEATURE_NOT_PRESENT,
        "no usable memory type",
        || rig.allocate_memory(&needs(64, 1), &in_type(20, NONE)),
    );
}

#[test]
fn a_pools_blocks_must_fit() {
    let rig = Watched::on(Layout::UNCACHED_ONLY);
    let create = |block_size, min_block_count, max_blocks| {
        rig.create_pool(&AllocatorPoolCreateInfo {
            min_block_count,
            ..pool_info(0, block_size, max_blocks)
        })
    };
    rig.refuses("min_block_count 3 exceeds its max_block_count 2", || {
        create(MIB, 3, 2)
    });
    rig.lacks(OUT_OF_MEMORY, "no heap or limit", || create(u64::MAX, 0, 0));
    rig.fails(OUT_OF_MEMORY, "1025 blocks", || create(MIB, 1025, 0));
    rig.fails(OUT_OF_MEMORY, "no room for a pool", || {
        create(0, usize::MAX, 0)
    });
    rig.fails(vk::Result::ERROR_TOO_MANY_OBJECTS, "5000 blocks", || {
        create(1, 5000, 0)
    });
}

#[test]
fn the_allocators_own_arguments_are_checked() {
    let gpu = Gpu::simulated(Layout::DISCRETE_SMALL_BAR).build();
    let create = |edit: &dyn Fn(&mut AllocatorCreateInfo)| {
        let mut info = allocator_info(&gpu, Default::default());
        edit(&mut info);
        Allocator::new(&info)
    };
    let null_gpu = create(&|info| info.physical_device = vk::PhysicalDevice::default());
    assert_refused(null_gpu, "not one of the instance's");
    for count in [0, 2] {
        let short = create(&|info| info.heap_size_limits = Some(vec![MIB; count]));
        assert_refused(
            short,
            &format!("{count} entries, but this device has 3 heaps"),
        );
    }
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    assert_refused(builder.heap_limit(3, MIB).build(), "names heap 3");

    for limit in [0, 7] {
        let starved = create(&|info| info.heap_size_limits = Some(vec![limit; 16])).unwrap();
        let request = starved.allocate_memory(&needs(8, 1), &gpu_only());
        assert_failed(request, OUT_OF_MEMORY, "8 bytes");
    }
}

#[test]
fn any_preferred_block_size_works() {
    for bytes in [1, 33, 1_000_003, u64::MAX] {
        let gpu = Gpu::simulated(LARGE_TILER);
        Rig::built(gpu, |options| options.block_size(bytes)).assert_works();
    }
}

#[test]
fn an_invalid_buffer_never_reaches_the_driver() {
    let rig = Watched::on(LARGE_DISCRETE);
    type Edit = fn(&mut vk::BufferCreateInfo);
    let mistakes: [(&str, Edit); 6] = [
        ("size is 0", |info| info.size = 0),
        ("s_type", |info| {
            info.s_type = vk::StructureType::APPLICATION_INFO
        }),
        ("usage is empty", |info| info.usage = Default::default()),
        ("BUFFER_DEVICE_ADDRESS", |info| {
            info.usage = vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS
        }),
        ("sparse", |info| {
            info.flags = vk::BufferCreateFlags::SPARSE_BINDING
        }),
        ("0 queue families", |info| {
            info.sharing_mode = vk::SharingMode::CONCURRENT
        }),
    ];
    for (why, edit) in mistakes {
        let mut info = buffer_info(64);
        edit(&mut info);
        rig.refuses(why, || rig.create_buffer(&info, &gpu_only()));
        if why != "sparse" {
            rig.refuses(why, || {
                rig.find_memory_type_index_for_buffer_info(&info, &gpu_only())
            });
        }
    }
}

#[test]
fn an_invalid_image_never_reaches_the_driver() {
    let rig = Watched::on(LARGE_DISCRETE);
    type Edit = fn(&mut vk::ImageCreateInfo);
    let mistakes: [(&str, Edit); 19] = [
        ("extent.width is 0", |info| info.extent.width = 0),
        ("extent.height is 0", |info| info.extent.height = 0),
        ("extent.depth is 0", |info| info.extent.depth = 0),
        ("mip_levels is 0", |info| info.mip_levels = 0),
        ("array_layers is 0", |info| info.array_layers = 0),
        ("samples is 0", |info| info.samples.0 = 0),
        ("samples is", |info| info.samples.0 = 5),
        ("at most 4", |info| info.mip_levels = 5),
        ("at most Extent3D", |info| info.extent.width = u32::MAX),
        ("4294967295 array_layers", |info| {
            info.array_layers = u32::MAX
        }),
        ("image_type", |info| info.extent.depth = 2),
        ("s_type", |info| {
            info.s_type = vk::StructureType::APPLICATION_INFO
        }),
        ("format is UNDEFINED", |info| {
            info.format = vk::Format::UNDEFINED
        }),
        ("tiling", |info| {
            info.tiling = vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT
        }),
        ("usage is empty", |info| info.usage = Default::default()),
        ("TRANSIENT_ATTACHMENT goes", |info| {
            info.usage |= vk::ImageUsageFlags::TRANSIENT_ATTACHMENT
        }),
        ("disjoint", |info| {
            info.flags = vk::ImageCreateFlags::DISJOINT
        }),
        ("CUBE_COMPATIBLE", |info| {
            info.flags = vk::ImageCreateFlags::CUBE_COMPATIBLE
        }),
        ("initial_layout", |info| {
            info.initial_layout = vk::ImageLayout::GENERAL
        }),
    ];
    for (why, edit) in mistakes {
        let mut info = image_info(8);
        edit(&mut info);
        rig.refuses(why, || rig.create_image(&info, &gpu_only()));
        rig.refuses(why, || {
            rig.find_memory_type_index_for_image_info(&info, &gpu_only())
        });
    }
    let colour_as_depth = vk::ImageCreateInfo {
        usage: vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT,
        ..image_info(8)
    };
    rig.lacks(
        vk::Result::ERROR_FORMAT_NOT_SUPPORTED,
        "R8G8B8A8_UNORM",
        || rig.create_image(&colour_as_depth, &gpu_only()),
    );
    assert_eq!(rig.calls("vkCreateImage"), 0);
}
