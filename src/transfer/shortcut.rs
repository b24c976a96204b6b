//! The common upload, which takes no lock: to a plain buffer, in a batch that is under way. Beside a
//! small copy a lock costs much, since it waits for the bytes before it to be stored.

use super::{is_unused, staging::BUFFER_ALIGNMENT, Transfer};
use crate::{
    allocator::timeline::Work,
    resource::{exclusive::Exclusive, tracking::Access},
    Buffer,
};
use erupt::vk;

impl Transfer {
    /// Stages a checked range. If that would take a wait, a driver call or an error, or the host
    /// might write it directly, this leaves it to the general way and returns `None`.
    pub(super) fn upload_at_once(
        &mut self,
        buffer: &mut Buffer,
        offset: u64,
        bytes: &[u8],
    ) -> Option<()> {
        let size = bytes.len() as u64;
        if size == 0 || self.outbox.is_some() || !self.is_filling_ring(size) {
            return None;
        }
        let mut buffer = Exclusive::of(buffer, &self.queue.allocator)?;
        let target = buffer.binding();
        let is_host_visible = (target.properties).contains(vk::MemoryPropertyFlags::HOST_VISIBLE);
        if is_host_visible && !self.must_stage() {
            return None;
        }
        let (tracking, copies) = (buffer.tracking(), &self.queue.copies);
        let only_follows = tracking.pending().all(|(other, _)| match other.work {
            Work::Frames => other.shares_queue_with(copies),
            work => work == copies.work,
        });
        if tracking.is_borrowed || !only_follows {
            return None;
        }
        let mut slot = self.reserve_at_once(size, BUFFER_ALIGNMENT)?;
        let is_unused = is_unused(tracking);
        tracking.record(&self.queue.copies, Access::Write);
        buffer.note_write(offset + size);
        let (region, batch) = (slot.copy_to(offset), &mut self.queue.batch);
        match is_unused {
            true => batch.upload_to_unused(slot.buffer, &target, region),
            false => batch.upload_buffer(slot.buffer, &target, region),
        }
        // SAFETY: nothing has been submitted since it was reserved.
        unsafe { slot.bytes() }.copy_from_slice(bytes);
        Some(())
    }
}
