//! Flags that contradict each other, their pool, or the device.

use erupt::vk;
use vma_erupt::{
    AllocationCreateFlags as Flags, Allocator, AllocatorCreateFlags, AllocatorPoolCreateFlags,
    AllocatorPoolCreateInfo, MemoryUsage,
};

use super::super::rig::*;
use super::Watched;
use crate::support::{Dedicated, Gpu, Layout};

#[test]
fn contradictory_allocation_flags_are_refused() {
    let rig = Watched::on(LARGE_TILER);
    let mut mistakes = vec![
        (DEDICATED | Flags::NEVER_ALLOCATE, "NEVER_ALLOCATE forbids"),
        (
            Flags::STRATEGY_BEST_FIT | Flags::STRATEGY_FIRST_FIT,
            "more than one strategy",
        ),
        (Flags::STRATEGY_MASK, "more than one strategy"),
        (Flags::UPPER_ADDRESS, "needs a linear pool"),
        (Flags::UPPER_ADDRESS | DEDICATED, "needs a linear pool"),
    ];
    // VMA 3 gives these bits meanings of its own, and asserts on them.
    mistakes.extend(
        [0x200, 0xc00, 0x1000, 1 << 31]
            .map(|bits| (Flags::from_bits_retain(bits), "does not know")),
    );
    for (flags, why) in mistakes {
        let info = for_usage(MemoryUsage::GpuOnly, flags);
        rig.refuses(why, || rig.allocate_memory(&needs(64, 1), &info));
        rig.refuses(why, || rig.create_buffer(&buffer_info(64), &info));
        rig.refuses(why, || rig.create_image(&image_info(4), &info));
    }
    let lazy = for_usage(MemoryUsage::GpuLazilyAllocated, Flags::NEVER_ALLOCATE);
    rig.refuses("GpuLazilyAllocated", || {
        rig.allocate_memory(&needs(64, 1), &lazy)
    });
}

#[test]
fn dedicated_memory_is_refused_where_it_cannot_be_had() {
    let rig = Watched::on(LARGE_TILER);
    rig.gpu.sim.set_dedicated(Dedicated::Required);
    let why = "the driver's requirement";
    let never = in_type(0, Flags::NEVER_ALLOCATE);
    rig.refuses(why, || rig.create_buffer(&buffer_info(64), &never));
    for fixed in [pool_info(0, BLOCK, 0), pool_info(0, 0, 2)] {
        let pool = rig.create_pool(&fixed).unwrap();
        rig.refuses(why, || {
            rig.create_buffer(&buffer_info(64), &in_pool(&pool, NONE))
        });
        rig.refuses("DEDICATED_MEMORY", || {
            rig.allocate_memory(&needs(64, 1), &in_pool(&pool, DEDICATED))
        });
    }
}

fn linear_pool(max_blocks: usize) -> AllocatorPoolCreateInfo {
    AllocatorPoolCreateInfo {
        flags: AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
        ..pool_info(0, 4096, max_blocks)
    }
}

#[test]
fn an_upper_address_needs_one_linear_block() {
    let rig = Watched::on(LARGE_DISCRETE);
    for unfit in [pool_info(0, 4096, 1), linear_pool(0), linear_pool(2)] {
        let upper = in_pool(&rig.create_pool(&unfit).unwrap(), Flags::UPPER_ADDRESS);
        rig.refuses("max_block_count is 1", || {
            rig.allocate_memory(&needs(64, 1), &upper)
        });
    }
}

#[test]
fn a_ring_cannot_become_a_double_stack_until_it_unwraps() {
    let rig = Watched::on(Layout::DISCRETE_REBAR_AMD);
    let pool = rig.create_pool(&linear_pool(1)).unwrap();
    let (lower, upper) = (in_pool(&pool, NONE), in_pool(&pool, Flags::UPPER_ADDRESS));
    let [first, second] = [(); 2].map(|()| rig.raw(1600, &lower));
    rig.free_memory(&first);
    assert_eq!(rig.place(&rig.raw(1200, &lower)).1, 0);
    rig.refuses("wrapped around", || {
        rig.allocate_memory(&needs(64, 1), &upper)
    });

    rig.free_memory(&second);
    assert!(rig.place(&rig.raw(64, &upper)).1 > 3900);
}

#[test]
fn contradictory_pool_flags_are_refused() {
    let rig = Watched::on(LARGE_TILER);
    for (bits, why) in [
        (0x0c, "choose one"),
        (0x01, "0x1 hold bits"),
        (0x10, "0x10 hold bits"),
    ] {
        let info = AllocatorPoolCreateInfo {
            flags: AllocatorPoolCreateFlags::from_bits_retain(bits),
            ..Default::default()
        };
        rig.refuses(why, || rig.create_pool(&info));
    }
}

#[test]
fn an_allocator_flag_names_the_extension_that_it_lacks() {
    use AllocatorCreateFlags as Flags;
    let budget = Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET;
    let on_1_0 = [
        (
            Flags::KHR_DEDICATED_ALLOCATION,
            "VK_KHR_dedicated_allocation",
        ),
        (
            Flags::VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2,
            "VK_KHR_bind_memory2",
        ),
        (budget, "VK_KHR_get_physical_device_properties2"),
        (Flags::from_bits_retain(0x80), "0x80 hold bits"),
    ];
    let on_1_1 = [
        (budget, "VK_EXT_memory_budget"),
        (
            Flags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY,
            "VK_EXT_memory_priority",
        ),
        (
            Flags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY,
            "VK_AMD_device_coherent_memory",
        ),
        (
            Flags::VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS,
            "VK_KHR_buffer_device_address",
        ),
    ];
    for (version, mistakes) in [(vk::API_VERSION_1_0, on_1_0), (vk::API_VERSION_1_1, on_1_1)] {
        let gpu = Gpu::simulated(LARGE_TILER).api_version(version).build();
        for (flags, why) in mistakes {
            assert_refused(Allocator::new(&allocator_info(&gpu, flags)), why);
        }
    }
}
