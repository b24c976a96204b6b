//! The options of a placement, pools and aliases.

use std::collections::VecDeque;

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{Buffer, Image, ImageRegion, Placement, Pool, PoolBuilder};

use super::rig::{out_of_memory, refused, rgba, run, Rig};
use crate::support::{assert_same_bytes, pattern, Dedicated, Gpu, Layout, Resource, KIB, MIB};

fn pool(rig: &Rig) -> PoolBuilder {
    Pool::for_buffers(&rig.allocator, Usage::VERTEX_BUFFER, Placement::gpu_only())
}

#[test]
fn dedicated_memory_names_its_resource_and_goes_with_it() {
    let rig = Rig::discrete();
    for (demand, placement) in [
        (Dedicated::Preferred, Placement::gpu_only()),
        (Dedicated::Required, Placement::gpu_only()),
        (Dedicated::default(), Placement::gpu_only().dedicated()),
    ] {
        rig.sim.set_dedicated(demand);
        let buffer = rig.buffer(4096, placement.clone());
        let image = Image::new(&rig.allocator, &rgba(16), placement).unwrap();
        assert_eq!(
            rig.memory_of(&buffer).dedicated_to,
            Some(Resource::Buffer(buffer.handle()))
        );
        assert_eq!(
            rig.memory_of_image(&image).dedicated_to,
            Some(Resource::Image(image.handle()))
        );
        assert!(buffer.allocation_info().is_dedicated());
        drop((buffer, image));
        assert_eq!(rig.sim.live().memories, 0);
    }
}

#[test]
fn a_priority_reaches_the_driver_only_with_the_feature() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).extension(c"VK_EXT_memory_priority");
    let with_feature = Rig::with(gpu.clone(), |builder| builder.memory_priority());
    for (rig, expected) in [(with_feature, Some(0.75)), (Rig::new(gpu), None)] {
        let urgent = Placement::gpu_only().priority(0.75);
        assert_eq!(
            rig.memory_of(&rig.buffer(256, urgent.clone())).priority,
            expected
        );
        let pool = Pool::for_buffers(&rig.allocator, Usage::VERTEX_BUFFER, urgent)
            .build()
            .unwrap();
        let pooled = rig.buffer(256, Placement::gpu_only().pool(&pool));
        assert_eq!(rig.memory_of(&pooled).priority, expected);
        for priority in [-0.1, 1.5, f32::NAN] {
            refused(
                rig.try_buffer(256, Placement::gpu_only().priority(priority)),
                "priority",
            );
        }
    }
}

#[test]
fn an_alignment_holds_for_new_and_for_reused_memory() {
    let rig = Rig::discrete();
    let mut kept = Vec::new();
    for shift in (0..=20).chain(0..=20) {
        kept.push(rig.buffer(100, Placement::gpu_only()));
        drop(rig.buffer(100, Placement::gpu_only()));
        let aligned = rig.buffer(100, Placement::gpu_only().alignment(1 << shift));
        assert_eq!(rig.binding(&aligned).1 % (1 << shift), 0);
    }
    for alignment in [0, 12] {
        refused(
            rig.try_buffer(100, Placement::gpu_only().alignment(alignment)),
            "power of two",
        );
    }
}

#[test]
fn within_budget_moves_on_or_fails_rather_than_pass_the_budget() {
    let rig = Rig::new(Gpu::simulated(Layout::DISCRETE_NO_BAR).extension(c"VK_EXT_memory_budget"));
    rig.sim.set_budget(0, 200 * MIB);
    rig.sim.set_outside_usage(0, 50 * MIB);
    rig.allocator.set_current_frame_index(1);
    let frugal = Placement::gpu_only().within_budget();
    let first = rig.buffer(100 * MIB, frugal.clone());
    assert_eq!(rig.memory_of(&first).heap, 0);
    let heap = rig.allocator.budgets().unwrap()[0];
    assert_eq!((heap.usage, heap.budget), (150 * MIB, 200 * MIB));

    assert_eq!(
        rig.memory_of(&rig.buffer(100 * MIB, frugal.clone())).heap,
        1
    );
    let local = frugal
        .require(vk::MemoryPropertyFlags::DEVICE_LOCAL)
        .name("terrain");
    out_of_memory(
        rig.try_buffer(100 * MIB, local),
        "\"terrain\" within budget",
    );
    // Without it, a request goes over once no other heap will do.
    let on_device = Placement::gpu_only().require(vk::MemoryPropertyFlags::DEVICE_LOCAL);
    assert_eq!(rig.memory_of(&rig.buffer(100 * MIB, on_device)).heap, 0);
}

#[test]
fn never_allocate_uses_only_existing_blocks() {
    let rig = Rig::discrete();
    let existing = Placement::gpu_only().never_allocate();
    out_of_memory(rig.try_buffer(256, existing.clone()), "in existing blocks");
    let first = rig.buffer(256, Placement::gpu_only());
    assert_eq!(
        rig.binding(&rig.buffer(256, existing)).0,
        rig.binding(&first).0
    );
    assert_eq!(rig.sim.calls("vkAllocateMemory"), 1);
}

#[test]
fn a_device_address_needs_the_feature_and_the_usage() {
    let addressed = |rig: &Rig| {
        Buffer::new(
            &rig.allocator,
            256,
            Usage::SHADER_DEVICE_ADDRESS,
            Placement::gpu_only(),
        )
    };
    refused(addressed(&Rig::discrete()), "SHADER_DEVICE_ADDRESS");

    let rig = Rig::with(Gpu::real().buffer_device_address(), |builder| {
        builder.buffer_device_address()
    });
    let buffer = addressed(&rig).unwrap();
    assert_eq!(
        rig.memory_of(&buffer).allocate_flags,
        vk::MemoryAllocateFlags::DEVICE_ADDRESS
    );
    let info = vk::BufferDeviceAddressInfoBuilder::new().buffer(buffer.handle());
    // SAFETY: the buffer is live and bound, and the feature is enabled.
    let expected = unsafe { rig.device.get_buffer_device_address(&info) };
    assert_eq!(buffer.device_address().unwrap(), expected);
    refused(
        rig.buffer(256, Placement::gpu_only()).device_address(),
        "lacks SHADER_DEVICE_ADDRESS",
    );
}

#[test]
fn names_show_in_the_report() {
    let rig = Rig::discrete();
    let pool = pool(&rig).name("old").build().unwrap();
    let _mesh = rig.buffer(256, Placement::gpu_only().pool(&pool).name("mesh"));
    let (buffer, image) = (
        rig.buffer(256, Placement::gpu_only().name("old")),
        rig.image(&rgba(4)),
    );
    assert_eq!(
        rig.allocator.report().unwrap().pools[0].name.as_deref(),
        Some("old")
    );
    pool.set_name("meshes");
    buffer.set_name("indices");
    image.set_name("albedo");

    let report = rig.allocator.report().unwrap();
    assert_eq!(report.pools[0].name.as_deref(), Some("meshes"));
    let allocations = report.blocks.iter().flat_map(|block| &block.allocations);
    let mut names: Vec<_> = allocations
        .filter_map(|allocation| allocation.name.as_deref())
        .collect();
    names.sort_unstable();
    assert_eq!(names, ["albedo", "indices", "mesh"]);
}

#[test]
fn a_pool_keeps_its_limits_and_outlives_its_handle_while_it_has_resources() {
    let rig = Rig::discrete();
    let pool = pool(&rig)
        .block_size(MIB)
        .min_blocks(1)
        .max_blocks(2)
        .name("meshes")
        .build()
        .unwrap();
    assert_eq!(rig.sim.heap_bytes(0), MIB);
    let pooled = || rig.try_buffer(600 * KIB, Placement::gpu_only().pool(&pool));
    let buffers = [pooled().unwrap(), pooled().unwrap()];
    out_of_memory(pooled(), "meshes");
    let statistics = pool.statistics().unwrap();
    assert_eq!(
        (statistics.block_count, statistics.block_bytes),
        (2, 2 * MIB)
    );
    assert_eq!(
        (statistics.allocation_count, statistics.allocation_bytes),
        (2, 1200 * KIB)
    );
    refused(
        rig.try_buffer(256, Placement::staging().pool(&pool)),
        "HOST_VISIBLE",
    );
    refused(
        Rig::discrete().try_buffer(256, Placement::gpu_only().pool(&pool)),
        "another allocator",
    );
    assert_eq!(pool.statistics().unwrap(), statistics);

    drop(pool);
    assert_eq!(rig.sim.heap_bytes(0), 2 * MIB);
    drop(buffers);
    assert_eq!(rig.sim.heap_bytes(0), 0);
    assert_eq!(rig.allocator.report().unwrap().refused_calls, 1);
}

#[test]
fn a_pool_for_images_takes_the_type_and_alignment_of_its_placement() {
    let rig = Rig::discrete();
    let placement = Placement::swap_copy().alignment(64 * KIB);
    let pool = Pool::for_images(&rig.allocator, &rgba(4), placement)
        .build()
        .unwrap();
    let images = [(); 2]
        .map(|()| Image::new(&rig.allocator, &rgba(4), Placement::gpu_only().pool(&pool)).unwrap());
    assert_eq!(rig.memory_of_image(&images[1]).memory_type, 0);
    assert_eq!(images[1].allocation_info().get_offset() as u64, 64 * KIB);
    refused(
        Pool::for_images(&rig.allocator, &rgba(0), Placement::gpu_only()).build(),
        "extent",
    );
}

#[test]
fn a_linear_pool_is_a_ring_or_a_double_stack() {
    let rig = Rig::discrete();
    let pool = pool(&rig)
        .linear()
        .block_size(MIB)
        .max_blocks(1)
        .build()
        .unwrap();
    let lower = Placement::gpu_only().pool(&pool);
    let quarter = |placement: &Placement| rig.try_buffer(MIB / 4, placement.clone());
    let mut ring = VecDeque::new();
    for turn in 0..6 {
        ring.push_back(quarter(&lower).unwrap());
        assert_eq!(rig.binding(ring.back().unwrap()).1, turn % 4 * MIB / 4);
        if ring.len() > 3 {
            ring.pop_front();
        }
    }
    let upper = lower.clone().upper_address();
    refused(quarter(&upper), "as a ring");
    ring.clear();
    let stacks = [&upper, &lower, &upper].map(|end| quarter(end).unwrap());
    assert_eq!(
        stacks.map(|buffer| rig.binding(&buffer).1 / (MIB / 4)),
        [3, 0, 2]
    );
}

#[test]
fn aliases_share_bytes_and_keep_the_memory_until_the_last_goes() {
    for rig in Rig::all() {
        let mut whole = rig.buffer(8192, Placement::readback().aliasable().dedicated());
        let mut half = rig.buffer(4096, whole.alias(4096));
        let data = pattern(1, 8192);
        whole.write(0, &data).unwrap();
        assert_eq!(rig.binding(&half), (rig.binding(&whole).0, 4096));
        half.write(1, &[!data[4097]]).unwrap();
        assert_eq!(
            whole.read::<u8>(4096..4099).unwrap(),
            [data[4096], !data[4097], data[4098]]
        );
        drop(whole);
        assert_same_bytes(&half.read(2..).unwrap(), &data[4098..]);
        drop(half);
        assert_eq!(rig.sim.live().memories, 0);
    }
}

#[test]
fn images_and_buffers_take_turns_on_the_same_memory() {
    for rig in Rig::all() {
        let mut transfer = rig.transfer();
        let first = Image::new(
            &rig.allocator,
            &rgba(128),
            Placement::gpu_only().aliasable(),
        )
        .unwrap();
        let mut second = Image::new(&rig.allocator, &rgba(64), first.alias(0)).unwrap();
        let mut buffer = rig.buffer(4096, second.alias(0));
        assert_eq!(rig.allocation_count(), 1);
        let (texels, bytes) = (pattern(1, 64 * 64 * 4), pattern(2, 4096));
        transfer
            .upload_image(
                &mut second,
                ImageRegion::all(),
                &texels,
                vk::ImageLayout::GENERAL,
            )
            .unwrap();
        assert_same_bytes(
            &transfer
                .read_back_image(&second, ImageRegion::all())
                .unwrap(),
            &texels,
        );
        transfer.upload(&mut buffer, 0, &bytes).unwrap();
        run(&mut transfer);
        assert_same_bytes(&rig.device_bytes(&buffer), &bytes);
    }
}

#[test]
fn an_alias_that_cannot_work_is_refused() {
    let rig = Rig::discrete();
    let (plain, shared) = (
        rig.buffer(4096, Placement::gpu_only()),
        rig.buffer(4096, Placement::gpu_only().aliasable()),
    );
    refused(rig.try_buffer(16, plain.alias(0)), "Placement::aliasable");
    refused(rig.try_buffer(4097, shared.alias(0)), "4096");
    refused(rig.try_buffer(16, shared.alias(u64::MAX)), "4096");
    refused(rig.try_buffer(16, shared.alias(1)), "alignment");
    refused(
        rig.try_buffer(16, shared.alias(0).name("mine")),
        "no placement options",
    );
    refused(
        Rig::discrete().try_buffer(16, shared.alias(0)),
        "another allocator",
    );
    assert_eq!(rig.sim.live().buffers, 2);
}

#[test]
fn a_resource_that_cannot_exist_is_refused() {
    let rig = Rig::discrete();
    refused(rig.try_buffer(0, Placement::gpu_only()), "size");
    out_of_memory(rig.try_buffer(2048 * MIB, Placement::gpu_only()), "2.0 GiB");
    let concurrent = vk::ImageCreateInfo {
        sharing_mode: vk::SharingMode::CONCURRENT,
        ..rgba(4)
    };
    refused(
        Image::new(&rig.allocator, &concurrent, Placement::gpu_only()),
        "Image::from_info",
    );
    assert_eq!(rig.sim.live(), Default::default());
}
