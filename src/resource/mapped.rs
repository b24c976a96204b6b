//! Typed access to mapped memory.

use super::{
    binding::Binding,
    view::{Locked, View},
};
use crate::{
    allocator::{
        checks::check_range,
        core::{Core, HostSync},
    },
    error::ensure,
    Result,
};
use bytemuck::Pod;
use std::{
    any::type_name,
    fmt,
    ops::{Bound, Deref, DerefMut, RangeBounds},
    ptr::NonNull,
};

/// Checks that `data` can go at `offset` in a buffer of `limit` bytes.
pub(crate) fn typed_offset<T>(offset: u64, data: &[T], limit: u64) -> Result<()> {
    check_range(offset, size_of_val(data) as u64, limit, "a buffer")?;
    ensure!(
        size_of::<T>() > 0,
        "{} has no size, so a buffer cannot hold it",
        type_name::<T>()
    );
    ensure!(
        offset % align_of::<T>() as u64 == 0,
        "offset {offset} is not a multiple of {}, the alignment of {}",
        align_of::<T>(),
        type_name::<T>()
    );
    Ok(())
}

/// Checks a range of a buffer of `limit` bytes. Returns its start, and how many `T` it holds.
pub(crate) fn typed_range<T>(range: impl RangeBounds<u64>, limit: u64) -> Result<(u64, usize)> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => limit.max(start),
    };
    ensure!(
        start <= end,
        "the range {start}..{end} ends before it starts"
    );
    check_range(start, end - start, limit, "a buffer")?;
    typed_offset::<T>(start, &[], limit)?;
    let item = size_of::<T>() as u64;
    ensure!(
        (end - start) % item == 0,
        "the range {start}..{end} is not a whole number of {}, which has {item} bytes",
        type_name::<T>()
    );
    Ok((start, ((end - start) / item) as usize))
}

/// A range of a [`Buffer`](crate::Buffer), lent as a slice by [`Buffer::map`](crate::Buffer::map).
///
/// Dropping it flushes the range if it was borrowed mutably, and logs a failure to do so. Leaking
/// it leaves the buffer refusing all further access.
pub struct Mapped<'a, T: Pod> {
    view: View<'a>,
    binding: Binding,
    offset: u64,
    data: NonNull<[T]>,
    written: bool,
}

// SAFETY: the guard stands for a `&mut [T]`.
unsafe impl<T: Pod + Send> Send for Mapped<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Pod + Sync> Sync for Mapped<'_, T> {}

impl<'a, T: Pod> Mapped<'a, T> {
    /// # Safety
    ///
    /// `locked` is `view`, acquired for the host to write, and the range lies in it.
    pub(super) unsafe fn new(
        core: &Core,
        view: View<'a>,
        locked: &mut Locked<'_>,
        offset: u64,
        count: usize,
    ) -> Result<Self> {
        let binding = locked.binding();
        let start = binding.pointer().wrapping_add(offset as usize).cast::<T>();
        let Some(start) = NonNull::new(start).filter(|start| start.is_aligned()) else {
            crate::error::refuse!(
                "the buffer is mapped at an address that is not a multiple of {}, the alignment of \
                 {}; raise it with Placement::alignment, or use read and write",
                align_of::<T>(),
                type_name::<T>()
            );
        };
        binding.sync(
            core,
            offset,
            (count * size_of::<T>()) as u64,
            HostSync::Invalidate,
        )?;
        locked.tracking().is_borrowed = true;
        locked.note_change();
        Ok(Self {
            view,
            binding,
            offset,
            data: NonNull::slice_from_raw_parts(start, count),
            written: false,
        })
    }

    fn flush_if_written(&mut self, core: &Core) -> Result<()> {
        if !std::mem::take(&mut self.written) {
            return Ok(());
        }
        let size = size_of_val::<[T]>(self) as u64;
        self.view.lock().note_write(self.offset, size);
        self.binding.sync(core, self.offset, size, HostSync::Flush)
    }

    /// Ends the access like a drop, but returns a failure to flush instead of logging it.
    pub fn finish(mut self) -> Result<()> {
        self.view
            .allocator()
            .call(|core| self.flush_if_written(core))
    }
}

impl<T: Pod> Deref for Mapped<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the view keeps the range mapped, `is_borrowed` keeps moves and every other access
        // out, and any bytes are a valid `T`.
        unsafe { self.data.as_ref() }
    }
}

impl<T: Pod> DerefMut for Mapped<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        self.written = true;
        // SAFETY: as for `deref`.
        unsafe { self.data.as_mut() }
    }
}

impl<T: Pod> Drop for Mapped<'_, T> {
    fn drop(&mut self) {
        // Ends the loan even if the flush resumes a callback's panic.
        struct Loan<'a>(View<'a>);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                self.0.lock().tracking().is_borrowed = false;
            }
        }
        let loan = Loan(self.view);
        if self.written {
            loan.0
                .allocator()
                .call_or_log("flushing a mapping", |core| self.flush_if_written(core));
        }
    }
}

impl<T: Pod + fmt::Debug> fmt::Debug for Mapped<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        <[T]>::fmt(self, f)
    }
}
