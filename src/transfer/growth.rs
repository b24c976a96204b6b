//! When the staging ring moves to a larger buffer, and what happens if there is none to be had.

use super::{Transfer, MIN_STAGING_SIZE};
use crate::{allocator::core::Core, Error, ErrorKind, Placement, Result};
use erupt::vk;

/// How the ring stands for an upload that is about to be staged.
pub(super) enum Room {
    /// It has room for all of it, or has its full size.
    Enough,
    /// It could not grow, for this reason, so the pieces must be cut to its capacity.
    Short(Error),
}

fn is_lack_of_memory(error: &Error) -> bool {
    matches!(
        *error.kind(),
        ErrorKind::Vulkan(
            vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
                | vk::Result::ERROR_OUT_OF_HOST_MEMORY
                | vk::Result::ERROR_TOO_MANY_OBJECTS
                | vk::Result::ERROR_MEMORY_MAP_FAILED
        )
    )
}

impl Transfer {
    /// Grows the ring if an upload of `total` bytes in `pieces` would otherwise have to wait or
    /// submit. Nothing of the upload is queued yet, so a failure leaves none of it behind.
    pub(super) fn make_room(
        &mut self,
        core: &Core,
        total: u64,
        pieces: u64,
        alignment: u64,
    ) -> Result<Room> {
        let capacity = self.queue.ring.capacity();
        if capacity == self.staging_size {
            return Ok(Room::Enough);
        }
        let padded = total + alignment * pieces.saturating_sub(1);
        self.queue.reclaim()?;
        if self.queue.ring.has_room(padded, alignment) {
            return Ok(Room::Enough);
        }
        // A small ring adds little to the peak, and is worth keeping in case there is no other.
        if total > self.staging_size && capacity > self.staging_size / 8 {
            self.free_ring(core)?;
        }
        let wanted = padded.next_power_of_two().max(2 * capacity);
        let Err(cause) = self.grow_toward(wanted.clamp(MIN_STAGING_SIZE, self.staging_size)) else {
            return Ok(Room::Enough);
        };
        if self.upload_staging.is_none() || !is_lack_of_memory(&cause) {
            return Err(cause);
        }
        if !self.queue.awaits_caller {
            return Ok(Room::Short(cause));
        }
        // The open batch cannot be submitted, so only earlier ones can give way.
        while !self.queue.ring.has_room(padded, alignment) {
            if !self.queue.wait_for_oldest()? {
                return Err(cause);
            }
        }
        Ok(Room::Enough)
    }

    /// For an upload that overflows even the full ring, and so would wait for all this anyway.
    fn free_ring(&mut self, core: &Core) -> Result<()> {
        if !self.queue.ring.is_idle() {
            self.finish_batch(core)?;
        }
        self.upload_staging = None;
        self.queue.ring.move_to(0);
        Ok(())
    }

    /// Fails unless the ring reaches `wanted`, but still takes what halving that can get.
    fn grow_toward(&mut self, wanted: u64) -> Result<()> {
        let outcome = self.move_ring(wanted);
        let mut size = wanted / 2;
        let mut is_short = outcome.as_ref().is_err_and(is_lack_of_memory);
        while is_short && size >= MIN_STAGING_SIZE && size > self.queue.ring.capacity() {
            is_short = match self.move_ring(size) {
                Ok(()) => false,
                Err(error) if is_lack_of_memory(&error) => true,
                Err(error) => return Err(error),
            };
            size /= 2;
        }
        outcome
    }

    /// The batches that copy from the buffer it leaves keep that alive.
    fn move_ring(&mut self, size: u64) -> Result<()> {
        let placement = Placement::staging().name("(upload staging)");
        self.upload_staging = Some(self.staging_buffer(size, placement)?);
        self.queue.ring.move_to(size);
        Ok(())
    }
}
