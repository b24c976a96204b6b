//! Queues that copy images only in tiles, or only in whole mip levels.

use erupt::vk::{self, Format};
use vma_erupt::{ImageRegion, Placement, Transfer};

use super::renderer::{extent, level, paste, texture, tile, Queues, Renderer, READABLE, SAMPLED};
use crate::owned::rig::{image_info, out_of_memory, refused, run, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, KIB, MIB};

const HOST_HEAP: u32 = 1;
const DOZEN_GRAPHICS: Queues = Queues(Queues::DOZEN.0, 0, 0);

#[track_caller]
fn assert_round_trip(rig: &Rig, transfer: &mut Transfer, info: &vk::ImageCreateInfo, size: usize) {
    let (mut image, data) = (rig.image(info), pattern(size as u64, size));
    transfer
        .upload_image(&mut image, ImageRegion::all(), &data, SAMPLED)
        .unwrap();
    assert_same_bytes(
        &transfer
            .read_back_image(&image, ImageRegion::all())
            .unwrap(),
        &data,
    );
}

#[test]
fn a_large_image_and_a_tile_pass_through_a_tiled_queue() {
    let rig = Queues::AMD.rig();
    for ring in [32 * MIB, MIB] {
        let mut transfer = Queues::AMD.transfer(&rig, ring);
        let (mut image, mut texels) = (rig.image(&texture(2048, 1)), level(1, 2048, 0));
        let patch = level(2, 128, 0);
        transfer
            .upload_image(&mut image, ImageRegion::all(), &texels, SAMPLED)
            .unwrap();
        transfer
            .upload_image(&mut image, tile(256, 256, 128), &patch, SAMPLED)
            .unwrap();
        paste(&mut texels, (256, 256, 128), &patch);
        assert_same_bytes(
            &transfer
                .read_back_image(&image, tile(256, 256, 128))
                .unwrap(),
            &patch,
        );
        assert_same_bytes(
            &transfer
                .read_back_image(&image, ImageRegion::all())
                .unwrap(),
            &texels,
        );
    }
}

#[test]
fn images_of_every_shape_pass_through_a_small_ring_on_any_queue() {
    let volume = vk::ImageCreateInfo {
        image_type: vk::ImageType::_3D,
        extent: vk::Extent3D {
            width: 50,
            height: 70,
            depth: 19,
        },
        ..texture(1, 2)
    };
    let array = vk::ImageCreateInfo {
        array_layers: 5,
        ..texture(100, 1)
    };
    let bytes = vk::ImageCreateInfo {
        mip_levels: 3,
        ..image_info(Format::R8_UNORM, 333, 301)
    };
    for queues in [Queues::AMD, Queues::DOZEN, DOZEN_GRAPHICS, Queues::ONE] {
        let rig = Rig::new(queues.gpu().bc_textures());
        let mut transfer = queues.transfer(&rig, SMALL_RING);
        for (info, size) in [
            (volume, (50 * 70 * 19 + 25 * 35 * 9) * 4),
            (array, 100 * 100 * 4 * 5),
            (bytes, 333 * 301 + 166 * 150 + 83 * 75),
            (
                image_info(Format::BC1_RGB_UNORM_BLOCK, 510, 602),
                128 * 151 * 8,
            ),
            // One row is more than the ring.
            (
                image_info(Format::R32G32B32A32_UINT, 8192, 3),
                8192 * 3 * 16,
            ),
        ] {
            assert_round_trip(&rig, &mut transfer, &info, size);
        }
    }
}

#[test]
fn a_level_that_cannot_be_cut_is_staged_whole_and_one_at_a_time() {
    let rig = DOZEN_GRAPHICS.rig();
    let mut transfer = DOZEN_GRAPHICS.transfer(&rig, 2 * MIB);
    assert_round_trip(&rig, &mut transfer, &texture(512, 1), 1 << 20);
    assert_round_trip(&rig, &mut transfer, &texture(1024, 2), 5 << 20);
    transfer.release_staging().unwrap();

    let mut images = [(); 4].map(|()| rig.image(&texture(1024, 1)));
    for image in &mut images {
        transfer
            .upload_image(image, ImageRegion::all(), &level(1, 1024, 0), SAMPLED)
            .unwrap();
        assert_eq!(rig.sim.live().buffers, 1);
    }
    run(&mut transfer);
    run(&mut transfer);
    assert_eq!(rig.sim.live().buffers, 0);
}

#[test]
fn a_level_larger_than_the_ring_can_follow_a_recorded_frame() {
    let rig = DOZEN_GRAPHICS.rig();
    let mut renderer = Renderer::new(&rig);
    let mut frame = renderer.begin();
    let mut images = [200, 200, 400].map(|side| (rig.image(&texture(side, 1)), level(1, side, 0)));
    // SAFETY: the command buffer is recording, and is submitted before the transfer is.
    unsafe {
        renderer.transfer.record(frame.commands).unwrap();
        for (image, texels) in &mut images {
            renderer
                .transfer
                .upload_image(image, ImageRegion::all(), texels, READABLE)
                .unwrap();
        }
        renderer.transfer.record(frame.commands).unwrap();
    }
    images
        .iter()
        .for_each(|(image, _)| frame.read_level(image, 0, 0));
    let frame = renderer.end(frame, Vec::new());
    run(&mut renderer.transfer);
    assert!(renderer.finish(frame) == images.map(|(_, texels)| texels));
}

#[test]
fn a_piece_gets_the_room_of_the_staging_buffers_if_nothing_else_has_any() {
    // For the ring, for a buffer of its own, and for both kinds of readback.
    for (ring, case) in [
        (4 * MIB, 0),
        (512 * KIB, 0),
        (4 * MIB, 1),
        (512 * KIB, 1),
        (4 * MIB, 2),
    ] {
        let rig = Rig::with(DOZEN_GRAPHICS.gpu(), |builder| {
            builder.heap_limit(HOST_HEAP, 1200 * KIB)
        });
        let (mut image, texels) = (rig.image(&texture(512, 1)), level(1, 512, 0));
        let mut transfer = DOZEN_GRAPHICS.transfer(&rig, ring);
        if case > 0 {
            let mut other = DOZEN_GRAPHICS.transfer(&rig, 4 * MIB);
            other
                .upload_image(&mut image, ImageRegion::all(), &texels, SAMPLED)
                .unwrap();
        }
        let (mut buffer, data) = (
            rig.buffer(500 * KIB, Placement::gpu_only()),
            pattern(2, 500 << 10),
        );
        transfer.read_back::<u8>(&buffer, ..).unwrap();
        transfer.upload(&mut buffer, 0, &data).unwrap();
        assert_eq!(rig.sim.heap_bytes(HOST_HEAP), MIB);

        if case == 0 {
            transfer
                .upload_image(&mut image, ImageRegion::all(), &texels, SAMPLED)
                .unwrap();
        }
        let arrived = if case == 2 {
            let later = transfer
                .read_back_image_later(&image, ImageRegion::all())
                .unwrap();
            transfer.submit().unwrap();
            later.wait()
        } else {
            transfer.read_back_image(&image, ImageRegion::all())
        };
        assert_same_bytes(&arrived.unwrap(), &texels);
        assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);

        // What would not fit even then leaves the buffers alone.
        let (mut huge, held) = (rig.image(&texture(1000, 1)), rig.sim.live().buffers);
        out_of_memory(
            transfer.upload_image(&mut huge, ImageRegion::all(), &level(1, 1000, 0), SAMPLED),
            "",
        );
        assert_eq!(rig.sim.live().buffers, held);
        assert_eq!(huge.layout(), vk::ImageLayout::UNDEFINED);
    }
}

#[test]
fn what_a_queue_cannot_copy_is_refused_with_a_remedy() {
    for (queues, remedy) in [
        (Queues::AMD, "multiples of 16"),
        (DOZEN_GRAPHICS, "leave the area out"),
    ] {
        let rig = queues.rig();
        let (mut transfer, mut image) = (queues.transfer(&rig, MIB), rig.image(&texture(40, 1)));
        let whole = ImageRegion::all().area(Default::default(), extent(40, 40));
        transfer
            .upload_image(&mut image, whole, &level(1, 40, 0), SAMPLED)
            .unwrap();
        for (start, side) in [(8, 16), (16, 8), (0, 39)] {
            let region = || tile(start, start, side);
            refused(
                transfer.upload_image(&mut image, region(), &level(1, side, 0), SAMPLED),
                remedy,
            );
            refused(transfer.read_back_image::<u8>(&image, region()), remedy);
            refused(
                transfer.read_back_image_later::<u8>(&image, region()),
                remedy,
            );
        }
    }
    let rig = Queues::AMD.rig();
    let mut depth = rig.image(&image_info(Format::D16_UNORM, 4, 4));
    let mut transfer = Queues::AMD.transfer(&rig, MIB);
    refused(
        transfer.upload_image(&mut depth, ImageRegion::all(), &[0_u16; 16], SAMPLED),
        "needs a graphics queue",
    );
}
