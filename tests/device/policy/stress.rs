//! A thread inside a slow driver call holds up no call that has no need of its memory.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use vma_erupt::{Allocation, AllocationCreateFlags};

use super::plain;
use crate::mirrored::rig::{in_pool, in_type, pool_info, Rig, DEDICATED, MAPPED, NONE, WHOLE};
use crate::support::{pattern, Gpu, Layout, KIB, MIB, PATIENCE};

/// The memory type that the slow call is for, and another, which needs flushes.
const SAME: u32 = 0;
const OTHER: u32 = 1;

fn tiler() -> Rig {
    plain(Gpu::simulated(Layout::MOBILE_TILER))
}

fn create_and_destroy(rig: &Rig, size: u64, memory_type: u32, flags: AllocationCreateFlags) {
    let (buffer, allocation) = rig.buffer(size, &in_type(memory_type, flags));
    rig.destroy_buffer(buffer, &allocation);
}

/// Parks `slow` inside `function`, and makes every other kind of call meanwhile, each on a thread
/// of its own. `neighbour` lies in a block of the type [`SAME`] that has room.
#[track_caller]
fn assert_others_return(
    rig: &Rig,
    neighbour: &Allocation,
    function: &'static str,
    slow: impl FnOnce() + Send,
) {
    let [mapped, flushed, invalidated] = [(); 3].map(|()| rig.raw(KIB, &in_type(OTHER, MAPPED)));
    let [unmapped, doomed] = [(); 2].map(|()| rig.raw(KIB, &in_type(OTHER, DEDICATED)));
    let calls: [(&str, &(dyn Fn() + Sync)); 12] = [
        ("info", &|| assert!(rig.info(neighbour).get_size() > 0)),
        ("map", &|| rig.write(&mapped, &[1])),
        ("first map", &|| rig.write(&unmapped, &[1])),
        ("flush", &|| rig.flush_allocation(&flushed, 0, WHOLE)),
        ("invalidate", &|| {
            rig.invalidate_allocation(&invalidated, 0, WHOLE)
        }),
        ("frame index", &|| rig.set_current_frame_index(1)),
        ("statistics", &|| assert!(rig.live_allocations() > 0)),
        ("budgets", &|| assert!(rig.budgets().unwrap()[0].usage > 0)),
        ("create in the same type", &|| {
            create_and_destroy(rig, 4 * KIB, SAME, NONE)
        }),
        ("create in another type", &|| {
            create_and_destroy(rig, 4 * KIB, OTHER, NONE)
        }),
        ("create dedicated", &|| {
            create_and_destroy(rig, 4 * KIB, OTHER, DEDICATED)
        }),
        ("free dedicated", &|| rig.free_memory(&doomed)),
    ];
    let mut blocked: BTreeSet<_> = calls.iter().map(|&(name, _)| name).collect();
    thread::scope(|scope| {
        let parking = rig.gpu.sim.park_next(function);
        scope.spawn(slow);
        parking.wait_until_taken();
        let (report, returned) = mpsc::channel();
        for (name, call) in calls {
            let report = report.clone();
            scope.spawn(move || {
                call();
                report.send(name)
            });
        }
        drop(report);
        while let Ok(name) = returned.recv_timeout(PATIENCE) {
            blocked.remove(name);
        }
    });
    assert!(blocked.is_empty(), "{function} holds up {blocked:?}");
}

fn neighbour(rig: &Rig) -> Allocation {
    rig.buffer(4 * KIB, &in_type(SAME, NONE)).1
}

/// Allocates until a block has been added. Returns all, the one in that block last.
fn outgrow_the_blocks(rig: &Rig, neighbour: &Allocation) -> Vec<Allocation> {
    let mut allocations = Vec::new();
    loop {
        let allocation = rig.raw(3 * MIB / 2, &in_type(SAME, NONE));
        allocations.push(allocation);
        if rig.place(&allocation).0 != rig.place(neighbour).0 {
            return allocations;
        }
    }
}

#[test]
fn others_return_while_dedicated_memory_is_allocated() {
    let rig = tiler();
    assert_others_return(&rig, &neighbour(&rig), "vkAllocateMemory", || {
        rig.buffer(MIB, &in_type(SAME, DEDICATED));
    });
}

#[test]
fn others_return_while_a_block_is_allocated() {
    let rig = tiler();
    let neighbour = neighbour(&rig);
    assert_others_return(&rig, &neighbour, "vkAllocateMemory", || {
        outgrow_the_blocks(&rig, &neighbour);
    });
}

#[test]
fn others_return_while_dedicated_memory_is_freed() {
    let rig = tiler();
    let doomed = rig.raw(MIB, &in_type(SAME, DEDICATED));
    assert_others_return(&rig, &neighbour(&rig), "vkFreeMemory", || {
        rig.free_memory(&doomed)
    });
}

#[test]
fn others_return_while_a_block_is_freed() {
    let rig = tiler();
    let neighbour = neighbour(&rig);
    let doomed = outgrow_the_blocks(&rig, &neighbour);
    assert_others_return(&rig, &neighbour, "vkFreeMemory", || {
        rig.free_memory_pages(&doomed);
        rig.trim();
    });
}

#[test]
fn others_return_while_dedicated_memory_is_mapped() {
    let rig = tiler();
    assert_others_return(&rig, &neighbour(&rig), "vkMapMemory", || {
        rig.buffer(MIB, &in_type(SAME, DEDICATED | MAPPED));
    });
}

#[test]
fn others_return_while_one_of_two_blocks_with_room_is_mapped() {
    for maps_the_newer in [false, true] {
        let rig = tiler();
        let older = neighbour(&rig);
        let newer = outgrow_the_blocks(&rig, &older).pop().unwrap();
        let (slow, neighbour) = if maps_the_newer {
            (newer, older)
        } else {
            (older, newer)
        };
        assert_others_return(&rig, &neighbour, "vkMapMemory", || rig.write(&slow, &[1]));
    }
}

#[test]
fn nothing_is_bound_to_a_block_while_it_is_mapped() {
    let rig = tiler();
    let (neighbour, unbound) = (neighbour(&rig), rig.unbound_buffer(KIB));
    // Leaves a freed region in the block, which the quickest path would reuse.
    create_and_destroy(&rig, 4 * KIB, SAME, NONE);
    thread::scope(|scope| {
        let parking = rig.gpu.sim.park_next("vkMapMemory");
        scope.spawn(|| rig.write(&neighbour, &[1]));
        parking.wait_until_taken();
        scope.spawn(|| create_and_destroy(&rig, 4 * KIB, SAME, NONE));
        scope.spawn(|| rig.bind_buffer_memory(unbound, &neighbour).unwrap());
        scope.spawn(|| rig.write(&neighbour, &[]));
        scope.spawn(move || {
            // Only the chance for a wrong bind to happen: no outcome depends on its length.
            thread::sleep(Duration::from_millis(100));
            drop(parking);
        });
        create_and_destroy(&rig, 4 * KIB, SAME, NONE);
    });
    assert_eq!(rig.gpu.take_violations(), [""; 0]);
    assert_eq!(rig.calls("vkMapMemory"), 1);
}

#[test]
fn threads_map_and_bind_while_idle_blocks_are_unmapped_under_them() {
    const THREADS: u64 = 3;
    let rig = &tiler();
    // A block has at most 128 MiB here, so each thread's one mapping always fits.
    rig.gpu.sim.limit_mapped_bytes(THREADS * 128 * MIB);
    thread::scope(|scope| {
        for seed in 0..THREADS {
            scope.spawn(move || {
                let own: Vec<_> = (0..40)
                    .map(|_| rig.raw(6 * MIB, &in_type(SAME, NONE)))
                    .collect();
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..300 {
                    let (allocation, bytes) = (&own[rng.usize(..40)], pattern(rng.u64(..), 64));
                    rig.write(allocation, &bytes);
                    let (memory, offset) = rig.place(allocation);
                    assert_eq!(rig.gpu.sim.read_memory(memory, offset, 64), bytes);
                    create_and_destroy(rig, rng.u64(1..MIB), SAME, NONE);
                }
            });
        }
    });
    assert!(rig.calls("vkUnmapMemory") > 0);
}

#[test]
fn threads_wait_for_a_pools_only_block_rather_than_fail() {
    let rig = &tiler();
    let pool = &rig.create_pool(&pool_info(SAME, 64 * MIB, 1)).unwrap();
    let request = || _ = rig.raw(KIB, &in_pool(pool, NONE));
    thread::scope(|scope| {
        let parking = rig.gpu.sim.park_next("vkAllocateMemory");
        scope.spawn(request);
        parking.wait_until_taken();
        (0..4).for_each(|_| _ = scope.spawn(request));
        // Other changes to the heap are no reason for them to give up.
        (0..200).for_each(|_| create_and_destroy(rig, KIB, OTHER, DEDICATED));
    });
    assert_eq!(rig.get_pool_stats(pool).unwrap().allocationCount, 5);
}
