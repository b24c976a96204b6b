//! When pending batches run, and in which order.

use erupt::vk;

use super::super::Device;
use super::ownership::Runner;
use super::QueueState;

/// When the queues run what is submitted. Each keeps its own order, and obeys its semaphores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    /// As soon as it can.
    #[default]
    Eager,
    /// Only what a host wait needs: for a fence, a timeline semaphore or idleness. A poll, which
    /// includes a wait with a timeout of zero, runs nothing. The seed orders the queues.
    Lazy(u64),
    /// At each submission, poll and wait, any number of batches from any queues, by this seed.
    Random(u64),
}

pub struct Scheduler {
    schedule: Schedule,
    random: u64,
}

impl Scheduler {
    pub fn new(schedule: Schedule) -> Self {
        let random = match schedule {
            Schedule::Eager => 0,
            Schedule::Lazy(seed) | Schedule::Random(seed) => seed,
        };
        Self { schedule, random }
    }

    /// The high bits of a linear congruential generator, so that a seed means the same for good.
    fn below(&mut self, bound: usize) -> usize {
        for _ in 0..2 {
            self.random = (self.random.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
        }
        (((self.random >> 32) * bound as u64) >> 32) as usize
    }
}

impl QueueState {
    fn can_run(&self, queue: usize) -> bool {
        self.queues[queue].pending.front().is_some_and(|batch| {
            (batch.waits.iter()).all(|wait| self.has_reached(wait.semaphore, wait.value))
        })
    }

    /// The queue whose pending batch takes `semaphore` to `value` with the least to spare.
    pub(super) fn signaller(&self, semaphore: vk::Semaphore, value: u64) -> Option<usize> {
        let signals = self.queues.iter().enumerate().flat_map(|(index, queue)| {
            (queue.pending.iter().flat_map(|batch| &batch.signals))
                .filter(|signal| signal.semaphore == semaphore && signal.value >= value)
                .map(move |signal| (signal.value, index))
        });
        signals.min().map(|(_, queue)| queue)
    }

    /// `queues`, and those that their next batches are waiting for.
    fn with_prerequisites(&self, mut queues: Vec<usize>) -> Vec<usize> {
        let mut next = 0;
        while let Some(&queue) = queues.get(next) {
            for wait in self.queues[queue]
                .pending
                .front()
                .iter()
                .flat_map(|batch| &batch.waits)
            {
                if !self.has_reached(wait.semaphore, wait.value) {
                    let signaller = self.signaller(wait.semaphore, wait.value);
                    queues.extend(signaller.filter(|other| !queues.contains(other)));
                }
            }
            next += 1;
        }
        queues
    }

    fn choose(&mut self, mut queues: Vec<usize>) -> Option<usize> {
        queues.retain(|&queue| self.can_run(queue));
        queues.get(self.scheduler.below(queues.len())).copied()
    }

    fn choose_any(&mut self) -> Option<usize> {
        self.choose((0..self.queues.len()).collect())
    }

    /// A queue to run next while the host waits for work on `awaited`.
    pub(super) fn choose_for(&mut self, awaited: Vec<usize>) -> Option<usize> {
        match self.scheduler.schedule {
            _ if awaited.is_empty() => None,
            Schedule::Lazy(_) => self.choose(self.with_prerequisites(awaited)),
            Schedule::Eager | Schedule::Random(_) => self.choose_any(),
        }
    }
}

impl Device {
    /// Changes the schedule from now on.
    pub fn set_schedule(&self, schedule: Schedule) {
        let mut state = self.queues.lock();
        state.scheduler = Scheduler::new(schedule);
        let _ = self.run_unasked(&mut state);
    }

    /// How many batches have been submitted to `queue` and have not run.
    pub fn pending_batches(&self, queue: vk::Queue) -> usize {
        self.queues.lock().queues[self.queues.index_of(queue)]
            .pending
            .len()
    }

    /// Runs the oldest batch of `queue`, as a GPU may at any time. False if there is none, or if it
    /// waits for a semaphore. This does not count as the host having seen it finish.
    pub fn run_next(&self, queue: vk::Queue) -> bool {
        let (mut state, index) = (self.queues.lock(), self.queues.index_of(queue));
        state.can_run(index) && self.run(&mut state, index) == vk::Result::SUCCESS
    }

    /// Runs every batch that can run. This does not count as the host having seen them finish.
    pub fn run_all(&self) {
        let mut state = self.queues.lock();
        while let Some(queue) = state.choose_any() {
            let _ = self.run(&mut state, queue);
        }
    }

    /// Runs what the schedule runs without the host waiting for it.
    pub(super) fn run_unasked(&self, state: &mut QueueState) -> vk::Result {
        loop {
            let goes_on = match state.scheduler.schedule {
                Schedule::Eager => true,
                Schedule::Lazy(_) => false,
                Schedule::Random(_) => state.scheduler.below(3) == 0,
            };
            let Some(queue) = goes_on.then(|| state.choose_any()).flatten() else {
                return vk::Result::SUCCESS;
            };
            match self.run(state, queue) {
                vk::Result::SUCCESS => {}
                failure => return failure,
            }
        }
    }

    /// Runs the oldest batch of a queue, whose waits are satisfied.
    pub(super) fn run(&self, state: &mut QueueState, index: usize) -> vk::Result {
        let queue = &mut state.queues[index];
        let mut batch = queue.pending.pop_front().expect("the queue can run");
        queue.clock.join(&batch.host);
        for wait in &batch.waits {
            let known = state.semaphores.get(&wait.semaphore);
            if let Some(clock) = known.and_then(|known| known.reached(wait.value)) {
                queue.clock.join(clock);
            }
        }
        let stamp = queue.clock.tick(index);
        let (family, clock) = (self.queues.handles[index].family, queue.clock.clone());
        if state.queues.len() > 1 {
            let runner = Runner {
                family,
                stamp,
                clock: &clock,
            };
            for used in batch.uses.iter().flat_map(|uses| uses.iter()) {
                let tracked = state.resources.get_mut(&used.resource);
                if let Some(problem) = tracked.and_then(|tracked| tracked.apply(used, runner)) {
                    let (command, resource) = (used.command, used.resource);
                    self.violation_by(
                        command,
                        format_args!("on family {family}, it uses {resource:?}: {problem}"),
                    );
                }
            }
        }

        // SAFETY: `state` is the lock, and a batch is cut loose from whatever is destroyed.
        let result = unsafe { batch.send(self) };
        if result == vk::Result::ERROR_VALIDATION_FAILED_EXT {
            batch.drop_commands();
            // SAFETY: as above.
            let _ = unsafe { batch.send(self) };
        }
        // With the driver never behind, a seed gives the same answers to the same polls.
        if state.scheduler.schedule != Schedule::Eager && !self.is_queue_held() {
            // SAFETY: `state` is the lock.
            let _ = unsafe { self.real.device.queue_wait_idle(self.real.queue) };
        }
        for signal in &batch.signals {
            state.signal(signal.semaphore, signal.value, clock.clone());
        }
        if batch.fence != vk::Fence::default() {
            state.fences.insert(batch.fence, clock);
        }
        self.queues.changed.notify_all();
        result
    }
}
