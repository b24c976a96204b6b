//! Failing each driver call of a scenario in turn.

use std::collections::BTreeSet;

use vma_erupt::Result;

use super::rig::Rig;
use crate::support::{Fault, Live, Logs};

/// Repeats a step that fails, which it may do only because of the injected fault.
pub fn retry<T>(rig: &Rig, mut step: impl FnMut() -> Result<T>) -> T {
    let had_fired = rig.sim.fault_fired().is_some();
    step().unwrap_or_else(|error| {
        assert!(!had_fired && rig.sim.fault_fired().is_some(), "{error}");
        step().unwrap()
    })
}

/// Runs `scenario` once for each call that it makes, among which must be those of `functions`.
pub fn fail_each_call_in_turn(rig: &Rig, scenario: fn(&Rig), functions: &[&str]) {
    let (_logs, mut failed) = (Logs::capture(), BTreeSet::new());
    for nth in 1.. {
        rig.sim.fail(Fault::nth(nth));
        scenario(rig);
        let fired = rig.sim.clear_fault();
        let live = Live {
            memories: 0,
            ..rig.sim.live()
        };
        assert_eq!(
            (rig.allocation_count(), live, rig.take_violations()),
            Default::default(),
            "call {nth}, {fired:?}"
        );
        let Some(function) = fired else { break };
        failed.insert(function);
    }
    assert!(
        functions.iter().all(|one| failed.contains(one)),
        "{failed:?}"
    );
}
