//! Times one thread's part of a round.

use std::time::{Duration, Instant};

use crate::{meter, Gauge, Order};

/// What a workload reports of one round. The parts of several threads add up.
pub struct Round {
    pub(crate) operations: u64,
    pub(crate) own_time: Duration,
    pub(crate) block_time: Duration,
    /// The nanoseconds of each call, if the order asked for them.
    pub(crate) calls: Vec<u64>,
    pub(crate) asked: Gauge,
}

impl std::ops::Add for Round {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            operations: self.operations + other.operations,
            own_time: self.own_time + other.own_time,
            block_time: self.block_time + other.block_time,
            calls: [self.calls, other.calls].concat(),
            asked: self.asked + other.asked,
        }
    }
}

/// Keeps the allocator's own time apart from the driver's time for blocks.
pub struct Stopwatch {
    wall_time: Duration,
    block_time: Duration,
    time_each_call: bool,
    calls: Vec<u64>,
}

impl Stopwatch {
    /// A stopwatch at zero.
    pub fn new(order: Order) -> Self {
        Self {
            wall_time: Duration::ZERO,
            block_time: Duration::ZERO,
            time_each_call: order.time_each_call,
            calls: Vec::new(),
        }
    }

    /// Adds the time of `work`. Waiting for a lock is own time, whatever its holder is doing.
    #[inline]
    pub fn time(&mut self, work: impl FnOnce(&mut Self)) {
        let (block_time, start) = (meter::block_time(), Instant::now());
        work(self);
        self.wall_time += start.elapsed();
        self.block_time += meter::block_time() - block_time;
    }

    /// Makes one call to the allocator, and notes its whole time if the order asked for that.
    #[inline(always)]
    pub(crate) fn call<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let start = self.time_each_call.then(Instant::now);
        let result = call();
        if let Some(start) = start {
            self.calls.push(start.elapsed().as_nanos() as u64);
        }
        result
    }

    /// Ends the round, with the bytes of the live resources.
    pub fn finish(self, operations: u64, asked: Gauge) -> Round {
        Round {
            operations,
            own_time: self.wall_time - self.block_time,
            block_time: self.block_time,
            calls: self.calls,
            asked,
        }
    }
}
