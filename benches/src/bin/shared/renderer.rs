//! What the contenders for owned resources and for slices share: an allocator and its frames.

use std::{
    cell::Cell,
    hint::black_box,
    mem::ManuallyDrop,
    sync::{Arc, Mutex},
};

use ash::vk::Handle;
use vma_erupt::{
    erupt::{vk, EntryLoader},
    Allocator, Frames, OwnedResource,
};
use vma_erupt_bench::{buffer_info, Gauge, Gpu, Result, Session, Stopwatch};

const DROPS_A_FRAME: u32 = 100;
const DRAWS_A_FRAME: u64 = 10_000;

pub struct Renderer {
    pub allocator: Arc<Allocator>,
    frames: Mutex<Frames>,
    /// It stays signalled, since nothing is submitted: each frame is done once it has ended.
    fence: vk::Fence,
    has_frames: bool,
}

/// The usage of every buffer of the benchmark.
#[inline]
pub fn usage() -> vk::BufferUsageFlags {
    vk::BufferUsageFlags::from_bits_truncate(buffer_info(1).usage.as_raw())
}

impl Renderer {
    pub fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        // erupt wants the entry loader to outlive the others.
        let entry = ManuallyDrop::new(EntryLoader::new()?);
        let (instance, device) = crate::loaders::loaders(&entry, gpu)?;
        let physical = vk::PhysicalDevice(gpu.physical_device.as_raw() as *mut ());
        let builder = Allocator::builder(Arc::new(instance), Arc::new(device), physical);
        let allocator = Arc::new(builder.build()?);
        let info = vk::FenceCreateInfoBuilder::new().flags(vk::FenceCreateFlags::SIGNALED);
        // SAFETY: the device was created with this queue, and nothing else uses it.
        unsafe {
            let queue = allocator.device().get_device_queue(0, 0);
            Ok(Self {
                frames: Mutex::new(Frames::new(&allocator, queue)?),
                fence: allocator.device().create_fence(&info, None).result()?,
                has_frames: session.row.name == "own-frames",
                allocator,
            })
        }
    }

    fn begin_frame(&self, frames: &mut Frames) {
        // SAFETY: every frame is skipped, and the fence is never destroyed.
        unsafe { frames.begin_frame(self.fence) }.unwrap();
    }

    /// Follows each drop.
    #[inline]
    pub fn dropped(&self) {
        thread_local!(static DROPS: Cell<u32> = const { Cell::new(0) });
        if self.has_frames && DROPS.replace((DROPS.get() + 1) % DROPS_A_FRAME) == 0 {
            self.begin_frame(&mut self.frames.lock().unwrap());
        }
    }

    /// Times what a draw asks of a resource, in frames that draw each of many once.
    pub fn serve_draws<R: OwnedResource>(
        &self,
        session: &Session,
        create: impl Fn() -> R,
        handle: impl Fn(&R) -> vk::Buffer,
    ) -> Result<()> {
        let scene: Vec<_> = (0..DRAWS_A_FRAME).map(|_| create()).collect();
        let frames = &mut *self.frames.lock().unwrap();
        session.serve(|order| {
            let count = order.operations.div_ceil(DRAWS_A_FRAME);
            let mut stopwatch = Stopwatch::new(order);
            stopwatch.time(|_| {
                for _ in 0..count {
                    self.begin_frame(frames);
                    for resource in &scene {
                        frames.reads(resource).unwrap();
                        black_box(handle(resource));
                    }
                }
            });
            stopwatch.finish(count * DRAWS_A_FRAME, Gauge::ZERO)
        })
    }
}
