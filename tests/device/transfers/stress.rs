//! Random uploads against a model, on queues that run in any order.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use vma_erupt::{Buffer, Image, ImageRegion, Loader, Placement, Transfer};

use super::renderer::{level, paste, texture, tile, Frame, Queues, Renderer, Submitted, READABLE};
use crate::owned::rig::{Rig, SMALL_RING};
use crate::support::{pattern, Schedule};

const SIDE: u32 = 96;

/// A mesh and a texture, with what each part that has been written should hold.
struct Asset {
    mesh: Buffer,
    bytes: Vec<u8>,
    image: Image,
    levels: [Option<Vec<u8>>; 3],
}

enum Uploader<'a> {
    Loader(&'a mut Loader),
    Transfer(&'a mut Transfer),
}

impl Asset {
    fn new(rig: &Rig) -> Self {
        Self {
            mesh: rig.buffer(2 * SMALL_RING, Placement::gpu_only()),
            bytes: Vec::new(),
            image: rig.image(&texture(SIDE, 3)),
            levels: Default::default(),
        }
    }

    /// Appends to the mesh or rewrites some of it, or replaces a level or a tile.
    fn change(&mut self, random: &mut Rng, uploader: &mut Uploader<'_>) {
        let seed = random.u64(..1 << 40);
        if random.bool() {
            let room = self.mesh.size() as usize;
            let offset = if random.bool() {
                self.bytes.len()
            } else {
                random.usize(..=self.bytes.len())
            };
            let size = (1 << random.u32(..17)).min(room - offset);
            let data = pattern(seed, size);
            match uploader {
                Uploader::Loader(loader) => loader.upload(&mut self.mesh, offset as u64, &data),
                Uploader::Transfer(transfer) => {
                    transfer.upload(&mut self.mesh, offset as u64, &data)
                }
            }
            .unwrap();
            self.bytes.resize(self.bytes.len().max(offset + size), 0);
            self.bytes[offset..][..size].copy_from_slice(&data);
            return;
        }
        let index = random.u32(..3);
        let (region, data) = match &mut self.levels[index as usize] {
            Some(texels) if index == 0 => {
                let step = if random.bool() { 16 } else { 1 };
                let [x, y, side] = [0, 0, 1].map(|least| random.u32(least..=48 / step) * step);
                let data = level(seed, side, 0);
                paste(texels, (x, y, side), &data);
                (tile(x, y, side), data)
            }
            slot => (
                ImageRegion::mip(index),
                slot.insert(level(seed, SIDE, index)).clone(),
            ),
        };
        match uploader {
            Uploader::Loader(loader) => {
                loader.upload_image(&mut self.image, region, &data, READABLE)
            }
            Uploader::Transfer(transfer) => {
                transfer.upload_image(&mut self.image, region, &data, READABLE)
            }
        }
        .unwrap();
    }

    /// Drops it while frames may be reading it. A hold any earlier would end the streaming of levels.
    fn retire(self, renderer: &mut Renderer<'_>) {
        renderer.transfer.hold_image(&self.image).unwrap();
    }

    /// Reads all that has been written, and adds what that should give to `expected`.
    fn draw(&self, frame: &mut Frame<'_>, expected: &mut Vec<Vec<u8>>) {
        if !self.bytes.is_empty() {
            frame.read_bytes(&self.mesh, 0, self.bytes.len() as u64);
            expected.push(self.bytes.clone());
        }
        for (texels, index) in self.levels.iter().zip(0..) {
            if let Some(texels) = texels {
                frame.read_level(&self.image, index, 0);
                expected.push(texels.clone());
            }
        }
    }
}

/// Frames in flight, each with what it should see.
#[derive(Default)]
struct InFlight(VecDeque<(Submitted, Vec<Vec<u8>>)>);

impl InFlight {
    fn draw<'a>(
        &mut self,
        renderer: &mut Renderer<'_>,
        assets: impl Iterator<Item = &'a Asset> + Clone,
    ) {
        for asset in assets.clone() {
            renderer.transfer.hold(&asset.mesh).unwrap();
        }
        let mut expected = Vec::new();
        let frame = renderer
            .submit_frame(|frame| assets.for_each(|asset| asset.draw(frame, &mut expected)));
        self.0.push_back((frame, expected));
        self.finish(renderer, 3);
    }

    fn finish(&mut self, renderer: &Renderer<'_>, left: usize) {
        while self.0.len() > left {
            let (frame, expected) = self.0.pop_front().unwrap();
            assert!(
                renderer.finish(frame) == expected,
                "a frame saw wrong bytes"
            );
        }
    }
}

#[test]
fn frames_in_flight_see_each_upload_in_order_whoever_made_it() {
    for (queues, seed) in Queues::USUAL.into_iter().chain([Queues::AMD; 2]).zip(0..) {
        let rig = queues.rig();
        rig.sim.set_schedule(if seed % 4 == 1 {
            Schedule::Lazy(seed)
        } else {
            Schedule::Random(seed)
        });
        let (mut random, mut frames) = (Rng::with_seed(seed), InFlight::default());
        let mut renderer = Renderer::with_ring(&rig, SMALL_RING);
        let other = Queues(queues.0, queues.1 / 2, queues.2);
        let mut loaders = [queues, other].map(|queues| renderer.loader(queues));
        let mut assets = [(); 4].map(|()| Asset::new(&rig));
        for _ in 0..250 {
            let mut replaced = Vec::new();
            let mut uploader = match random.usize(..5) {
                0 => Uploader::Transfer(&mut renderer.transfer),
                choice => Uploader::Loader(&mut loaders[choice / 4]),
            };
            for _ in 0..random.usize(1..5) {
                let asset = &mut assets[random.usize(..4)];
                if random.u8(..6) == 0 {
                    replaced.push(std::mem::replace(asset, Asset::new(&rig)));
                }
                asset.change(&mut random, &mut uploader);
            }
            if let Uploader::Loader(loader) = uploader {
                loader.submit().unwrap();
            }
            replaced
                .into_iter()
                .for_each(|asset| asset.retire(&mut renderer));
            match random.u8(..6) {
                0 => drop(renderer.transfer.submit().unwrap()),
                1 | 2 => frames.draw(&mut renderer, assets[random.usize(..4)..].iter()),
                _ => {}
            }
        }
        frames.finish(&renderer, 0);
    }
}

#[test]
fn three_loader_threads_feed_a_frame_loop() {
    for (queues, seed) in Queues::USUAL.into_iter().zip(0..) {
        let rig = &queues.rig();
        rig.sim.set_schedule(Schedule::Random(seed));
        let mut renderer = Renderer::with_ring(rig, SMALL_RING);
        let (sender, loaded) = mpsc::sync_channel(2);
        let (mut frames, mut count) = (InFlight::default(), 0);
        thread::scope(|scope| {
            for (sender, thread) in vec![sender; 3].into_iter().zip(0..) {
                let (mut loader, mut random) =
                    (renderer.loader(queues), Rng::with_seed(3 * seed + thread));
                scope.spawn(move || {
                    for _ in 0..30 {
                        let mut asset = Asset::new(rig);
                        (0..5).for_each(|_| {
                            asset.change(&mut random, &mut Uploader::Loader(&mut loader))
                        });
                        loader.submit().unwrap();
                        sender.send(asset).unwrap();
                    }
                });
            }
            for asset in loaded {
                frames.draw(&mut renderer, [&asset].into_iter());
                asset.retire(&mut renderer);
                count += 1;
                if count % 8 == 0 {
                    renderer.transfer.release_staging().unwrap();
                }
            }
        });
        frames.finish(&renderer, 0);
        assert_eq!(count, 90);
    }
}
