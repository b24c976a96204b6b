//! When staging moves to a larger buffer, and what happens if there is none to be had.

use super::{
    quarter,
    supply::{Direction, Staging, LAST_RESORT_SIZE},
    Demand, BUFFER_ALIGNMENT,
};
use crate::{
    allocator::core::Core,
    transfer::{Transfer, MIN_STAGING_SIZE},
    Error, ErrorKind, Result,
};
use erupt::vk;

/// The most that is carried over to a larger ring. Reading staging memory may be slow.
const MOST_CARRIED: u64 = 1 << 20;

impl Transfer {
    /// Grows the ring if an upload would otherwise have to wait or submit, and returns the size to
    /// cut the upload to. Nothing of it is queued yet, so a failure leaves none of it behind.
    #[inline(never)]
    pub(super) fn make_room(&mut self, core: &Core, demand: Demand) -> Result<u64> {
        // If the open batch cannot be submitted, all of the upload must fit at once.
        let least = match self.queue.awaits_caller {
            true => demand.padded().min(self.staging.full_size),
            false => demand.least,
        };
        let demand = Demand { least, ..demand };
        self.or_after_freeing(core, least, |this| this.grow_ring(core, demand))?;
        Ok(match self.ring_suffices(demand) {
            true => self.piece_size(),
            false => quarter(self.queue.ring.capacity()),
        })
    }

    fn ring_suffices(&self, demand: Demand) -> bool {
        let ring = &self.queue.ring;
        ring.capacity() == self.staging.full_size
            || ring.has_room(demand.padded(), demand.alignment)
    }

    fn grow_ring(&mut self, core: &Core, demand: Demand) -> Result<()> {
        self.queue.reclaim()?;
        if self.ring_suffices(demand) {
            return Ok(());
        }
        let (capacity, padded, full_size) = (
            self.queue.ring.capacity(),
            demand.padded(),
            self.staging.full_size,
        );
        let wanted = padded
            .next_power_of_two()
            .max(2 * capacity)
            .clamp(MIN_STAGING_SIZE, full_size);
        let (at_once, least) = (self.queue.awaits_caller, demand.least);
        if capacity < least || at_once {
            self.staging.upload.end_pause();
        }
        let outgrown = self.staging.upload.buffer.clone();
        (self.staging.upload).grow(core, &self.queue.allocator, wanted, least)?;
        if let (true, Some(outgrown)) = (self.move_ring(), outgrown) {
            self.carry_over(&outgrown, demand)?;
        }
        while at_once && !self.ring_suffices(demand) && self.queue.wait_for_oldest()? {}

        if !self.ring_suffices(demand) && (at_once || self.staging.upload.size() < least) {
            let needed = least.max(LAST_RESORT_SIZE).max(capacity + 1);
            // A batch that failed to be submitted may still be going to write it.
            let is_spare = |spare: &mut Staging| spare.size >= needed && spare.is_idle();
            match self.staging.readback.buffer.take_if(is_spare) {
                Some(spare) => self.staging.upload.buffer = Some(spare),
                None => {
                    (self.staging.upload).grow_anywhere(&self.queue.allocator, wanted, least)?
                }
            }
            self.move_ring();
        }
        Ok(())
    }

    /// Follows the upload buffer if that has changed. The batches that copy from the buffer it
    /// leaves keep that alive.
    pub(super) fn move_ring(&mut self) -> bool {
        let has_changed = self.staging.upload.size() != self.queue.ring.capacity();
        if has_changed {
            self.queue.ring.move_to(self.staging.upload.size());
            self.staging.ring_user = 0;
        }
        has_changed
    }

    /// Takes a small batch of scattered writes along to the ring's new buffer, so that each target
    /// still needs only one command.
    fn carry_over(&mut self, outgrown: &Staging, demand: Demand) -> Result<()> {
        let (old, staged) = (
            outgrown.binding,
            self.queue.staged_in_batch().min(outgrown.size),
        );
        let needed = staged + BUFFER_ALIGNMENT + demand.alignment + demand.padded();
        if self.queue.awaits_caller
            || staged > MOST_CARRIED
            || needed > self.queue.ring.capacity()
            || !self.queue.batch.gathers_from(old.buffer())
        {
            return Ok(());
        }
        self.staging.use_ring(&mut self.queue)?;
        let (new, mut end) = (self.staging.ring().binding, 0);
        let ring = &mut self.queue.ring;
        self.queue
            .batch
            .restage(old.buffer(), new.buffer(), |from, size| {
                let to = ring
                    .take(size, BUFFER_ALIGNMENT)
                    .expect("the room was checked");
                // SAFETY: each range lies in its buffer, and only the open batch uses either.
                unsafe {
                    (new.pointer().add(to as usize))
                        .copy_from_nonoverlapping(old.pointer().add(from as usize), size as usize)
                };
                end = to + size;
                to
            });
        self.queue.flush_later(&new, 0..end);
        Ok(())
    }

    /// A buffer for the GPU to fill with `total` bytes, which cannot be cut finer than `least`. It
    /// may be smaller than `total`, and may be the ring's, so use [`Self::finish_readback`].
    pub(in crate::transfer) fn readback_buffer(
        &mut self,
        core: &Core,
        total: u64,
        least: u64,
    ) -> Result<Staging> {
        if least > self.staging.full_size {
            return self.separate_buffer(core, Direction::Readback, least);
        }
        let total = total.min(self.staging.full_size);
        let least = least.max(LAST_RESORT_SIZE).min(total);
        self.staging.period.note_readback(total);
        self.or_after_freeing(core, least, |this| this.grow_readback(core, total, least))
    }

    fn grow_readback(&mut self, core: &Core, total: u64, least: u64) -> Result<Staging> {
        let (upload, readback) = (&self.staging.upload, &mut self.staging.readback);
        if readback.size() < total {
            let wanted = total.next_power_of_two().min(self.staging.full_size);
            if readback.size().max(upload.size()) < least {
                readback.end_pause();
            }
            readback.grow(core, &self.queue.allocator, wanted, least)?;
            let held = readback.size();
            let is_meagre = held < least.max(MIN_STAGING_SIZE.min(total));
            let is_better = |ring: &Staging| is_meagre && ring.size >= least.max(held + 1);
            // Borrowed, not freed: the driver might not give the memory back.
            if let Some(ring) = upload.buffer.clone().filter(is_better) {
                self.queue.reclaim()?;
                if !self.queue.ring.is_idle() {
                    self.queue.finish_batch(core)?;
                }
                return Ok(ring);
            }
            if held < least {
                readback.grow_anywhere(&self.queue.allocator, wanted, least)?;
            }
        }
        Ok(readback.buffer.clone().expect("it has grown to fit"))
    }

    /// A buffer of exactly `size` bytes that is neither the ring's nor the one for readbacks.
    pub(in crate::transfer) fn separate_buffer(
        &mut self,
        core: &Core,
        direction: Direction,
        size: u64,
    ) -> Result<Staging> {
        self.or_after_freeing(core, size, |this| {
            Staging::separate(&this.queue.allocator, direction, size)
        })
    }

    /// Makes an attempt that needs `least` bytes in one piece. If memory is short, it tries again
    /// once the batches have let go of theirs, and then without the staging buffers.
    fn or_after_freeing<T>(
        &mut self,
        core: &Core,
        least: u64,
        attempt: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut outcome = attempt(self);
        let is_short = |outcome: &Result<T>| outcome.as_ref().is_err_and(Error::is_lack_of_room);
        if is_short(&outcome) && (self.free_chunk() | self.finish_staged_copies(core)?) {
            outcome = attempt(self);
        }
        if is_short(&outcome) && self.is_worth_freeing(least) {
            self.free_buffers();
            outcome = attempt(self);
        }
        outcome
    }

    /// Waits for as many batches as can be waited for. Returns whether there were any.
    fn finish_staged_copies(&mut self, core: &Core) -> Result<bool> {
        let has_staged = self.queue.staged_in_batch() > 0
            || self.staging.oversized_user == self.queue.copies.next();
        if has_staged && !self.queue.awaits_caller {
            self.queue.submit_early(core)?;
        }
        let mut has_waited = false;
        while self.queue.wait_for_oldest()? {
            has_waited = true;
        }
        Ok(has_waited)
    }

    /// Whether `least` bytes are likely to fit in place of the idle buffers. Those are not given up
    /// in vain, since the driver might not give the memory back.
    fn is_worth_freeing(&self, least: u64) -> bool {
        let ring = if self.queue.ring.is_idle() {
            self.staging.upload.size()
        } else {
            0
        };
        let held = ring + self.staging.readback.size();
        if held == 0 || held >= least {
            return held > 0;
        }
        let too_many = ErrorKind::Vulkan(vk::Result::ERROR_TOO_MANY_OBJECTS);
        (self.staging.upload)
            .probe(&self.queue.allocator, least - held)
            .map_or_else(|error| *error.kind() == too_many, |()| true)
    }

    /// Lets go of the readback buffer, and of the ring's unless a batch is using it.
    pub(super) fn free_buffers(&mut self) {
        self.free_chunk();
        self.staging.readback.free();
        if self.queue.ring.is_idle() {
            self.staging.upload.free();
            self.move_ring();
        }
    }
}
