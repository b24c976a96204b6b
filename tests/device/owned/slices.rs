//! Slices of shared buffers.

use std::{iter, thread};

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{BufferSlice, Placement, SlicePool};

use super::rig::{out_of_memory, refused, run, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Layout, Resource, KIB, MIB};

const SIZE: u64 = 64 * KIB;

fn pool(rig: &Rig, placement: Placement) -> SlicePool {
    SlicePool::new(&rig.allocator, SIZE, Usage::VERTEX_BUFFER, placement).unwrap()
}

fn device_bytes(rig: &Rig, slice: &BufferSlice) -> Vec<u8> {
    let (memory, start) = rig.sim.binding(Resource::Buffer(slice.buffer())).unwrap();
    (rig.sim).read_memory(memory, start + slice.offset(), slice.size() as usize)
}

#[test]
fn each_way_of_writing_and_reading_reaches_the_slice_and_no_neighbour() {
    for rig in Rig::all() {
        for placement in [Placement::gpu_only(), Placement::readback()] {
            let (pool, mut transfer) = (pool(&rig, placement), rig.transfer());
            let mut slices = [(); 3].map(|()| pool.allocate(101).unwrap());
            let mut models = [0, 1, 2].map(|seed| pattern(seed, 101));
            for (slice, model) in slices.iter_mut().zip(&models) {
                transfer.upload_slice(slice, 0, model).unwrap();
            }
            let [first, middle, _] = &mut slices;
            let mut buffer = rig.buffer(8, Placement::gpu_only());
            transfer.copy_slice(first, 1..9, &mut buffer, 0).unwrap();
            transfer.copy_slice(&buffer, .., middle, 93).unwrap();
            transfer.copy_slice(first, 20..30, middle, 3).unwrap();
            run(&mut transfer);
            let [from, to, _] = &mut models;
            to[93..].copy_from_slice(&from[1..9]);
            to[3..13].copy_from_slice(&from[20..30]);
            if middle.is_mappable() {
                middle.write(100, &[7_u8]).unwrap();
                middle.map::<u8>(..2).unwrap().fill(9);
                (to[100], to[0], to[1]) = (7, 9, 9);
                assert_same_bytes(&middle.read(50..).unwrap(), &to[50..]);
            }
            for (slice, model) in slices.iter().zip(&models) {
                assert_same_bytes(&device_bytes(&rig, slice), model);
                assert_same_bytes(&transfer.read_back_slice(slice, 5..).unwrap(), &model[5..]);
            }
        }
    }
}

#[test]
fn a_neighbour_is_neither_waited_for_nor_flushed_nor_invalidated() {
    let rig = Rig::on(NON_COHERENT);
    let (pool, mut transfer) = (pool(&rig, Placement::readback()), rig.transfer());
    let [mut left, mut busy, mut right] = [(); 3].map(|()| pool.allocate(4).unwrap());
    rig.sim.hold_queue();
    transfer.hold_slice(&busy).unwrap();
    transfer.upload_slice(&mut busy, 0, &[2_u32]).unwrap();
    refused(busy.read::<u32>(..), "Transfer::submit first");
    let mut guard = left.map::<u32>(..).unwrap();
    guard[0] = 1;
    transfer.submit().unwrap();
    right.write(0, &[3_u32]).unwrap();
    assert!(rig.sim.is_queue_held());
    assert_eq!(busy.read::<u32>(..).unwrap(), [2]);
    drop(guard);
    let values = [left, busy, right].map(|slice| device_bytes(&rig, &slice)[0]);
    assert_eq!(values, [1, 2, 3]);
}

#[test]
fn a_dropped_slice_keeps_its_place_until_its_batch_is_done() {
    let rig = Rig::discrete();
    let (pool, mut transfer) = (pool(&rig, Placement::gpu_only()), rig.transfer());
    let mut slice = pool.allocate(64).unwrap();
    transfer.upload_slice(&mut slice, 0, &[1_u8; 64]).unwrap();
    let offset = slice.offset();
    drop(slice);
    assert_ne!(pool.allocate(64).unwrap().offset(), offset);
    drop(pool);
    assert_eq!(rig.sim.live().buffers, 2);
    run(&mut transfer);
    run(&mut transfer);
    assert_eq!(rig.sim.live().buffers, 1, "the staging ring");
}

#[test]
fn offsets_suit_the_usage_the_atoms_the_placement_and_any_stride() {
    for rig in Rig::all() {
        let limits = rig
            .allocator
            .get_physical_device_properties()
            .unwrap()
            .limits;
        let has_atoms = ["mobile-tiler", "non-coherent"].contains(&&*rig.name);
        let atom = if has_atoms {
            limits.non_coherent_atom_size
        } else {
            1
        };
        for (usage, asked, demanded) in [
            (
                Usage::UNIFORM_BUFFER,
                1,
                limits.min_uniform_buffer_offset_alignment,
            ),
            (
                Usage::STORAGE_BUFFER,
                1,
                limits.min_storage_buffer_offset_alignment,
            ),
            (
                Usage::UNIFORM_TEXEL_BUFFER,
                1,
                limits.min_texel_buffer_offset_alignment,
            ),
            (Usage::VERTEX_BUFFER, 512, 512),
        ] {
            let placement = Placement::mapped_on_device().alignment(asked);
            let pool = SlicePool::new(&rig.allocator, SIZE, usage, placement).unwrap();
            assert_eq!(pool.alignment(), demanded.max(atom).max(16));
            let strides = [1, 12, 20, 36, 44, 1024, 4099, SIZE - 1];
            let slices =
                strides.map(|stride| [3, SIZE].map(|size| pool.allocate_aligned(size, stride)));
            for (slices, stride) in slices.iter().zip(strides) {
                for offset in slices.iter().map(|slice| slice.as_ref().unwrap().offset()) {
                    assert_eq!((offset % stride, offset % pool.alignment()), (0, 0));
                }
            }
        }
    }
}

#[test]
fn a_slice_has_the_address_of_its_first_byte() {
    let rig = Rig::with(Gpu::real().buffer_device_address(), |builder| {
        builder.buffer_device_address()
    });
    let usage = Usage::SHADER_DEVICE_ADDRESS;
    let addressed = SlicePool::new(&rig.allocator, SIZE, usage, Placement::gpu_only()).unwrap();
    let [_, slice] = &[(); 2].map(|()| addressed.allocate(100).unwrap());
    let info = vk::BufferDeviceAddressInfoBuilder::new().buffer(slice.buffer());
    // SAFETY: the buffer is live and bound, and the feature is enabled.
    let start = unsafe { rig.device.get_buffer_device_address(&info) };
    assert_eq!(slice.device_address().unwrap(), start + 112);
    let plain = pool(&rig, Placement::gpu_only()).allocate(4).unwrap();
    refused(plain.device_address(), "lacks SHADER_DEVICE_ADDRESS");
}

#[test]
fn the_pool_grows_and_shrinks_by_whole_buffers_and_keeps_one_spare() {
    let rig = Rig::discrete();
    let pool = pool(&rig, Placement::gpu_only());
    assert_eq!(rig.sim.live().buffers, 0);
    let mut slices: Vec<_> = (0..4096).map(|_| pool.allocate(64).unwrap()).collect();
    assert_eq!(
        (rig.sim.live().buffers, pool.statistics().free_bytes()),
        (4, 0)
    );
    let large = pool.allocate(3 * SIZE + 1).unwrap();
    assert_eq!((rig.sim.live().buffers, large.offset()), (5, 0));
    let ids = pool.buffer_ids();
    assert_eq!([ids[0], ids[4]], [slices[0].buffer_id(), large.buffer_id()]);
    drop(large);
    slices.truncate(1024);
    assert_eq!(pool.buffer_ids(), ids[..2]);

    (0..100).for_each(|_| drop(pool.allocate(64).unwrap()));
    assert_eq!(rig.sim.calls("vkCreateBuffer"), 5);
    rig.allocator.trim();
    assert_eq!(rig.sim.live().buffers, 1);
    assert!(!ids.contains(&pool.allocate(64).unwrap().buffer_id()));
    drop((pool, slices));
    assert_eq!(rig.allocation_count(), 0);
}

#[test]
fn a_nearly_full_heap_is_filled_with_smaller_buffers_and_gets_the_spare_back() {
    let rig = Rig::new(Gpu::simulated(Layout::UNCACHED_ONLY).heap_size(16 * MIB));
    let pool = SlicePool::new(
        &rig.allocator,
        10 * MIB,
        Usage::empty(),
        Placement::gpu_only(),
    )
    .unwrap();
    let slices: Vec<_> = iter::from_fn(|| pool.allocate(64 * KIB).ok()).collect();
    assert!(slices.len() >= 252, "{} of 256", slices.len());
    out_of_memory(pool.allocate(64 * KIB), "no room");
    drop(slices);
    assert_eq!(pool.statistics().block_bytes, 10 * MIB);
    rig.buffer(15 * MIB, Placement::gpu_only());
}

#[test]
fn threads_that_lack_room_together_add_one_buffer_and_hold_up_no_other_slice() {
    let rig = Rig::discrete();
    let pool = pool(&rig, Placement::gpu_only().dedicated());
    let _most = pool.allocate(SIZE - KIB).unwrap();
    let parking = rig.sim.park_next("vkAllocateMemory");
    let _slices = thread::scope(|scope| {
        let growing = [(); 2].map(|()| scope.spawn(|| pool.allocate(2 * KIB).unwrap()));
        parking.wait_until_taken();
        drop(pool.allocate(KIB).unwrap());
        drop(parking);
        growing.map(|thread| thread.join().unwrap())
    });
    assert_eq!(rig.sim.calls("vkCreateBuffer"), 2);
}

#[test]
fn failing_each_driver_call_of_a_growth_leaks_nothing() {
    let rig = Rig::on(NON_COHERENT);
    for nth in 1.. {
        let pool = pool(&rig, Placement::staging().dedicated());
        rig.sim.fail(Fault::nth(nth).onward());
        let outcome = pool.allocate(64).map(drop);
        let fired = rig.sim.clear_fault();
        assert_eq!(outcome.is_err(), fired.is_some());
        assert_eq!(rig.sim.live().buffers, usize::from(fired.is_none()));
        pool.allocate(64).unwrap();
        if fired.is_none() {
            return assert!(nth > 4);
        }
    }
}

#[test]
fn slices_show_in_the_report_its_table_and_its_picture() {
    let rig = Rig::discrete();
    let pool = pool(&rig, Placement::gpu_only().name("meshes"));
    let [teapot, gone, _other] = [2048, 16, 100].map(|size| pool.allocate(size).unwrap());
    teapot.set_name("teapot");
    gone.set_name("gone");
    drop(gone);
    let (_reused, _plain) = (
        pool.allocate(9).unwrap(),
        rig.buffer(64, Placement::gpu_only()),
    );

    let report = rig.allocator.report().unwrap();
    let allocations = report.blocks.iter().flat_map(|block| &block.allocations);
    let sliced: Vec<_> = allocations.filter_map(|one| one.slices.as_ref()).collect();
    let listed =
        (sliced.iter().copied().flatten()).map(|one| (one.name.as_deref(), one.offset, one.size));
    let expected = [
        (Some("teapot"), 0, 2048),
        (None, 2048, 9),
        (None, 2064, 100),
    ];
    assert_eq!(
        (sliced.len(), Vec::from_iter(listed)),
        (1, expected.to_vec())
    );
    let table = report.to_string();
    let lines: Vec<_> = (table
        .lines()
        .map(|line| Vec::from_iter(line.split_whitespace()).join(" ")))
    .collect();
    assert!(
        lines
            .iter()
            .any(|line| line.ends_with("64.0 KiB 2.1 KiB 3 meshes")),
        "{table}"
    );
    assert!(lines.contains(&"2.0 KiB 0 0 teapot".to_owned()), "{table}");
    assert!(report
        .to_svg()
        .contains("meshes: 64.0 KiB buffer, 2.1 KiB in 3 slices"));
}

#[test]
fn mistakes_are_refused() {
    let (rig, other) = (Rig::discrete(), Rig::discrete());
    let create = |size, usage, placement| SlicePool::new(&rig.allocator, size, usage, placement);
    let (plain, usage) = (Placement::gpu_only, Usage::VERTEX_BUFFER);
    let shared = rig.buffer(SIZE, plain().aliasable());
    for placement in [
        plain().movable(),
        plain().aliasable(),
        shared.alias(0),
        Placement::transient(),
    ] {
        refused(create(SIZE, usage, placement), "cannot be movable");
    }
    refused(create(0, usage, plain()), "size is 0");
    refused(create(15, usage, plain()), "alignment of 16");
    refused(create(SIZE, usage, plain().alignment(3)), "power of two");
    refused(
        create(SIZE, Usage::SHADER_DEVICE_ADDRESS, plain()),
        "bufferDeviceAddress",
    );
    out_of_memory(create(u64::MAX, usage, plain()), "no heap");

    let pool = pool(&rig, plain().name("meshes"));
    refused(pool.allocate(0), "0 bytes");
    out_of_memory(pool.allocate(u64::MAX), "no heap");
    refused(pool.allocate_aligned(4, 0), "stride is 0");
    refused(pool.allocate_aligned(4, u64::MAX), "buffer size");
    let (mut slice, mut transfer) = (pool.allocate(10).unwrap(), rig.transfer());
    refused(slice.write(0, &[0_u8]), "use Transfer::upload_slice");
    let error = slice.read::<u8>(..11).unwrap_err().to_string();
    assert!(
        error.ends_with("for the slice at 0 in \"meshes\""),
        "{error}"
    );
    refused(
        transfer.upload_slice(&mut slice, 0, &[0_u8; 11]),
        "10 bytes",
    );
    refused(transfer.read_back_slice::<u8>(&slice, ..11), "10 bytes");
    refused(transfer.copy_slice(&shared, ..8, &mut slice, 3), "10 bytes");
    refused(other.transfer().hold_slice(&slice), "another allocator");
}
