//! Keeping what frames use in video memory, and the heaps within their budgets.

mod demand;
mod drain;
mod heap;
mod plan;
mod policy;
mod space;
mod update;
mod victims;

pub use self::update::{MoveKind, ResidencyUpdate, ResourceMove};

use self::{
    heap::Heap,
    plan::{Allowance, Plan},
};
use crate::{
    error::{ensure, refuse},
    resource::view::View,
    Allocator, Frames, OwnedResource, Result, Transfer,
};
use std::{
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::{
        atomic::Ordering::{AcqRel, Release},
        Arc,
    },
};

/// Runs a scene that is larger than video memory, with one call a frame.
///
/// It moves [`evictable`](crate::Placement::evictable) buffers and images to host memory when their
/// heap is over its budget, brings them back when frames [use](Frames::reads) them, and compacts
/// them. They stay usable wherever they are. [Eviction](crate::guide::eviction) has the details.
///
/// ```
/// # use vma_erupt::{Frames, Image, Residency, Result, Transfer};
/// /// Follows `begin_frame`. Each texture was placed with its index as the key.
/// fn prepare(
///     residency: &mut Residency,
///     frames: &Frames,
///     transfer: &mut Transfer,
///     textures: &[Image],
///     visible: &[usize],
/// ) -> Result<()> {
///     for moved in residency.update(frames, transfer)?.moves {
///         let image = textures[moved.key as usize].handle();
///         println!("make a new view and descriptor of {image:?}");
///     }
///     visible.iter().try_for_each(|&index| frames.reads(&textures[index]))
/// }
/// ```
///
/// Dropping it leaves every resource where it is.
#[must_use]
pub struct Residency {
    allocator: Arc<Allocator>,
    allowance: Allowance,
    headroom: Option<u64>,
    /// Those of the device first, since their moves matter most.
    heaps: Vec<Heap>,
}

// A callback's panic resumes only once the call is complete, as for `Allocator`.
impl UnwindSafe for Residency {}
impl RefUnwindSafe for Residency {}

impl Residency {
    /// Takes charge of the allocator's evictable resources. Create it before the scene, whose
    /// resources then leave the [headroom](Self::headroom) free from the start.
    ///
    /// # Errors
    ///
    /// If the allocator has one already.
    pub fn new(allocator: &Arc<Allocator>) -> Result<Self> {
        let residency = allocator.call(|core| {
            ensure!(
                !allocator.evictables.is_managed.swap(true, AcqRel),
                "the allocator has a Residency already; use that one, or drop it first"
            );
            let indices = 0..core.device.heaps().len();
            let mut heaps: Vec<_> = indices.map(|index| Heap::new(core, index)).collect();
            heaps.sort_by_key(|heap| !core.is_device_heap(heap.index));
            Ok(Self {
                allocator: allocator.clone(),
                allowance: Allowance::default(),
                headroom: None,
                heaps,
            })
        })?;
        Ok(residency.keeping_headroom())
    }

    /// Copies at most this many bytes in a frame; 16 MiB by default. A resource that is larger
    /// moves whole, and the next frames make up for it.
    pub fn max_bytes_per_frame(mut self, bytes: u64) -> Self {
        self.allowance.max_bytes = bytes;
        self
    }

    /// Changes at most this many handles in an update; 512 by default.
    pub fn max_moves_per_frame(mut self, count: u32) -> Self {
        self.allowance.max_moves = count;
        self
    }

    /// Keeps this many bytes of each device heap's [budget](Allocator::budgets) untaken, for
    /// resources that cannot be evicted and are yet to be created. The default is a sixteenth of it.
    pub fn headroom(mut self, bytes: u64) -> Self {
        self.headroom = Some(bytes);
        self.keeping_headroom()
    }

    fn keeping_headroom(self) -> Self {
        self.allocator.call_or_log("setting the headroom", |core| {
            let budgets = core.budgets();
            for heap in &self.heaps {
                heap.set_target(core, budgets[heap.index].budget, self.headroom);
            }
            Ok(())
        });
        self
    }

    /// Changes the [`eviction_priority`](crate::Placement::eviction_priority) of a resource.
    ///
    /// # Errors
    ///
    /// If it is not evictable, or belongs to another allocator.
    pub fn set_eviction_priority(&self, resource: &impl OwnedResource, priority: i8) -> Result<()> {
        let view = View::of(resource);
        view.call(|_| {
            ensure!(
                Arc::ptr_eq(view.allocator(), &self.allocator),
                "the resource belongs to another allocator than this Residency"
            );
            let Some(id) = view.owned.evictable_id() else {
                refuse!("the resource was not placed with Placement::evictable");
            };
            self.allocator.evictables.lock().set_priority(id, priority);
            Ok(())
        })
    }

    /// Fetches the budgets, and makes this frame's moves. Call it after [`Frames::begin_frame`] and
    /// before you record the frame. It does not wait for the GPU.
    ///
    /// If anything moves, it submits `transfer`, and those resources have their new handles at once.
    /// Use them for all that you record from now on. The old ones stay alive until this frame is done.
    ///
    /// # Errors
    ///
    /// If no frame is open, `frames` is not the allocator's first [`Frames`], `transfer` is on
    /// another queue or was [recorded](Transfer::record) and not submitted since, a limit is 0, or
    /// the driver fails. No handle has changed then. A lack of room is no error.
    pub fn update(&mut self, frames: &Frames, transfer: &mut Transfer) -> Result<ResidencyUpdate> {
        self.allocator.clone().call(|core| {
            let queue = &mut transfer.queue;
            let frame = frames.open_frame(&queue.allocator)?;
            ensure!(
                Arc::ptr_eq(&queue.allocator, &self.allocator),
                "the Transfer and the Frames belong to another allocator than this Residency"
            );
            ensure!(
                frames.is_main(),
                "another Frames was created before this one; a Residency follows the first, so \
                 create the renderer's first"
            );
            ensure!(
                queue.copies.shares_queue_with(&frame.timeline),
                "the Transfer is on another queue than the Frames, so they could overtake its copies"
            );
            ensure!(
                self.allowance.max_bytes > 0 && self.allowance.max_moves > 0,
                "max_bytes_per_frame or max_moves_per_frame is 0, so nothing could ever move"
            );
            queue.check_not_awaiting_caller()?;

            core.follow_frame();
            let budgets = core.budgets();
            let mut plan = Plan::new(core, queue, frame, &mut self.allowance);
            for heap in &mut self.heaps {
                heap.update(&mut plan, budgets[heap.index], self.headroom)?;
            }
            let moves = plan.carry_out()?;
            let rolls = self.allocator.evictables.lock();
            Ok(ResidencyUpdate {
                moves,
                bytes_off_device: rolls.heaps.iter().map(|heap| heap.evicted_bytes).sum(),
            })
        })
    }
}

impl Drop for Residency {
    fn drop(&mut self) {
        self.allocator.call_or_log("dropping a Residency", |core| {
            self.heaps.iter_mut().for_each(|heap| heap.release(core));
            Ok(())
        });
        self.allocator.evictables.is_managed.store(false, Release);
    }
}

impl fmt::Debug for Residency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Residency")
            .field("max_bytes_per_frame", &self.allowance.max_bytes)
            .field("max_moves_per_frame", &self.allowance.max_moves)
            .field("headroom", &self.headroom)
            .finish_non_exhaustive()
    }
}
