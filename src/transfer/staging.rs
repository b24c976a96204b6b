//! The buffers that data passes through on its way to and from the GPU.

use super::{supply::Staging, Transfer};
use crate::{
    allocator::core::{Core, HostSync},
    error::ensure,
    resource::binding::Binding,
    util::Bytes,
    Result,
};

impl Transfer {
    /// The most that is staged in one go. With a quarter of the full ring, the host can fill one
    /// piece while the GPU copies another.
    pub(super) fn piece_size(&self) -> u64 {
        self.staging_size / 4
    }

    /// Refuses, before any of it is queued, an upload that could not be finished without submitting.
    pub(super) fn check_room(&self, size: u64) -> Result<()> {
        // Wrapping around can waste up to a piece.
        let room =
            (self.staging_size - self.piece_size()).saturating_sub(self.queue.staged_in_batch());
        ensure!(
            !self.queue.awaits_caller || size <= room,
            "an upload of {} does not fit in the {} of staging left beside the copies that were \
             recorded; submit your command buffer and call Transfer::submit first",
            Bytes(size),
            Bytes(room)
        );
        Ok(())
    }

    /// Copies at most one piece into the ring, waiting for room if need be. It follows
    /// [`Self::make_room`], and may submit the open batch, so claim the target afterwards.
    pub(super) fn stage(
        &mut self,
        core: &Core,
        bytes: &[u8],
        alignment: u64,
    ) -> Result<(Binding, u64)> {
        let staging = (self.upload.buffer.clone()).expect("make_room has allocated the ring");
        let size = bytes.len() as u64;
        self.queue.reclaim()?;
        let offset = loop {
            if let Some(offset) = self.queue.ring.take(size, alignment) {
                break offset;
            }
            if !self.queue.wait_for_oldest()? {
                self.queue.submit_early(core)?;
            }
        };
        staging.record_use(&self.queue.copies);
        let staging = staging.binding;
        let start = staging.pointer().wrapping_add(offset as usize);
        // SAFETY: the ring hands out a range of the buffer that no batch is using.
        unsafe { start.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        staging.sync(core, offset, size, HostSync::Flush)?;
        Ok((staging, offset))
    }

    /// Follows each piece of an upload of `total` bytes. One that the ring cannot hold is sent
    /// piece by piece, so that the GPU works while the host copies.
    pub(super) fn piece_queued(&mut self, core: &Core, total: u64) -> Result<()> {
        if total > self.queue.ring.capacity() {
            self.queue.submit_early(core)?;
        }
        Ok(())
    }

    /// Runs the open batch, which fills `staging`, to its end.
    pub(super) fn finish_readback(&mut self, core: &Core, staging: &Staging) -> Result<()> {
        staging.record_use(&self.queue.copies);
        let is_ring = |ring: &Staging| ring.binding.allocation == staging.binding.allocation;
        if self.upload.buffer.as_ref().is_some_and(is_ring) {
            // If this fails, the batch runs later, and would overwrite what was staged meanwhile.
            let taken = self.queue.ring.take(staging.size, 1);
            debug_assert!(taken.is_some(), "only an idle ring is borrowed");
        }
        self.finish_batch(core)
    }

    /// Runs the open batch to its end.
    pub(super) fn finish_batch(&mut self, core: &Core) -> Result<()> {
        let number = self.queue.copies.next();
        self.queue.submit_early(core)?;
        self.queue.copies.wait(number)?;
        self.queue.reclaim()
    }
}
