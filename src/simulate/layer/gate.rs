//! Holding the driver's queue, so that "the GPU is still busy" needs no timing.

use erupt::{vk, ExtendableFrom};

use super::Device;

/// A timeline semaphore that the queue waits on, and that the host signals.
#[derive(Default)]
pub struct Gate {
    semaphore: Option<vk::Semaphore>,
    value: u64,
    closed: bool,
}

impl Device {
    /// Finishes the work so far, then lets nothing run: later submissions stay pending, for the
    /// validation layer too, and their fences unsignalled.
    ///
    /// A wait with a timeout then times out at once. One without (`u64::MAX`, or for idleness)
    /// ends the hold, as the GPU would finish in the end; [`Device::is_queue_held`] tells.
    ///
    /// No other thread may use the queue during this call.
    pub fn hold_queue(&self) {
        self.release_queue();
        let device = &self.real.device;
        let mut state = self.state();
        let gate = &mut state.gate;
        let semaphore = *gate.semaphore.get_or_insert_with(|| {
            let mut timeline = vk::SemaphoreTypeCreateInfoBuilder::new()
                .semaphore_type(vk::SemaphoreType::TIMELINE);
            let info = vk::SemaphoreCreateInfoBuilder::new().extend_from(&mut timeline);
            // SAFETY: the tests, which alone hold the queue, enable timeline semaphores.
            unsafe { device.create_semaphore(&info, None) }.unwrap()
        });
        gate.value += 1;
        gate.closed = true;
        let (semaphores, values) = ([semaphore], [gate.value]);
        drop(state);
        let mut timeline =
            vk::TimelineSemaphoreSubmitInfoBuilder::new().wait_semaphore_values(&values);
        let batch = vk::SubmitInfoBuilder::new()
            .wait_semaphores(&semaphores)
            .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS])
            .extend_from(&mut timeline);
        self.with_real_queue(|queue| {
            // SAFETY: the batch points only to locals, and the queue is this thread's for now.
            unsafe { device.queue_submit(queue, &[batch], vk::Fence::default()) }.unwrap()
        });
    }

    /// Ends any hold, and returns once everything submitted to any queue has run, if it can.
    pub fn release_queue(&self) {
        self.open_gate();
        self.finish_runnable();
    }

    pub fn is_queue_held(&self) -> bool {
        self.state().gate.closed
    }

    pub(super) fn open_gate(&self) {
        let gate = &mut self.state().gate;
        if let (true, Some(semaphore)) = (std::mem::take(&mut gate.closed), gate.semaphore) {
            let info = vk::SemaphoreSignalInfoBuilder::new()
                .semaphore(semaphore)
                .value(gate.value);
            // SAFETY: the semaphore is alive, and each hold signals a larger value.
            unsafe { self.real.device.signal_semaphore_khr(&info) }.unwrap();
        }
    }

    /// Waits through `real`, which takes a timeout, without ever blocking on a held queue.
    pub(super) fn wait_at_gate(
        &self,
        timeout: u64,
        real: impl Fn(u64) -> vk::Result,
    ) -> vk::Result {
        if self.is_queue_held() {
            let now = real(0);
            if now != vk::Result::TIMEOUT || timeout != u64::MAX {
                return now;
            }
            self.open_gate();
        }
        real(timeout)
    }

    pub(super) fn destroy_gate(&self) {
        if let Some(semaphore) = self.state().gate.semaphore.take() {
            // SAFETY: the queue was released, so nothing waits on the semaphore.
            unsafe { self.real.device.destroy_semaphore(semaphore, None) };
        }
    }
}
