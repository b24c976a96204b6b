//! Stale, null and foreign handles, and destroying things too early.

#![allow(deprecated)]

use std::ptr;
use std::sync::Barrier;
use std::thread;

use erupt::vk;
use vma_erupt::{Allocation, Allocator, AllocatorCreateFlags, AllocatorPool, DefragmentationInfo2};

use super::super::rig::*;
use super::Watched;
use crate::support::{Gpu, Logs};

fn second_allocator(rig: &Rig) -> Allocator {
    Allocator::new(&allocator_info(&rig.gpu, AllocatorCreateFlags::NONE)).unwrap()
}

/// Passes a bad handle to every method that uses an allocation without freeing it.
#[track_caller]
fn every_use_is_refused(rig: &Watched, bad: Allocation, why: &str) {
    let (buffer, image) = (rig.unbound_buffer(16), rig.unbound_image(1));
    rig.refuses(why, || rig.get_allocation_info(&bad));
    rig.refuses(why, || rig.touch_allocation(&bad));
    rig.refuses(why, || rig.map_memory(&bad));
    rig.refuses(why, || rig.bind_buffer_memory(buffer, &bad));
    rig.refuses(why, || rig.bind_image_memory(image, &bad));
    rig.refuses(why, || rig.flush_allocations(&[(bad, 0, WHOLE)]));
    rig.refuses(why, || rig.invalidate_allocations(&[(bad, 0, WHOLE)]));
    rig.refuses(why, || rig.set_allocation_name(&bad, "name"));
    rig.refuses(why, || rig.defragment(&[bad], None));
    rig.logs("unmap_memory", why, || rig.unmap_memory(&bad));
    rig.logs("flush_allocation", why, || rig.flush_allocation(&bad, 0, 1));
    rig.logs("invalidate_allocation", why, || {
        rig.invalidate_allocation(&bad, 0, 1)
    });
    // SAFETY: null is always allowed.
    rig.logs("set_allocation_user_data", why, || unsafe {
        rig.set_allocation_user_data(&bad, ptr::null_mut());
    });
}

#[track_caller]
fn every_free_is_refused(rig: &Watched, bad: Allocation, why: &str) {
    let (buffer, image) = (rig.unbound_buffer(16), rig.unbound_image(1));
    rig.logs("free_memory", why, || rig.free_memory(&bad));
    rig.logs("free_memory", why, || rig.free_memory_pages(&[bad]));
    rig.logs("destroy_buffer", why, || rig.destroy_buffer(buffer, &bad));
    rig.logs("destroy_image", why, || rig.destroy_image(image, &bad));
}

#[test]
fn a_freed_allocation_stays_stale_after_its_slot_is_reused() {
    let rig = Watched::on(LARGE_TILER);
    for flags in [NONE, DEDICATED] {
        let info = in_type(1, flags);
        let _keeps_the_block = rig.raw(4096, &info);
        let stale = rig.raw(4096, &info);
        rig.free_memory(&stale);
        every_free_is_refused(&rig, stale, "already freed");

        let successors = [(); 4].map(|()| rig.raw(4096, &info));
        successors.iter().for_each(|one| rig.stamp(one, 1));
        every_use_is_refused(&rig, stale, "already freed");
        every_free_is_refused(&rig, stale, "already freed");
        successors.iter().for_each(|one| rig.assert_stamped(one, 1));
    }
}

#[test]
fn a_null_allocation_can_only_be_freed() {
    let rig = Watched::on(LARGE_TILER);
    let null = Allocation::null();
    rig.raw(64, &cpu_only());
    every_use_is_refused(&rig, null, "is null");
    rig.ignores(|| rig.free_memory(&null));
    rig.ignores(|| rig.free_memory_pages(&[null, null]));
    rig.ignores(|| rig.destroy_buffer(vk::Buffer::default(), &null));
    rig.ignores(|| rig.destroy_image(vk::Image::default(), &null));
    rig.ignores(|| rig.destroy_buffer(rig.unbound_buffer(16), &null));
}

#[test]
fn an_allocation_of_another_allocator_is_refused() {
    let rig = Watched::on(LARGE_TILER);
    let other = second_allocator(&rig);
    // The first of each allocator, so that only the allocator's identity tells them apart.
    rig.raw(64, &cpu_only());
    let (foreign, _) = other.allocate_memory(&needs(64, 1), &cpu_only()).unwrap();
    every_use_is_refused(&rig, foreign, "another allocator");
    every_free_is_refused(&rig, foreign, "another allocator");
    assert_eq!(other.get_allocation_info(&foreign).unwrap().get_size(), 64);
}

#[test]
fn destroying_twice_or_with_the_wrong_partner_destroys_nothing() {
    let rig = Watched::on(LARGE_TILER);
    let (first, first_memory) = rig.buffer(64, &gpu_only());
    let (second, _) = rig.buffer(64, &gpu_only());
    let (image, _, _) = rig.create_image(&image_info(4), &gpu_only()).unwrap();
    let why = "was created with";
    rig.logs("destroy_buffer", why, || {
        rig.destroy_buffer(second, &first_memory)
    });
    rig.logs("destroy_image", why, || {
        rig.destroy_image(image, &first_memory)
    });

    rig.destroy_buffer(first, &first_memory);
    rig.logs("destroy_buffer", "already freed", || {
        rig.destroy_buffer(first, &first_memory)
    });
}

#[test]
fn a_page_listed_twice_is_freed_once_and_the_rest_too() {
    let rig = Watched::on(LARGE_TILER);
    let [a, b] = [(); 2].map(|()| rig.raw(64, &gpu_only()));
    rig.free_memory_pages(&[a, b, b]);
    assert_eq!(rig.logs.take_errors().len(), 1);
    assert_eq!(rig.report().unwrap().refused_calls, 1);
    assert_eq!(rig.live_allocations(), 0);
}

#[test]
fn of_racing_destroys_exactly_one_wins() {
    const THREADS: usize = 4;
    let flags = AllocatorCreateFlags::EXTERNALLY_SYNCHRONIZED;
    let rig = Rig::new(Gpu::simulated(LARGE_TILER), flags);
    let buffers: Vec<_> = (0..300).map(|_| rig.buffer(256, &gpu_only())).collect();
    let pools = [(); 50].map(|()| rig.create_pool(&pool_info(0, 4096, 0)).unwrap());
    let (allocator, start) = (&rig.allocator, Barrier::new(THREADS));
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                start.wait();
                for (buffer, allocation) in &buffers {
                    allocator.destroy_buffer(*buffer, allocation);
                }
                pools.iter().for_each(|pool| allocator.destroy_pool(pool));
            });
        }
    });
    let report = rig.report().unwrap();
    assert_eq!(report.refused_calls, 350 * (THREADS as u64 - 1));
    assert_eq!((report.total.allocation_count, report.pools.len()), (0, 0));
    assert_eq!(rig.calls("vkDestroyBuffer"), 300);
    rig.assert_works();
}

#[track_caller]
fn every_query_is_refused(rig: &Watched, bad: &AllocatorPool, why: &str) {
    rig.refuses(why, || rig.get_pool_stats(bad));
    rig.refuses(why, || rig.check_pool_corruption(bad));
    rig.refuses(why, || rig.make_pool_allocations_lost(&mut bad.clone()));
    rig.refuses(why, || {
        rig.defragmentation_begin(&DefragmentationInfo2 {
            pools: Some(std::slice::from_ref(bad)),
            ..by_cpu(&[])
        })
    });
}

#[test]
fn stale_and_foreign_pools_are_refused() {
    let rig = Watched::on(LARGE_TILER);
    let other = second_allocator(&rig);
    let create = |allocator: &Allocator| allocator.create_pool(&pool_info(0, BLOCK, 0)).unwrap();
    let (_twin_of_foreign, foreign, stale) = (create(&rig), create(&other), create(&rig));
    rig.destroy_pool(&stale);
    let _successor = create(&rig);
    for (bad, why) in [(stale, "already destroyed"), (foreign, "another allocator")] {
        every_query_is_refused(&rig, &bad, why);
        let info = in_pool(&bad, NONE);
        rig.refuses(why, || rig.allocate_memory(&needs(64, 1), &info));
        rig.refuses(why, || rig.allocate_memory_pages(&needs(64, 1), &info, 2));
        rig.refuses(why, || rig.create_buffer(&buffer_info(64), &info));
        rig.refuses(why, || rig.create_image(&image_info(4), &info));
        rig.logs("destroy_pool", why, || rig.destroy_pool(&bad));
    }
}

#[test]
fn a_null_pool_stands_for_no_pool() {
    let rig = Watched::on(LARGE_TILER);
    let null = AllocatorPool::default();
    every_query_is_refused(&rig, &null, "is null");
    rig.ignores(|| rig.destroy_pool(&null));
    assert_eq!(rig.info(&rig.raw(64, &in_pool(&null, NONE))).get_size(), 64);
}

#[test]
fn a_pool_with_allocations_is_kept_until_they_are_freed() {
    let rig = Watched::on(LARGE_TILER);
    let pool = rig.create_pool(&pool_info(1, 0, 0)).unwrap();
    for flags in [NONE, DEDICATED] {
        let allocation = rig.raw(64, &in_pool(&pool, flags));
        rig.stamp(&allocation, 3);
        rig.logs("destroy_pool", "still has 1 allocations", || {
            rig.destroy_pool(&pool)
        });
        rig.assert_stamped(&allocation, 3);
        rig.free_memory(&allocation);
    }
    rig.destroy_pool(&pool);
    assert!(rig
        .gpu
        .sim
        .memories()
        .iter()
        .all(|memory| memory.memory_type != 1));
}

#[test]
fn destroying_the_allocator_names_and_frees_what_is_left() {
    let (mut rig, logs) = (Rig::on(LARGE_TILER), Logs::capture());
    let pool = rig.create_pool(&pool_info(1, BLOCK, 0)).unwrap();
    let kinds = [
        ("block", cpu_only()),
        ("dedicated", in_type(0, DEDICATED | MAPPED)),
        ("pooled", in_pool(&pool, MAPPED)),
    ];
    for (name, info) in &kinds {
        let allocation = rig.raw(1234, info);
        rig.set_allocation_name(&allocation, name).unwrap();
        rig.map_memory(&allocation).unwrap();
    }
    rig.free_memory(&rig.raw(1234, &cpu_only()));

    rig.allocator.destroy();
    assert_eq!(rig.memory_count(), 0);
    let leaks = logs.take_errors();
    assert_eq!(leaks.len(), kinds.len(), "{leaks:?}");
    for (name, _) in kinds {
        let names_it = |line: &String| line.contains(&format!("{name:?}")) && line.contains("1234");
        assert!(leaks.iter().any(names_it), "{name} is not in {leaks:?}");
    }
}

#[test]
fn a_destroyed_allocator_refuses_everything_without_calling_vulkan() {
    let (mut rig, logs) = (Rig::on(LARGE_TILER), Logs::capture());
    let (buffer, allocation) = rig.buffer(64, &cpu_only());
    let (image, mut pool) = (
        rig.unbound_image(4),
        rig.create_pool(&pool_info(0, 0, 0)).unwrap(),
    );
    let mut context = rig.defragmentation_begin(&by_cpu(&[])).unwrap();
    rig.allocator.destroy();
    logs.take();
    let (calls, info) = (rig.gpu.sim.total_calls(), gpu_only());

    macro_rules! each_is_refused {
        ($($method:ident $arguments:tt;)+) => {
            $(assert_refused(rig.$method $arguments, "was destroyed");)+
        };
    }
    each_is_refused! {
        get_physical_device_properties();
        get_memory_properties();
        get_memory_type_properties(0);
        calculate_stats();
        build_stats_string(true);
        report();
        budgets();
        find_memory_type_index(!0, &info);
        find_memory_type_index_for_buffer_info(&buffer_info(1), &info);
        find_memory_type_index_for_image_info(&image_info(1), &info);
        create_pool(&pool_info(0, 0, 0));
        get_pool_stats(&pool);
        make_pool_allocations_lost(&mut pool);
        check_pool_corruption(&pool);
        check_corruption(vk::MemoryPropertyFlags::all());
        allocate_memory(&needs(1, 1), &info);
        allocate_memory_pages(&needs(1, 1), &info, 1);
        allocate_memory_for_buffer(buffer, &info);
        allocate_memory_for_image(image, &info);
        get_allocation_info(&allocation);
        touch_allocation(&allocation);
        create_lost_allocation();
        map_memory(&allocation);
        flush_allocations(&[]);
        defragment(&[], None);
        defragmentation_begin(&by_cpu(&[]));
        defragmentation_end(&mut context);
        bind_buffer_memory(buffer, &allocation);
        bind_image_memory(image, &allocation);
        create_buffer(&buffer_info(1), &info);
        create_image(&image_info(1), &info);
    }
    rig.set_current_frame_index(1);
    rig.destroy_pool(&pool);
    rig.free_memory(&allocation);
    rig.unmap_memory(&allocation);
    rig.flush_allocation(&allocation, 0, WHOLE);
    rig.invalidate_allocation(&allocation, 0, WHOLE);
    rig.destroy_buffer(buffer, &allocation);
    rig.destroy_image(image, &allocation);
    rig.trim();
    let logged = logs.take_errors();
    assert_eq!(logged.len(), 9);
    assert!(logged.iter().all(|line| line.contains("was destroyed")));

    rig.allocator.destroy();
    assert_eq!(rig.gpu.sim.total_calls(), calls);
}

#[test]
fn a_destroyed_allocator_can_be_dropped_after_its_device() {
    let gpu = Gpu::simulated(LARGE_TILER).build();
    let mut allocator = Allocator::new(&allocator_info(&gpu, Default::default())).unwrap();
    allocator
        .allocate_memory(&needs(64, 1), &gpu_only())
        .unwrap();
    allocator.destroy();
    let loader = std::sync::Arc::downgrade(&gpu.device);
    // From here on, any call for this device would crash the test.
    drop(gpu);
    assert!(loader.upgrade().is_some(), "the allocator keeps its loader");
    drop(allocator);
    assert!(loader.upgrade().is_none());
}

#[test]
fn a_defragmentation_ends_once_and_on_its_own_allocator() {
    let rig = Watched::on(LARGE_TILER);
    let other = second_allocator(&rig);
    let allocation = rig.raw(64, &cpu_only());
    rig.refuses("listed twice", || rig.defragment(&[allocation; 2], None));

    let mut context = other.defragmentation_begin(&by_cpu(&[])).unwrap();
    rig.refuses("another allocator", || {
        rig.defragmentation_end(&mut context)
    });
    other.defragmentation_end(&mut context).unwrap();
    assert_refused(other.defragmentation_end(&mut context), "already ended");
}
