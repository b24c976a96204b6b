//! `defragment` and `defragmentation_begin`, by the CPU and by a command buffer.

#![allow(deprecated)]

use erupt::vk;
use vma_erupt::{
    Allocation, AllocationCreateInfo, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo,
    DefragmentationContext, DefragmentationInfo, DefragmentationInfo2, DefragmentationStats,
};

use super::rig::*;
use crate::support::{assert_same_bytes, pattern, Layout, Logs, Resource, KIB};

const SIZE: u64 = 30 * KIB;

/// A quarter of 160 allocations, each stamped with its position.
struct Scattered<'a> {
    rig: &'a Rig,
    all: Vec<Allocation>,
    places: Vec<(vk::DeviceMemory, u64)>,
}

impl<'a> Scattered<'a> {
    fn new(rig: &'a Rig, info: &AllocationCreateInfo) -> Self {
        let mut all: Vec<_> = (0..160).map(|_| rig.raw(SIZE, info)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        rig.free_memory_pages(&all.split_off(40));
        (0..).zip(&all).for_each(|(seed, one)| rig.stamp(one, seed));
        let places = all.iter().map(|one| rig.place(one)).collect();
        Self { rig, all, places }
    }

    /// Checks every byte, and tells which have moved since the last check.
    #[track_caller]
    fn check(&mut self) -> Vec<bool> {
        let entries = (0..).zip(self.all.iter().zip(&mut self.places));
        let moved = entries.map(|(seed, (one, place))| {
            self.rig.assert_stamped(one, seed);
            std::mem::replace(place, self.rig.place(one)) != *place
        });
        moved.collect()
    }

    /// The number of blocks that hold any of them.
    fn spread(&self) -> usize {
        let blocks: std::collections::HashSet<_> =
            self.places.iter().map(|place| place.0).collect();
        blocks.len()
    }
}

fn count(changed: &[bool]) -> u32 {
    changed.iter().filter(|&&moved| moved).count() as u32
}

/// Begins a defragmentation, and runs the commands that it records.
fn begin<'a>(
    rig: &Rig,
    info: impl FnOnce(vk::CommandBuffer) -> DefragmentationInfo2<'a>,
) -> DefragmentationContext {
    let mut context = None;
    rig.gpu
        .submit(|commands| context = Some(rig.defragmentation_begin(&info(commands))));
    context.unwrap().unwrap()
}

fn run<'a>(
    rig: &Rig,
    info: impl FnOnce(vk::CommandBuffer) -> DefragmentationInfo2<'a>,
) -> (DefragmentationStats, Vec<bool>) {
    rig.defragmentation_end(&mut begin(rig, info)).unwrap()
}

#[test]
fn the_cpu_compacts_and_reports_what_it_did() {
    // The tiler's second type is not coherent.
    for (layout, memory_type) in [(LARGE_DISCRETE, 2), (LARGE_TILER, 1)] {
        let rig = Rig::on(layout);
        let mut scene = Scattered::new(&rig, &in_type(memory_type, NONE));
        let heap_bytes = || {
            rig.gpu
                .sim
                .heap_bytes(layout.types[memory_type as usize].heap)
        };
        let (blocks, bytes, spread) = (rig.memory_count(), heap_bytes(), scene.spread());

        let (stats, changed) = rig.defragment(&scene.all, None).unwrap();
        assert_eq!(changed, scene.check());
        assert!(
            spread >= 5 && scene.spread() == 2,
            "{spread} to {}",
            scene.spread()
        );
        assert!(stats.allocations_moved >= count(&changed));
        assert_eq!(
            stats.bytes_moved as u64,
            SIZE * u64::from(stats.allocations_moved)
        );
        assert_eq!(
            stats.device_memory_blocks_freed as usize,
            blocks - rig.memory_count()
        );
        assert_eq!(stats.bytes_freed as u64, bytes - heap_bytes());
        assert!(stats.bytes_freed > 0);
        assert_eq!(rig.live_allocations(), 40);
    }
}

#[test]
fn a_command_buffer_compacts_what_the_cpu_cannot_reach() {
    for layout in Layout::ALL {
        let rig = Rig::on(layout);
        let pool = rig
            .create_pool(&pool_info(layout.picks[1].unwrap(), BLOCK, 0))
            .unwrap();
        let mut scene = Scattered::new(&rig, &in_pool(&pool, NONE));
        assert!(scene.spread() >= 5);
        for round in 0.. {
            let (stats, changed) = run(&rig, |commands| by_gpu(&scene.all, commands));
            assert_eq!(changed, scene.check());
            assert_eq!(stats.allocations_moved, count(&changed));
            if stats.allocations_moved == 0 {
                break;
            }
            assert!(round < 20, "the moves never end");
        }
        assert_eq!(scene.spread(), 2);
        assert!(rig.memory_count() <= 3 && rig.calls("vkCmdCopyBuffer") > 0);
        assert_eq!(
            (rig.live_allocations(), rig.gpu.sim.live().buffers),
            (40, 0)
        );
    }
}

#[test]
fn one_call_shares_the_work_between_cpu_and_gpu() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut scenes = [gpu_only(), cpu_only()].map(|info| Scattered::new(&rig, &info));
    let both = [&scenes[0].all[..], &scenes[1].all].concat();
    let (_, changed) = rig.defragment(&scenes[0].all, None).unwrap();
    assert_eq!(count(&changed), 0, "the CPU cannot move hidden memory");

    let (_, changed) = run(&rig, |commands| DefragmentationInfo2 {
        max_cpu_bytes_to_move: vk::WHOLE_SIZE,
        ..by_gpu(&both, commands)
    });
    let [hidden, visible] = scenes.each_mut().map(Scattered::check);
    assert!(count(&hidden) > 0 && count(&visible) > 0);
    assert_eq!(rig.calls("vkCmdCopyBuffer"), u64::from(count(&hidden)));
    assert_eq!(changed, [hidden, visible].concat());
}

#[test]
fn limits_on_bytes_and_moves_are_kept() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut scene = Scattered::new(&rig, &cpu_only());
    let no_limit = (usize::MAX, u32::MAX);
    let limits = [
        ((no_limit.0, 3), 3),
        ((5 * SIZE as usize / 2, no_limit.1), 2),
        ((SIZE as usize - 1, no_limit.1), 0),
        ((0, no_limit.1), 0),
        ((no_limit.0, 0), 0),
    ];
    for ((max_bytes_to_move, max_allocations_to_move), moves) in limits {
        let limits = DefragmentationInfo {
            max_bytes_to_move,
            max_allocations_to_move,
        };
        let (stats, changed) = rig.defragment(&scene.all, Some(&limits)).unwrap();
        assert_eq!((stats.allocations_moved, changed), (moves, scene.check()));

        let (stats, changed) = run(&rig, |commands| DefragmentationInfo2 {
            max_gpu_bytes_to_move: max_bytes_to_move as u64,
            max_gpu_allocations_to_move: max_allocations_to_move,
            ..by_gpu(&scene.all, commands)
        });
        assert_eq!((stats.allocations_moved, changed), (moves, scene.check()));
    }
}

#[test]
fn only_what_is_listed_moves() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut scene = Scattered::new(&rig, &cpu_only());
    let (_, changed) = rig.defragment(&scene.all[30..], None).unwrap();
    assert!(count(&changed) > 0);
    assert_eq!(scene.check(), [vec![false; 30], changed].concat());
}

#[test]
fn listing_a_pool_lets_all_of_it_move_unless_it_is_linear() {
    let rig = Rig::on(LARGE_DISCRETE);
    let plain = pool_info(2, BLOCK, 0);
    let linear = AllocatorPoolCreateInfo {
        flags: AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
        ..plain
    };
    let pools = [&plain, &linear, &plain].map(|info| rig.create_pool(info).unwrap());
    let mut scenes = pools
        .each_ref()
        .map(|pool| Scattered::new(&rig, &in_pool(pool, NONE)));
    let dedicated = [rig.raw(SIZE, &in_type(2, DEDICATED))];

    let (stats, changed) = run(&rig, |_| DefragmentationInfo2 {
        pools: Some(&pools[..2]),
        ..by_cpu(&dedicated)
    });
    assert_eq!(changed, [false]);
    assert!(stats.device_memory_blocks_freed >= 2);
    assert_eq!(
        scenes.each_mut().map(|scene| count(&scene.check()) > 0),
        [true, false, false]
    );
    assert_eq!(scenes[0].spread(), 2);
    assert_eq!(rig.get_pool_stats(&pools[0]).unwrap().allocationCount, 40);
}

#[test]
fn a_moved_buffer_keeps_its_mapping_and_user_data_and_is_replaced_by_hand() {
    let rig = Rig::on(LARGE_TILER);
    let mut info = in_type(1, MAPPED);
    info.user_data = Some(0x77 as *mut _);
    let mut buffers: Vec<_> = (0..20).map(|_| rig.buffer(SIZE, &info)).collect();
    let (old, allocation) = buffers.pop().unwrap();
    for (buffer, allocation) in buffers.drain(1..) {
        rig.destroy_buffer(buffer, &allocation);
    }
    rig.stamp(&allocation, 4);
    rig.map_memory(&allocation).unwrap();

    assert_eq!(rig.defragment(&[allocation], None).unwrap().1, [true]);
    let moved = rig.info(&allocation);
    assert_eq!(moved.get_user_data() as usize, 0x77);
    // SAFETY: the allocation is mapped and that long.
    let seen = unsafe { std::slice::from_raw_parts(moved.get_mapped_data(), SIZE as usize) };
    assert_same_bytes(seen, &pattern(4, SIZE as usize));
    rig.unmap_memory(&allocation);

    let new = rig.unbound_buffer(SIZE);
    rig.destroy_buffer(old, &Allocation::null());
    rig.bind_buffer_memory(new, &allocation).unwrap();
    assert_eq!(
        rig.gpu.sim.binding(Resource::Buffer(new)),
        Some(place(&moved))
    );
    rig.destroy_buffer(new, &allocation);
    assert_eq!(rig.report().unwrap().refused_calls, 0);
}

#[test]
fn other_work_goes_on_while_the_gpu_moves() {
    let (rig, logs) = (Rig::on(LARGE_DISCRETE), Logs::capture());
    let pool = rig.create_pool(&pool_info(1, BLOCK, 0)).unwrap();
    let mut scene = Scattered::new(&rig, &in_pool(&pool, NONE));
    let mut context = begin(&rig, |commands| by_gpu(&scene.all, commands));

    // New allocations take every gap that is not reserved, and a second pass finds nothing twice.
    let newcomers: Vec<_> = (0..130)
        .map(|_| rig.raw(SIZE, &in_pool(&pool, NONE)))
        .collect();
    newcomers.iter().for_each(|one| rig.stamp(one, 99));
    rig.free_memory_pages(&newcomers);
    let (_, second) = run(&rig, |commands| by_gpu(&scene.all, commands));
    assert_eq!(second, scene.check());
    rig.destroy_pool(&pool);
    assert_eq!(logs.take_errors().len(), 1);

    let (_, first) = rig.defragmentation_end(&mut context).unwrap();
    assert!(count(&first) > 0);
    assert_eq!(first, scene.check());
}

#[test]
fn what_is_being_moved_cannot_be_freed_until_the_end() {
    let (rig, logs) = (Rig::on(LARGE_DISCRETE), Logs::capture());
    let scene = Scattered::new(&rig, &gpu_only());
    let mut context = begin(&rig, |commands| by_gpu(&scene.all, commands));
    rig.free_memory_pages(&scene.all);
    let refusals = logs.take_errors();
    assert!(refusals
        .iter()
        .all(|line| line.contains("call defragmentation_end before")));

    let (_, changed) = rig.defragmentation_end(&mut context).unwrap();
    assert!(!refusals.is_empty());
    assert_eq!(count(&changed) as usize, refusals.len());
    for (seed, (one, _)) in (0..)
        .zip(scene.all.iter().zip(changed))
        .filter(|entry| entry.1 .1)
    {
        rig.assert_stamped(one, seed);
        rig.free_memory(one);
    }
    assert_eq!(rig.live_allocations(), 0);
}

#[test]
fn destroying_the_allocator_midway_leaks_nothing() {
    let mut rig = Rig::on(LARGE_DISCRETE);
    let all = Scattered::new(&rig, &gpu_only()).all;
    let _unended = begin(&rig, |commands| by_gpu(&all, commands));
    assert!(rig.gpu.sim.live().buffers > 0);
    rig.allocator.destroy();
    assert_eq!(rig.gpu.sim.live(), Default::default());
}

#[test]
fn memory_that_no_buffer_can_cover_stays_put() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut scene = Scattered::new(&rig, &gpu_only());
    rig.gpu.sim.restrict_memory_types(0b100);
    let (stats, _) = run(&rig, |commands| by_gpu(&scene.all, commands));
    assert_eq!((stats.allocations_moved, count(&scene.check())), (0, 0));
    assert_eq!(
        (rig.live_allocations(), rig.gpu.sim.live().buffers),
        (40, 0)
    );
}
