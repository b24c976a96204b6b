//! Keeping a thread inside a slow driver call, and what other threads may not do meanwhile.

use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;

use erupt::vk;

use super::Device;

/// How long to wait for what must happen, so that a deadlock fails the test rather than hangs it.
pub const PATIENCE: Duration = Duration::from_secs(20);

const PARKABLE: [&str; 6] = [
    "vkAllocateMemory",
    "vkFreeMemory",
    "vkMapMemory",
    "vkUnmapMemory",
    "vkQueueSubmit",
    // Unless its timeout is zero.
    "vkWaitForFences",
];

#[derive(Clone, Copy, Default, PartialEq)]
enum Spot {
    #[default]
    Closed,
    Awaiting(&'static str),
    Taken,
}

#[derive(Default)]
pub struct Lot {
    spot: Mutex<Spot>,
    changed: Condvar,
}

impl Lot {
    fn spot(&self) -> MutexGuard<'_, Spot> {
        super::lock(&self.spot)
    }
}

/// Releases the parked thread when dropped. Make it inside `thread::scope`, so that a failed
/// assertion drops it before the scope joins that thread.
#[must_use]
pub struct Parking<'a>(&'a Lot);

impl Parking<'_> {
    #[track_caller]
    pub fn wait_until_taken(&self) {
        let is_free = |spot: &mut Spot| *spot != Spot::Taken;
        let waited = (self.0.changed).wait_timeout_while(self.0.spot(), PATIENCE, is_free);
        let timed_out = waited.unwrap().1.timed_out();
        assert!(!timed_out, "no thread made the call to be parked");
    }
}

impl Drop for Parking<'_> {
    fn drop(&mut self) {
        *self.0.spot() = Spot::Closed;
        self.0.changed.notify_all();
    }
}

/// What a call does with a memory object. Vulkan forbids the two at once.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Bind,
    MapOrUnmap,
}

impl Device {
    /// Keeps the next call of a function from taking effect. Later calls pass.
    #[track_caller]
    pub fn park_next(&self, function: &'static str) -> Parking<'_> {
        assert!(PARKABLE.contains(&function), "{function} cannot be parked");
        let mut spot = self.lot.spot();
        assert!(*spot == Spot::Closed, "one thread can be parked at a time");
        *spot = Spot::Awaiting(function);
        Parking(&self.lot)
    }

    pub(super) fn park_if_due(&self, function: &'static str) {
        let mut spot = self.lot.spot();
        if *spot == Spot::Awaiting(function) {
            *spot = Spot::Taken;
            self.lot.changed.notify_all();
            drop((self.lot.changed).wait_while(spot, |spot| *spot == Spot::Taken));
        }
    }

    pub(super) fn while_remapping<T>(
        &self,
        function: &'static str,
        memory: vk::DeviceMemory,
        call: impl FnOnce() -> T,
    ) -> T {
        self.while_using(Use::MapOrUnmap, &[memory], || {
            self.park_if_due(function);
            call()
        })
    }

    pub(super) fn while_using<T>(
        &self,
        this: Use,
        memories: &[vk::DeviceMemory],
        call: impl FnOnce() -> T,
    ) -> T {
        for &memory in memories {
            let under_way = &mut self.state().under_way;
            if (under_way.iter()).any(|&(other, used)| used == memory && other != this) {
                self.violation(format_args!(
                    "{memory:?} is bound to while another thread maps or unmaps it"
                ));
            }
            under_way.push((this, memory));
        }
        let result = call();
        let under_way = &mut self.state().under_way;
        for &memory in memories {
            let index = under_way.iter().position(|&entry| entry == (this, memory));
            under_way.swap_remove(index.expect("it was added above"));
        }
        result
    }
}
