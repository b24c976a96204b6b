//! Generating mip levels.

use erupt::vk::{self, Format};
use vma_erupt::ImageRegion;

use super::renderer::{level, texture, Queues, Renderer, READABLE, SAMPLED};
use crate::owned::rig::{image_info, refused, run, Rig};
use crate::support::{Gpu, MIB};

/// Asserts that each texel of a square level is the mean of the four above it, give or take rounding.
#[track_caller]
fn assert_halved(above: &[u8], below: &[u8]) {
    let side = (below.len() / 4).isqrt();
    assert_eq!(above.len(), 4 * below.len());
    for (index, &found) in below.iter().enumerate() {
        let (x, y, channel) = (index / 4 % side, index / 4 / side, index % 4);
        let at = |dx, dy| u32::from(above[((2 * y + dy) * 2 * side + 2 * x + dx) * 4 + channel]);
        let mean = (at(0, 0) + at(1, 0) + at(0, 1) + at(1, 1)) / 4;
        assert!(
            mean.abs_diff(found.into()) <= 2,
            "{found} at {x}, {y} is not {mean}"
        );
    }
}

#[test]
fn each_level_of_each_layer_is_filtered_from_the_one_above() {
    let rig = Rig::new(Gpu::real());
    let mut transfer = rig.try_transfer(MIB).unwrap();
    let mut images = [(); 20].map(|()| {
        rig.image(&vk::ImageCreateInfo {
            array_layers: 2,
            ..texture(16, 5)
        })
    });
    let tops = [level(1, 16, 0), level(2, 16, 0)];
    for image in &mut images {
        transfer
            .upload_image(image, ImageRegion::mip(0), &tops.concat(), SAMPLED)
            .unwrap();
        transfer.generate_mips(image).unwrap();
        assert_eq!(image.layout(), SAMPLED);
    }
    run(&mut transfer);
    let counts = rig.sim.commands();
    assert_eq!((counts.barriers, counts.copies, counts.blits), (6, 20, 80));
    for (top, layer) in tops.iter().zip(0..) {
        let read = |index| {
            transfer.read_back_image(
                &images[19],
                ImageRegion::mip(index).layers(layer..layer + 1),
            )
        };
        let levels = [0, 1, 2, 3, 4].map(read).map(Result::unwrap);
        assert_eq!(&levels[0], top);
        levels
            .windows(2)
            .for_each(|pair| assert_halved(&pair[0], &pair[1]));
    }
}

#[test]
fn a_loader_leaves_them_to_the_renderers_queue() {
    for queues in Queues::USUAL.into_iter().chain([Queues::DOZEN]) {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        let (mut loader, mut image) = (renderer.loader(queues), rig.image(&texture(32, 4)));
        loader
            .upload_image(&mut image, ImageRegion::mip(0), &level(1, 32, 0), READABLE)
            .unwrap();
        loader.generate_mips(&mut image).unwrap();
        loader
            .upload_image(&mut image, ImageRegion::mip(3), &level(2, 32, 3), READABLE)
            .unwrap();
        loader.submit().unwrap();
        let levels =
            renderer.frame(|frame| (0..4).for_each(|index| frame.read_level(&image, index, 0)));
        assert_eq!(
            [&levels[0], &levels[3]],
            [&level(1, 32, 0), &level(2, 32, 3)]
        );
        levels[..3]
            .windows(2)
            .for_each(|pair| assert_halved(&pair[0], &pair[1]));
    }
}

#[test]
fn integers_volumes_and_odd_sizes_are_filled_too() {
    let rig = Rig::new(Gpu::real());
    let mut transfer = rig.transfer();
    let volume = vk::ImageCreateInfo {
        image_type: vk::ImageType::_3D,
        extent: vk::Extent3D {
            width: 5,
            height: 3,
            depth: 4,
        },
        ..texture(1, 3)
    };
    let integers = vk::ImageCreateInfo {
        mip_levels: 3,
        ..image_info(Format::R32_UINT, 60, 1)
    };
    for info in [volume, integers] {
        let mut image = rig.image(&info);
        transfer
            .upload_image(
                &mut image,
                ImageRegion::mip(0),
                &[0x4080_c0ff_u32; 60],
                SAMPLED,
            )
            .unwrap();
        transfer.generate_mips(&mut image).unwrap();
        let all = transfer
            .read_back_image::<u32>(&image, ImageRegion::all())
            .unwrap();
        assert!(
            all.len() > 60 && all.iter().all(|&texel| texel == 0x4080_c0ff),
            "{all:x?}"
        );
    }
}

#[test]
fn what_cannot_be_blitted_is_refused() {
    let rig = Rig::new(Queues::AMD.gpu().bc_textures());
    let mut transfer = rig.transfer();
    let mut image = rig.image(&texture(8, 2));
    refused(transfer.generate_mips(&mut image), "nothing was uploaded");
    refused(
        Queues::AMD.transfer(&rig, MIB).generate_mips(&mut image),
        "needs a graphics queue",
    );
    let usage = vk::ImageUsageFlags::TRANSFER_DST | vk::ImageUsageFlags::SAMPLED;
    refused(
        transfer.generate_mips(&mut rig.image(&vk::ImageCreateInfo {
            usage,
            ..texture(8, 2)
        })),
        "lacks TRANSFER_SRC",
    );
    let format = Format::BC1_RGB_UNORM_BLOCK;
    refused(
        transfer.generate_mips(&mut rig.image(&vk::ImageCreateInfo {
            format,
            ..texture(8, 2)
        })),
        "cannot blit",
    );
}

#[test]
fn a_first_level_without_contents_is_refused_and_the_others_are_kept() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let (mut image, texels) = (rig.image(&texture(8, 2)), level(1, 8, 1));
    transfer
        .upload_image(&mut image, ImageRegion::mip(1), &texels, SAMPLED)
        .unwrap();
    refused(transfer.generate_mips(&mut image), "mip level 0");
    assert_eq!(
        transfer
            .read_back_image::<u8>(&image, ImageRegion::mip(1))
            .unwrap(),
        texels
    );
}
