//! Uploads and readbacks of images, checked against copies that the test records itself.

use erupt::vk::{self, Format, ImageAspectFlags as Aspect, ImageLayout, ImageUsageFlags as Usage};
use vma_erupt::{Image, ImageRegion, Placement};

use super::rig::{image_info, refused, rgba, run, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Gpu, Layout};

const SOURCE: ImageLayout = ImageLayout::TRANSFER_SRC_OPTIMAL;
const SAMPLED: ImageLayout = ImageLayout::SHADER_READ_ONLY_OPTIMAL;

/// The side of a format's block in texels, and its bytes.
type Block = (u32, u32);

/// Each mip level's extent, and the bytes of all its layers.
fn levels(info: &vk::ImageCreateInfo, (side, bytes): Block) -> Vec<(vk::Extent3D, usize)> {
    let level = |level: u32| {
        let [width, height, depth] = [info.extent.width, info.extent.height, info.extent.depth]
            .map(|size| (size >> level).max(1));
        let size = width.div_ceil(side) * height.div_ceil(side) * depth * info.array_layers * bytes;
        (
            vk::Extent3D {
                width,
                height,
                depth,
            },
            size as usize,
        )
    };
    (0..info.mip_levels).map(level).collect()
}

/// Copies out a whole image in [`SOURCE`], level by level. The layer checks that it is in it.
fn copy_out(
    rig: &Rig,
    image: &Image,
    info: &vk::ImageCreateInfo,
    block: Block,
    aspect_mask: Aspect,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (mip_level, (extent, size)) in (0..).zip(levels(info, block)) {
        let target = rig.buffer(size as u64, Placement::gpu_only());
        let layers = vk::ImageSubresourceLayers {
            aspect_mask,
            mip_level,
            base_array_layer: 0,
            layer_count: info.array_layers,
        };
        let region = [vk::BufferImageCopyBuilder::new()
            .image_subresource(layers)
            .image_extent(extent)];
        // SAFETY: the region is one whole level, and the buffer has its size.
        rig.submit(|commands| unsafe {
            rig.device.cmd_copy_image_to_buffer(
                commands,
                image.handle(),
                SOURCE,
                target.handle(),
                &region,
            );
        });
        bytes.extend(rig.device_bytes(&target));
    }
    bytes
}

fn assert_round_trip(rig: &Rig, info: &vk::ImageCreateInfo, block: Block) {
    println!("{:?} {:?}", info.format, info.extent);
    let (mut transfer, mut image, levels) = (rig.transfer(), rig.image(info), levels(info, block));
    let data = pattern(1, levels.iter().map(|(_, size)| size).sum());
    transfer
        .upload_image(&mut image, ImageRegion::all(), &data, SOURCE)
        .unwrap();
    run(&mut transfer);
    assert_same_bytes(&copy_out(rig, &image, info, block, Aspect::COLOR), &data);
    assert_same_bytes(
        &transfer
            .read_back_image(&image, ImageRegion::all())
            .unwrap(),
        &data,
    );
    let mut rest = &data[..];
    for (level, (_, size)) in (0..).zip(levels) {
        let last = info.array_layers - 1;
        let region = ImageRegion::mip(level).layers(last..last + 1);
        let layer_size = size / info.array_layers as usize;
        assert_same_bytes(
            &transfer.read_back_image(&image, region).unwrap(),
            &rest[size - layer_size..size],
        );
        rest = &rest[size..];
    }
}

fn layered(format: Format, width: u32, height: u32) -> vk::ImageCreateInfo {
    vk::ImageCreateInfo {
        mip_levels: width.ilog2() + 1,
        array_layers: 3,
        ..image_info(format, width, height)
    }
}

#[test]
fn mip_chains_of_layers_arrive_on_every_layout() {
    for rig in Rig::all() {
        assert_round_trip(&rig, &layered(Format::R8G8B8A8_UNORM, 201, 117), (1, 4));
    }
}

#[test]
fn volumes_and_compressed_and_odd_formats_arrive() {
    let rig = Rig::new(Gpu::simulated(NON_COHERENT).bc_textures());
    let volume = vk::ImageCreateInfo {
        image_type: vk::ImageType::_3D,
        extent: vk::Extent3D {
            width: 90,
            height: 70,
            depth: 9,
        },
        mip_levels: 4,
        ..rgba(1)
    };
    assert_round_trip(&rig, &volume, (1, 4));
    for (format, block) in [
        (Format::R8_UNORM, (1, 1)),
        (Format::R16_UINT, (1, 2)),
        (Format::R32G32B32A32_UINT, (1, 16)),
        (Format::BC1_RGBA_UNORM_BLOCK, (4, 8)),
        (Format::BC7_UNORM_BLOCK, (4, 16)),
    ] {
        assert_round_trip(&rig, &layered(format, 301, 150), block);
    }
}

/// Few such formats are supported, so all are tried; the others must be refused by name.
#[test]
fn texels_of_three_channels_arrive_where_the_driver_has_them() {
    let rig = Rig::discrete();
    let formats = [
        (Format::R8G8B8_UNORM.0..=Format::B8G8R8_SRGB.0, 3),
        (Format::R16G16B16_UNORM.0..=Format::R16G16B16_SFLOAT.0, 6),
        (Format::R32G32B32_UINT.0..=Format::R32G32B32_UINT.0, 12),
    ];
    for (run, bytes) in formats {
        for format in run.map(Format) {
            let info = vk::ImageCreateInfo {
                usage: Usage::TRANSFER_SRC | Usage::TRANSFER_DST,
                ..layered(format, 201, 117)
            };
            match Image::new(&rig.allocator, &info, Placement::gpu_only()) {
                Ok(_) => assert_round_trip(&rig, &info, (1, bytes)),
                Err(error) => assert!(
                    error.to_string().contains(&format!("{format:?}")),
                    "{error}"
                ),
            }
        }
    }
}

fn area(level: u32, [x, y]: [i32; 2], [width, height]: [u32; 2]) -> ImageRegion {
    ImageRegion::mip(level).area(
        vk::Offset3D { x, y, z: 0 },
        vk::Extent3D {
            width,
            height,
            depth: 1,
        },
    )
}

#[test]
fn an_area_changes_only_its_own_texels() {
    let rig = Rig::new(Gpu::simulated(Layout::DISCRETE_NO_BAR).bc_textures());
    let mut transfer = rig.transfer();
    for (format, block) in [
        (Format::R8G8B8A8_UNORM, (1, 4)),
        (Format::BC3_UNORM_BLOCK, (4, 16)),
    ] {
        let info = vk::ImageCreateInfo {
            array_layers: 2,
            ..image_info(format, 202, 202)
        };
        let mut image = rig.image(&info);
        let [blocks, bytes] = [
            |texels: usize, side: usize, _| texels.div_ceil(side),
            |texels: usize, side, bytes: usize| texels.div_ceil(side) * bytes,
        ]
        .map(|measure: fn(usize, usize, usize) -> usize| {
            move |texels| measure(texels, block.0 as usize, block.1 as usize)
        });
        let mut expected = pattern(1, 2 * blocks(202) * bytes(202));
        let patch = pattern(2, blocks(160) * bytes(190));
        // It ends at the right edge, in the middle of a block.
        let region = area(0, [12, 8], [190, 160]).layers(1..2);
        transfer
            .upload_image(&mut image, ImageRegion::all(), &expected, SAMPLED)
            .unwrap();
        transfer
            .upload_image(&mut image, region.clone(), &patch, SOURCE)
            .unwrap();
        assert_same_bytes(&transfer.read_back_image(&image, region).unwrap(), &patch);

        let rows = expected
            .chunks_mut(bytes(202))
            .skip(blocks(202) + blocks(8));
        for (row, new) in rows.zip(patch.chunks(bytes(190))) {
            row[bytes(12)..].copy_from_slice(new);
        }
        assert_same_bytes(
            &copy_out(&rig, &image, &info, block, Aspect::COLOR),
            &expected,
        );
    }
}

#[test]
fn depth_and_stencil_are_transferred_apart() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let depths: Vec<f32> = (0..151 * 149).map(|texel| texel as f32 / 32768.0).collect();
    let (floats, shorts, stencil) = (
        bytemuck::cast_slice(&depths),
        pattern(1, 151 * 149 * 2),
        pattern(2, 151 * 149),
    );
    for (format, depth, has_stencil) in [
        (Format::D16_UNORM, &shorts[..], false),
        (Format::D32_SFLOAT, floats, false),
        (Format::D32_SFLOAT_S8_UINT, floats, true),
    ] {
        let usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::DEPTH_STENCIL_ATTACHMENT;
        let info = vk::ImageCreateInfo {
            usage,
            ..image_info(format, 151, 149)
        };
        let mut image = rig.image(&info);
        let mut aspects = vec![(ImageRegion::all(), Aspect::DEPTH, depth)];
        if has_stencil {
            aspects.push((ImageRegion::all().stencil(), Aspect::STENCIL, &stencil));
        }
        for (region, _, data) in &aspects {
            transfer
                .upload_image(&mut image, region.clone(), data, SOURCE)
                .unwrap();
        }
        for (region, aspect, data) in aspects {
            assert_same_bytes(&transfer.read_back_image(&image, region).unwrap(), data);
            let block = (1, (data.len() / depths.len()) as u32);
            assert_same_bytes(&copy_out(&rig, &image, &info, block, aspect), data);
        }
    }
}

#[test]
fn what_the_caller_drew_is_read_back_and_left_in_its_layout() {
    let rig = Rig::discrete();
    let (mut transfer, mut image) = (rig.transfer(), rig.image(&rgba(8)));
    let whole = vk::ImageSubresourceRangeBuilder::new()
        .aspect_mask(Aspect::COLOR)
        .level_count(1)
        .layer_count(1);
    let (handle, stage, general) = (
        image.handle(),
        vk::PipelineStageFlags::TRANSFER,
        ImageLayout::GENERAL,
    );
    let barrier = vk::ImageMemoryBarrierBuilder::new()
        .dst_access_mask(vk::AccessFlags::TRANSFER_WRITE)
        .new_layout(general)
        .image(handle)
        .subresource_range(*whole);
    // SAFETY: the image is live, and is put into the layout that is then assumed.
    unsafe {
        rig.submit(|commands| {
            rig.device.cmd_pipeline_barrier(
                commands,
                stage,
                stage,
                Default::default(),
                &[],
                &[],
                &[barrier],
            )
        });
        image.assume_layout(general);
    }
    // The second clear is valid only if the readback restored the layout.
    for (float32, texel) in [
        ([1.0, 0.0, 0.0, 1.0], [255_u8, 0, 0, 255]),
        ([0.0, 1.0, 0.0, 0.0], [0, 255, 0, 0]),
    ] {
        // SAFETY: the image is live and in that layout.
        rig.submit(|commands| unsafe {
            rig.device.cmd_clear_color_image(
                commands,
                handle,
                general,
                &vk::ClearColorValue { float32 },
                &[whole],
            );
        });
        assert_eq!(
            transfer
                .read_back_image::<[u8; 4]>(&image, ImageRegion::all())
                .unwrap(),
            [texel; 64]
        );
        assert_eq!(image.layout(), general);
    }
}

#[test]
fn bad_image_transfers_are_refused() {
    let rig = Rig::new(Gpu::real().bc_textures());
    let mut transfer = rig.transfer();
    let all = ImageRegion::all;
    let mut image = rig.image(&layered(Format::BC1_RGB_UNORM_BLOCK, 16, 16));
    for (region, reason) in [
        (ImageRegion::mip(5), "mip level 5 is out of range"),
        (all().layers(2..4), "layers 2..4"),
        (all().layers(1..1), "layers 1..1"),
        (all().stencil(), "has no stencil"),
        (
            all().area(Default::default(), image.extent()),
            "a single mip level",
        ),
        (area(1, [4, 0], [8, 4]), "4..12 in x"),
        (area(0, [0, -4], [4, 4]), "-4..0 in y"),
        (area(0, [0, 0], [0, 4]), "0..0 in x"),
        (area(0, [i32::MAX, 0], [u32::MAX, 4]), "outside"),
        (area(0, [2, 0], [4, 4]), "cuts through"),
        (area(0, [0, 0], [4, 6]), "cuts through"),
    ] {
        refused(
            transfer.upload_image(&mut image, region.clone(), &[0_u8; 8], SAMPLED),
            reason,
        );
        refused(transfer.read_back_image::<u8>(&image, region), reason);
    }
    refused(
        transfer.read_back_image::<u8>(&image, all()),
        "Image::assume_layout",
    );
    refused(
        transfer.read_back_image::<[u8; 5]>(&image, ImageRegion::mip(0)),
        "not a whole number",
    );

    let mut upload = |info, size, layout| {
        transfer.upload_image(&mut rig.image(&info), all(), &vec![0_u8; size], layout)
    };
    refused(
        upload(rgba(2), 15, SAMPLED),
        "has 15 bytes, but this region of a R8G8B8A8_UNORM image has 16",
    );
    refused(
        upload(rgba(2), 16, ImageLayout::UNDEFINED),
        "final_layout is UNDEFINED",
    );
    refused(
        upload(rgba(2), 16, ImageLayout::COLOR_ATTACHMENT_OPTIMAL),
        "needs the usage COLOR_ATTACHMENT",
    );
    let sampled_only = vk::ImageCreateInfo {
        usage: Usage::SAMPLED,
        ..rgba(2)
    };
    refused(upload(sampled_only, 16, SAMPLED), "lacks TRANSFER_DST");
    let multisampled = vk::ImageCreateInfo {
        samples: vk::SampleCountFlagBits::_4,
        ..rgba(2)
    };
    refused(upload(multisampled, 16, SAMPLED), "multisampled");
    refused(
        transfer.read_back_image::<u8>(&rig.image(&sampled_only), all()),
        "lacks TRANSFER_SRC",
    );
    assert_eq!(image.layout(), ImageLayout::UNDEFINED);
}

#[test]
fn a_discarded_image_has_nothing_to_read_until_the_next_upload() {
    let rig = Rig::discrete();
    let (mut image, mut transfer) = (rig.image(&rgba(4)), rig.transfer());
    for texels in [[1u32; 16], [2; 16]] {
        transfer
            .upload_image(
                &mut image,
                ImageRegion::all(),
                &texels,
                vk::ImageLayout::GENERAL,
            )
            .unwrap();
        assert_eq!(
            transfer
                .read_back_image::<u32>(&image, ImageRegion::all())
                .unwrap(),
            texels
        );
        image.discard();
        refused(
            transfer.read_back_image::<u32>(&image, ImageRegion::all()),
            "UNDEFINED",
        );
    }
}
