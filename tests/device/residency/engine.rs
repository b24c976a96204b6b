//! A renderer with three frames in flight, which learns of new handles only through their keys.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{
    Allocator, Buffer, Frames, Image, ImageRegion, Loader, MoveKind, Placement, Replacement,
    Residency, ResidencyUpdate, Result, Transfer,
};

use crate::frames::renderer::{Pacing, Renderer, IN_FLIGHT};
use crate::owned::rig::Rig;
use crate::support::{
    assert_same_bytes, pattern, Gpu, GpuBuilder, Layout, QueueFamily, Resource, Schedule, KIB, MIB,
};

/// A layout in which a frame can copy from an image as it is.
const READABLE: vk::ImageLayout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
const ROW: u64 = 512;
/// Each frame copies this many bytes from the start of that many of the assets that it uses.
const PROBE: u64 = 16;
const PROBES: usize = 4;

pub const DISCRETE: [Layout; 5] = [
    Layout::DISCRETE_NO_BAR,
    Layout::DISCRETE_SMALL_BAR,
    Layout::DISCRETE_REBAR_AMD,
    Layout::NVK,
    Layout::LARGE_PAGES,
];

/// A GPU that reports budgets, has a transfer family, and runs only what the host waits for.
pub fn gpu(layout: Layout) -> GpuBuilder {
    Gpu::simulated(layout)
        .extension(c"VK_EXT_memory_budget")
        .queue_families(&QueueFamily::AMD)
        .schedule(Schedule::Lazy(1))
}

/// The heap of the first device-local type.
pub fn video_heap(rig: &Rig) -> u32 {
    let local = vk::MemoryPropertyFlags::DEVICE_LOCAL;
    let mut types = rig.layout.unwrap().types.iter();
    types.find(|one| one.flags.contains(local)).unwrap().heap
}

pub fn rig_with(gpu: GpuBuilder, budget: u64) -> Rig {
    let rig = Rig::new(gpu);
    rig.sim.set_budget(video_heap(&rig), budget);
    rig.allocator.set_current_frame_index(0);
    rig
}

pub fn rig(budget: u64) -> Rig {
    rig_with(gpu(Layout::DISCRETE_SMALL_BAR), budget)
}

pub fn evictable(key: u64) -> Placement {
    Placement::gpu_only().evictable(key)
}

/// Sizes from 32 KiB to `largest`, small ones as often as large ones, of `total` bytes together.
pub fn mixed_sizes(total: u64, largest: u64) -> Vec<u64> {
    let (mut rng, mut sizes) = (fastrand::Rng::with_seed(total), Vec::new());
    while sizes.iter().sum::<u64>() < total {
        let most = 1 << rng.u32(16..=largest.ilog2());
        sizes.push(rng.u64(most / 2..=most) / ROW * ROW);
    }
    sizes
}

pub enum Owned {
    Buffer(Buffer),
    Image(Image),
}

pub struct Asset {
    pub owned: Owned,
    pub size: u64,
    seed: u64,
}

impl Asset {
    /// A buffer for an even seed, and an image for an odd one.
    pub fn new(allocator: &Arc<Allocator>, seed: u64, size: u64, place: Placement) -> Result<Self> {
        let extent = vk::Extent2D {
            width: ROW as u32 / 4 * if size > MIB { 16 } else { 1 },
            height: (size / ROW / if size > MIB { 16 } else { 1 }) as u32,
        };
        let usage = vk::ImageUsageFlags::SAMPLED
            | vk::ImageUsageFlags::TRANSFER_SRC
            | vk::ImageUsageFlags::TRANSFER_DST;
        let (vertices, format) = (vk::BufferUsageFlags::VERTEX_BUFFER, vk::Format::R32_UINT);
        let size = u64::from(4 * extent.width * extent.height);
        let owned = match seed % 2 {
            0 => Owned::Buffer(Buffer::new(allocator, size, vertices, place)?),
            _ => Owned::Image(Image::new_2d(allocator, extent, format, usage, place)?),
        };
        Ok(Self { owned, size, seed })
    }

    fn next_bytes(&mut self) -> Vec<u8> {
        self.seed += 1 << 32;
        pattern(self.seed, self.size as usize)
    }

    /// Uploads bytes that it has not held before.
    pub fn fill(&mut self, transfer: &mut Transfer) {
        let bytes = self.next_bytes();
        match &mut self.owned {
            Owned::Buffer(buffer) => transfer.upload(buffer, 0, &bytes),
            Owned::Image(image) => {
                transfer.upload_image(image, ImageRegion::all(), &bytes, READABLE)
            }
        }
        .unwrap();
    }

    pub fn load(&mut self, loader: &mut Loader) {
        let bytes = self.next_bytes();
        match &mut self.owned {
            Owned::Buffer(buffer) => loader.upload(buffer, 0, &bytes),
            Owned::Image(image) => loader.upload_image(image, ImageRegion::all(), &bytes, READABLE),
        }
        .unwrap();
    }

    pub fn handle(&self) -> Resource {
        match &self.owned {
            Owned::Buffer(buffer) => Resource::Buffer(buffer.handle()),
            Owned::Image(image) => Resource::Image(image.handle()),
        }
    }

    fn declare(&self, frames: &Frames) {
        match &self.owned {
            Owned::Buffer(buffer) => frames.reads(buffer),
            Owned::Image(image) => frames.reads(image),
        }
        .unwrap();
    }

    #[track_caller]
    pub fn verify(&self, transfer: &mut Transfer) {
        let bytes = match &self.owned {
            Owned::Buffer(buffer) => transfer.read_back(buffer, ..),
            Owned::Image(image) => transfer.read_back_image(image, ImageRegion::all()),
        };
        assert_same_bytes(&bytes.unwrap(), &pattern(self.seed, self.size as usize));
    }
}

/// What one frame did.
#[derive(Debug, Default, Clone, Copy)]
pub struct Tally {
    pub moved: u64,
    pub used: u64,
    pub used_on_device: u64,
}

pub fn share_on_device(frames: &[Tally]) -> f64 {
    let sum = |of: fn(&Tally) -> u64| frames.iter().map(of).sum::<u64>() as f64;
    sum(|frame| frame.used_on_device) / sum(|frame| frame.used)
}

pub fn moved(frames: &[Tally]) -> u64 {
    frames.iter().map(|frame| frame.moved).sum()
}

pub struct Engine<'a> {
    /// By key, each with the handle that its descriptors would have.
    pub assets: BTreeMap<u64, (Asset, Resource)>,
    pub residency: Option<Residency>,
    pub transfer: Transfer,
    /// What the frames in flight copy to, and what they should find.
    probes: VecDeque<(Buffer, Vec<u8>)>,
    just_moved: Vec<u64>,
    /// The key and the kind of every move so far.
    pub moves: Vec<(u64, MoveKind)>,
    pub renderer: Renderer<'a>,
    pub rig: &'a Rig,
}

impl<'a> Engine<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        Self::with(rig, |residency| residency)
    }

    pub fn with(rig: &'a Rig, options: impl FnOnce(Residency) -> Residency) -> Self {
        let mut engine = Self::unmanaged(rig);
        engine.residency = Some(options(Residency::new(&rig.allocator).unwrap()));
        engine
    }

    pub fn unmanaged(rig: &'a Rig) -> Self {
        let probe = |_| (rig.buffer(KIB, Placement::readback()), Vec::new());
        Self {
            assets: BTreeMap::new(),
            residency: None,
            transfer: rig.try_transfer(4 * MIB).unwrap(),
            probes: (0..IN_FLIGHT).map(probe).collect(),
            just_moved: Vec::new(),
            moves: Vec::new(),
            renderer: Renderer::new(rig, Pacing::Fences),
            rig,
        }
    }

    pub fn insert(&mut self, key: u64, asset: Asset) {
        let handle = asset.handle();
        self.assets.insert(key, (asset, handle));
    }

    /// Creates and fills an asset of each size, and returns their keys.
    pub fn load(&mut self, sizes: &[u64], placement: impl Fn(u64) -> Placement) -> Range<u64> {
        let first = self.assets.last_key_value().map_or(0, |(key, _)| key + 1);
        for (key, &size) in (first..).zip(sizes) {
            let mut asset = Asset::new(&self.rig.allocator, key, size, placement(key)).unwrap();
            asset.fill(&mut self.transfer);
            self.insert(key, asset);
        }
        self.transfer.submit().unwrap().wait().unwrap();
        first..first + sizes.len() as u64
    }

    /// The heap that the driver has an asset in.
    pub fn heap_of(&self, key: u64) -> u32 {
        let sim = &self.rig.sim;
        let memory = sim.memory(sim.binding(self.assets[&key].1).unwrap().0);
        self.rig.layout.unwrap().types[memory.memory_type as usize].heap
    }

    pub fn is_on_device(&self, key: u64) -> bool {
        self.rig.layout.unwrap().heaps[self.heap_of(key) as usize].device_local
    }

    pub fn count_on_device(&self, keys: impl IntoIterator<Item = u64>) -> usize {
        keys.into_iter()
            .filter(|&key| self.is_on_device(key))
            .count()
    }

    /// The keys of the moves of one kind so far.
    pub fn keys_of(&self, kind: MoveKind) -> Vec<u64> {
        let moves = self.moves.iter().filter(|one| one.1 == kind);
        moves.map(|one| one.0).collect()
    }

    pub fn usage(&self) -> u64 {
        self.rig.sim.heap_bytes(video_heap(self.rig))
    }

    pub fn set_budget(&self, bytes: u64) {
        self.rig.sim.set_budget(video_heap(self.rig), bytes);
    }

    /// Begins a frame, and checks what the one that has just finished has read.
    pub fn begin(&mut self) {
        self.renderer.begin();
        let (probe, expected) = &self.probes[0];
        assert_same_bytes(&probe.read(..expected.len() as u64).unwrap(), expected);
    }

    pub fn update(&mut self) -> Result<ResidencyUpdate> {
        let residency = self.residency.as_mut().unwrap();
        let update = residency.update(&self.renderer.frames, &mut self.transfer)?;
        for one in &update.moves {
            let (old, new) = match one.replacement {
                Replacement::Buffer { old, new } => (Resource::Buffer(old), Resource::Buffer(new)),
                Replacement::Image { old, new } => (Resource::Image(old), Resource::Image(new)),
                _ => panic!("unknown kind of replacement"),
            };
            // One that is with a loader gets its descriptors when it arrives.
            if let Some((_, handle)) = self.assets.get_mut(&one.key) {
                assert_eq!(std::mem::replace(handle, new), old);
                let heaps = [old, new].map(|handle| self.rig.sim.binding(handle).unwrap().0);
                let [from, to] = heaps.map(|memory| self.rig.sim.memory(memory).memory_type);
                match one.kind {
                    MoveKind::Compacted => assert_eq!(from, to),
                    kind => assert_eq!(self.is_on_device(one.key), kind == MoveKind::Restored),
                }
            }
            self.just_moved.push(one.key);
            self.moves.push((one.key, one.kind));
        }
        Ok(update)
    }

    /// Declares the uses, reads from some of them, preferably those that have just moved, and submits.
    pub fn draw(&mut self, keys: impl IntoIterator<Item = u64>) -> Tally {
        let (mut keys, mut tally) = (Vec::from_iter(keys), Tally::default());
        for &key in &keys {
            let (asset, handle) = &self.assets[&key];
            assert_eq!(
                asset.handle(),
                *handle,
                "the move of {key} was not reported"
            );
            asset.declare(&self.renderer.frames);
            tally.used += asset.size;
            tally.used_on_device += asset.size * u64::from(self.is_on_device(key));
        }
        keys.sort_by_key(|key| !self.just_moved.contains(key));
        self.just_moved.clear();

        let (commands, device) = (self.renderer.commands.begin(), &self.rig.device);
        self.probes.rotate_left(1);
        let (probe, expected) = self.probes.back_mut().unwrap();
        expected.clear();
        for (asset, handle) in keys.iter().take(PROBES).map(|key| &self.assets[key]) {
            let offset = expected.len() as u64;
            expected.extend(pattern(asset.seed, PROBE as usize));
            let bytes = vk::BufferCopyBuilder::new().dst_offset(offset).size(PROBE);
            let mut texels = vk::BufferImageCopyBuilder::new().buffer_offset(offset);
            texels.image_subresource.aspect_mask = vk::ImageAspectFlags::COLOR;
            texels.image_subresource.layer_count = 1;
            (texels.image_extent.width, texels.image_extent.height) = (PROBE as u32 / 4, 1);
            texels.image_extent.depth = 1;
            let to = probe.handle();
            // SAFETY: the command buffer is recording, and the simulator checks the handles.
            unsafe {
                match *handle {
                    Resource::Buffer(from) => device.cmd_copy_buffer(commands, from, to, &[bytes]),
                    Resource::Image(from) => {
                        device.cmd_copy_image_to_buffer(commands, from, READABLE, to, &[texels])
                    }
                }
            }
        }
        self.renderer.submit(commands);
        tally
    }

    pub fn frame(&mut self, keys: impl IntoIterator<Item = u64>) -> Tally {
        self.begin();
        let moved = match self.residency {
            Some(_) => self.update().unwrap().moved_bytes(),
            None => 0,
        };
        Tally {
            moved,
            ..self.draw(keys)
        }
    }

    pub fn frames(&mut self, count: usize, keys: impl IntoIterator<Item = u64>) -> Vec<Tally> {
        let keys = Vec::from_iter(keys);
        (0..count).map(|_| self.frame(keys.clone())).collect()
    }

    /// Checks every handle and every byte.
    #[track_caller]
    pub fn verify(&mut self) {
        self.renderer.frames.wait_idle().unwrap();
        for (asset, handle) in self.assets.values() {
            assert_eq!(asset.handle(), *handle);
            asset.verify(&mut self.transfer);
        }
    }
}
