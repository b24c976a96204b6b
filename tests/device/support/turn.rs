//! Lets one test at a time use the validation layer.
//!
//! The layer (1.3.239) crashes now and then when one thread creates or destroys a device while
//! another calls into an unrelated one. Without the layer, tests run side by side.

use std::sync::{Condvar, Mutex};
use std::thread::{self, ThreadId};

struct Holder {
    test: Option<ThreadId>,
    turns: usize,
}

static HOLDER: Mutex<Holder> = Mutex::new(Holder {
    test: None,
    turns: 0,
});
static FREED: Condvar = Condvar::new();

/// Keeps other tests waiting. One test may hold any number.
pub struct Turn(());

impl Turn {
    pub fn wait() -> Self {
        let this = thread::current();
        // The harness names its threads, so one without a name was spawned by a running test.
        let spawned = this.name().is_none();
        let taken =
            |holder: &mut Holder| holder.turns > 0 && holder.test != Some(this.id()) && !spawned;
        let mut holder = FREED.wait_while(HOLDER.lock().unwrap(), taken).unwrap();
        if holder.turns == 0 {
            holder.test = Some(this.id());
        }
        holder.turns += 1;
        Self(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        HOLDER.lock().unwrap().turns -= 1;
        FREED.notify_all();
    }
}
