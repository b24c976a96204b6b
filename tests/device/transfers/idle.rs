//! Staging memory goes back when it is not needed.

use vma_erupt::{ImageRegion, Placement};

use super::renderer::{level, paste, texture, tile, Queues, Renderer, READABLE};
use crate::owned::rig::{run, Rig};
use crate::support::{assert_same_bytes, pattern, Schedule, KIB, MIB};

const HOST_HEAP: u32 = 1;
const TWO_PERIODS: usize = 600;

#[test]
fn the_ring_follows_what_frames_need() {
    let rig = Rig::discrete();
    let mut transfer = rig.try_transfer(8 * MIB).unwrap();
    let (mut buffer, data) = (
        rig.buffer(4 * MIB, Placement::gpu_only()),
        pattern(1, 4 << 20),
    );
    transfer.upload(&mut buffer, 0, &data).unwrap();
    transfer.read_back::<u8>(&buffer, ..MIB).unwrap();
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 5 * MIB);
    let mut frames = |size: usize| {
        for _ in 0..=TWO_PERIODS {
            transfer.upload(&mut buffer, 0, &data[..size]).unwrap();
            run(&mut transfer);
        }
        (
            rig.sim.heap_bytes(HOST_HEAP),
            rig.sim.calls("vkAllocateMemory"),
        )
    };
    let small = frames(100);
    assert_eq!(small.0, 64 * KIB);
    assert_eq!(frames(100), small);
    assert_eq!(frames(200 << 10), (256 * KIB, small.1 + 1));
    assert_eq!(frames(0).0, 0);
    assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
}

#[test]
fn the_renderers_frames_free_the_ring_of_a_loader_that_makes_no_calls() {
    let rig = Queues::AMD.rig();
    rig.sim.set_schedule(Schedule::Eager);
    let mut renderer = Renderer::with_ring(&rig, 8 * MIB);
    let mut loader = renderer.loader(Queues::AMD);
    for seed in 0..2 {
        let (mut buffer, data) = (
            rig.buffer(4 * MIB, Placement::gpu_only()),
            pattern(seed, 4 << 20),
        );
        loader.upload(&mut buffer, 0, &data).unwrap();
        loader.submit().unwrap().wait().unwrap();
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 4 * MIB);
        (0..TWO_PERIODS).for_each(|_| run(&mut renderer.transfer));
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 0);
        assert_same_bytes(&rig.device_bytes(&buffer), &data);
    }
}

#[test]
fn releasing_frees_only_what_no_batch_needs() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let [mut first, mut second] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
    renderer.transfer.read_back::<u8>(&first, ..).unwrap();
    renderer.transfer.upload(&mut first, 0, &[1_u8; 4]).unwrap();
    loader.upload(&mut second, 0, &[2_u8; 4]).unwrap();
    renderer.transfer.release_staging().unwrap();
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 128 * KIB);
    loader.submit().unwrap();
    let seen = renderer.frame(|frame| {
        [&first, &second]
            .into_iter()
            .for_each(|one| frame.read(one))
    });
    assert_eq!(seen, [[1; 4], [2; 4]]);
    run(&mut renderer.transfer);
    renderer.transfer.release_staging().unwrap();
    assert_eq!(rig.sim.heap_bytes(HOST_HEAP), 0);
}

#[test]
fn small_submissions_for_the_renderers_queue_share_a_buffer_that_goes_when_idle() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let (mut atlas, mut texels) = (rig.image(&texture(64, 1)), level(0, 64, 0));
    loader
        .upload_image(&mut atlas, ImageRegion::all(), &texels, READABLE)
        .unwrap();
    loader.submit().unwrap();
    for is_released in [true, false] {
        let before = rig.allocation_count();
        for index in 0..256 {
            let (x, y) = (index % 16 * 4, index / 16 * 4);
            let glyph = level(u64::from(index) + u64::from(is_released), 4, 0);
            loader
                .upload_image(&mut atlas, tile(x, y, 4), &glyph, READABLE)
                .unwrap();
            loader.submit().unwrap();
            paste(&mut texels, (x, y, 4), &glyph);
            if index == 100 {
                renderer.frame(|_| {});
                run(&mut renderer.transfer);
            }
        }
        // The end of a period would start a second.
        assert!(rig.allocation_count() <= before + 2);
        if is_released {
            renderer.transfer.release_staging().unwrap();
        }
        assert_same_bytes(
            &renderer.frame(|frame| frame.read_level(&atlas, 0, 0))[0],
            &texels,
        );
        for _ in 0..if is_released { 2 } else { TWO_PERIODS } {
            run(&mut renderer.transfer);
        }
        if is_released {
            renderer.transfer.release_staging().unwrap();
        }
        assert_eq!(rig.allocation_count(), 1);
    }
}
