//! What the other flags and fields do.

use std::ffi::{c_void, CString};

use erupt::vk;
use vma3_erupt::{
    AllocationCreateFlags as Flags, AllocationCreateInfo, AllocatorCreateFlags,
    AllocatorPoolCreateFlags, AllocatorPoolCreateInfo, MemoryUsage,
};
use vma_erupt::{Buffer, Placement};

use super::rig::*;
use crate::support::{Gpu, Layout, Logs, Resource, KIB, MIB};

const NO_ROOM: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

fn one_block() -> AllocatorPoolCreateInfo {
    AllocatorPoolCreateInfo {
        memory_type_index: 1,
        block_size: BLOCK as usize,
        max_block_count: 1,
        ..Default::default()
    }
}

#[test]
#[allow(deprecated)]
fn a_copied_string_is_the_name_and_not_the_user_data() {
    let rig = Rig::on(LARGE_DISCRETE);
    let text = CString::new("terrain").unwrap();
    let with_text = |flags| AllocationCreateInfo {
        user_data: Some(text.as_ptr().cast_mut().cast()),
        ..wish(MemoryUsage::Unknown, flags)
    };
    let named = with_text(Flags::USER_DATA_COPY_STRING);
    let pages = rig.allocate_memory_pages(&needs(64, 1), &named, 2).unwrap();
    let (single, first) = rig.allocate_memory(&needs(64, 1), &named).unwrap();
    let plain = with_text(Flags::NONE);
    let (other, info) = rig.allocate_memory(&needs(64, 1), &plain).unwrap();
    assert_eq!(Some(info.get_user_data()), plain.user_data);
    assert_eq!(info.get_name(), c"");
    drop(text);
    for info in [&first, &pages[1].1, &rig.info(&pages[0].0)] {
        assert_eq!(info.get_name(), c"terrain");
        assert!(info.get_user_data().is_null());
    }

    // SAFETY: the value is never followed.
    unsafe { rig.set_allocation_user_data(&single, 7 as *mut c_void) };
    let info = rig.info(&single);
    assert_eq!(
        (info.get_name(), info.get_user_data() as usize),
        (c"terrain", 7)
    );
    rig.shared().set_allocation_name(&other, "a\0b").unwrap();
    assert_eq!(rig.info(&other).get_name(), c"a");
    rig.free_memory_pages(&[single, other, pages[0].0, pages[1].0]);
    assert_eq!(first.get_name(), c"terrain");
    assert_eq!((rig.totals().allocationCount, rig.refusals()), (0, 0));
}

#[test]
fn priorities_reach_dedicated_memory_and_pools_but_no_shared_block() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).extension(c"VK_EXT_memory_priority");
    let rig = Rig::new(gpu, |info| {
        info.flags = AllocatorCreateFlags::EXT_MEMORY_PRIORITY;
    });
    let pool = AllocatorPoolCreateInfo {
        priority: 0.25,
        ..one_block()
    };
    let pool = rig.create_pool(&pool).unwrap();
    let wishes = [
        auto(Flags::NONE),
        auto(Flags::DEDICATED_MEMORY),
        in_pool(&pool, Flags::NONE),
    ];
    let priorities = wishes.map(|mut wish| {
        wish.priority = 1.0;
        let item = rig.item(&wish, 0);
        let memory = rig.gpu.sim.memory(rig.place(&item.allocation).0);
        rig.check_and_destroy([item]);
        memory.priority.unwrap()
    });
    assert_eq!(priorities, [0.5, 1.0, 0.25]);

    let (mut wish, mut pool) = (auto(Flags::NONE), one_block());
    (wish.priority, pool.priority) = (2.0, f32::NAN);
    assert_refused(rig.create_buffer(&buffer_info(4), &wish), "priority is 2");
    assert_refused(rig.create_pool(&pool), "priority is NaN");
    drop(rig);
    let unaware = Rig::on(LARGE_DISCRETE);
    unaware.create_pool(&pool).unwrap();
    unaware.check_and_destroy([unaware.item(&wish, 0)]);
}

#[test]
fn dedicated_memory_is_tied_from_vulkan_1_1_unless_it_can_alias() {
    for (version, flags, is_tied) in [
        (vk::API_VERSION_1_1, Flags::NONE, true),
        (vk::API_VERSION_1_1, Flags::CAN_ALIAS, false),
        (0, Flags::NONE, false),
    ] {
        let gpu = Gpu::simulated(LARGE_DISCRETE);
        let rig = Rig::new(gpu, |info| info.vulkan_api_version = version);
        let item = rig.item(&auto(Flags::DEDICATED_MEMORY | flags), 0);
        let memory = rig.gpu.sim.memory(rig.place(&item.allocation).0);
        let tie = is_tied.then_some(Resource::Buffer(item.buffer));
        assert_eq!((memory.size, memory.dedicated_to), (ITEM, tie));
        rig.check_and_destroy([item]);
    }
}

#[test]
fn the_caller_can_create_and_bind() {
    let rig = Rig::on(LARGE_DISCRETE);
    let made = rig.create_buffer(&buffer_info(64), &auto(Flags::DONT_BIND));
    let (buffer, allocation, _) = made.unwrap();
    rig.bind_buffer_memory(buffer, &allocation).unwrap();
    rig.destroy_buffer(buffer, &allocation);

    let pool = rig.create_pool(&one_block()).unwrap();
    let (wish, device) = (in_pool(&pool, Flags::NONE), &rig.gpu.device);
    // SAFETY: both create-infos are valid.
    let (buffer, image) = unsafe {
        let buffer = device.create_buffer(&buffer_info(64), None).unwrap();
        (buffer, device.create_image(&image_info(8), None).unwrap())
    };
    let (of_buffer, _) = rig.allocate_memory_for_buffer(buffer, &wish).unwrap();
    let (of_image, _) = rig.allocate_memory_for_image(image, &wish).unwrap();
    rig.bind_buffer_memory(buffer, &of_buffer).unwrap();
    rig.bind_image_memory(image, &of_image).unwrap();
    assert_eq!(rig.get_pool_stats(&pool).unwrap().allocationCount, 2);
    rig.destroy_buffer(buffer, &of_buffer);
    rig.destroy_image(image, &of_image);
    rig.destroy_pool(&pool);
    assert_eq!(rig.refusals(), 0);
}

#[test]
fn limits_fail_a_request_and_leave_no_buffer_behind() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).extension(c"VK_EXT_memory_budget");
    let rig = Rig::new(gpu, |info| {
        info.flags = AllocatorCreateFlags::EXT_MEMORY_BUDGET;
    });
    rig.gpu.sim.set_budget(0, MIB);
    rig.set_current_frame_index(1);
    let create = |flags| {
        let mut wish = auto(flags);
        wish.required_flags = vk::MemoryPropertyFlags::DEVICE_LOCAL;
        rig.create_buffer(&buffer_info(2 * MIB), &wish)
    };
    assert_failed(create(Flags::WITHIN_BUDGET), NO_ROOM, "within budget");
    assert_failed(create(Flags::NEVER_ALLOCATE), NO_ROOM, "existing blocks");
    let (buffer, allocation, _) = create(Flags::NONE).unwrap();
    rig.destroy_buffer(buffer, &allocation);
}

#[test]
fn strategies_take_the_lowest_or_the_tightest_hole() {
    let rig = Rig::on(LARGE_DISCRETE);
    let allocate = |kib, flags| {
        let mut wish = wish(MemoryUsage::Unknown, flags);
        wish.memory_type_bits = 1 << 1;
        rig.allocate_memory(&needs(kib * KIB, 1), &wish).unwrap().0
    };
    let (lowest, tightest) = (Flags::STRATEGY_MIN_OFFSET, Flags::STRATEGY_MIN_MEMORY);
    let [wide, first, narrow, second] = [64, 4, 8, 4].map(|kib| allocate(kib, lowest));
    let holes = [wide, narrow].map(|one| rig.place(&one));
    rig.free_memory_pages(&[wide, narrow]);
    for (flags, hole) in [(lowest, 0), (tightest, 1), (lowest | tightest, 1)] {
        let placed = allocate(8, flags);
        assert_eq!(rig.place(&placed), holes[hole], "{flags:?}");
        rig.free_memory(&placed);
    }
    rig.free_memory_pages(&[first, second, allocate(8, Flags::STRATEGY_MASK)]);
}

#[test]
fn a_linear_pool_has_two_ends_and_a_minimum_alignment() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = AllocatorPoolCreateInfo {
        flags: AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
        min_allocation_alignment: 16 * KIB,
        ..one_block()
    };
    let pool = rig.create_pool(&pool).unwrap();
    let made = [Flags::NONE, Flags::NONE, Flags::UPPER_ADDRESS]
        .map(|flags| rig.allocate_memory(&needs(100, 1), &in_pool(&pool, flags)))
        .map(|one| one.unwrap().0);
    let offsets = made.map(|one| rig.place(&one).1);
    assert_eq!(offsets, [0, 16 * KIB, BLOCK - 16 * KIB]);

    let all = rig.calculate_statistics().unwrap();
    let of_pool = rig.get_pool_stats(&pool).unwrap();
    let detailed = [all.total, all.memoryType[1], all.memoryHeap[0]];
    for sums in detailed.map(|one| one.statistics).iter().chain([&of_pool]) {
        assert_eq!((sums.blockCount, sums.blockBytes), (1, BLOCK));
        assert_eq!((sums.allocationCount, sums.allocationBytes), (3, 300));
    }
    let (total, unused) = (all.total, all.memoryType[0]);
    assert_eq!([total.allocationSizeMin, total.allocationSizeMax], [100; 2]);
    let gaps = [total.unusedRangeSizeMin, total.unusedRangeSizeMax];
    assert_eq!(gaps, [16 * KIB - 100, BLOCK - 32 * KIB - 100]);
    assert_eq!((total.unusedRangeCount, unused.allocationSizeMin), (3, !0));
    rig.free_memory_pages(&made);
}

#[test]
fn a_pool_without_a_block_size_gives_dedicated_memory_for_what_its_blocks_cannot_hold() {
    let rig = Rig::on(LARGE_DISCRETE);
    let linear = AllocatorPoolCreateFlags::LINEAR_ALGORITHM;
    for (flags, block_size) in [(Default::default(), 0), (linear, 0), (linear, BLOCK)] {
        let pool = AllocatorPoolCreateInfo {
            flags,
            block_size: block_size as usize,
            min_block_count: 1,
            ..one_block()
        };
        let pool = rig.create_pool(&pool).unwrap();
        let block = rig.get_pool_stats(&pool).unwrap().blockBytes;
        let create = |size, flags| rig.create_buffer(&buffer_info(size), &in_pool(&pool, flags));
        let made = [
            create(ITEM, Flags::DEDICATED_MEMORY),
            create(block + ITEM, Flags::NONE),
            create(block - ITEM, Flags::NONE),
            create(2 * ITEM, Flags::NONE),
            create(2 * ITEM, Flags::NEVER_ALLOCATE),
        ];
        let sizes = made.map(|one| {
            let (buffer, allocation, info) = one.ok()?;
            let size = rig.gpu.sim.memory(info.get_device_memory()).size;
            rig.destroy_buffer(buffer, &allocation);
            Some(size)
        });
        let beyond = |size| Some(size).filter(|_| block_size == 0);
        let (asked, large, late) = (beyond(ITEM), beyond(block + ITEM), beyond(2 * ITEM));
        assert_eq!(sizes, [asked, large, Some(block), late, None], "{flags:?}");
        assert_eq!(rig.get_pool_stats(&pool).unwrap().blockBytes, block);
        rig.destroy_pool(&pool);
    }
}

#[test]
fn owned_resources_share_the_allocator_and_hold_off_its_destruction() {
    let (mut rig, logs) = (Rig::on(Layout::MOBILE_TILER), Logs::capture());
    let usage = vk::BufferUsageFlags::UNIFORM_BUFFER;
    let mut owned = Buffer::new(rig.shared(), 8, usage, Placement::mapped_on_device()).unwrap();
    let item = rig.item(&auto(Flags::NONE), 0);
    assert_eq!(rig.totals().allocationCount, 2);
    rig.check_and_destroy([item]);

    rig.allocator.destroy();
    assert!(matches!(&logs.take_errors()[..], [line] if line.contains("owned resources")));
    owned.write(0, &[1u32, 2]).unwrap();
    assert_eq!(owned.read::<u32>(..).unwrap(), [1, 2]);
    drop(owned);

    // A defragmentation that was never ended does not hold it off.
    let _context = rig.begin_defragmentation(&unlimited(None)).unwrap();
    rig.allocator.destroy();
    rig.allocator.destroy();
    assert_eq!(
        (rig.gpu.sim.live().memories, logs.take_errors().len()),
        (0, 0)
    );
    assert_refused(rig.calculate_statistics(), "was destroyed");
}
