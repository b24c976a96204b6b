//! Which memory type is chosen on layouts with an unusual one, and for unusual resources.

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{Buffer, Image, MemoryUsage, Placement, Pool};

use super::{built, plain, small_bar, BAR, HOST_TYPE};
use crate::mirrored::rig::{
    assert_refused, buffer_info, for_usage, gpu_only, image_info, Rig, NONE,
};
use crate::owned;
use crate::support::{Gpu, GpuBuilder, Layout, Live, KIB};

/// The device-local type of [`Layout::EMPTY_HEAP`] whose heap has bytes.
const USABLE_TYPE: u32 = 2;

fn answers(rig: &Rig, usage: MemoryUsage) -> [u32; 3] {
    let info = for_usage(usage, NONE);
    [
        rig.find_memory_type_index(u32::MAX, &info),
        rig.find_memory_type_index_for_buffer_info(&buffer_info(KIB), &info),
        rig.find_memory_type_index_for_image_info(&image_info(16), &info),
    ]
    .map(Result::unwrap)
}

#[test]
fn type_queries_pass_over_an_empty_heap() {
    let rig = plain(Gpu::simulated(Layout::EMPTY_HEAP));
    assert_eq!(answers(&rig, MemoryUsage::GpuOnly), [USABLE_TYPE; 3]);
    assert_eq!(answers(&rig, MemoryUsage::Unknown), [1; 3]);
    let (_, allocation) = rig.buffer(KIB, &gpu_only());
    assert_eq!(rig.info(&allocation).get_memory_type(), USABLE_TYPE);
}

#[test]
fn type_queries_pass_over_a_heap_limited_to_nothing() {
    let rig = built(small_bar(), |builder| builder.heap_limit(BAR, 0));
    assert_eq!(answers(&rig, MemoryUsage::CpuToGpu), [HOST_TYPE; 3]);
}

#[test]
fn pools_pass_over_an_empty_heap() {
    let rig = owned::rig::Rig::new(Gpu::simulated(Layout::EMPTY_HEAP).hollow());
    let (allocator, on_gpu, sample) = (&rig.allocator, Placement::gpu_only, image_info(16));
    let pool = Pool::for_buffers(allocator, Usage::VERTEX_BUFFER, on_gpu());
    let buffer = rig.buffer(KIB, on_gpu().pool(&pool.build().unwrap()));
    assert_eq!(rig.memory_of(&buffer).memory_type, USABLE_TYPE);
    let pool = Pool::for_images(allocator, &sample, on_gpu())
        .build()
        .unwrap();
    let image = Image::new(allocator, &sample, on_gpu().pool(&pool)).unwrap();
    assert_eq!(rig.memory_of_image(&image).memory_type, USABLE_TYPE);
}

#[track_caller]
fn assert_all_memory_is_the_hosts(gpu: &Gpu, what: std::fmt::Arguments) {
    let memories = gpu.sim.memories();
    let on_card = vk::MemoryPropertyFlags::DEVICE_LOCAL;
    assert!(!memories.is_empty());
    for memory in memories {
        let memory_type = memory.memory_type;
        assert!(
            !memory.flags.contains(on_card),
            "{what} is in type {memory_type}, on the card"
        );
    }
}

#[track_caller]
fn assert_host_placements_stay_off_the_card(layout: Layout) {
    let rig = owned::rig::Rig::new(Gpu::simulated(layout).hollow());
    for usage in [
        Usage::TRANSFER_SRC,
        Usage::STORAGE_BUFFER,
        Usage::UNIFORM_BUFFER,
    ] {
        for (name, placement) in [
            ("staging", Placement::staging()),
            ("mapped_on_host", Placement::mapped_on_host()),
            ("readback", Placement::readback()),
            ("swap_copy", Placement::swap_copy()),
        ] {
            let pool = Pool::for_buffers(&rig.allocator, usage, placement.clone());
            let _pool = pool.min_blocks(1).build().unwrap();
            let _buffer = Buffer::new(&rig.allocator, KIB, usage, placement).unwrap();
            assert_all_memory_is_the_hosts(&rig, format_args!("{name} for {usage:?}"));
        }
    }
}

#[test]
fn host_placements_take_cached_host_memory_rather_than_the_bar() {
    assert_host_placements_stay_off_the_card(Layout::NVK);
}

#[test]
fn host_placements_stay_out_of_the_bar_whatever_the_buffers_usage() {
    assert_host_placements_stay_off_the_card(Layout::DISCRETE_SMALL_BAR);
    assert_host_placements_stay_off_the_card(Layout::DISCRETE_REBAR_AMD);
}

#[test]
fn the_staging_ring_takes_cached_host_memory_rather_than_the_bar() {
    let rig = owned::rig::Rig::on(Layout::NVK);
    let mut buffer = rig.buffer(4, Placement::gpu_only().dedicated());
    let mut transfer = rig.transfer();
    transfer.upload(&mut buffer, 0, &[7_u32]).unwrap();
    assert_eq!(transfer.read_back::<u32>(&buffer, ..).unwrap(), [7]);
    assert_eq!(rig.sim.peak_heap_bytes(1), 0, "bytes in the BAR");
}

#[test]
fn memory_usages_keep_the_picks_of_vk_mem_erupt_where_the_bar_comes_first() {
    use MemoryUsage::{CpuCopy, CpuOnly, CpuToGpu, GpuOnly, GpuToCpu, Unknown};
    let rig = plain(Gpu::simulated(Layout::NVK));
    let usages = [Unknown, GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, CpuCopy];
    for (usage, pick) in usages.into_iter().zip(Layout::NVK.picks) {
        assert_eq!(answers(&rig, usage), [pick.unwrap(); 3], "{usage:?}");
    }
}

/// The allocator asks through a trial resource on the first, and through its description on the
/// second.
fn both_ways_to_ask() -> [GpuBuilder; 2] {
    [
        small_bar().api_version(vk::API_VERSION_1_0),
        small_bar().maintenance4(),
    ]
}

#[test]
fn a_memory_type_is_found_for_a_sparse_buffer() {
    use vk::BufferCreateFlags as Flags;
    for rig in both_ways_to_ask().map(plain) {
        for more in [
            Flags::empty(),
            Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED,
        ] {
            let info = vk::BufferCreateInfo {
                flags: Flags::SPARSE_BINDING | more,
                ..buffer_info(64 * KIB)
            };
            let found = rig.find_memory_type_index_for_buffer_info(&info, &gpu_only());
            assert_eq!(found.unwrap(), 1);
            assert_refused(rig.create_buffer(&info, &gpu_only()), "sparse");
            assert_eq!(rig.gpu.sim.live(), Live::default());
        }
    }
}

#[test]
fn a_memory_type_is_found_for_a_sparse_image() {
    use vk::ImageCreateFlags as Flags;
    for rig in both_ways_to_ask().map(plain) {
        for more in [
            Flags::empty(),
            Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED,
        ] {
            let info = vk::ImageCreateInfo {
                flags: Flags::SPARSE_BINDING | more,
                ..image_info(256)
            };
            let found = rig.find_memory_type_index_for_image_info(&info, &gpu_only());
            assert_eq!(found.unwrap(), 1);
            assert_refused(rig.create_image(&info, &gpu_only()), "sparse");
            assert_eq!(rig.gpu.sim.live(), Live::default());
        }
    }
}
