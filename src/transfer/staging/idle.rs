//! Giving back staging memory that has lately been of little use.

use crate::{
    transfer::{Transfer, MIN_STAGING_SIZE},
    Result,
};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(5);
/// A period also ends after this many calls of `submit`, which a renderer makes about once a frame.
const SUBMITS_PER_PERIOD: u32 = 300;

pub(super) struct Period {
    start: Instant,
    submits: u32,
    largest_readback: u64,
}

impl Period {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            submits: 0,
            largest_readback: 0,
        }
    }

    pub fn note_readback(&mut self, size: u64) {
        self.largest_readback = self.largest_readback.max(size);
    }
}

/// Whether a buffer of `size` should go, after a period that needed at most `peak` bytes of it.
fn is_wasted(size: u64, peak: u64) -> bool {
    peak == 0 || (size > MIN_STAGING_SIZE && peak <= size / 8)
}

impl Transfer {
    /// Frees at once the staging memory that no batch is using, here and in each loader that is not
    /// in a call. Later uploads allocate it again.
    ///
    /// Without this, a buffer goes once it has been all but unused for five seconds or 300 calls of
    /// [`submit`](Self::submit).
    pub fn release_staging(&mut self) -> Result<()> {
        self.call(|this, _| {
            let mut outcome = Ok(());
            let mut release = |one: &mut Transfer| {
                if let Err(error) = one.queue.reclaim() {
                    outcome = Err(error);
                }
                one.free_buffers();
            };
            release(this);
            this.for_each_idle_loader(&mut release);
            outcome
        })
    }

    /// Follows each `submit` of the caller's. It ends the loaders' periods too, since an idle loader
    /// makes no calls.
    pub(in crate::transfer) fn count_frame(&mut self) {
        let period = &mut self.staging.period;
        period.submits += 1;
        if period.submits >= SUBMITS_PER_PERIOD || period.start.elapsed() >= PERIOD {
            self.end_period();
            self.for_each_idle_loader(Self::end_period);
        }
    }

    fn end_period(&mut self) {
        // The next call that needs the batches to finish reports a failure.
        let _ = self.queue.reclaim();
        self.free_chunk();
        let staging = &mut self.staging;
        if is_wasted(staging.readback.size(), staging.period.largest_readback) {
            staging.readback.free();
        }
        staging.period = Period::new();
        // A batch that is under way keeps the buffer until it is done.
        if is_wasted(staging.upload.size(), self.queue.ring.take_peak()) {
            staging.upload.free();
            self.move_ring();
        }
    }
}
