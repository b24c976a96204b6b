//! Tells when a period has passed, by time and by frames. There is no thread: calls look at it.

use super::policy::{FRAMES_PER_PERIOD, PERIOD};
use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

pub(super) struct Clock {
    start: Instant,
    /// What frames have added to the time, in nanoseconds like the next.
    advanced: AtomicU64,
    period_start: AtomicU64,
}

impl Clock {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            advanced: AtomicU64::new(0),
            period_start: AtomicU64::new(0),
        }
    }

    pub fn count_frame(&self) {
        let frame = (PERIOD.as_nanos() as u64).div_ceil(FRAMES_PER_PERIOD.into());
        self.advanced.fetch_add(frame, Relaxed);
    }

    /// The periods that have ended since the last caller was told of any.
    pub fn take_periods(&self) -> u64 {
        let now =
            (self.start.elapsed().as_nanos() as u64).wrapping_add(self.advanced.load(Relaxed));
        let start = self.period_start.load(Relaxed);
        // Negative if another thread has read the time later, and been quicker.
        let passed = (now.wrapping_sub(start) as i64).max(0) as u64;
        let periods = passed / PERIOD.as_nanos() as u64;
        let is_first = periods > 0
            && (self
                .period_start
                .compare_exchange(start, now, Relaxed, Relaxed))
            .is_ok();
        periods * u64::from(is_first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_and_frames_both_end_periods_and_each_is_told_once() {
        let mut clock = Clock::new();
        clock.start -= 2 * PERIOD;
        assert!(clock.take_periods() >= 2);
        (0..FRAMES_PER_PERIOD).for_each(|_| clock.count_frame());
        assert!(clock.take_periods() >= 1);
        // As if the last call had been made a moment from now.
        clock.start += PERIOD;
        assert_eq!(clock.take_periods(), 0);
    }
}
