//! The lock of the shards and of the lists of blocks, which nearly every call takes and nearly no
//! call finds taken. Unlike the standard one it is released by a plain store, which halves its cost.
//! The price is that nobody wakes a waiter, so one that has waited a while sleeps and looks again.
//! It first claims the next turn, or a thread that calls in a loop would keep it out for good.

use super::policy::{LOCK_NAP, LOCK_SPINS};
use crate::util::lock;
use spin::mutex::{SpinMutex, SpinMutexGuard};
use std::{
    hint,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        Mutex,
    },
    thread,
    time::Instant,
};

pub(crate) type QuickGuard<'a, T> = SpinMutexGuard<'a, T>;

#[derive(Default)]
#[repr(C)] // The claim lies beside the lock's own flag.
pub(crate) struct QuickLock<T> {
    /// Held by the waiter that has claimed the next turn.
    claim: Mutex<()>,
    is_claimed: AtomicBool,
    inner: SpinMutex<T>,
}

impl<T> QuickLock<T> {
    pub fn new(value: T) -> Self {
        Self {
            claim: Mutex::default(),
            is_claimed: AtomicBool::new(false),
            inner: SpinMutex::new(value),
        }
    }

    #[inline(always)]
    pub fn lock(&self) -> QuickGuard<'_, T> {
        let guard = (!self.is_claimed.load(Relaxed)).then(|| self.inner.try_lock());
        guard.flatten().unwrap_or_else(|| self.wait())
    }

    fn take_if_free(&self) -> Option<QuickGuard<'_, T>> {
        (!self.inner.is_locked()).then(|| self.inner.try_lock())?
    }

    #[cold]
    fn wait(&self) -> QuickGuard<'_, T> {
        let take_in_turn = || {
            if self.is_claimed.load(Relaxed) {
                drop(lock(&self.claim));
            }
            self.take_if_free()
        };
        for _ in 0..LOCK_SPINS {
            if let Some(guard) = take_in_turn() {
                return guard;
            }
            hint::spin_loop();
        }
        let start = Instant::now();
        while start.elapsed() < LOCK_NAP {
            thread::yield_now();
            if let Some(guard) = take_in_turn() {
                return guard;
            }
        }
        let _claim = lock(&self.claim);
        self.is_claimed.store(true, Relaxed);
        loop {
            if let Some(guard) = self.take_if_free() {
                self.is_claimed.store(false, Relaxed);
                return guard;
            }
            // Yielding alone would starve a holder of lower priority.
            thread::sleep(LOCK_NAP);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_comes_before_a_holder_that_asks_again_at_once() {
        let order = QuickLock::new(Vec::new());
        thread::scope(|scope| {
            let held = order.lock();
            scope.spawn(|| order.lock().push("waiter"));
            while !order.is_claimed.load(Relaxed) {
                thread::yield_now();
            }
            drop(held);
            order.lock().push("holder");
        });
        assert_eq!(*order.lock(), ["waiter", "holder"]);
    }
}
