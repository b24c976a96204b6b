//! Small helpers that belong to no one module.

use std::{
    fmt,
    io::{self, Write},
    ops::Range,
    sync::{Mutex, MutexGuard, PoisonError},
};

/// Locks without regard to poison: no caller's code runs, and so panics, midway through an update.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Rounds up to a power of two, without the division of `next_multiple_of`.
#[inline]
pub(crate) fn align_up(value: u64, alignment: u64) -> u64 {
    (value + (alignment - 1)) & !(alignment - 1)
}

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Logs an error. Without a logger a mistake would pass unseen, so a debug build prints it.
#[cold]
pub(crate) fn log_error(message: fmt::Arguments<'_>) {
    if cfg!(debug_assertions) && log::max_level() == log::LevelFilter::Off {
        let _ = writeln!(io::stderr(), "vma-erupt: {message}");
    }
    log::error!(target: "vma_erupt", "{message}");
}

/// Hints that the bytes at `address` will be read soon. Any number will do.
#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 CPU has the instruction.
    unsafe {
        use std::arch::x86_64::{_mm_prefetch, _MM_HINT_T0};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// A size that prints in the largest unit that it reaches.
#[derive(Clone, Copy)]
pub(crate) struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("GiB", 30), ("MiB", 20), ("KiB", 10)];
        let text = match units.into_iter().find(|(_, shift)| self.0 >> shift > 0) {
            Some((unit, shift)) => format!("{:.1} {unit}", self.0 as f64 / (1u64 << shift) as f64),
            None => format!("{} B", self.0),
        };
        f.pad(&text)
    }
}
