//! Passes whose copies the caller makes.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use erupt::vk;
use vma3_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocatorPoolCreateInfo, DefragmentationFlags,
    DefragmentationInfo, DefragmentationMoveOperation as Operation, DefragmentationPassMoveInfo,
    DefragmentationStats,
};
use vma_erupt::{simulate::Fault, Buffer, Placement};

use super::rig::*;
use crate::support::{assert_same_bytes, pattern, Gpu};

impl Rig {
    /// Does the caller's part of a pass on the GPU. What is not among `items` is left in place.
    fn replace(&self, pass: &mut DefragmentationPassMoveInfo, items: &mut Vec<Item>) {
        let (mut copies, mut retired) = (Vec::new(), Vec::new());
        for one in pass.moves_mut() {
            let index = (items.iter()).position(|item| item.allocation == one.src_allocation);
            match (index, one.operation) {
                (Some(index), Operation::Copy) => {
                    // SAFETY: the info is valid.
                    let new = unsafe { self.gpu.device.create_buffer(&buffer_info(ITEM), None) };
                    let new = new.unwrap();
                    self.bind_buffer_memory(new, &one.dst_tmp_allocation)
                        .unwrap();
                    let old = std::mem::replace(&mut items[index].buffer, new);
                    copies.push((old, new));
                    retired.push(old);
                }
                (Some(index), Operation::Destroy) => retired.push(items.remove(index).buffer),
                _ => one.operation = Operation::Ignore,
            }
        }
        self.copy(&copies, ITEM);
        for old in retired {
            self.destroy_buffer(old, &Allocation::null());
        }
    }

    /// Runs every pass, after `decide` has seen it.
    fn compact(
        &self,
        info: &DefragmentationInfo,
        items: &mut Vec<Item>,
        mut decide: impl FnMut(&mut DefragmentationPassMoveInfo),
    ) -> DefragmentationStats {
        let mut context = self.begin_defragmentation(info).unwrap();
        while let Some(mut pass) = self.next_pass(&mut context) {
            decide(&mut pass);
            self.replace(&mut pass, items);
            if (self.end_defragmentation_pass(&mut context, &mut pass)).unwrap() {
                assert!(self.next_pass(&mut context).is_none());
                break;
            }
        }
        self.end_defragmentation(&mut context)
    }
}

fn pool_of_blocks(rig: &Rig) -> vma3_erupt::AllocatorPool {
    let info = AllocatorPoolCreateInfo {
        memory_type_index: 1,
        block_size: BLOCK as usize,
        ..Default::default()
    };
    rig.create_pool(&info).unwrap()
}

#[test]
fn each_algorithm_frees_blocks_keeps_the_bytes_and_counts_truly() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = pool_of_blocks(&rig);
    for algorithm in [0, 1, 2, 4, 8] {
        for pool in [None, Some(&pool)] {
            let wish = pool.map_or(auto(Flags::NONE), |pool| in_pool(pool, Flags::NONE));
            let (mut items, mut info) = (rig.scattered(&wish), unlimited(pool));
            info.flags = DefragmentationFlags::from_bits(algorithm).unwrap();
            let (before, mut moves) = (rig.totals(), 0);
            let stats = rig.compact(&info, &mut items, |pass| moves += pass.moves().len());
            let after = rig.totals();

            let used =
                HashSet::<_>::from_iter(items.iter().map(|one| rig.place(&one.allocation).0));
            assert_eq!(used.len(), 1, "{info:?}");
            assert_eq!(stats.allocations_moved as usize, moves);
            assert_eq!(stats.bytes_moved, moves * ITEM as usize);
            assert!(stats.device_memory_blocks_freed >= 3, "{stats:?}");
            let freed = (stats.device_memory_blocks_freed, stats.bytes_freed as u64);
            let blocks = before.blockCount - after.blockCount;
            assert_eq!(freed, (blocks, before.blockBytes - after.blockBytes));
            assert_eq!(after.allocationCount, 16);
            rig.check_and_destroy(items);
        }
    }
    assert_eq!(rig.refusals(), 0);
}

#[test]
fn passes_keep_to_their_limits_on_every_gpu() {
    for gpu in Gpu::all() {
        let rig = Rig::new(gpu, |_| {});
        for (bytes, count) in [(3 * ITEM + 1, 0), (0, 3)] {
            let (mut items, mut info) = (rig.scattered(&auto(Flags::NONE)), unlimited(None));
            info.flags = DefragmentationFlags::ALGORITHM_FULL;
            (info.max_bytes_per_pass, info.max_allocations_per_pass) = (bytes, count);
            let mut sizes = Vec::new();
            rig.compact(&info, &mut items, |pass| sizes.push(pass.moves().len()));
            assert!(
                sizes.len() > 1 && sizes.iter().max() == Some(&3),
                "{sizes:?}"
            );
            rig.check_and_destroy(items);
        }
    }
}

#[test]
fn an_ignored_allocation_stays_and_its_block_is_offered_once() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut items = rig.scattered(&auto(Flags::NONE));
    let places =
        |items: &[Item]| Vec::from_iter(items.iter().map(|one| rig.place(&one.allocation)));
    let (before, mut info, mut offered) = (places(&items), unlimited(None), HashSet::new());
    info.max_allocations_per_pass = 1;
    let stats = rig.compact(&info, &mut items, |pass| {
        assert!(offered.insert(rig.place(&pass.moves()[0].src_allocation).0));
        pass.moves_mut()[0].operation = Operation::Ignore;
    });
    // One refusal must not end the passes while others could move.
    assert_eq!(offered, before.iter().map(|place| place.0).collect());
    assert_eq!((places(&items), stats.allocations_moved), (before, 0));

    info.max_allocations_per_pass = 0;
    let mut context = rig.begin_defragmentation(&info).unwrap();
    let are_last = [(); 2].map(|()| {
        let mut pass = rig.next_pass(&mut context).unwrap();
        rig.replace(&mut pass, &mut Vec::new());
        (rig.end_defragmentation_pass(&mut context, &mut pass)).unwrap()
    });
    assert_eq!(
        (are_last, rig.totals().allocationCount),
        ([false, true], 16)
    );
    rig.check_and_destroy(items);
}

#[test]
fn a_block_that_cannot_be_emptied_is_filled() {
    let rig = Rig::on(LARGE_DISCRETE);
    for algorithm in [1, 2, 4, 8] {
        let (mut items, mut info) = (rig.scattered(&auto(Flags::NONE)), unlimited(None));
        info.flags = DefragmentationFlags::from_bits(algorithm).unwrap();
        let mut kept = None;
        rig.compact(&info, &mut items, |pass| {
            let first = &mut pass.moves_mut()[0];
            if kept.is_none() {
                first.operation = Operation::Ignore;
                kept = Some(rig.place(&first.src_allocation).0);
            }
        });
        let used = HashSet::<_>::from_iter(items.iter().map(|one| rig.place(&one.allocation).0));
        assert_eq!(used, kept.into_iter().collect(), "{info:?}");
        rig.check_and_destroy(items);
    }
}

#[test]
fn operations_follow_their_moves_through_a_sort() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (mut items, mut destroyed) = (rig.scattered(&auto(Flags::NONE)), Vec::new());
    rig.compact(&unlimited(None), &mut items, |pass| {
        let first = &mut pass.moves_mut()[0];
        first.operation = Operation::Destroy;
        destroyed.push(first.src_allocation);
        pass.moves_mut().reverse();
    });
    assert_eq!(rig.totals().allocationCount as usize, items.len());
    assert!(items.len() < 16 && items.len() + destroyed.len() == 16);
    assert_refused(rig.get_allocation_info(&destroyed[0]), "freed");
    rig.check_and_destroy(items);
}

#[test]
fn the_host_can_make_the_copies_and_mappings_move_along() {
    let rig = Rig::on(LARGE_DISCRETE);
    for flags in [RANDOM, RANDOM | Flags::MAPPED] {
        let items = rig.scattered(&auto(flags));
        for item in &items {
            rig.shared()
                .set_allocation_name(&item.allocation, "kept")
                .unwrap();
        }
        let mut context = rig.begin_defragmentation(&unlimited(None)).unwrap();
        let mut pass = rig.next_pass(&mut context).unwrap();
        let mut pointers = Vec::new();
        for one in pass.moves() {
            let ends = [one.src_allocation, one.dst_tmp_allocation];
            let [from, to] = ends.map(|end| rig.map_memory(&end).unwrap());
            // SAFETY: both are mapped, that long, and apart.
            unsafe { to.copy_from_nonoverlapping(from, ITEM as usize) };
            rig.unmap_memory(&ends[1]);
            if flags.contains(Flags::MAPPED) {
                rig.unmap_memory(&ends[0]);
            }
            pointers.push((ends[0], to));
        }
        assert!(!(rig.end_defragmentation_pass(&mut context, &mut pass)).unwrap());
        for (moved, pointer) in pointers {
            let info = rig.info(&moved);
            assert_eq!(
                (info.get_mapped_data(), info.get_name()),
                (pointer, c"kept")
            );
            let item = items.iter().find(|item| item.allocation == moved).unwrap();
            // SAFETY: it is mapped, and that long.
            let bytes = unsafe { std::slice::from_raw_parts(pointer, ITEM as usize) };
            assert_same_bytes(bytes, &pattern(item.seed, bytes.len()));
        }
        rig.check_and_destroy(items);
    }
    assert_eq!(rig.refusals(), 0);
}

#[test]
fn a_pass_stays_open_if_a_mapping_cannot_move_along() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut items = rig.scattered(&auto(RANDOM));
    let context = &mut rig.begin_defragmentation(&unlimited(None)).unwrap();
    let mut pass = rig.next_pass(context).unwrap();
    let last = pass.moves().last().unwrap().clone();
    let target = rig.place(&last.dst_tmp_allocation);
    rig.replace(&mut pass, &mut items);
    rig.map_memory(&last.src_allocation).unwrap();

    rig.gpu.sim.fail(Fault::nth(1).of("vkMapMemory").onward());
    let outcome = rig.end_defragmentation_pass(context, &mut pass);
    assert_failed(outcome, vk::Result::ERROR_MEMORY_MAP_FAILED, "vkMapMemory");
    rig.gpu.sim.clear_fault();
    rig.end_defragmentation_pass(context, &mut pass).unwrap();
    assert_eq!(rig.place(&last.src_allocation), target);
    rig.check_and_destroy(items);
}

#[test]
fn owned_resources_dedicated_memory_and_other_pools_are_never_offered() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = pool_of_blocks(&rig);
    let mut others = rig.scattered(&in_pool(&pool, Flags::NONE));
    others.push(rig.item(&auto(Flags::DEDICATED_MEMORY), 0));
    let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
    let owned = |_| Buffer::new(rig.shared(), ITEM, usage, Placement::gpu_only().movable());
    let all = Vec::from_iter((0..64).map(owned).map(Result::unwrap));
    let _owned = Vec::from_iter(all.into_iter().step_by(8));
    let mut items = rig.scattered(&auto(Flags::NONE));
    let own = Vec::from_iter(items.iter().map(|item| item.allocation));
    let stats = rig.compact(&unlimited(None), &mut items, |pass| {
        assert!((pass.moves().iter()).all(|one| own.contains(&one.src_allocation)));
    });
    assert!(stats.allocations_moved > 0);
    rig.check_and_destroy(items.into_iter().chain(others));
}

#[test]
fn another_thread_allocates_throughout() {
    let (rig, is_done) = (Rig::on(LARGE_DISCRETE), AtomicBool::new(false));
    let (mut items, mut info) = (rig.scattered(&auto(Flags::NONE)), unlimited(None));
    info.max_allocations_per_pass = 2;
    let allocator = &rig.allocator;
    let (stats, made) = std::thread::scope(|scope| {
        let loader = scope.spawn(|| {
            let create = || allocator.create_buffer(&buffer_info(1024), &auto(Flags::NONE));
            let more = (0..300).take_while(|&count| count == 0 || !is_done.load(Relaxed));
            Vec::from_iter(more.map(|_| create().unwrap()))
        });
        let stats = rig.compact(&info, &mut items, |_| {});
        is_done.store(true, Relaxed);
        (stats, loader.join().unwrap())
    });
    assert!(stats.allocations_moved > 0);
    for (buffer, allocation, info) in made {
        let place = (info.get_device_memory(), info.get_offset());
        assert_eq!(rig.place(&allocation), place);
        rig.destroy_buffer(buffer, &allocation);
    }
    rig.check_and_destroy(items);
    assert_eq!((rig.totals().allocationCount, rig.refusals()), (0, 0));
}

#[test]
fn another_thread_frees_what_was_not_offered_while_a_pass_ends() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (items, mut info) = (rig.scattered(&auto(RANDOM)), unlimited(None));
    info.max_allocations_per_pass = 1;
    let context = &mut rig.begin_defragmentation(&info).unwrap();
    let mut pass = rig.next_pass(context).unwrap();
    pass.moves_mut()[0].operation = Operation::Ignore;
    let one = &pass.moves()[0];
    let target = rig.place(&one.dst_tmp_allocation).0;
    let (offered, others): (Vec<_>, _) =
        (items.into_iter()).partition(|item| item.allocation == one.src_allocation);
    // A move that was begun for any of these would have to map its target, and can be held there.
    let is_elsewhere = |item: &&Item| rig.place(&item.allocation).0 != target;
    for item in others.iter().filter(is_elsewhere) {
        rig.map_memory(&item.allocation).unwrap();
    }
    let (allocator, maps) = (&rig.allocator, || rig.gpu.sim.calls("vkMapMemory"));
    let before = maps();
    std::thread::scope(|scope| {
        let _parking = rig.gpu.sim.park_next("vkMapMemory");
        let ending = scope.spawn(|| allocator.end_defragmentation_pass(context, &mut pass));
        while !ending.is_finished() && maps() == before {
            std::thread::yield_now();
        }
        rig.check_and_destroy(others);
    });
    rig.check_and_destroy(offered);
    assert_eq!((rig.totals().allocationCount, rig.refusals()), (0, 0));
}

#[test]
fn pages_are_not_offered_while_their_call_can_still_fail() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (pool, allocator) = (pool_of_blocks(&rig), &rig.allocator);
    let items = rig.scattered(&in_pool(&pool, Flags::NONE));
    let pages = |count| {
        allocator.allocate_memory_pages(&needs(ITEM, 1), &in_pool(&pool, Flags::NONE), count)
    };
    let context = &mut rig.begin_defragmentation(&unlimited(Some(&pool))).unwrap();
    let (pass, outcome) = std::thread::scope(|scope| {
        let parking = rig.gpu.sim.park_next("vkAllocateMemory");
        let loader = scope.spawn(|| pages(100));
        parking.wait_until_taken();
        rig.check_and_destroy(items);
        let pass = rig.next_pass(context);
        (rig.gpu.sim).fail(Fault::nth(1).of("vkAllocateMemory").onward());
        drop(parking);
        (pass, loader.join().unwrap())
    });
    rig.gpu.sim.clear_fault();
    assert_failed(outcome, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, "no room");
    assert_eq!((pass.is_none(), rig.totals().allocationCount), (true, 0));

    // Once the caller has them, they move like any other.
    let made = Vec::from_iter(pages(32).unwrap().into_iter().map(|page| page.0));
    let (kept, others): (Vec<_>, Vec<_>) = made.chunks(2).map(|two| (two[0], two[1])).unzip();
    rig.free_memory_pages(&others);
    let mut pass = rig.next_pass(context).unwrap();
    rig.end_defragmentation_pass(context, &mut pass).unwrap();
    rig.free_memory_pages(&kept);
}
