//! The buffers that data passes through on its way to and from the GPU.

mod growth;
mod idle;
pub(super) mod ring;
pub(super) mod supply;

use self::{
    idle::Period,
    supply::{Direction, Staging, Supply},
};
use super::{queue::Queue, Route, Transfer};
use crate::{
    allocator::core::Core,
    error::ensure,
    resource::binding::Binding,
    util::{prefetch, Bytes},
    Result,
};
use erupt::vk;
use std::slice;

/// Vulkan asks for none; this keeps the host's copies aligned.
pub(super) const BUFFER_ALIGNMENT: u64 = 64;
/// The lock that follows a small copy waits for its stores, so they should not miss the cache.
const PREFETCH_DISTANCE: u64 = 4 << 10;
/// Small copies that a loader forwards share buffers of this size, and so their commands.
const CHUNK_SIZE: u64 = 256 << 10;

pub(super) struct Buffers {
    /// The most that the ring and the readback buffer each grow to.
    pub full_size: u64,
    /// The ring's buffer.
    upload: Supply,
    readback: Supply,
    /// The last batch that the ring's buffer has been recorded as used by, or 0.
    ring_user: u64,
    /// The last batch that copies from a buffer too large for the ring, or 0.
    oversized_user: u64,
    period: Period,
}

impl Buffers {
    pub fn new(full_size: u64) -> Self {
        Self {
            full_size,
            upload: Supply::new(Direction::Upload),
            readback: Supply::new(Direction::Readback),
            ring_user: 0,
            oversized_user: 0,
            period: Period::new(),
        }
    }

    /// Keeps the ring's buffer alive for the open batch.
    #[inline]
    fn use_ring(&mut self, queue: &mut Queue) -> Result<()> {
        if self.ring_user != queue.copies.next() {
            queue.open_batch()?;
            self.ring().record_use(&queue.copies);
            self.ring_user = queue.copies.next();
        }
        Ok(())
    }

    #[inline]
    fn ring(&self) -> &Staging {
        (self.upload.buffer.as_ref()).expect("a ring with room has a buffer")
    }
}

/// What one upload asks of the ring.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub total: u64,
    /// At most this many, each aligned.
    pub pieces: u64,
    pub alignment: u64,
    /// The largest part that cannot be cut.
    pub least: u64,
}

impl Demand {
    #[inline]
    pub fn of_bytes(total: u64) -> Self {
        // Pieces are multiples of the alignment, so nothing lies between them.
        Self {
            total,
            pieces: 1,
            alignment: BUFFER_ALIGNMENT,
            least: 1,
        }
    }

    #[inline]
    fn padded(&self) -> u64 {
        self.total + self.alignment * self.pieces.saturating_sub(1)
    }
}

/// Staging memory that is set aside for one copy of the open batch or delivery.
pub(super) struct Slot {
    pub buffer: vk::Buffer,
    pub offset: u64,
    pub size: u64,
    start: *mut u8,
}

impl Slot {
    /// Has the bytes flushed when `queue` next submits or records.
    #[inline]
    fn new(queue: &mut Queue, staging: &Binding, offset: u64, size: u64) -> Self {
        queue.flush_later(staging, offset..offset + size);
        Self {
            buffer: staging.buffer(),
            offset,
            size,
            start: staging.pointer().wrapping_add(offset as usize),
        }
    }

    /// The region that takes it to `dst_offset` in a buffer.
    #[inline]
    pub fn copy_to(&self, dst_offset: u64) -> vk::BufferCopy {
        vk::BufferCopy {
            src_offset: self.offset,
            dst_offset,
            size: self.size,
        }
    }

    /// # Safety
    ///
    /// The batch or delivery that it was reserved in stays open while the slice lives.
    #[inline]
    pub unsafe fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: that keeps the buffer alive and mapped, and nothing else has this range of it.
        unsafe { slice::from_raw_parts_mut(self.start, self.size as usize) }
    }
}

impl Transfer {
    /// The most that is staged in one go. With a quarter of the full ring, the host can fill one
    /// piece while the GPU copies another.
    #[inline]
    pub(super) fn piece_size(&self) -> u64 {
        quarter(self.staging.full_size)
    }

    /// Finds memory for an upload before any of it is queued, and returns the size to cut it to.
    #[inline]
    pub(super) fn prepare_staging(
        &mut self,
        core: &Core,
        route: Route,
        demand: Demand,
    ) -> Result<u64> {
        if route == Route::Renderer {
            return Ok(u64::MAX);
        }
        if self.queue.awaits_caller {
            self.check_room(demand)?;
        }
        if self.queue.staged_in_batch() == 0 {
            // A ring that turns out to be idle starts over, which keeps the batch in one piece.
            self.queue.reclaim()?;
        }
        if demand.total == 0 || self.queue.ring.has_room(demand.padded(), demand.alignment) {
            return Ok(self.piece_size());
        }
        self.make_room(core, demand)
    }

    /// Refuses an upload that could not be finished without submitting.
    fn check_room(&self, demand: Demand) -> Result<()> {
        // Wrapping around can waste up to a piece.
        let waste = self.piece_size().max(demand.least);
        let room = (self.staging.full_size - waste).saturating_sub(self.queue.staged_in_batch());
        ensure!(
            demand.padded() <= room || demand.least > self.piece_size(),
            "an upload of {} does not fit in the {} of staging left beside the copies that were \
             recorded; submit your command buffer and call Transfer::submit first",
            Bytes(demand.padded()),
            Bytes(room)
        );
        Ok(())
    }

    /// Sets aside one piece, waiting for room if need be. It follows [`Self::prepare_staging`], and
    /// may submit the open batch, so claim the target afterwards.
    #[inline]
    pub(super) fn reserve(
        &mut self,
        core: &Core,
        route: Route,
        size: u64,
        alignment: u64,
    ) -> Result<Slot> {
        if route == Route::Renderer {
            return self.reserve_for_renderer(core, size, alignment);
        }
        let offset = loop {
            if let Some(offset) = self.queue.ring.take(size, alignment) {
                break offset;
            }
            if size > self.queue.ring.capacity() {
                return self.reserve_oversized(core, size);
            }
            if !self.queue.wait_for_oldest()? {
                if self.queue.awaits_caller {
                    return self.reserve_oversized(core, size);
                }
                self.queue.submit_early(core)?;
            }
        };
        self.staging.use_ring(&mut self.queue)?;
        Ok(self.slot_in_ring(offset, size))
    }

    /// Whether the open batch uses the ring already, and may put a piece of `size` there.
    #[inline]
    pub(super) fn is_filling_ring(&self, size: u64) -> bool {
        self.staging.ring_user == self.queue.copies.next()
            && !self.queue.awaits_caller
            && size <= self.piece_size()
    }

    /// Follows [`Self::is_filling_ring`]. `None` if the ring has no room right now.
    #[inline]
    pub(super) fn reserve_at_once(&mut self, size: u64, alignment: u64) -> Option<Slot> {
        let offset = self.queue.ring.take(size, alignment)?;
        Some(self.slot_in_ring(offset, size))
    }

    #[inline]
    fn slot_in_ring(&mut self, offset: u64, size: u64) -> Slot {
        let slot = Slot::new(&mut self.queue, &self.staging.ring().binding, offset, size);
        if size <= PREFETCH_DISTANCE {
            let ahead = slot.start.addr() + PREFETCH_DISTANCE as usize;
            (0..size.div_ceil(64) as usize).for_each(|line| prefetch(ahead + 64 * line));
        }
        slot
    }

    /// Like [`Self::prepare_staging`] and [`Self::reserve`], for an upload that cannot be cut.
    pub(super) fn reserve_whole(
        &mut self,
        core: &Core,
        route: Route,
        size: u64,
        alignment: u64,
    ) -> Result<Slot> {
        if size <= self.staging.full_size {
            let demand = Demand {
                total: size,
                pieces: 1,
                alignment,
                least: size,
            };
            self.prepare_staging(core, route, demand)?;
        }
        self.reserve(core, route, size, alignment)
    }

    /// A buffer for one piece that the ring cannot take. There is one at a time, if the batch can be
    /// submitted.
    #[cold]
    fn reserve_oversized(&mut self, core: &Core, size: u64) -> Result<Slot> {
        if !self.queue.awaits_caller {
            let previous = self.staging.oversized_user;
            if previous == self.queue.copies.next() {
                self.queue.submit_early(core)?;
            }
            self.queue.copies.wait(previous)?;
            self.queue.reclaim()?;
        }
        let staging = self.separate_buffer(core, Direction::Upload, size)?;
        self.queue.open_batch()?;
        staging.record_use(&self.queue.copies);
        self.staging.oversized_user = self.queue.copies.next();
        Ok(Slot::new(&mut self.queue, &staging.binding, 0, size))
    }

    /// Memory outside the ring, which the loader could otherwise get back only by waiting for a frame.
    fn reserve_for_renderer(&mut self, core: &Core, size: u64, alignment: u64) -> Result<Slot> {
        let outbox = self.outbox.as_mut().expect("only a loader forwards");
        if let Some((staging, taken)) = &mut outbox.chunk {
            let offset = taken.next_multiple_of(alignment);
            if offset + size <= staging.size {
                *taken = offset + size;
                let staging = staging.clone();
                outbox.record_use(staging.lock().tracking());
                return Ok(Slot::new(&mut self.queue, &staging.binding, offset, size));
            }
        }
        let roomy = Staging::separate(
            &self.queue.allocator,
            Direction::Upload,
            size.max(CHUNK_SIZE),
        );
        let staging = match roomy {
            Err(error) if error.is_lack_of_room() => {
                self.separate_buffer(core, Direction::Upload, size)
            }
            outcome => outcome,
        }?;
        let slot = Slot::new(&mut self.queue, &staging.binding, 0, size);
        let outbox = self.outbox.as_mut().expect("only a loader forwards");
        outbox.record_use(staging.lock().tracking());
        if size < staging.size {
            outbox.chunk = Some((staging, size));
        }
        Ok(slot)
    }

    /// Lets go of the buffer that a loader's forwarded copies share. Returns whether there was one.
    fn free_chunk(&mut self) -> bool {
        (self.outbox.as_mut()).is_some_and(|outbox| outbox.chunk.take().is_some())
    }

    /// Follows each piece of an upload of `total` bytes. One that the ring cannot hold is sent
    /// piece by piece, so that the GPU works while the host copies.
    #[inline]
    pub(super) fn piece_queued(&mut self, core: &Core, route: Route, total: u64) -> Result<()> {
        if total > self.queue.ring.capacity() && route == Route::Own && !self.queue.awaits_caller {
            self.queue.submit_early(core)?;
        }
        Ok(())
    }

    /// Runs the open batch, which fills `staging`, to its end.
    pub(super) fn finish_readback(&mut self, core: &Core, staging: &Staging) -> Result<()> {
        let is_ring = |ring: &Staging| ring.binding.allocation == staging.binding.allocation;
        if self.staging.upload.buffer.as_ref().is_some_and(is_ring) {
            // If this fails, the batch runs later, and would overwrite what was staged meanwhile.
            let taken = self.queue.ring.take(staging.size, 1);
            debug_assert!(taken.is_some(), "only an idle ring is borrowed");
        }
        self.queue.finish_batch(core)
    }
}

/// A quarter of a ring, rounded down so that pieces of that size need no padding.
#[inline]
fn quarter(size: u64) -> u64 {
    (size / 4) & !(BUFFER_ALIGNMENT - 1)
}
