//! Two threads drop and rewrite resources at random while three frames are in flight.

use std::collections::VecDeque;
use std::sync::{mpsc, Mutex};
use std::thread;

use erupt::vk;
use fastrand::Rng;
use vma_erupt::{
    Buffer, BufferSlice, ErrorKind, FrameArena, Frames, Image, ImageRegion, Placement, SlicePool,
    Transfer,
};

use super::renderer::{lazy, Pacing, Renderer, IN_FLIGHT};
use crate::owned::rig::{rgba, Rig, NON_COHERENT};
use crate::support::Layout;

const SLOTS: usize = 48;
const FRAMES: u64 = 60;
const CHANGES_A_FRAME: usize = 12;
const MOST_WORDS: usize = 256;
const USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::TRANSFER_SRC;

enum Resource {
    Buffer(Buffer),
    Slice(BufferSlice),
    Image(Image),
}

/// A resource whose words all have one value.
struct Item {
    resource: Resource,
    words: usize,
    /// Whether frames declare their reads, which only a write by the host needs.
    is_declared: bool,
    /// Each value with the first frame that must see it.
    values: Vec<(u64, u32)>,
}

/// Whoever uses the queue locks this.
struct Uploader {
    transfer: Transfer,
    /// The frame before which the open batch will be submitted.
    next_frame: u64,
}

struct World<'a> {
    rig: &'a Rig,
    slots: Vec<Mutex<Option<Item>>>,
    pools: [SlicePool; 2],
    uploader: Mutex<Uploader>,
}

fn placement(is_mapped: bool) -> Placement {
    match is_mapped {
        true => Placement::mapped_on_device(),
        false => Placement::gpu_only(),
    }
}

impl World<'_> {
    fn create(&self, random: &mut Rng) -> Item {
        let (mut words, is_mapped) = (random.usize(1..=MOST_WORDS), random.bool());
        let size = 4 * words as u64;
        let resource = match random.u8(..5) {
            0 => {
                words = 64;
                Resource::Image(self.rig.image(&rgba(8)))
            }
            1 | 2 => Resource::Buffer(self.rig.buffer(size, placement(is_mapped))),
            _ => {
                let pool = &self.pools[usize::from(is_mapped)];
                Resource::Slice(pool.allocate_aligned(size, random.u64(1..40)).unwrap())
            }
        };
        Item {
            resource,
            words,
            is_declared: random.bool(),
            values: Vec::new(),
        }
    }

    fn rewrite(&self, item: &mut Item, random: &mut Rng) {
        let value = random.u32(..);
        let data = vec![value; item.words];
        // A new resource is written at once, which is what would ruin a place that was freed early.
        if item.values.is_empty() || (item.is_declared && random.bool()) {
            let written = match &mut item.resource {
                Resource::Buffer(buffer) if buffer.is_mappable() => Some(buffer.write(0, &data)),
                Resource::Slice(slice) if slice.is_mappable() => Some(slice.write(0, &data)),
                _ => None,
            };
            match written {
                Some(Ok(())) => return item.values = vec![(0, value)],
                // The open frame or the open batch uses it.
                Some(Err(error)) => assert!(matches!(error.kind(), ErrorKind::Config(_))),
                None => {}
            }
        }
        let Uploader {
            transfer,
            next_frame,
        } = &mut *self.uploader.lock().unwrap();
        let uploaded = match &mut item.resource {
            Resource::Buffer(buffer) => transfer.upload(buffer, 0, &data),
            Resource::Slice(slice) => transfer.upload_slice(slice, 0, &data),
            Resource::Image(image) => {
                transfer.upload_image(image, ImageRegion::all(), &data, vk::ImageLayout::GENERAL)
            }
        };
        uploaded.unwrap();
        item.values.push((*next_frame, value));
    }

    fn change(&self, random: &mut Rng) {
        let mut slot = self.slots[random.usize(..SLOTS)].lock().unwrap();
        if random.bool() {
            *slot = None;
        }
        let item = slot.get_or_insert_with(|| self.create(random));
        self.rewrite(item, random);
    }

    /// Records a copy of an item to the end of what `target` is `expected` to hold.
    fn draw(&self, item: &Item, frame: &Frame, expected: &mut Vec<u32>) {
        let mut values = item.values.iter().rev();
        let Some(&(_, value)) = values.find(|(first, _)| *first <= frame.index) else {
            return;
        };
        let declared = match &item.resource {
            _ if !item.is_declared => Ok(()),
            Resource::Buffer(buffer) => frame.frames.reads(buffer),
            Resource::Slice(slice) => frame.frames.reads(slice),
            Resource::Image(image) => frame.frames.reads(image),
        };
        declared.unwrap();
        let end = 4 * expected.len() as u64;
        expected.extend(vec![value; item.words]);
        let size = 4 * item.words as u64;
        match &item.resource {
            Resource::Buffer(buffer) => self.copy(frame, (buffer.handle(), 0), end, size),
            Resource::Slice(slice) => self.copy(frame, (slice.buffer(), slice.offset()), end, size),
            Resource::Image(image) => {
                let layers = vk::ImageSubresourceLayersBuilder::new()
                    .aspect_mask(vk::ImageAspectFlags::COLOR)
                    .layer_count(1);
                let region = vk::BufferImageCopyBuilder::new()
                    .buffer_offset(end)
                    .image_subresource(*layers)
                    .image_extent(image.extent());
                let (device, layout) = (&self.rig.device, vk::ImageLayout::GENERAL);
                // SAFETY: the command buffer is recording, and the simulator checks the handles.
                unsafe {
                    device.cmd_copy_image_to_buffer(
                        frame.commands,
                        image.handle(),
                        layout,
                        frame.target,
                        &[region],
                    )
                };
            }
        }
    }

    fn copy(&self, frame: &Frame, (source, offset): (vk::Buffer, u64), to: u64, size: u64) {
        let region = vk::BufferCopyBuilder::new()
            .src_offset(offset)
            .dst_offset(to)
            .size(size);
        // SAFETY: the command buffer is recording, and the simulator checks the handles.
        unsafe {
            (self.rig.device).cmd_copy_buffer(frame.commands, source, frame.target, &[region])
        };
    }
}

/// A frame that is being recorded.
struct Frame<'a> {
    index: u64,
    frames: &'a Frames,
    commands: vk::CommandBuffer,
    target: vk::Buffer,
}

fn check(target: &Buffer, expected: &[u32]) -> usize {
    let seen = target.read::<u32>(..4 * expected.len() as u64).unwrap();
    assert!(seen == expected, "a frame read wrong bytes");
    seen.len()
}

fn play(layout: Layout, pacing: Pacing, seed: u64) {
    println!("{pacing:?}, seed {seed}");
    let rig = Rig::new(lazy(layout));
    let mut renderer = Renderer::new(&rig, pacing);
    let world = World {
        rig: &rig,
        slots: (0..SLOTS).map(|_| Mutex::default()).collect(),
        pools: [false, true].map(|is_mapped| {
            SlicePool::new(&rig.allocator, 8192, USAGE, placement(is_mapped)).unwrap()
        }),
        uploader: Mutex::new(Uploader {
            transfer: rig.try_transfer(32 << 20).unwrap(),
            next_frame: 0,
        }),
    };
    let mut arena = FrameArena::new(&rig.allocator, 256, USAGE).unwrap();
    let (mut in_flight, mut checked, mut deepest) = (VecDeque::new(), 0, 0);
    thread::scope(|scope| {
        // Keeps the other thread at work during every frame, whatever the scheduler does.
        let (turns, worker_turns) = mpsc::sync_channel(2);
        let (world, mut random) = (&world, Rng::with_seed(seed));
        let mut other = random.fork();
        scope.spawn(move || worker_turns.iter().for_each(|()| world.change(&mut other)));
        for index in 0..FRAMES {
            renderer.begin();
            if in_flight.len() == IN_FLIGHT {
                let (target, expected): (Buffer, Vec<u32>) = in_flight.pop_front().unwrap();
                checked += check(&target, &expected);
            }
            let mut uploader = world.uploader.lock().unwrap();
            uploader.transfer.submit().unwrap();
            uploader.next_frame = index + 1;
            drop(uploader);

            let size = 4 * (SLOTS * MOST_WORDS + 1) as u64;
            let target = rig.buffer(size, Placement::readback());
            renderer.frames.writes(&target).unwrap();
            let frame = Frame {
                index,
                commands: renderer.commands.begin(),
                frames: &renderer.frames,
                target: target.handle(),
            };
            let mut expected = vec![random.u32(..)];
            let uniform = arena.push(&expected).unwrap();
            world.copy(&frame, (uniform.buffer, uniform.offset), 0, 4);
            for (position, slot) in world.slots.iter().enumerate() {
                if let Some(item) = &*slot.lock().unwrap() {
                    world.draw(item, &frame, &mut expected);
                }
                if position % (SLOTS / CHANGES_A_FRAME) == 0 {
                    turns.send(()).unwrap();
                    world.change(&mut random);
                }
            }
            let commands = frame.commands;
            arena.finish_frame(&renderer.frames).unwrap();
            let queue = world.uploader.lock().unwrap();
            renderer.submit(commands);
            drop(queue);
            deepest = deepest.max(renderer.pending());
            if random.bool() {
                renderer.frames.end_frame();
            }
            in_flight.push_back((target, expected));
        }
    });
    renderer.frames.end_frame();
    (in_flight.iter()).for_each(|(target, expected)| checked += check(target, expected));
    assert!(checked > FRAMES as usize * SLOTS * 32, "{checked} words");
    assert_eq!(
        deepest,
        2 * IN_FLIGHT,
        "three frames, and a batch before each"
    );
    drop((world, arena, in_flight, renderer));
    assert_eq!(rig.allocation_count(), 0);
}

fn play_on_each_layout(pacing: Pacing) {
    let seed = std::env::var("VMA_ERUPT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let layouts = [
        Layout::DISCRETE_SMALL_BAR,
        Layout::UNCACHED_ONLY,
        NON_COHERENT,
    ];
    (seed..)
        .zip(layouts)
        .for_each(|(seed, layout)| play(layout, pacing, seed));
}

#[test]
fn no_frame_reads_a_wrong_byte_or_a_freed_object_with_fences() {
    play_on_each_layout(Pacing::Fences);
}

#[test]
fn no_frame_reads_a_wrong_byte_or_a_freed_object_with_a_timeline() {
    play_on_each_layout(Pacing::Timeline);
}
