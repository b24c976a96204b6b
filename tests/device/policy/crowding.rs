//! Small buffers keep sharing blocks as a heap fills, and then move on to the next.

use erupt::vk;
use vma_erupt::{AllocationCreateInfo, MemoryUsage, Placement};

use super::{assert_at_most_mib, built, plain, small_bar, with_budgets, BAR, HOST, VRAM};
use crate::mirrored::rig::{buffer_info, for_usage, gpu_only, image_info, Rig, NONE};
use crate::owned;
use crate::support::{Fault, Gpu, Layout, KIB, MIB};

const SMALL_BUFFERS: usize = 20_000;
const A_FEW_DOZEN: usize = 64;

fn cpu_to_gpu() -> AllocationCreateInfo {
    for_usage(MemoryUsage::CpuToGpu, NONE)
}

/// Creates `large` buffers of 1 MiB and then the small ones.
#[track_caller]
fn crowd<T>(gpu: &Gpu, large: usize, create: impl Fn(u64) -> vma_erupt::Result<T>) -> Vec<T> {
    let sizes = [vec![MIB; large], vec![4 * KIB; SMALL_BUFFERS]].concat();
    let create_sharing = |(index, size)| {
        create(size).unwrap_or_else(|error| {
            let objects = gpu.sim.live().memories;
            panic!("buffer {index} failed with {objects} memory objects: {error}")
        })
    };
    let buffers = sizes.into_iter().enumerate().map(create_sharing).collect();
    let objects = gpu.sim.live().memories;
    assert!(objects <= A_FEW_DOZEN, "{objects} memory objects");
    buffers
}

#[track_caller]
fn crowd_with(rig: &Rig, large: usize, info: &AllocationCreateInfo) {
    crowd(&rig.gpu, large, |size| {
        rig.create_buffer(&buffer_info(size), info)
    });
}

#[test]
fn small_buffers_fill_the_bar_to_its_end_and_spill_to_the_host() {
    let rig = plain(small_bar());
    crowd_with(&rig, 200, &cpu_to_gpu());
    assert!(rig.gpu.sim.heap_bytes(BAR) >= 250 * MIB);
    assert_eq!(rig.gpu.sim.heap_bytes(VRAM), 0);
    rig.buffer(MIB, &gpu_only());
}

#[test]
fn small_dynamic_buffers_fill_the_bar_and_spill_to_vram() {
    let rig = owned::rig::Rig::new(small_bar().hollow());
    let _buffers = crowd(&rig, 200, |size| rig.try_buffer(size, Placement::dynamic()));
    assert!(rig.sim.heap_bytes(BAR) >= 250 * MIB);
    assert_eq!(rig.sim.heap_bytes(HOST), 0);
}

#[test]
fn small_buffers_share_blocks_in_nearly_full_vram() {
    let rig = plain(small_bar());
    crowd_with(&rig, 890, &gpu_only());
    assert_eq!(
        rig.gpu.sim.heap_bytes(HOST) + rig.gpu.sim.heap_bytes(BAR),
        0
    );
}

#[test]
fn small_buffers_share_blocks_up_to_a_heap_limit() {
    let rig = built(small_bar(), |builder| builder.heap_limit(VRAM, 256 * MIB));
    crowd_with(&rig, 200, &gpu_only());
    assert!((250 * MIB..=256 * MIB).contains(&rig.gpu.sim.peak_heap_bytes(VRAM)));
}

#[test]
fn small_buffers_move_on_at_a_budget_that_the_driver_reports() {
    let rig = built(with_budgets(small_bar()), |builder| builder);
    rig.gpu.sim.set_budget(BAR, 210 * MIB);
    rig.set_current_frame_index(1);
    crowd_with(&rig, 200, &cpu_to_gpu());
    assert!(rig.gpu.sim.heap_bytes(BAR) >= 190 * MIB);
    assert_at_most_mib(rig.gpu.sim.peak_heap_bytes(BAR), 210);
}

#[test]
fn small_buffers_share_blocks_when_every_heap_is_over_budget() {
    let rig = built(with_budgets(small_bar()), |builder| builder);
    for heap in [VRAM, HOST, BAR] {
        rig.gpu.sim.set_budget(heap, 16 * MIB);
    }
    rig.set_current_frame_index(1);
    crowd_with(&rig, 100, &cpu_to_gpu());
}

/// The calls of `vkAllocateMemory`, and of everything, that 1,000 small buffers take.
fn cost_of_small_buffers(rig: &Rig) -> [u64; 2] {
    let counts = || [rig.calls("vkAllocateMemory"), rig.gpu.sim.total_calls()];
    let before = counts();
    for _ in 0..1000 {
        rig.buffer(4 * KIB, &cpu_to_gpu());
    }
    [0, 1].map(|index| counts()[index] - before[index])
}

#[track_caller]
fn assert_usual_cost(rig: &Rig) {
    let [_, usual] = cost_of_small_buffers(&plain(small_bar()));
    let [allocations, total] = cost_of_small_buffers(rig);
    assert!(allocations <= 20, "{allocations} calls of vkAllocateMemory");
    assert!(total <= usual + 40, "{total} driver calls, not {usual}");
}

#[test]
fn a_full_bar_is_not_tried_for_each_buffer_and_is_used_again_once_it_has_room() {
    let rig = plain(small_bar());
    let heap_of = |allocation| rig.gpu.sim.memory(rig.place(&allocation).0).heap;
    let mut fill: Vec<_> = (0..256).map(|_| rig.raw(MIB, &cpu_to_gpu())).collect();
    let crumbs = std::iter::repeat_with(|| rig.raw(4 * KIB, &cpu_to_gpu()));
    fill.extend(crumbs.take_while(|&crumb| heap_of(crumb) == BAR));
    assert_usual_cost(&rig);

    rig.free_memory_pages(&fill);
    assert_eq!(heap_of(rig.raw(100 * MIB, &cpu_to_gpu())), BAR);
}

#[test]
fn a_bar_that_another_user_has_filled_is_not_tried_for_each_buffer() {
    let rig = plain(small_bar());
    let all_of_it = vk::MemoryAllocateInfoBuilder::new()
        .memory_type_index(4)
        .allocation_size(256 * MIB);
    // SAFETY: the type exists, and its heap is that large.
    let foreign = unsafe { rig.gpu.device.allocate_memory(&all_of_it, None) }.unwrap();
    assert_usual_cost(&rig);
    // SAFETY: nothing is bound to it.
    unsafe { rig.gpu.device.free_memory(foreign, None) };
}

#[test]
fn an_image_that_finds_no_whole_page_in_the_bar_does_not_close_it_to_buffers() {
    let rig = plain(Gpu::simulated(Layout::LARGE_PAGES));
    let info = for_usage(MemoryUsage::CpuToGpu, NONE);
    let is_in_bar = |(_, one): &(_, _)| rig.info(one).get_memory_type() == 4;
    let filling = std::iter::repeat_with(|| rig.buffer(32 * KIB, &info));
    for (buffer, allocation) in filling.take_while(is_in_bar).collect::<Vec<_>>() {
        if rig.place(&allocation).1 % (64 * KIB) != 0 {
            rig.destroy_buffer(buffer, &allocation);
        }
    }
    let (_, _, image) = rig.create_image(&image_info(32), &info).unwrap();
    assert_ne!(image.get_memory_type(), 4);
    assert!((0..1000).all(|_| is_in_bar(&rig.buffer(16 * KIB, &info))));
}

#[test]
fn a_size_that_the_driver_has_refused_does_not_turn_away_smaller_ones() {
    let rig = plain(small_bar());
    rig.gpu.sim.fail(Fault::nth(1).of("vkAllocateMemory"));
    let types = [700, 690].map(|size| {
        rig.info(&rig.raw(size * MIB, &gpu_only()))
            .get_memory_type()
    });
    assert_eq!(types, [0, 1]);
}

#[test]
fn textures_return_to_vram_once_meshes_have_made_room_there() {
    // With a free after each, the meshes go through bins; in a burst, through slabs.
    for (is_a_burst, sizes) in [
        (false, 16 * KIB..256 * KIB),
        (true, 16 * KIB..256 * KIB),
        (true, 4 * KIB..64 * KIB),
    ] {
        let (rig, mut rng) = (plain(small_bar()), fastrand::Rng::with_seed(1));
        let (mut meshes, mut bytes) = (Vec::new(), 0);
        while bytes < 400 * MIB {
            let size = rng.u64(sizes.clone());
            meshes.push(rig.buffer(size, &gpu_only()));
            bytes += size;
            if !is_a_burst {
                let (buffer, allocation) = rig.buffer(256, &gpu_only());
                rig.destroy_buffer(buffer, &allocation);
            }
        }
        let is_on_the_device = || {
            let (.., info) = rig.create_image(&image_info(256), &gpu_only()).unwrap();
            (info.get_memory_properties()).contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
        };
        while is_on_the_device() {}
        for (buffer, allocation) in meshes.iter().filter(|_| rng.u32(..10) > 0) {
            rig.destroy_buffer(*buffer, allocation);
        }
        // These take 100 of the 360 MiB that were freed.
        let spilled = (0..400).filter(|_| !is_on_the_device()).count();
        assert_eq!(spilled, 0, "for meshes of {sizes:?}, burst: {is_a_burst}");
    }
}

#[test]
fn a_full_bar_takes_back_as_many_as_were_freed_of_the_burst_that_filled_it() {
    let rig = plain(small_bar());
    let create = || rig.raw(64 * KIB, &cpu_to_gpu());
    let is_in_bar = |one: &_| rig.gpu.sim.memory(rig.place(one).0).heap == BAR;
    let burst: Vec<_> = std::iter::repeat_with(create)
        .take_while(is_in_bar)
        .collect();
    for one in burst[200..].iter().step_by(16).take(60) {
        rig.free_memory(one);
    }
    assert_eq!((0..60).filter(|_| is_in_bar(&create())).count(), 60);
}
