//! The host's waits and polls, which run the batches that they need.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use erupt::vk;

use super::super::objects::Object;
use super::super::Device;
use super::QueueState;

/// How long the driver is left to wait before the simulator looks for new submissions.
pub(super) const SLICE: Duration = Duration::from_millis(10);

/// Something that the host can wait for.
#[derive(Clone, Copy)]
pub enum Goal {
    Fence(vk::Fence),
    Value(vk::Semaphore, u64),
    Idle(vk::Queue),
}

impl Device {
    /// The queue that has to run for `goal`.
    fn awaited(&self, state: &QueueState, goal: Goal) -> Option<usize> {
        match goal {
            Goal::Fence(fence) => state.pending_with(fence),
            Goal::Value(semaphore, value) if state.has_reached(semaphore, value) => None,
            Goal::Value(semaphore, value) => state.signaller(semaphore, value),
            Goal::Idle(queue) => Some(self.queues.index_of(queue))
                .filter(|&index| !state.queues[index].pending.is_empty()),
        }
    }

    /// Whether the driver has been given all that `goal` needs, or else the simulator has no say.
    fn is_with_driver(&self, state: &QueueState, goal: Goal) -> bool {
        match goal {
            Goal::Value(semaphore, value) => state.has_reached(semaphore, value),
            Goal::Fence(_) | Goal::Idle(_) => self.awaited(state, goal).is_none(),
        }
    }

    /// Whether the batch that reaches `goal` has run, as far as the simulator knows.
    fn has_run(&self, state: &QueueState, goal: Goal) -> bool {
        match goal {
            Goal::Fence(fence) => state.fences.contains_key(&fence),
            Goal::Value(..) | Goal::Idle(_) => self.is_with_driver(state, goal),
        }
    }

    /// Asks the driver, and lets the host know of whatever precedes a goal that is reached.
    fn wait_in_driver(&self, goal: Goal, timeout: Duration) -> vk::Result {
        let (device, timeout) = (&self.real.device, timeout.as_nanos() as u64);
        // SAFETY: the caller of the wait vouches for the handles, and the queue is used under its lock.
        let result = unsafe {
            match goal {
                Goal::Fence(fence) => device.wait_for_fences(&[fence], true, timeout).raw,
                Goal::Value(semaphore, value) => {
                    let (semaphores, values) = ([semaphore], [value]);
                    let info = vk::SemaphoreWaitInfoBuilder::new()
                        .semaphores(&semaphores)
                        .values(&values);
                    let wait = device.wait_semaphores_khr.or(device.wait_semaphores);
                    wait.expect("the program called it")(device.handle, &*info, timeout)
                }
                Goal::Idle(_) => self.with_real_queue(|queue| device.queue_wait_idle(queue).raw),
            }
        };
        let state = &mut *self.queues.lock();
        let seen = match goal {
            Goal::Fence(fence) => state.fences.get(&fence),
            Goal::Value(semaphore, value) => {
                (state.semaphores.get(&semaphore)).and_then(|known| known.reached(value))
            }
            Goal::Idle(queue) => Some(&state.queues[self.queues.index_of(queue)].clock),
        };
        if let (vk::Result::SUCCESS, Some(clock)) = (result, seen) {
            state.host.join(clock);
        }
        result
    }

    /// Waits for one of `goals`, until `deadline` if there is one. A poll runs nothing for them.
    fn wait_for_any(&self, goals: &[Goal], is_poll: bool, deadline: Option<Instant>) -> vk::Result {
        // The first round only looks, since a goal may be reached in a way that only the driver knows.
        let mut patience = Duration::ZERO;
        let mut may_run = false;
        loop {
            let mut state = self.queues.lock();
            while may_run && !goals.iter().any(|&goal| self.has_run(&state, goal)) {
                let awaited = goals
                    .iter()
                    .filter_map(|&goal| self.awaited(&state, goal))
                    .collect();
                let Some(queue) = state.choose_for(awaited) else {
                    break;
                };
                match self.run(&mut state, queue) {
                    vk::Result::SUCCESS => {}
                    failure => return failure,
                }
            }
            let mut ready = goals.to_vec();
            ready.retain(|&goal| self.is_with_driver(&state, goal));
            ready.sort_by_key(|&goal| !self.has_run(&state, goal));
            if ready.is_empty() && !patience.is_zero() {
                let waited = self.queues.changed.wait_timeout(state, patience);
                state = waited.unwrap_or_else(PoisonError::into_inner).0;
            }
            drop(state);
            for goal in ready {
                match self.wait_in_driver(goal, patience) {
                    vk::Result::TIMEOUT => {}
                    result => return result,
                }
            }
            let left = deadline.map_or(SLICE, |end| end.saturating_duration_since(Instant::now()));
            if is_poll || (may_run && left.is_zero()) {
                return vk::Result::TIMEOUT;
            }
            (may_run, patience) = (true, left.min(SLICE));
        }
    }

    /// `vkWaitForFences`, `vkWaitSemaphores` and the waits for idleness.
    pub(in super::super) fn wait_for(&self, goals: &[Goal], all: bool, timeout: u64) -> vk::Result {
        match self.run_unasked(&mut self.queues.lock()) {
            vk::Result::SUCCESS => {}
            failure => return failure,
        }
        self.wait_at_gate(timeout, |timeout| {
            let deadline = Instant::now().checked_add(Duration::from_nanos(timeout));
            let groups = goals.chunks(if all { 1 } else { goals.len().max(1) });
            let mut results = groups.map(|goals| self.wait_for_any(goals, timeout == 0, deadline));
            results
                .find(|&result| result != vk::Result::SUCCESS)
                .unwrap_or(vk::Result::SUCCESS)
        })
    }

    /// Waits until one queue is idle, or else all of them.
    pub(in super::super) fn wait_idle(&self, queue: Option<vk::Queue>) -> vk::Result {
        self.open_gate();
        let handles = self.queues.handles.iter().map(|queue| queue.handle);
        let chosen = handles.filter(|&handle| queue.is_none_or(|only| only == handle));
        self.wait_for(&Vec::from_iter(chosen.map(Goal::Idle)), true, u64::MAX)
    }

    /// Runs all that can run, and waits for it. Unlike [`Self::wait_idle`], this cannot hang.
    pub(in super::super) fn finish_runnable(&self) {
        self.run_all();
        for queue in &self.queues.handles {
            let result = self.wait_in_driver(Goal::Idle(queue.handle), Duration::ZERO);
            assert_eq!(
                result,
                vk::Result::SUCCESS,
                "the driver cannot finish its work"
            );
        }
    }

    pub(in super::super) fn fence_status(&self, fence: vk::Fence) -> vk::Result {
        match self.wait_for(&[Goal::Fence(fence)], true, 0) {
            vk::Result::TIMEOUT => vk::Result::NOT_READY,
            result => result,
        }
    }

    pub(in super::super) fn counter_value(
        &self,
        semaphore: vk::Semaphore,
    ) -> Result<u64, vk::Result> {
        let mut state = self.queues.lock();
        let _ = self.run_unasked(&mut state);
        let (device, mut value) = (&self.real.device, 0);
        let query = (device.get_semaphore_counter_value_khr).or(device.get_semaphore_counter_value);
        // SAFETY: the caller of the query vouches for the handle.
        match unsafe { query.expect("the program called it")(device.handle, semaphore, &mut value) }
        {
            vk::Result::SUCCESS => {}
            failure => return Err(failure),
        }
        let state = &mut *state;
        if let Some(clock) =
            (state.semaphores.get(&semaphore)).and_then(|known| known.reached(value))
        {
            state.host.join(clock);
        }
        Ok(value)
    }

    pub(in super::super) fn fences_reset(&self, fences: &[vk::Fence]) {
        let mut state = self.queues.lock();
        for fence in fences {
            self.withdraw(&mut state, Object::Fence(*fence), "reset");
            state.fences.remove(fence);
        }
    }
}
