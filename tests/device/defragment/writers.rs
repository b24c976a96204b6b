//! Resources that others write or use while a pass is under way.

use std::thread;

use vma_erupt::{DefragmentationPass, Defragmenter, Placement, Transfer};

use super::families::{scene_with_families, transfer_on};
use super::item::{Item, Owned};
use super::scene::{transfer, Scene, BLOCK_SIZE};
use crate::frames::renderer::{lazy, Pacing, Renderer};
use crate::owned::rig::Rig;
use crate::support::{Gpu, Layout, KIB, MIB};

#[test]
fn any_write_before_a_pass_is_submitted_is_accepted_and_calls_that_move_off() {
    for writer in ["transfer", "loader", "host"] {
        for is_dropped in [false, true] {
            let scene = scene_with_families();
            let mut scene = match writer {
                "host" => scene.fragmented_with(128, |scene, seed| {
                    let placement = Placement::readback().movable();
                    Item::buffer(&scene.allocator, seed, 150 * KIB, placement)
                }),
                _ => scene.fragmented(400),
            };
            let mut other = transfer(&scene.gpu, &scene.allocator);
            // SAFETY: the queue is the device's, and nothing else uses it.
            let mut loader = unsafe { other.loader(scene.gpu.sim.queue(2, 0), 2) }.unwrap();
            let (before, half) = (scene.handles(), scene.items.len() / 2);
            let mut defragmenter = scene.defragmenter().move_mapped();
            let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
            let pass = pass.filter(|_| !is_dropped);
            for item in &mut scene.items[..half] {
                let bytes = item.change();
                match (writer, &mut item.owned) {
                    ("host", Owned::Buffer(buffer)) => buffer.write(0, &bytes).unwrap(),
                    ("loader", Owned::Buffer(buffer)) => loader.upload(buffer, 0, &bytes).unwrap(),
                    _ => item.fill(&mut other),
                }
            }
            if let Some(pass) = pass {
                assert_ne!(scene.finish(pass).replacements(), []);
            }
            drop(loader);
            drop(other);
            assert_eq!(scene.handles()[..half], before[..half]);
            scene.verify();
        }
    }
}

#[test]
fn a_write_in_the_middle_of_the_submit_waits_for_it() {
    let mut scene = scene_with_families().fragmented(200);
    let (pass, mut other) = (scene.begin(), transfer_on(&scene, 0));
    let Scene {
        items,
        transfer,
        gpu,
        ..
    } = &mut scene;
    thread::scope(|scope| {
        let parking = gpu.sim.park_next("vkQueueSubmit");
        let submitter = scope.spawn(|| transfer.submit().map(drop));
        parking.wait_until_taken();
        let writer = scope.spawn(|| items.iter_mut().for_each(|item| item.fill(&mut other)));
        thread::sleep(std::time::Duration::from_millis(50));
        drop(parking);
        writer.join().unwrap();
        submitter.join().unwrap().unwrap();
    });
    drop(other);
    assert_eq!(pass.finish().unwrap().replacements(), []);
    scene.verify();
}

/// The manual's loop.
struct Compactor {
    defragmenter: Defragmenter,
    pass: Option<DefragmentationPass>,
    moves: usize,
}

impl Compactor {
    fn new(defragmenter: Defragmenter) -> Self {
        Self {
            defragmenter,
            pass: None,
            moves: 0,
        }
    }

    fn frame(&mut self, transfer: &mut Transfer) {
        match self.pass.take() {
            Some(pass) if pass.is_done().unwrap() => {
                self.moves += pass.finish().unwrap().replacements().len()
            }
            Some(pass) => self.pass = Some(pass),
            None => {
                self.pass = self.defragmenter.begin_pass(transfer).unwrap();
                transfer.submit().unwrap();
            }
        }
    }
}

#[test]
fn resources_that_are_held_in_every_frame_are_left_alone_until_they_rest() {
    let scene = Scene::new(Gpu::simulated(Layout::DISCRETE_NO_BAR));
    let mut scene = scene.fragmented_with(128, |scene, seed| {
        Item::buffer(&scene.allocator, seed, 150 * KIB, scene.movable())
    });
    let mut compactor = Compactor::new(scene.defragmenter().max_bytes_per_pass(4 * MIB));
    let copies = scene.gpu.sim.calls("vkCmdCopyBuffer");
    for frame in 0..1000 {
        assert!(frame < 50 || compactor.pass.is_none());
        compactor.frame(&mut scene.transfer);
        for item in &mut scene.items {
            scene.transfer.hold(item.as_buffer()).unwrap();
        }
        scene.transfer.submit().unwrap().wait().unwrap();
    }
    let copies = scene.gpu.sim.calls("vkCmdCopyBuffer") - copies;
    assert!((1..=2 * 32).contains(&copies), "{copies} copies");
    assert_eq!(compactor.moves, 0);

    for _ in 0..40 {
        compactor.frame(&mut scene.transfer);
        scene.transfer.submit().unwrap().wait().unwrap();
    }
    scene.assert_compact(BLOCK_SIZE);
    scene.verify();
}

#[test]
fn resources_that_every_frame_reads_move() {
    let rig = Rig::with(lazy(Layout::DISCRETE_NO_BAR), |builder| {
        builder.block_size(MIB)
    });
    let placement = Placement::gpu_only().movable();
    let all = (0..256).map(|seed| match seed % 8 {
        0 => Item::image(&rig.allocator, seed, placement.clone()),
        _ => Item::buffer(&rig.allocator, seed, 50 * KIB, placement.clone()),
    });
    let mut items = Vec::from_iter(Vec::from_iter(all).into_iter().step_by(4));
    let mut transfer = rig.transfer();
    items.iter_mut().for_each(|item| item.fill(&mut transfer));
    let (mut renderer, before) = (Renderer::new(&rig, Pacing::Fences), rig.sim.heap_bytes(0));
    let mut compactor = Compactor::new(Defragmenter::new(&rig.allocator));
    for _ in 0..100 {
        renderer.begin();
        compactor.frame(&mut transfer);
        for item in &items {
            match &item.owned {
                Owned::Buffer(buffer) => renderer.frames.reads(buffer),
                Owned::Image(image, _) => renderer.frames.reads(image),
            }
            .unwrap();
        }
        renderer.submit_nothing();
    }
    assert!(compactor.pass.is_none() && rig.sim.heap_bytes(0) <= before / 2);
    items.iter().for_each(|item| item.verify(&mut transfer));
}
