//! No byte is lost to a loader, to a frame that writes, or to a driver that fails.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::thread;

use erupt::vk;
use vma_erupt::{ErrorKind, MoveKind};

use super::engine::{evictable, gpu, moved, rig, rig_with, Asset, Engine, Owned};
use crate::support::{Fault, Layout, Schedule, KIB, MIB};

#[test]
fn loaders_create_and_rewrite_resources_while_those_move() {
    for (seed, layout) in (0..).zip([Layout::DISCRETE_SMALL_BAR, Layout::NVK]) {
        let rig = rig_with(gpu(layout).schedule(Schedule::Random(seed)), 8 * MIB);
        let mut engine = Engine::new(&rig);
        let (done, arrivals) = mpsc::channel();
        let mut rng = fastrand::Rng::with_seed(seed);
        thread::scope(|scope| {
            let orders = [(2, 0), (1, 0)].map(|(family, index)| {
                let queue = rig.sim.queue(family, index);
                // SAFETY: the queue is the loader's own, and frames declare what they read.
                let mut loader = unsafe { engine.transfer.loader(queue, family) }.unwrap();
                let (sender, orders) = mpsc::channel::<(u64, Option<Asset>)>();
                let (done, allocator) = (done.clone(), &rig.allocator);
                scope.spawn(move || {
                    for (key, asset) in orders {
                        let size = (1 + key % 7) * 48 * KIB;
                        let new = || Asset::new(allocator, key, size, evictable(key)).unwrap();
                        let mut asset = asset.unwrap_or_else(new);
                        asset.load(&mut loader);
                        loader.submit().unwrap().wait().unwrap();
                        done.send((key, asset)).unwrap();
                    }
                });
                sender
            });
            let mut away = BTreeSet::new();
            for frame in 0..300_u64 {
                engine.set_budget([8, 4, 12][frame as usize / 40 % 3] * MIB);
                for sender in &orders {
                    let key = rng.u64(..96);
                    if away.insert(key) {
                        let old = engine.assets.remove(&key).filter(|_| rng.bool());
                        sender.send((key, old.map(|(asset, _)| asset))).unwrap();
                    }
                }
                engine.begin();
                drop(engine.update().unwrap());
                // Keeps the loaders a few orders behind, however the threads are scheduled.
                while away.len() > if frame == 299 { 0 } else { 6 } {
                    let (key, asset) = arrivals.recv().unwrap();
                    away.remove(&key);
                    engine.insert(key, asset);
                }
                engine.transfer.submit().unwrap();
                let in_view = engine
                    .assets
                    .keys()
                    .filter(|&key| (key + frame / 2) % 96 < 16);
                engine.draw(Vec::from_iter(in_view.copied()));
            }
        });
        for kind in [MoveKind::Evicted, MoveKind::Restored, MoveKind::Compacted] {
            assert!(!engine.keys_of(kind).is_empty(), "{kind:?}");
        }
        engine.verify();
    }
}

#[test]
fn what_frames_write_and_uploads_replace_in_every_frame_moves_and_keeps_its_bytes() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    let keys = engine.load(&[64 * KIB; 8], evictable);
    let log = rig.buffer(KIB, evictable(99));
    let mut handles = BTreeSet::new();
    for frame in 0..40_u32 {
        engine.set_budget(u64::from(frame / 10 % 2) * 64 * MIB + 1);
        engine.begin();
        for (asset, _) in engine.assets.values_mut().take(4) {
            asset.fill(&mut engine.transfer);
        }
        drop(engine.update().unwrap());
        for (asset, _) in engine.assets.values_mut().skip(4) {
            asset.fill(&mut engine.transfer);
        }
        engine.transfer.submit().unwrap();
        engine.renderer.frames.writes(&log).unwrap();
        handles.insert(log.handle());
        // SAFETY: the command buffer is recording, and the range lies in the buffer.
        engine
            .renderer
            .commands
            .submit(&Default::default(), |commands| unsafe {
                (rig.device).cmd_fill_buffer(
                    commands,
                    log.handle(),
                    4 * u64::from(frame),
                    4,
                    frame,
                );
            });
        engine.draw(keys.clone());
    }
    assert!(handles.len() >= 4 && engine.moves.len() >= 4 * 9);
    engine.verify();
    let written = engine.transfer.read_back::<u32>(&log, ..160).unwrap();
    assert_eq!(written, Vec::from_iter(0..40));
}

#[test]
fn a_resource_that_the_open_frame_has_written_already_waits_for_the_next() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    engine.load(&[64 * KIB; 2], evictable);
    engine.set_budget(1);
    engine.begin();
    if let Owned::Buffer(buffer) = &engine.assets[&0].0.owned {
        engine.renderer.frames.writes(buffer).unwrap();
    }
    let keys = Vec::from_iter(engine.update().unwrap().moves.iter().map(|one| one.key));
    assert_eq!(keys, [1]);
    engine.draw([]);
    assert_eq!(moved(&engine.frames(2, [])), 64 * KIB);
}

#[test]
fn failing_each_driver_call_of_an_update_in_turn_loses_and_leaks_nothing() {
    let mut failed = BTreeSet::new();
    for lasting in [false, true] {
        for nth in 1.. {
            let rig = rig(64 * MIB);
            let mut engine = Engine::new(&rig);
            engine.load(&[MIB; 8], evictable);
            // Only the calls of the updates count: they evict, compact and then restore.
            let (mut left, mut function) = (nth, None);
            for frame in 0..24 {
                engine.set_budget(MIB * if (2..12).contains(&frame) { 6 } else { 64 });
                engine.begin();
                let (calls, fault) = (rig.sim.fallible_calls(), Fault::nth(left.max(1)));
                if left > 0 {
                    rig.sim.fail(if lasting { fault.onward() } else { fault });
                }
                let outcome = engine.update();
                left = left.saturating_sub(rig.sim.fallible_calls() - calls);
                function = function.or(rig.sim.clear_fault());
                if let Err(error) = outcome {
                    assert!(matches!(error.kind(), ErrorKind::Vulkan(_)), "{error}");
                }
                engine.draw((0..8).filter(|key| frame >= 12 || key % 3 == 0));
            }
            // A size that the driver has refused is not asked for again until a period has ended.
            engine.frames(
                if function == Some("vkAllocateMemory") {
                    300
                } else {
                    0
                },
                [],
            );
            engine.frames(6, 0..8);
            assert_eq!(engine.count_on_device(0..8), 8, "after {function:?}");
            engine.verify();
            engine.transfer.submit().unwrap().wait().unwrap();
            assert_eq!(rig.sim.live().images, 4);
            let Some(function) = function else {
                for kind in [MoveKind::Evicted, MoveKind::Restored, MoveKind::Compacted] {
                    assert!(!engine.keys_of(kind).is_empty(), "{kind:?}");
                }
                break;
            };
            failed.insert(function);
        }
    }
    for function in [
        "vkAllocateMemory",
        "vkCreateBuffer",
        "vkCreateImage",
        "vkBindBufferMemory",
        "vkBindImageMemory",
        "vkCreateFence",
        "vkEndCommandBuffer",
        "vkQueueSubmit",
    ] {
        let reached = failed.iter().any(|name| name.starts_with(function));
        assert!(reached, "{function} is not in {failed:?}");
    }
}

#[test]
fn an_update_on_a_lost_device_reports_that_and_changes_no_handle() {
    let lost = vk::Result::ERROR_DEVICE_LOST;
    for nth in 1.. {
        let rig = rig(64 * MIB);
        let mut engine = Engine::new(&rig);
        engine.load(&[64 * KIB; 2], evictable);
        engine.set_budget(1);
        engine.begin();
        rig.sim.fail(Fault::nth(nth).onward().with(lost));
        let outcome = engine.update();
        if rig.sim.clear_fault().is_none() {
            assert!(nth > 5 && outcome.unwrap().moves.len() == 2);
            break;
        }
        assert_eq!(*outcome.unwrap_err().kind(), ErrorKind::Vulkan(lost));
        assert!((engine.assets.values()).all(|(asset, handle)| asset.handle() == *handle));
    }
}

#[test]
fn an_image_that_a_loader_has_filled_in_part_moves_and_is_then_filled_up() {
    let rig = rig(64 * MIB);
    let mut engine = Engine::new(&rig);
    // SAFETY: the queue is the loader's own, and nothing else uses the image.
    let mut loader = unsafe { engine.transfer.loader(rig.sim.queue(2, 0), 2) }.unwrap();
    let mut info = crate::owned::rig::image_info(vk::Format::R32_UINT, 64, 64);
    info.mip_levels = 3;
    let mut image = vma_erupt::Image::new(&rig.allocator, &info, evictable(0)).unwrap();
    let texels = |level: u32| vec![level + 1; 4096 >> (2 * level)];
    let region = |level| vma_erupt::ImageRegion::mip(level);
    for level in (0..3).rev() {
        let layout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
        (loader.upload_image(&mut image, region(level), &texels(level), layout)).unwrap();
        loader.submit().unwrap().wait().unwrap();
        engine.transfer.submit().unwrap();
        engine.set_budget(u64::from(level % 2) * 64 * MIB + 1);
        let before = image.handle();
        for _ in 0..8 {
            engine.begin();
            drop(engine.update().unwrap());
            engine.renderer.frames.reads(&image).unwrap();
            engine.draw([]);
        }
        assert_ne!(image.handle(), before);
    }
    for level in 0..3 {
        let read = engine
            .transfer
            .read_back_image::<u32>(&image, region(level));
        assert_eq!(read.unwrap(), texels(level));
    }
}
