//! The feature `simulate`, through its public API alone. `tests/device/simulator` tests each rule.

#[path = "../../examples/common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../../scripts/support/consumer/program.rs"]
mod program;
#[path = "../device/support/turn.rs"]
mod turn;
#[path = "../device/support/validation.rs"]
mod validation;

mod devices;
mod manual;
mod memory;
mod mistakes;
mod queues;
mod rig;
