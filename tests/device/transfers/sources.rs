//! Data that is decoded straight into staging memory, and data with a row pitch.

use std::panic::{catch_unwind, AssertUnwindSafe};

use erupt::vk::{self, Format};
use vma_erupt::{Error, ImageRegion, Placement};

use super::renderer::{
    extent, level, paste, texture, tile, Queues, Renderer, READABLE, RING, SAMPLED,
};
use crate::owned::rig::{image_info, refused, run, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, Gpu, Layout, MemoryRecord, MIB};

fn copy_of(data: &[u8]) -> impl FnOnce(&mut [u8]) -> Result<(), Error> + '_ {
    |bytes| {
        assert!(bytes.is_empty() || bytes.as_ptr() as usize % 16 == 0);
        bytes.copy_from_slice(data);
        Ok(())
    }
}

#[test]
fn the_slice_is_the_memory_that_the_gpu_copies_from() {
    let rig = Rig::discrete();
    let (mut transfer, mut buffer) = (rig.transfer(), rig.buffer(64, Placement::gpu_only()));
    let data = pattern(1, 64);
    let fill = |bytes: &mut [u8]| {
        bytes.copy_from_slice(&data);
        let on_host =
            |memory: &&MemoryRecord| memory.flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE);
        let staging = rig.sim.memories().iter().find(on_host).unwrap().handle;
        assert_eq!(rig.sim.read_memory(staging, 0, 64), data);
        Ok::<_, Error>(())
    };
    transfer.upload_with(&mut buffer, 0, 64, fill).unwrap();
    run(&mut transfer);
    assert_eq!(rig.device_bytes(&buffer), data);
}

#[test]
fn any_size_can_be_decoded_in_one_piece() {
    for rig in Rig::all() {
        let mut transfer = rig.transfer();
        for size in [
            0,
            1,
            SMALL_RING / 2,
            SMALL_RING - 1,
            SMALL_RING,
            3 * SMALL_RING + 1,
        ] {
            let (mut buffer, data) = (
                rig.buffer(size + 3, Placement::gpu_only()),
                pattern(size, size as usize),
            );
            transfer.upload(&mut buffer, 0, &[7_u8; 3]).unwrap();
            transfer
                .upload_with(&mut buffer, 3, size, copy_of(&data))
                .unwrap();
            assert_same_bytes(
                &transfer.read_back(&buffer, ..).unwrap(),
                &[&[7; 3], &data[..]].concat(),
            );
        }
    }
}

#[test]
fn levels_of_odd_sizes_are_decoded_packed_for_any_queue() {
    for queues in [Queues::AMD, Queues::DOZEN, Queues::ONE] {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let mut loader = renderer.loader(queues);
        for (format, bytes) in [
            (Format::R8_UNORM, 1),
            (Format::R8G8_UNORM, 2),
            (Format::D16_UNORM, 2),
        ] {
            for (side, texels) in [(7, 49 + 9 + 1), (603, 603 * 603 + 301 * 301 + 150 * 150)] {
                let mut image = rig.image(&vk::ImageCreateInfo {
                    mip_levels: 3,
                    ..image_info(format, side, side)
                });
                let data = pattern(1, texels * bytes);
                loader
                    .upload_image_with(&mut image, ImageRegion::all(), SAMPLED, copy_of(&data))
                    .unwrap();
                loader.submit().unwrap();
                assert_same_bytes(
                    &renderer
                        .transfer
                        .read_back_image(&image, ImageRegion::all())
                        .unwrap(),
                    &data,
                );
            }
        }
    }
}

#[test]
fn a_decoder_that_fails_or_panics_uploads_nothing() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let (mut buffer, mut image) = (
        rig.buffer(2 * RING, Placement::gpu_only()),
        rig.image(&texture(8, 1)),
    );
    loader.upload(&mut buffer, 0, &[1_u8; 4]).unwrap();
    let corrupt = |bytes: &mut [u8]| {
        bytes.fill(9);
        Err(anyhow::anyhow!("corrupt"))
    };
    for size in [4, 2 * RING] {
        assert_eq!(
            loader
                .upload_with(&mut buffer, 0, size, corrupt)
                .unwrap_err()
                .to_string(),
            "corrupt"
        );
    }
    loader
        .upload_image_with(&mut image, ImageRegion::all(), READABLE, corrupt)
        .unwrap_err();
    let panics = || {
        loader.upload_with::<Error>(&mut buffer, 0, 4, |_| {
            std::panic::resume_unwind(Box::new(()))
        })
    };
    catch_unwind(AssertUnwindSafe(panics)).unwrap_err();
    let unreached = |_: &mut [u8]| -> Result<(), Error> { unreachable!() };
    refused(
        loader.upload_with(&mut buffer, 1, 2 * RING, unreached),
        "the buffer",
    );
    refused(
        loader.upload_with(&mut buffer, u64::MAX, 2, unreached),
        "the buffer",
    );
    refused(
        renderer.transfer.upload_with(&mut buffer, 0, 4, unreached),
        "Loader::submit",
    );
    assert_eq!(image.layout(), vk::ImageLayout::UNDEFINED);
    loader.submit().unwrap();
    assert_eq!(
        renderer.frame(|frame| frame.read_bytes(&buffer, 0, 4)),
        [[1; 4]]
    );
}

#[test]
fn a_window_into_a_larger_picture_is_uploaded_at_its_pitch() {
    let picture = level(1, 300, 0);
    let (start, pitch) = ((7 * 300 + 5) * 4, 300 * 4);
    let window = Vec::from_iter(
        picture[start..]
            .chunks(pitch)
            .take(160)
            .flat_map(|row| &row[..640])
            .copied(),
    );
    for queues in [Queues::AMD, Queues::ONE] {
        let rig = queues.rig();
        let mut transfer = queues.transfer(&rig, SMALL_RING);
        let (mut image, mut texels) = (rig.image(&texture(200, 1)), level(2, 200, 0));
        transfer
            .upload_image(&mut image, ImageRegion::all(), &texels, SAMPLED)
            .unwrap();
        let region = |x| tile(x, 32, 160).row_pitch(pitch as u64);
        transfer
            .upload_image(&mut image, region(0), &picture[start..], SAMPLED)
            .unwrap();
        paste(&mut texels, (0, 32, 160), &window);
        transfer
            .upload_image_with(
                &mut image,
                region(16),
                SAMPLED,
                copy_of(&picture[start..][..160 * pitch]),
            )
            .unwrap();
        paste(&mut texels, (16, 32, 160), &window);
        assert_same_bytes(
            &transfer
                .read_back_image(&image, ImageRegion::all())
                .unwrap(),
            &texels,
        );

        let padded: Vec<u8> = transfer
            .read_back_image(&image, tile(16, 32, 160).row_pitch(641))
            .unwrap();
        assert_same_bytes(
            &padded,
            &Vec::from_iter(window.chunks(640).flat_map(|row| [row, &[0]].concat())),
        );
    }
}

#[test]
fn a_pitch_counts_rows_of_blocks_and_runs_on_through_layers() {
    let rig = Rig::new(Gpu::simulated(Layout::DISCRETE_NO_BAR).bc_textures());
    let mut transfer = rig.try_transfer(MIB).unwrap();
    let info = vk::ImageCreateInfo {
        array_layers: 2,
        ..image_info(Format::BC1_RGB_UNORM_BLOCK, 10, 10)
    };
    for (pitch, decodes) in [(25, false), (32, false), (32, true)] {
        let (mut image, data) = (rig.image(&info), pattern(1, 6 * pitch));
        let region = ImageRegion::all().row_pitch(pitch as u64);
        match decodes {
            true => transfer
                .upload_image_with(&mut image, region, SAMPLED, copy_of(&data))
                .unwrap(),
            false => transfer
                .upload_image(&mut image, region, &data[..5 * pitch + 24], SAMPLED)
                .unwrap(),
        }
        let packed = Vec::from_iter(data.chunks(pitch).flat_map(|row| &row[..24]).copied());
        assert_same_bytes(
            &transfer
                .read_back_image(&image, ImageRegion::all())
                .unwrap(),
            &packed,
        );
    }
}

#[test]
fn a_pitch_that_cannot_work_is_refused() {
    let rig = Rig::discrete();
    let (mut transfer, mut image) = (rig.transfer(), rig.image(&texture(4, 2)));
    let first = |pitch| {
        ImageRegion::mip(0)
            .area(Default::default(), extent(4, 4))
            .row_pitch(pitch)
    };
    for (region, reason) in [
        (first(15), "at least a row's 16"),
        (first(u64::MAX), "below 2 GiB"),
        (first(29), "last row ends at 103"),
        (ImageRegion::all().row_pitch(16), "single mip level"),
    ] {
        refused(
            transfer.upload_image(&mut image, region, &[0_u8; 100], SAMPLED),
            reason,
        );
    }
    refused(
        transfer.upload_image_with(&mut image, first(18), SAMPLED, copy_of(&[])),
        "no multiple of the format's 4",
    );
    transfer
        .upload_image(&mut image, first(28), &[0_u8; 100], SAMPLED)
        .unwrap();
    refused(
        transfer.read_back_image::<u8>(&image, first(2_000_000_000)),
        "is its row pitch right",
    );
}
