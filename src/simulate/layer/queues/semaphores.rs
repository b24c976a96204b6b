//! The values of semaphores. A binary one counts its signals, so that both kinds are waited for alike.

use std::collections::VecDeque;

use erupt::vk;

use super::super::chains::find;
use super::super::Device;
use super::clock::Clock;
use super::QueueState;

pub struct Semaphore {
    pub is_timeline: bool,
    /// The values reached so far, the present one last, each with what is known to precede it.
    signals: VecDeque<(u64, Clock)>,
    /// Of a binary semaphore: how many signals have been submitted.
    pub submitted: u64,
    /// Of a binary semaphore: whether no wait has been submitted for the last of them.
    pub is_unclaimed: bool,
}

impl Semaphore {
    /// What precedes the first signal of at least `value`, if there has been one.
    pub fn reached(&self, value: u64) -> Option<&Clock> {
        let index = self.signals.partition_point(|signal| signal.0 < value);
        self.signals.get(index).map(|signal| &signal.1)
    }

    pub fn value(&self) -> u64 {
        self.signals.back().map_or(0, |signal| signal.0)
    }
}

impl QueueState {
    pub(super) fn signal(&mut self, handle: vk::Semaphore, value: u64, clock: Clock) {
        let is_idle = self.queues.iter().all(|queue| queue.pending.is_empty());
        let Some(semaphore) = self.semaphores.get_mut(&handle) else {
            return;
        };
        if value > semaphore.value() {
            semaphore.signals.push_back((value, clock));
        }
        // Every later batch starts from the host's clock, so these tell it nothing.
        while is_idle
            && (semaphore.signals.get(1)).is_some_and(|next| self.host.covers_all(&next.1))
        {
            semaphore.signals.pop_front();
        }
    }

    /// A semaphore that is shared, or that the simulator did not create, is left to the driver.
    pub(super) fn has_reached(&self, semaphore: vk::Semaphore, value: u64) -> bool {
        (self.semaphores.get(&semaphore)).is_none_or(|known| known.value() >= value)
    }
}

impl Device {
    /// # Safety
    ///
    /// `info.p_next` must be a valid chain.
    pub(in super::super) unsafe fn semaphore_created(
        &self,
        handle: vk::Semaphore,
        info: &vk::SemaphoreCreateInfo,
    ) {
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        let (kind, export) = unsafe {
            (
                find::<vk::SemaphoreTypeCreateInfo>(
                    info.p_next,
                    vk::StructureType::SEMAPHORE_TYPE_CREATE_INFO,
                )
                .map(|link| *link),
                find::<vk::ExportSemaphoreCreateInfo>(
                    info.p_next,
                    vk::StructureType::EXPORT_SEMAPHORE_CREATE_INFO,
                ),
            )
        };
        if export.is_some() {
            return;
        }
        let timeline = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE);
        let semaphore = Semaphore {
            is_timeline: timeline.is_some(),
            signals: VecDeque::from([(
                timeline.map_or(0, |info| info.initial_value),
                Clock::default(),
            )]),
            submitted: 0,
            is_unclaimed: false,
        };
        self.queues.lock().semaphores.insert(handle, semaphore);
    }

    /// Stops following a semaphore that can now be signalled from outside.
    pub(in super::super) fn semaphore_imported(&self, handle: vk::Semaphore) {
        self.queues.lock().semaphores.remove(&handle);
    }

    /// `vkSignalSemaphore`, which `real` passes on.
    pub(in super::super) fn signal_from_host(
        &self,
        info: &vk::SemaphoreSignalInfo,
        real: impl FnOnce() -> vk::Result,
    ) -> vk::Result {
        let mut state = self.queues.lock();
        let result = real();
        if result != vk::Result::SUCCESS {
            return result;
        }
        let host = state.host.clone();
        state.signal(info.semaphore, info.value, host);
        self.queues.changed.notify_all();
        self.run_unasked(&mut state)
    }
}
