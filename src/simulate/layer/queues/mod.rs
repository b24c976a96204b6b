//! Several queue families, and their queues, over the driver's one queue.
//!
//! A submission waits in its simulated queue until the [`Schedule`] runs it on the real one, and
//! ownership is checked in that order. Barriers and transfer commands are followed; what draws and
//! dispatches do to resources is not, and neither is the order that events give, or the stages of a semaphore wait.

mod accesses;
mod barriers;
mod clock;
mod copies;
mod families;
mod ownership;
mod presentation;
mod queries;
mod recording;
mod schedule;
mod semaphores;
mod spans;
mod submission;
mod waiting;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard};

use erupt::vk;

use super::objects::Object;
use super::properties::Physical;
use super::registry::dispatch_key;
use super::{Device, Profile};
use clock::Clock;

pub use barriers::Synchronization;
pub use copies::{Copy, Side};
pub use families::QueueFamily;
pub use ownership::Tracked;
pub use recording::CommandCounts;
pub use schedule::Schedule;
pub use submission::{widen, Batch};
pub use waiting::Goal;

/// What never changes about a queue.
struct QueueHandle {
    handle: vk::Queue,
    family: u32,
    /// What `handle` points to, unless it is the driver's own: the loader's dispatch pointer.
    _object: Box<usize>,
}

pub struct Queues {
    families: Vec<QueueFamily>,
    /// Whether `families` stand in for the driver's.
    are_simulated: bool,
    handles: Vec<QueueHandle>,
    /// Also the lock of the real queue. Taken before the simulator's other state.
    state: Mutex<QueueState>,
    /// Signalled when a pending batch may have become able to run.
    changed: Condvar,
}

struct Queue {
    pending: VecDeque<Batch>,
    /// What is known to precede the next batch.
    clock: Clock,
    /// The threads that are in a call that Vulkan wants externally synchronized.
    callers: usize,
}

struct QueueState {
    queues: Vec<Queue>,
    scheduler: schedule::Scheduler,
    /// What the host has seen finish.
    host: Clock,
    /// What each fence has shown to be done since it was last reset.
    fences: HashMap<vk::Fence, Clock>,
    semaphores: HashMap<vk::Semaphore, semaphores::Semaphore>,
    recordings: recording::Recordings,
    /// What a family needs, all of it, to begin a query of each pool.
    query_pools: HashMap<vk::QueryPool, vk::QueueFlags>,
    resources: HashMap<super::Resource, Tracked>,
}

impl Queues {
    /// `owners` has the family of each queue, and `real` is the driver's live queue.
    pub fn new(real: vk::Queue, physical: &Physical, owners: &[u32], profile: &Profile) -> Self {
        let families = physical.families.iter().map(QueueFamily::of).collect();
        let are_simulated = profile.queue_families.is_some();
        let handles = owners.iter().enumerate().map(|(index, &family)| {
            // SAFETY: the queue is live.
            let mut object = Box::new(unsafe { dispatch_key(real.0) });
            QueueHandle {
                handle: match index {
                    0 => real,
                    _ => vk::Queue(std::ptr::from_mut(&mut *object).cast()),
                },
                family,
                _object: object,
            }
        });
        let idle = |_| Queue {
            pending: VecDeque::new(),
            clock: Clock::default(),
            callers: 0,
        };
        Self {
            families,
            are_simulated,
            handles: handles.collect(),
            state: Mutex::new(QueueState {
                queues: owners.iter().map(idle).collect(),
                scheduler: schedule::Scheduler::new(profile.schedule),
                host: Clock::default(),
                fences: HashMap::new(),
                semaphores: HashMap::new(),
                recordings: recording::Recordings::default(),
                query_pools: HashMap::new(),
                resources: HashMap::new(),
            }),
            changed: Condvar::new(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, QueueState> {
        super::lock(&self.state)
    }

    fn index_of(&self, queue: vk::Queue) -> usize {
        let index = self.handles.iter().position(|known| known.handle == queue);
        index.expect("the queue came from this simulator")
    }
}

impl Device {
    /// A queue as `vkGetDeviceQueue` gives it, without counting as a call.
    pub fn queue(&self, family: u32, index: u32) -> vk::Queue {
        let mut in_family = (self.queues.handles.iter()).filter(|queue| queue.family == family);
        let found = in_family.nth(index as usize).map(|queue| queue.handle);
        found.unwrap_or_else(|| {
            self.violation(format_args!(
                "family {family} has no queue {index} on this device"
            ));
            vk::Queue::default()
        })
    }

    /// The driver's handle for an object that the program knows as `handle`.
    pub(super) fn real_handle(&self, handle: u64) -> u64 {
        let is_queue = (self.queues.handles.iter()).any(|queue| queue.handle.0 as u64 == handle);
        if is_queue {
            self.real.queue.0 as u64
        } else {
            handle
        }
    }

    pub(super) fn all_pending_batches(&self) -> usize {
        self.queues
            .lock()
            .queues
            .iter()
            .map(|queue| queue.pending.len())
            .sum()
    }

    /// Runs `call` on the driver's queue, which no simulated queue uses meanwhile.
    pub(super) fn with_real_queue<T>(&self, call: impl FnOnce(vk::Queue) -> T) -> T {
        let _lock = self.queues.lock();
        call(self.real.queue)
    }

    /// Runs a call that needs `queue` to itself, and reports another thread that is in one.
    pub(super) fn in_queue_call<T>(&self, queue: vk::Queue, call: impl FnOnce() -> T) -> T {
        let index = self.queues.index_of(queue);
        self.in_call_on(index..index + 1, call)
    }

    /// Like [`Self::in_queue_call`], for a call that needs every queue.
    pub(super) fn in_device_call<T>(&self, call: impl FnOnce() -> T) -> T {
        self.in_call_on(0..self.queues.handles.len(), call)
    }

    fn in_call_on<T>(&self, queues: Range<usize>, call: impl FnOnce() -> T) -> T {
        let mut state = self.queues.lock();
        if let Some(busy) = queues.clone().find(|&one| state.queues[one].callers > 0) {
            let queue = self.queues.handles[busy].handle;
            self.violation(format_args!("two threads use {queue:?} at once"));
        }
        (state.queues[queues.clone()].iter_mut()).for_each(|queue| queue.callers += 1);
        drop(state);
        let result = call();
        (self.queues.lock().queues[queues].iter_mut()).for_each(|queue| queue.callers -= 1);
        result
    }

    /// Forgets an object that is about to be destroyed, and reports pending work that needs it.
    pub(super) fn forget_in_queues(&self, object: Object) {
        let mut state = self.queues.lock();
        self.withdraw(&mut state, object, "destroyed");
        match object {
            Object::Memory(_) => {}
            Object::Resource(resource) => drop(state.resources.remove(&resource)),
            Object::Fence(fence) => drop(state.fences.remove(&fence)),
            Object::Semaphore(semaphore) => drop(state.semaphores.remove(&semaphore)),
            Object::CommandPool(pool) => state.recordings.forget_pool(pool),
        }
    }
}
