//! When staging moves to a larger buffer, and what happens if there is none to be had.

use super::{
    supply::{Staging, LAST_RESORT_SIZE},
    Transfer, MIN_STAGING_SIZE,
};
use crate::{allocator::core::Core, Result};

/// How the ring stands for an upload that is about to be staged.
pub(super) enum Room {
    /// It has room for all of it, or has its full size.
    Enough,
    /// It could not grow enough, so the pieces must be cut to its capacity.
    Short,
}

impl Transfer {
    /// Grows the ring if an upload of `total` bytes in `pieces` would otherwise have to wait or
    /// submit. It cannot be cut finer than `least`. Nothing of the upload is queued yet, so a
    /// failure leaves none of it behind.
    pub(super) fn make_room(
        &mut self,
        core: &Core,
        total: u64,
        pieces: u64,
        alignment: u64,
        least: u64,
    ) -> Result<Room> {
        let padded = total + alignment * pieces.saturating_sub(1);
        let is_enough = |this: &Self| {
            let ring = &this.queue.ring;
            ring.capacity() == this.staging_size || ring.has_room(padded, alignment)
        };
        self.queue.reclaim()?;
        if is_enough(self) {
            return Ok(Room::Enough);
        }
        let capacity = self.queue.ring.capacity();
        let wanted = padded.next_power_of_two().max(2 * capacity);
        let wanted = wanted.clamp(MIN_STAGING_SIZE, self.staging_size);
        // The open batch cannot be submitted then, so all of the upload must fit at once.
        let at_once = self.queue.awaits_caller;
        let least = if at_once { padded } else { least };
        if capacity < least || at_once {
            self.upload.end_pause();
        }
        (self.upload).grow(core, &self.queue.allocator, wanted, least)?;
        self.move_ring();
        while at_once && !is_enough(self) && self.queue.wait_for_oldest()? {}

        if !is_enough(self) && (at_once || self.upload.size() < least) {
            let needed = least.max(LAST_RESORT_SIZE).max(capacity + 1);
            // A batch that failed to be submitted may still be going to write it.
            let is_spare = |spare: &mut Staging| spare.size >= needed && spare.is_idle();
            match self.readback.buffer.take_if(is_spare) {
                Some(spare) => self.upload.buffer = Some(spare),
                None => (self.upload).grow_anywhere(&self.queue.allocator, wanted, least)?,
            }
            self.move_ring();
        }
        Ok(match is_enough(self) {
            true => Room::Enough,
            false => Room::Short,
        })
    }

    /// Follows the upload buffer if that has grown. The batches that copy from the buffer it leaves
    /// keep that alive.
    fn move_ring(&mut self) {
        if self.upload.size() > self.queue.ring.capacity() {
            self.queue.ring.move_to(self.upload.size());
        }
    }

    /// A buffer for the GPU to fill with `total` bytes, which cannot be cut finer than `least`. It
    /// may be smaller than `total`, and may be the ring's, so use [`Self::finish_readback`].
    pub(super) fn readback_buffer(
        &mut self,
        core: &Core,
        total: u64,
        least: u64,
    ) -> Result<Staging> {
        let total = total.min(self.staging_size);
        let least = least.max(LAST_RESORT_SIZE).min(total);
        if self.readback.size() < total {
            let wanted = total.next_power_of_two().min(self.staging_size);
            if self.readback.size().max(self.upload.size()) < least {
                self.readback.end_pause();
            }
            (self.readback).grow(core, &self.queue.allocator, wanted, least)?;
            let held = self.readback.size();
            let is_meagre = held < least.max(MIN_STAGING_SIZE.min(total));
            let is_better = |ring: &Staging| is_meagre && ring.size >= least.max(held + 1);
            // Borrowed, not freed: the driver might not give the memory back.
            if let Some(ring) = self.upload.buffer.clone().filter(is_better) {
                if !self.queue.ring.is_idle() {
                    self.finish_batch(core)?;
                }
                return Ok(ring);
            }
            if held < least {
                (self.readback).grow_anywhere(&self.queue.allocator, wanted, least)?;
            }
        }
        Ok(self.readback.buffer.clone().expect("it has grown to fit"))
    }
}
