//! Frames in flight.

mod end;

pub use self::end::FrameEnd;

use self::end::LentEnd;
use crate::{
    allocator::{
        core::Core,
        routing::loaded,
        timeline::{Point, Signal, Timeline, Work},
    },
    error::{ensure, refuse, Outcome},
    resource::{tracking::Access, view::View},
    Allocator, ErrorKind, OwnedResource, Result,
};
use erupt::vk;
use std::{
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::{atomic::Ordering::Release, Arc},
};

/// Tells the allocator which frames the GPU may still be working on, so that any
/// [`Buffer`](crate::Buffer), [`Image`](crate::Image) or [`BufferSlice`](crate::BufferSlice) can be
/// dropped at any time, on any thread.
///
/// What is dropped is freed once every frame that had begun by then is done. While a frame is not,
/// the uploads of a [`Transfer`](crate::Transfer) on the same queue arrive in queue order on every
/// GPU. [Frames in flight](crate::guide::frames) has the details.
///
/// ```
/// # use vma_erupt::{erupt::{vk, DeviceLoader}, Frames};
/// /// `fence` was created signalled, and `record_and_submit` submits the frame with it.
/// unsafe fn frame(
///     device: &DeviceLoader,
///     frames: &mut Frames,
///     fence: vk::Fence,
///     record_and_submit: impl FnOnce(),
/// ) -> Result<(), Box<dyn std::error::Error>> {
///     unsafe {
///         device.wait_for_fences(&[fence], true, u64::MAX).result()?;
///         frames.begin_frame(fence)?;
///         device.reset_fences(&[fence]).result()?;
///     }
///     record_and_submit();
///     Ok(())
/// }
/// ```
///
/// Dropping it is like [`wait_idle`](Self::wait_idle). If that wait fails on a device that is not
/// lost, the error is logged, and all that its unfinished frames could use is leaked.
pub struct Frames {
    allocator: Arc<Allocator>,
    queue: vk::Queue,
    timeline: Arc<Timeline>,
    /// Whether its numbers are those that resources keep in an atomic.
    is_main: bool,
    /// The frame that has begun and not ended.
    open: Option<Arc<LentEnd>>,
    /// The frames that have ended, and whose signals it had not seen at the last look.
    ended: Vec<Arc<LentEnd>>,
}

// A callback's panic resumes only once the call is complete, as for `Allocator`.
impl UnwindSafe for Frames {}
impl RefUnwindSafe for Frames {}

impl Frames {
    /// Starts following the frames that are submitted to `queue`. Each renderer or queue that has
    /// frames of its own needs its own `Frames`.
    ///
    /// # Safety
    ///
    /// `queue` belongs to the allocator's device. During [`wait_idle`](Self::wait_idle) or the drop,
    /// other threads use it only under [`Allocator::lock_queue`], and a frame's work on other queues
    /// is either finished or waited for by work on this one.
    pub unsafe fn new(allocator: &Arc<Allocator>, queue: vk::Queue) -> Result<Self> {
        allocator.call(|core| {
            ensure!(
                !queue.0.is_null(),
                "the queue is null; take it from get_device_queue"
            );
            loaded(core.device.loader.queue_wait_idle, "vkQueueWaitIdle")?;
            let timeline = allocator.timelines.open(Work::Frames, queue);
            Ok(Self {
                allocator: allocator.clone(),
                queue,
                is_main: Arc::ptr_eq(&timeline, &allocator.timelines.main_frames),
                timeline,
                open: None,
                ended: Vec::new(),
            })
        })
    }

    /// Begins a frame that will signal `end`, [ends](Self::end_frame) the one before, and frees
    /// what finished frames were keeping. It does not block.
    ///
    /// With a fence, call it **after waiting for the fence and before resetting it**. To skip a
    /// frame, as when the swapchain is out of date, leave its fence signalled; or pass its timeline
    /// value again for the next.
    ///
    /// # Errors
    ///
    /// If the handle is null, the fence is an earlier frame's and is not signalled, the value is
    /// not above the semaphore's and those of earlier frames, or the driver fails. No frame begins
    /// or ends then.
    ///
    /// # Safety
    ///
    /// - `end` is a fence or a timeline semaphore of the allocator's device. Once the frame has
    ///   ended, it is signalled only if the GPU has finished all of the frame, on every queue.
    /// - Unless the frame is skipped, all of it is submitted before it ends, and can finish without
    ///   any further step by the host. Its commands are recorded after this call, or use only
    ///   resources that are alive at it.
    /// - Other threads may wait on `end` once the frame has ended. So from then on do not reset,
    ///   submit or destroy it, until it has signalled and a later `begin_frame` of any `Frames` of
    ///   this allocator has succeeded, or until [`wait_idle`](Self::wait_idle) has.
    pub unsafe fn begin_frame(&mut self, end: impl Into<FrameEnd>) -> Result<()> {
        let end = end.into();
        self.allocator.clone().call(|core| {
            // SAFETY: the caller's contract.
            unsafe { end.check(&core.device) }?;
            core.timelines.poll_other_renderers(&self.timeline)?;
            let frames = self.ended.iter().chain(&self.open);
            // A skipped frame goes on when its value is passed again.
            let goes_on = matches!(end, FrameEnd::Timeline(..))
                && frames.clone().last().is_some_and(|last| last.end == end);
            let mut unfinished = Vec::new();
            for frame in frames.filter(|frame| !(goes_on && frame.end == end)) {
                if !frame.wait_for(0)? {
                    check_order(frame.end, end)?;
                    unfinished.push(frame.clone());
                }
            }
            if !goes_on {
                self.end_frame();
                // SAFETY: the caller's contract; nothing waits on it before the frame ends.
                self.open = Some(Arc::new(unsafe { LentEnd::new(&core.device, end) }));
                self.timeline.begin();
            } else if self.open.is_none() {
                ensure!(
                    self.timeline.reopen(),
                    "the value is that of the last frame, which is done; pass a higher one"
                );
                self.open = self.ended.pop();
            }
            self.ended = unfinished;
            // An error here comes up again in the next call, and this frame has begun.
            let _ = self.timeline.poll();
            core.timelines.collect();
            Ok(())
        })
    }

    /// Says that all of the frame has been submitted. Without an open frame it does nothing.
    ///
    /// The next [`begin_frame`](Self::begin_frame) does this too. Call it where that may be long in
    /// coming, as before a level is loaded: nothing that is dropped is freed while a frame is open.
    /// A skipped frame's timeline value is signalled only by the next frame, so if that one was
    /// skipped, call [`wait_idle`](Self::wait_idle) there instead.
    pub fn end_frame(&mut self) {
        if let Some(frame) = self.open.take() {
            self.timeline.submit(frame.clone());
            self.ended.push(frame);
        }
    }

    /// Waits until the queue is idle, ends an open frame whether it was submitted or not, and frees
    /// all that frames were keeping. Their fences and semaphores can then be destroyed.
    pub fn wait_idle(&mut self) -> Result<()> {
        self.allocator.clone().call(|core| {
            self.drain(core)?;
            self.timeline.complete_all();
            core.timelines.collect();
            Ok(())
        })
    }

    /// Leaves every frame ended and done, and its signal returned to the caller.
    fn drain(&mut self, core: &Core) -> Result<()> {
        let waited = match self.timeline.is_busy() {
            true => {
                let queue = self.allocator.lock_queue(self.queue);
                // SAFETY: the queue is locked, which is enough by the contract of `new`.
                unsafe { core.device.loader.queue_wait_idle(*queue) }.raw
            }
            false => vk::Result::SUCCESS,
        };
        if waited == vk::Result::SUCCESS {
            (self.ended.iter().chain(&self.open)).for_each(|frame| frame.give_back());
            self.end_frame();
            self.ended.clear();
        }
        waited.or_error("vkQueueWaitIdle")
    }

    /// Declares that the open frame reads `resource`. It costs a few nanoseconds, and any number of
    /// threads can do it at once.
    ///
    /// Dropping a resource needs no declaration. This one makes a write by the host, or by a
    /// `Transfer` on another queue, wait until the frame is done; while the frame is open such a
    /// write is refused, so write first. Other readers do not wait, and a move goes ahead. To a
    /// [`Residency`](crate::Residency) it is what counts as a use.
    ///
    /// # Errors
    ///
    /// If no frame is open, or the resource belongs to another allocator.
    #[inline]
    pub fn reads(&self, resource: &impl OwnedResource) -> Result<()> {
        let view = View::of(resource);
        if self.is_main && self.open.is_some() && Arc::ptr_eq(view.allocator(), &self.allocator) {
            view.last_frame().store(self.timeline.last_begun(), Release);
            view.owned.note_use(true);
            return Ok(());
        }
        self.declare(view, Access::Read)
    }

    /// Declares that the open frame may write `resource`. Beyond what [`reads`](Self::reads) does,
    /// reads by the host wait for the frame too, and a move that is under way is called off.
    ///
    /// For the host to see the bytes, end the frame with a barrier to `HOST_READ`.
    pub fn writes(&self, resource: &impl OwnedResource) -> Result<()> {
        self.declare(View::of(resource), Access::Write)
    }

    fn declare(&self, view: View<'_>, access: Access) -> Result<()> {
        self.allocator.call(|_| {
            let frame = self.open_frame(view.allocator())?;
            let mut locked = view.lock();
            locked.tracking().record(&frame.timeline, access);
            if access == Access::Write {
                locked.note_change();
            }
            if self.is_main {
                view.last_frame().store(frame.number, Release);
            }
            view.owned.note_use(self.is_main);
            Ok(())
        })
    }

    /// Whether resources keep the numbers of these frames.
    pub(crate) fn is_main(&self) -> bool {
        self.is_main
    }

    /// The open frame, for something that was made from `allocator`.
    pub(crate) fn open_frame(&self, allocator: &Arc<Allocator>) -> Result<Point> {
        ensure!(
            Arc::ptr_eq(allocator, &self.allocator),
            "the resource belongs to another allocator than these Frames"
        );
        ensure!(
            self.open.is_some(),
            "no frame is open; call Frames::begin_frame first"
        );
        Ok(Point::next_of(&self.timeline))
    }
}

/// Refuses a `new` end that could not be told from that of an `unfinished` frame.
fn check_order(unfinished: FrameEnd, new: FrameEnd) -> Result<()> {
    match (unfinished, new) {
        (FrameEnd::Fence(old), FrameEnd::Fence(new)) if old == new => refuse!(
            "the fence is that of an earlier frame, and is not signalled; call begin_frame after \
             waiting for it and before resetting it. Frames::wait_idle starts afresh"
        ),
        (FrameEnd::Timeline(old, pending), FrameEnd::Timeline(new, value))
            if old == new && value <= pending =>
        {
            refuse!("the value {value} is not above {pending}, which an earlier frame signals")
        }
        _ => Ok(()),
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        (self.allocator.clone()).call_or_log("dropping Frames", |core| {
            let lost = vk::Result::ERROR_DEVICE_LOST;
            let drained = self.drain(core);
            match drained.as_ref().map_err(|error| error.kind()) {
                Ok(()) => core.timelines.close(&self.timeline, None),
                Err(kind) if *kind == ErrorKind::Vulkan(lost) => {
                    core.timelines.close(&self.timeline, Some(lost))
                }
                // The GPU may still be at work, so what the frames keep is leaked.
                Err(_) => {}
            }
            drained
        });
        // The caller may destroy the fences now, whatever came of the wait.
        self.ended.iter().for_each(|frame| frame.revoke());
    }
}

impl fmt::Debug for Frames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Frames")
            .field("open", &self.open.as_ref().map(|frame| frame.end))
            .field("timeline", &self.timeline)
            .finish_non_exhaustive()
    }
}
