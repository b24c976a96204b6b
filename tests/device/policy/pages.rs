//! With a granularity of 64 KiB, images share pages with each other but never with a buffer.

use erupt::vk;
use fastrand::Rng;
use vma_erupt::{Allocation, AllocationCreateInfo, AllocatorPoolCreateFlags as PoolFlags};
use vma_erupt::{AllocatorPoolCreateInfo, ErrorKind, Result};

use super::{assert_at_most_mib, peak_held, plain};
use crate::mirrored::rig::{buffer_info, gpu_only, image_info, in_pool, pool_info, Rig};
use crate::mirrored::rig::{needs, NONE, OUT_OF_MEMORY};
use crate::owned;
use crate::support::{Gpu, Layout, Resource, KIB, MIB};

const PAGE: u64 = 64 * KIB;
const POOL: u64 = 16 * MIB;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Buffer,
    LinearImage,
    OptimalImage,
}

fn large_pages() -> Rig {
    plain(Gpu::simulated(Layout::LARGE_PAGES))
}

/// An image of `side` by `side` texels, or a buffer of about as many bytes.
fn create(
    rig: &Rig,
    kind: Kind,
    side: u32,
    info: &AllocationCreateInfo,
) -> Result<(Resource, Allocation)> {
    let tiling = match kind {
        Kind::Buffer => {
            let made = rig.create_buffer(&buffer_info(u64::from(side * side * 4)), info)?;
            return Ok((Resource::Buffer(made.0), made.1));
        }
        Kind::LinearImage => vk::ImageTiling::LINEAR,
        Kind::OptimalImage => vk::ImageTiling::OPTIMAL,
    };
    let image = vk::ImageCreateInfo {
        tiling,
        ..image_info(side)
    };
    let made = rig.create_image(&image, info)?;
    Ok((Resource::Image(made.0), made.1))
}

/// Fills a pool of one block until a request fails, and returns what went in, in order.
fn fill_pool(
    flags: PoolFlags,
    mut next: impl FnMut(usize) -> (Kind, u32),
) -> Vec<(Kind, vk::MemoryRequirements)> {
    let rig = large_pages();
    let info = AllocatorPoolCreateInfo {
        flags,
        ..pool_info(1, POOL, 1)
    };
    let info = in_pool(&rig.create_pool(&info).unwrap(), NONE);
    let mut placed = Vec::new();
    loop {
        let (kind, side) = next(placed.len());
        match create(&rig, kind, side, &info) {
            Ok((resource, _)) => placed.push((kind, rig.gpu.sim.requirements(resource))),
            Err(error) => {
                assert_eq!(*error.kind(), ErrorKind::Vulkan(OUT_OF_MEMORY));
                rig.gpu.sim.assert_no_shared_page();
                return placed;
            }
        }
    }
}

/// Fills a pool in each of several orders: in turns, in runs, and at random.
fn fill_interleaved(flags: PoolFlags) -> [Vec<(Kind, vk::MemoryRequirements)>; 3] {
    use Kind::{Buffer, LinearImage, OptimalImage};
    [Some(1), Some(40), None].map(|run| {
        let mut rng = Rng::with_seed(1);
        fill_pool(flags, |index| {
            let turn = run.map_or(rng.usize(..4), |run| index / run % 4);
            let kind = [OptimalImage, Buffer, OptimalImage, LinearImage][turn];
            (kind, rng.u32(8..=64))
        })
    })
}

#[test]
fn ten_thousand_small_images_hold_at_most_96_mib() {
    let rig = large_pages();
    for index in 0..10_000 {
        create(&rig, Kind::OptimalImage, 32, &gpu_only()).unwrap();
        if index % 100 == 0 {
            rig.buffer(256, &gpu_only());
        }
    }
    rig.gpu.sim.assert_no_shared_page();
    assert_at_most_mib(peak_held(&rig.gpu), 96);
}

#[test]
fn small_owned_images_share_pages_too() {
    let rig = owned::rig::Rig::new(Gpu::simulated(Layout::LARGE_PAGES).hollow());
    let _images: Vec<_> = (0..2000).map(|_| rig.image(&image_info(32))).collect();
    assert_at_most_mib(peak_held(&rig), 20);
}

#[test]
fn a_fixed_pool_is_filled_to_the_last_byte_with_small_images() {
    for flags in [PoolFlags::NONE, PoolFlags::LINEAR_ALGORITHM] {
        let placed = fill_pool(flags, |_| (Kind::OptimalImage, 32));
        let (_, needs) = placed[0];
        let stride = needs.size.next_multiple_of(needs.alignment);
        assert_eq!(placed.len() as u64, POOL / stride);
    }
}

#[test]
fn interleaved_images_and_buffers_nearly_fill_a_fixed_pool() {
    for placed in fill_interleaved(PoolFlags::NONE) {
        let used: u64 = placed.iter().map(|(_, needs)| needs.size).sum();
        let percent = 100 * used / POOL;
        assert!(percent >= 85, "the pool is full at {percent}%");
    }
}

#[test]
fn a_linear_pool_skips_to_the_next_page_only_between_an_image_and_a_buffer() {
    for placed in fill_interleaved(PoolFlags::LINEAR_ALGORITHM) {
        let (mut end, mut was_optimal) = (0_u64, true);
        for (kind, needs) in placed {
            let is_optimal = kind == Kind::OptimalImage;
            let alignment = if is_optimal == was_optimal {
                needs.alignment
            } else {
                PAGE
            };
            (end, was_optimal) = (end.next_multiple_of(alignment) + needs.size, is_optimal);
        }
        let percent = 100 * end / POOL;
        assert!(percent >= 95, "what fitted needs {percent}% of the pool");
    }
}

#[test]
fn room_that_one_kind_frees_is_reused_without_sharing_a_page() {
    let (rig, mut rng) = (large_pages(), Rng::with_seed(1));
    let mut live = Vec::new();
    for step in 0..8000 {
        // The mix swings, so that each kind inherits the other's holes.
        let kind = match (rng.u8(..10), step / 2000 % 2) {
            (0, _) => Kind::LinearImage,
            (1..3, 0) | (3.., 1) => Kind::Buffer,
            _ => Kind::OptimalImage,
        };
        live.push(create(&rig, kind, rng.u32(8..=64), &gpu_only()).unwrap());
        if live.len() > 1000 {
            match live.swap_remove(rng.usize(..live.len())) {
                (Resource::Buffer(buffer), allocation) => rig.destroy_buffer(buffer, &allocation),
                (Resource::Image(image), allocation) => rig.destroy_image(image, &allocation),
            }
        }
        if step % 100 == 0 {
            rig.gpu.sim.assert_no_shared_page();
        }
    }
    // About 6 MiB are live.
    assert_at_most_mib(peak_held(&rig.gpu), 24);
}

#[test]
fn raw_memory_finds_a_pools_short_last_page_past_a_gap_that_is_almost_enough() {
    let rig = large_pages();
    let memory_type = rig.find_memory_type_index(u32::MAX, &gpu_only()).unwrap();
    let pool = rig.create_pool(&pool_info(memory_type, 6 * PAGE + PAGE / 2, 1));
    let info = in_pool(&pool.unwrap(), NONE);
    let (first, allocation) = rig.buffer(2 * PAGE - PAGE / 4, &info);
    let (second, kept) = rig.buffer(3 * PAGE + PAGE / 4, &info);
    rig.destroy_buffer(first, &allocation);

    let raw = rig.allocate_memory(&needs(PAGE + PAGE / 4, 256), &info);
    assert_eq!(raw.unwrap().1.get_offset() as u64, 5 * PAGE);
    rig.destroy_buffer(second, &kept);
}
