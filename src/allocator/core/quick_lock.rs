//! The lock of the shards and of the lists of blocks, which nearly every call takes and nearly no
//! call finds taken. Unlike the standard one it is released by a plain store, which halves its cost.
//! The price is that nobody wakes a waiter, so one that has waited a while sleeps and looks again.

use super::policy::{LOCK_NAP, LOCK_SPINS, LOCK_YIELDS};
use spin::mutex::{SpinMutex, SpinMutexGuard};
use std::{hint, thread};

pub(crate) type QuickGuard<'a, T> = SpinMutexGuard<'a, T>;

#[derive(Default)]
pub(crate) struct QuickLock<T>(SpinMutex<T>);

impl<T> QuickLock<T> {
    pub fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline(always)]
    pub fn lock(&self) -> QuickGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> QuickGuard<'_, T> {
        let mut tries = 0u32;
        loop {
            match tries {
                0..LOCK_SPINS => hint::spin_loop(),
                _ if tries < LOCK_SPINS + LOCK_YIELDS => thread::yield_now(),
                // Yielding alone would starve a holder of lower priority.
                _ => thread::sleep(LOCK_NAP),
            }
            tries = tries.saturating_add(1);
            if let Some(guard) = (!self.0.is_locked()).then(|| self.0.try_lock()).flatten() {
                return guard;
            }
        }
    }
}
