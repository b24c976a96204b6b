//! Swapchains, which signal and wait for semaphores outside any batch.

use std::sync::PoisonError;

use erupt::vk;

use super::super::Device;
use super::clock::Clock;
use super::waiting::SLICE;

impl Device {
    /// Notes the signal of `vkAcquireNextImageKHR`, for which the driver does the waiting.
    pub(in super::super) fn image_acquired(
        &self,
        semaphore: vk::Semaphore,
        result: vk::Result,
    ) -> vk::Result {
        let mut state = self.queues.lock();
        let is_acquired = [vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR].contains(&result);
        if let Some(binary) = state.semaphores.get_mut(&semaphore).filter(|_| is_acquired) {
            binary.submitted += 1;
            binary.is_unclaimed = true;
            let number = binary.submitted;
            state.signal(semaphore, number, Clock::default());
        }
        result
    }

    /// Calls `real` on the driver's queue, once the driver has the signals that it waits for.
    pub(in super::super) fn present(
        &self,
        waits: &[vk::Semaphore],
        real: impl FnOnce(vk::Queue) -> vk::Result,
    ) -> vk::Result {
        let mut state = self.queues.lock();
        let is_unsignalled = |handle: &&vk::Semaphore| {
            (state.semaphores.get(handle)).is_some_and(|known| !known.is_unclaimed)
        };
        if let Some(handle) = waits.iter().find(is_unsignalled) {
            return self.violation(format_args!(
                "{handle:?} is waited on, but no signal has been submitted"
            ));
        }
        for &handle in waits {
            let Some(binary) = state.semaphores.get_mut(&handle) else {
                continue;
            };
            binary.is_unclaimed = false;
            let number = binary.submitted;
            while let Some(signaller) = state.signaller(handle, number) {
                match state.choose_for(vec![signaller]) {
                    Some(queue) => match self.run(&mut state, queue) {
                        vk::Result::SUCCESS => {}
                        failure => return failure,
                    },
                    None => {
                        let waited = self.queues.changed.wait_timeout(state, SLICE);
                        state = waited.unwrap_or_else(PoisonError::into_inner).0;
                    }
                }
            }
        }
        real(self.real.queue)
    }
}
