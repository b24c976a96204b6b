//! Runs the caller's callbacks from inside C: no unwinding out, and no calling back in.

use crate::{error::ensure, Result};
use std::{
    any::Any,
    cell::Cell,
    mem,
    panic::{self, AssertUnwindSafe},
    thread,
};

thread_local! {
    static IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
    static IN_CALL: Cell<bool> = const { Cell::new(false) };
    static PARKED_PANIC: Cell<Option<Box<dyn Any + Send>>> = const { Cell::new(None) };
}

/// Runs a callback. If it panics, returns `None` and parks the panic for [`Call::leave`].
pub(super) fn contained<T>(callback: impl FnOnce() -> T) -> Option<T> {
    let outer = IN_CALLBACK.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(callback));
    IN_CALLBACK.set(outer);
    outcome
        .map_err(|payload| {
            let mut unparked = Some(payload);
            // Fails while the thread is exiting, when nobody is left to rethrow to.
            let _ = PARKED_PANIC
                .try_with(|parked| parked.set(parked.take().or_else(|| unparked.take())));
            // Dropping a payload runs the caller's code, which could panic again.
            mem::forget(unparked);
        })
        .ok()
}

/// The outermost call of the public API on this thread.
pub(super) struct Call(());

impl Call {
    /// Returns `None` within another call, which is the one to resume a panic.
    pub fn enter() -> Result<Option<Call>> {
        ensure!(
            !IN_CALLBACK.get(),
            "the allocator was called from one of its own callbacks, where its locks are held; \
             note what you need and act on it afterwards"
        );
        Ok(Self::outermost())
    }

    fn outermost() -> Option<Call> {
        (!IN_CALL.replace(true)).then(|| Call(()))
    }

    /// Resumes a panic that a callback parked during the call.
    pub fn leave(self) {
        let parked = PARKED_PANIC.try_with(Cell::take).ok().flatten();
        // A second panic during unwinding would abort; the panic hook has reported both.
        if let Some(payload) = parked.filter(|_| !thread::panicking()) {
            panic::resume_unwind(payload);
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        IN_CALL.set(false);
    }
}

/// Runs the creation or destruction of an allocator, which no other call can overlap.
pub(super) fn rethrowing<T>(work: impl FnOnce() -> T) -> T {
    let call = Call::outermost();
    let result = work();
    if let Some(call) = call {
        call.leave();
    }
    result
}
