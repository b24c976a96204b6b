//! When the driver refuses memory for a reason other than a full heap, the caller hears it.

use erupt::vk;
use vma_erupt::{AllocatorPoolCreateInfo, ErrorKind, MemoryUsage, Placement, Result};

use super::{plain, small_bar};
use crate::mirrored::rig::{buffer_info, for_usage, gpu_only, image_info, in_pool, needs};
use crate::mirrored::rig::{pool_info, Rig, DEDICATED, NONE};
use crate::owned;
use crate::support::{Fault, Gpu, KIB, MIB};

const REASONS: [vk::Result; 3] = [
    vk::Result::ERROR_DEVICE_LOST,
    vk::Result::ERROR_OUT_OF_HOST_MEMORY,
    vk::Result::ERROR_TOO_MANY_OBJECTS,
];

/// The call fails with the driver's reason, and works once the driver does.
#[track_caller]
fn assert_reported<T>(gpu: &Gpu, reason: vk::Result, call: impl Fn() -> Result<T>) {
    let before = gpu.sim.live();
    let fault = Fault::nth(1).of("vkAllocateMemory").onward();
    gpu.sim.fail(fault.with(reason));
    let error = call().err().expect("the driver has no memory to give");
    assert_eq!(*error.kind(), ErrorKind::Vulkan(reason), "{error}");
    assert!(!error.to_string().contains("no room"), "{error}");
    assert_eq!(gpu.sim.live(), before);
    gpu.sim.clear_fault();
    call().unwrap();
}

/// Each reason gets a new allocator, so that no earlier block has room.
#[track_caller]
fn assert_each_reported<T>(call: impl Fn(&Rig) -> Result<T>) {
    for reason in REASONS {
        let rig = plain(small_bar());
        assert_reported(&rig.gpu, reason, || call(&rig));
    }
}

#[test]
fn a_new_block_fails_with_the_drivers_reason() {
    let info = for_usage(MemoryUsage::CpuToGpu, NONE);
    assert_each_reported(|rig| rig.create_image(&image_info(16), &gpu_only()));
    assert_each_reported(|rig| rig.create_buffer(&buffer_info(KIB), &info));
    assert_each_reported(|rig| rig.allocate_memory_pages(&needs(64 * KIB, 16), &info, 4));
}

#[test]
fn dedicated_memory_fails_with_the_drivers_reason() {
    for (size, flags) in [(KIB, DEDICATED), (200 * MIB, NONE)] {
        let info = for_usage(MemoryUsage::GpuOnly, flags);
        assert_each_reported(|rig| rig.create_buffer(&buffer_info(size), &info));
    }
}

#[test]
fn a_pool_fails_with_the_drivers_reason() {
    for block_size in [0, MIB] {
        assert_each_reported(|rig| {
            let pool = rig.create_pool(&pool_info(1, block_size, 0)).unwrap();
            rig.create_buffer(&buffer_info(KIB), &in_pool(&pool, NONE))
        });
    }
    let reserved = AllocatorPoolCreateInfo {
        min_block_count: 2,
        ..pool_info(1, MIB, 0)
    };
    assert_each_reported(|rig| rig.create_pool(&reserved));
}

#[test]
fn an_owned_buffer_fails_with_the_drivers_reason() {
    for reason in REASONS {
        for placement in [Placement::dynamic, Placement::staging] {
            let rig = owned::rig::Rig::new(small_bar().hollow());
            assert_reported(&rig, reason, || rig.try_buffer(KIB, placement()));
        }
    }
}
