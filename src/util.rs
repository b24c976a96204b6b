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

#[inline]
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// There are `2^CLASS_BITS` size classes to a doubling, so rounding up wastes at most a sixteenth.
pub(crate) const CLASS_BITS: u32 = 4;

/// The index and size of the smallest class that holds `size`, which is not 0. The first classes are
/// `2^unit_bits` apart.
#[inline(always)]
pub(crate) const fn size_class(size: u64, unit_bits: u32) -> (u32, u64) {
    let last = size - 1;
    let step_bits = (last | 1 << (CLASS_BITS + unit_bits)).ilog2() - CLASS_BITS;
    let steps = last >> step_bits;
    let index = ((step_bits - unit_bits) << CLASS_BITS) + steps as u32;
    (index, (steps + 1) << step_bits)
}

/// Logs an error. Without a logger a mistake would pass unseen, so a debug build prints it.
#[cold]
pub(crate) fn log_error(message: fmt::Arguments<'_>) {
    if cfg!(debug_assertions) && log::max_level() == log::LevelFilter::Off {
        let _ = writeln!(io::stderr(), "vma-erupt: {message}");
    }
    log::error!(target: "vma_erupt", "{message}");
}

/// Keeps `work`, and all that only it needs, out of the caller's code and registers.
#[cold]
#[inline(never)]
pub(crate) fn rarely<T>(work: impl FnOnce() -> T) -> T {
    work()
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

#[cfg(test)]
mod tests {
    use super::size_class;

    #[test]
    fn classes_are_consecutive_keep_alignment_and_waste_at_most_a_sixteenth() {
        for unit_bits in [0, 4] {
            let mut previous = size_class(1, unit_bits);
            assert_eq!(previous, (0, 1 << unit_bits));
            for size in 2..=1 << 20 {
                let (index, rounded) = size_class(size, unit_bits);
                assert!(rounded >= size && rounded - size < (size / 16).max(1 << unit_bits));
                assert!(rounded.trailing_zeros() >= size.trailing_zeros(), "{size}");
                assert_eq!(index, previous.0 + u32::from(size > previous.1), "{size}");
                previous = (index, rounded);
            }
        }
    }
}
