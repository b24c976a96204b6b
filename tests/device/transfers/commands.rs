//! How many commands a batch records, and which stages its barriers name.

use erupt::vk::{self, BufferUsageFlags as Usage, PipelineStageFlags as Stage};
use vma_erupt::{Buffer, ImageRegion, Placement};

use super::renderer::{level, paste, texture, tile, Queues, Renderer, READABLE, SAMPLED};
use crate::owned::barriers::{watching, Seen};
use crate::owned::rig::{refused, run, Rig};
use crate::support::{assert_same_bytes, pattern, CommandCounts, MIB};

fn counts(barriers: u64, copies: u64) -> CommandCounts {
    CommandCounts {
        barriers,
        copies,
        ..CommandCounts::default()
    }
}

fn scattered(count: u64) -> Vec<u64> {
    let mut all = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut all);
    all
}

#[test]
fn five_hundred_textures_take_two_barriers_and_a_copy_each() {
    let rig = Queues::AMD.rig();
    for call_for_each_level in [false, true] {
        let mut transfer = rig.try_transfer(32 * MIB).unwrap();
        let mut images = Vec::from_iter((0..500).map(|_| rig.image(&texture(32, 6))));
        let data = |seed| Vec::from_iter((0..6).map(|index| level(seed, 32, index)));
        if call_for_each_level {
            // A ring that grows in mid-image would split that image's command.
            let mut warm = rig.buffer(8 * MIB, Placement::gpu_only());
            transfer.upload(&mut warm, 0, &vec![0_u8; 8 << 20]).unwrap();
            run(&mut transfer);
        }
        let before = rig.sim.commands();
        for (image, seed) in images.iter_mut().zip(0..) {
            if call_for_each_level {
                for (texels, index) in data(seed).iter().zip(0..) {
                    transfer
                        .upload_image(image, ImageRegion::mip(index), texels, SAMPLED)
                        .unwrap();
                }
            } else {
                transfer
                    .upload_image(image, ImageRegion::all(), &data(seed).concat(), SAMPLED)
                    .unwrap();
            }
        }
        run(&mut transfer);
        assert_eq!(rig.sim.commands() - before, counts(2, 500));
        for seed in [0, 250, 499] {
            let arrived = transfer.read_back_image(&images[seed], ImageRegion::all());
            assert_same_bytes(&arrived.unwrap(), &data(seed as u64).concat());
        }
    }
}

#[test]
fn scattered_rows_of_a_buffer_take_two_barriers_and_one_copy() {
    let rig = Queues::AMD.rig();
    let mut transfer = rig.try_transfer(32 * MIB).unwrap();
    let mut buffer = rig.buffer(4096 * 512, Placement::gpu_only());
    // First while the ring grows, and then with the ring as it is.
    for seed in 0..2 {
        let (before, mut expected) = (rig.sim.commands(), rig.device_bytes(&buffer));
        let flushes = rig.sim.calls("vkFlushMappedMemoryRanges");
        for row in scattered(4096) {
            let data = pattern(2 * row + seed, 256);
            transfer.upload(&mut buffer, row * 512, &data).unwrap();
            expected[row as usize * 512..][..256].copy_from_slice(&data);
        }
        run(&mut transfer);
        assert_eq!(rig.sim.commands() - before, counts(2, 1));
        assert!(rig.sim.calls("vkFlushMappedMemoryRanges") - flushes <= 5);
        assert_same_bytes(&rig.device_bytes(&buffer), &expected);
    }
}

#[test]
fn a_loaders_batch_takes_three_barriers_on_both_queues_together() {
    for (queues, barriers) in Queues::USUAL.into_iter().zip([3, 3, 2, 2]) {
        let rig = queues.rig();
        let mut renderer = Renderer::with_ring(&rig, 32 * MIB);
        let mut loader = renderer.loader(queues);
        let mut buffer = rig.buffer(4096 * 128, Placement::gpu_only());
        let mut images = Vec::from_iter((0..500).map(|_| rig.image(&texture(32, 6))));
        let texels = Vec::from_iter((0..6).map(|index| level(1, 32, index))).concat();
        for row in scattered(4096) {
            loader.upload(&mut buffer, row * 128, &[7_u8; 64]).unwrap();
        }
        for image in &mut images {
            loader
                .upload_image(image, ImageRegion::all(), &texels, SAMPLED)
                .unwrap();
        }
        loader.submit().unwrap();
        renderer.frame(|_| {});
        assert_eq!(rig.sim.commands(), counts(barriers, 501));
    }
}

#[test]
fn the_host_gets_a_barrier_of_its_own_after_a_transfer_of_ownership() {
    for (queues, barriers) in Queues::USUAL.into_iter().zip([4, 4, 2, 2]) {
        let rig = queues.rig();
        let mut renderer = Renderer::new(&rig);
        renderer.transfer.always_stage(true);
        let mut loader = renderer.loader(queues);
        let mut buffer = rig.buffer(4, Placement::readback());
        loader.upload(&mut buffer, 0, &[7_u32]).unwrap();
        loader.submit().unwrap();
        renderer.frame(|_| {});
        assert_eq!(rig.sim.commands(), counts(barriers, 1));
        assert_eq!(buffer.read::<u32>(..).unwrap(), [7]);
    }
}

#[test]
fn tiles_of_an_atlas_share_a_command_until_two_overlap() {
    let rig = Rig::discrete();
    let mut transfer = rig.try_transfer(MIB).unwrap();
    let (mut atlas, mut expected) = (rig.image(&texture(128, 1)), level(0, 128, 0));
    transfer
        .upload_image(&mut atlas, ImageRegion::all(), &expected, SAMPLED)
        .unwrap();
    run(&mut transfer);
    let disjoint = scattered(64)
        .into_iter()
        .map(|cell| (cell as u32 % 8 * 16, cell as u32 / 8 * 16, 8));
    for (tiles, expected_counts) in [
        (Vec::from_iter(disjoint), counts(2, 1)),
        (vec![(0, 0, 40), (39, 39, 4), (60, 0, 4)], counts(3, 2)),
        (vec![(0, 0, 40), (40, 39, 4), (39, 44, 4)], counts(2, 1)),
    ] {
        let before = rig.sim.commands();
        for (x, y, side) in tiles {
            let data = level((x + y).into(), side, 0);
            transfer
                .upload_image(&mut atlas, tile(x, y, side), &data, SAMPLED)
                .unwrap();
            paste(&mut expected, (x, y, side), &data);
        }
        run(&mut transfer);
        assert_eq!(rig.sim.commands() - before, expected_counts);
        assert_same_bytes(
            &transfer
                .read_back_image(&atlas, ImageRegion::all())
                .unwrap(),
            &expected,
        );
    }
}

#[test]
fn chains_of_dependent_copies_share_their_barriers() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut chains = [(); 50].map(|()| [(); 3].map(|()| rig.buffer(4, Placement::gpu_only())));
    for ([first, second, third], value) in chains.iter_mut().zip(0_u8..) {
        transfer.upload(first, 0, &[value; 4]).unwrap();
        transfer.copy(first, .., second, 0).unwrap();
        transfer.copy(second, .., third, 0).unwrap();
        transfer.upload(first, 0, &[0xff_u8; 4]).unwrap();
    }
    run(&mut transfer);
    assert_eq!(rig.sim.commands(), counts(4, 200));
    for (chain, value) in chains.iter().zip(0_u8..) {
        assert_eq!(
            chain.each_ref().map(|one| rig.device_bytes(one)[0]),
            [0xff, value, value]
        );
    }
}

#[test]
fn an_empty_submit_records_nothing() {
    let rig = Queues::AMD.rig();
    let mut renderer = Renderer::new(&rig);
    let mut loader = renderer.loader(Queues::AMD);
    let buffer = rig.buffer(4, Placement::gpu_only());
    let earlier = renderer.submit_frame(|_| {});
    let command_buffers = rig.sim.calls("vkBeginCommandBuffer");
    loader.submit().unwrap().wait().unwrap();
    renderer.transfer.hold(&buffer).unwrap();
    let submission = renderer.transfer.submit().unwrap();
    assert!(!submission.is_done().unwrap());
    submission.wait().unwrap();
    assert!(renderer.commands.is_signalled(earlier.fence));
    assert_eq!(rig.sim.commands(), counts(0, 0));
    assert_eq!(rig.sim.calls("vkBeginCommandBuffer"), command_buffers);
    assert_eq!(rig.sim.calls("vkCreateSemaphore"), 0);
}

#[test]
fn recording_nothing_keeps_the_order_that_recording_something_does() {
    for is_empty in [false, true] {
        let rig = Queues::ONE.rig();
        let mut renderer = Renderer::new(&rig);
        let [mut buffer, mut other] = [(); 2].map(|()| rig.buffer(4, Placement::gpu_only()));
        rig.device_write(&buffer, 0, &[1; 4]);
        if !is_empty {
            renderer.transfer.upload(&mut other, 0, &[0_u8; 4]).unwrap();
        }
        let mut frame = renderer.begin();
        let transfer = &mut renderer.transfer;
        // SAFETY: the command buffer is recording, and is submitted before the transfer is.
        unsafe { transfer.record(frame.commands) }.unwrap();
        frame.read(&buffer);
        transfer.hold(&buffer).unwrap();
        transfer.upload(&mut buffer, 0, &[2_u8; 4]).unwrap();
        refused(
            transfer.read_back::<u8>(&other, ..),
            "then call Transfer::submit",
        );
        let frame = renderer.end(frame, Vec::new());
        run(&mut renderer.transfer);
        assert_eq!(renderer.finish(frame), [[1; 4]]);
        assert_eq!(rig.device_bytes(&buffer), [2; 4]);
    }
}

/// The stages of each command, and the mip levels that it transitions.
fn outline(barriers: Vec<Seen>) -> Vec<(Stage, Stage, Vec<u32>)> {
    let describe = |seen: Seen| {
        let ranges = seen.images.iter().map(|image| image.subresource_range);
        let levels =
            ranges.flat_map(|range| (range.base_mip_level..).take(range.level_count as usize));
        (seen.stages[0], seen.stages[1], levels.collect())
    };
    barriers.into_iter().map(describe).collect()
}

const COPY: Stage = Stage::TRANSFER;
const SHADERS: Stage = Stage::ALL_GRAPHICS.union(Stage::COMPUTE_SHADER);

#[test]
fn barriers_name_the_stages_that_can_use_a_buffer() {
    watching(|rig, take| {
        let mut transfer = rig.transfer();
        transfer.always_stage(true);
        for (usage, placement, before, after) in [
            (Usage::empty(), Placement::gpu_only(), COPY, COPY),
            (
                Usage::empty(),
                Placement::readback(),
                COPY,
                COPY | Stage::HOST,
            ),
            (
                Usage::INDEX_BUFFER,
                Placement::gpu_only(),
                COPY | Stage::VERTEX_INPUT,
                COPY | Stage::VERTEX_INPUT,
            ),
            (
                Usage::UNIFORM_BUFFER,
                Placement::gpu_only(),
                COPY | SHADERS,
                COPY | SHADERS,
            ),
            (
                Usage::empty(),
                Placement::gpu_only().aliasable(),
                Stage::ALL_COMMANDS,
                Stage::ALL_COMMANDS,
            ),
        ] {
            let mut buffer = Buffer::new(&rig.allocator, 4, usage, placement).unwrap();
            transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
            run(&mut transfer);
            assert_eq!(
                outline(take()),
                [(before, COPY, vec![]), (COPY, after, vec![])]
            );
        }

        // What the caller's own work wrote has to reach the host too.
        let results = Buffer::new(
            &rig.allocator,
            4,
            Usage::STORAGE_BUFFER,
            Placement::readback(),
        )
        .unwrap();
        let to_host = || (COPY | SHADERS, Stage::HOST, vec![]);
        transfer.hold(&results).unwrap();
        run(&mut transfer);
        assert_eq!(outline(take()), [to_host()]);
        transfer.read_back::<u8>(&results, ..).unwrap();
        run(&mut transfer);
        assert_eq!(outline(take()), [to_host()]);
    });
}

#[test]
fn an_upload_to_one_level_leaves_the_others_in_their_layout() {
    watching(|rig, take| {
        let (mut transfer, mut image) = (rig.transfer(), rig.image(&texture(16, 3)));
        let mut upload = |index, layout| {
            transfer
                .upload_image(
                    &mut image,
                    ImageRegion::mip(index),
                    &level(1, 16, index),
                    layout,
                )
                .unwrap();
            run(&mut transfer);
            outline(take())
        };
        // A new image waits for no shader, and all of it gets the final layout.
        let all = COPY | SHADERS;
        assert_eq!(
            upload(2, SAMPLED),
            [(COPY, COPY, vec![2]), (COPY, all, vec![2, 0, 1])]
        );
        assert_eq!(
            upload(1, SAMPLED),
            [(all, COPY, vec![1]), (COPY, all, vec![1])]
        );
        assert_eq!(
            upload(0, READABLE),
            [(all, COPY, vec![0]), (COPY, all, vec![0, 1, 2])]
        );
    });
}

#[test]
fn the_barriers_of_every_usage_are_valid_on_every_family() {
    use vk::ImageUsageFlags as Image;
    let rig = Queues::AMD.rig();
    for family in 0..3 {
        let mut transfer = Queues(Queues::AMD.0, family, 0).transfer(&rig, MIB);
        for bit in 0..9 {
            let usage = Usage::from_bits_truncate(1 << bit);
            let mut buffer = Buffer::new(&rig.allocator, 4, usage, Placement::gpu_only()).unwrap();
            transfer.upload(&mut buffer, 0, &[bit]).unwrap();
            assert_eq!(transfer.read_back::<i32>(&buffer, ..).unwrap(), [bit]);
        }
        for usage in [
            Image::SAMPLED,
            Image::STORAGE,
            Image::COLOR_ATTACHMENT,
            Image::INPUT_ATTACHMENT,
        ] {
            let usage = usage | Image::TRANSFER_SRC | Image::TRANSFER_DST;
            let mut image = rig.image(&vk::ImageCreateInfo {
                usage,
                ..texture(1, 1)
            });
            transfer
                .upload_image(
                    &mut image,
                    ImageRegion::all(),
                    &[9_u32],
                    vk::ImageLayout::GENERAL,
                )
                .unwrap();
            assert_eq!(
                transfer
                    .read_back_image::<u32>(&image, ImageRegion::all())
                    .unwrap(),
                [9]
            );
        }
    }
    assert_eq!(rig.sim.commands().full_barriers, 0);
}
