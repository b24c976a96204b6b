//! Mistaken calls. Each is refused with its reason, changes nothing, and leaves the allocator
//! working. A debug build has VMA's assertions on, so these also show that none is reached.

mod arguments;
mod binding;
mod flags;
mod handles;

use std::fmt::Debug;
use std::ops::Deref;

use erupt::vk;
use vma_erupt::Result;

use super::rig::*;
use crate::support::{Layout, Live, Logs};

/// A rig that watches what a mistaken call does.
struct Watched {
    rig: Rig,
    logs: Logs,
}

impl Deref for Watched {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl Watched {
    fn on(layout: Layout) -> Self {
        Self {
            rig: Rig::on(layout),
            logs: Logs::capture(),
        }
    }

    fn state(&self) -> (String, Live) {
        (self.build_stats_string(true).unwrap(), self.gpu.sim.live())
    }

    /// Returns the call's result and the errors that it logged.
    #[track_caller]
    fn watch<T>(&self, refusals: u64, call: impl FnOnce() -> T) -> (T, Vec<String>) {
        let refused_calls = || self.report().unwrap().refused_calls;
        let (state, count) = (self.state(), refused_calls());
        let outcome = call();
        assert_eq!(self.state(), state, "the call changed something");
        assert_eq!(refused_calls() - count, refusals, "the count of refusals");
        self.assert_works();
        (outcome, self.logs.take_errors())
    }

    /// For a mistake in a call that returns a `Result`.
    #[track_caller]
    fn refuses<T: Debug>(&self, text: &str, call: impl FnOnce() -> Result<T>) {
        let (result, logged) = self.watch(1, call);
        assert_refused(result, text);
        assert_eq!(logged, [""; 0]);
    }

    /// For a mistake in a method that returns nothing.
    #[track_caller]
    fn logs(&self, method: &str, text: &str, call: impl FnOnce()) {
        let ((), logged) = self.watch(1, call);
        assert!(
            matches!(&logged[..], [line] if line.starts_with(method) && line.contains(text)),
            "expected {text:?} from {method}, got {logged:?}"
        );
    }

    /// For a well-formed request that finds no memory.
    #[track_caller]
    fn fails<T: Debug>(&self, code: vk::Result, text: &str, call: impl FnOnce() -> Result<T>) {
        // The attempt would give up what is held back.
        self.trim();
        assert_failed(self.watch(0, call).0, code, text);
    }

    /// For a format or a size that this device does not support.
    #[track_caller]
    fn lacks<T: Debug>(&self, code: vk::Result, text: &str, call: impl FnOnce() -> Result<T>) {
        assert_failed(self.watch(1, call).0, code, text);
    }

    /// For a call that is no mistake and has no effect.
    #[track_caller]
    fn ignores(&self, call: impl FnOnce()) {
        assert_eq!(self.watch(0, call).1, [""; 0]);
    }
}
