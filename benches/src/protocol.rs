//! The lines that a worker is sent, and those with which it answers.

use std::{error::Error, fmt, num::NonZeroU64, str::FromStr};

use crate::Gauge;

/// A request for one round: `N`, or `calls N` to time each call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Order {
    /// The least number of operations. An operation is one creation and one destruction.
    pub operations: u64,
    /// Whether to read the clock around every call, which spoils the mean.
    pub time_each_call: bool,
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = if self.time_each_call { "calls " } else { "" };
        write!(f, "{prefix}{}", self.operations)
    }
}

impl FromStr for Order {
    type Err = Box<dyn Error>;

    fn from_str(line: &str) -> crate::Result<Self> {
        let calls = line.strip_prefix("calls ");
        let operations: NonZeroU64 = (calls.unwrap_or(line).trim().parse())
            .map_err(|_| format!("expected `N` or `calls N` with N above 0, not {line:?}"))?;
        Ok(Self {
            operations: operations.get(),
            time_each_call: calls.is_some(),
        })
    }
}

/// What one round measured. Times are in nanoseconds, and summed over the threads.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    /// Operations done: those asked for, rounded up to whole periods of the row's pattern.
    pub operations: u64,
    /// Their time, less `block_time`.
    pub own_time: u64,
    /// The time inside `vkAllocateMemory`, `vkFreeMemory`, `vkMapMemory` and `vkUnmapMemory`.
    pub block_time: u64,
    /// The 99.9th percentile of a call, or 0 if the calls were not timed.
    pub tail_call: u64,
    /// The longest call, likewise.
    pub longest_call: u64,
    /// Calls to `vkAllocateMemory` since the worker started.
    pub allocate_calls: u64,
    /// Memory objects held.
    pub blocks: u64,
    /// Bytes of live resources.
    pub asked: Gauge,
    /// Bytes of device memory.
    pub held: Gauge,
}

impl Sample {
    fn fields(&mut self) -> [(&'static str, &mut u64); 11] {
        [
            ("operations", &mut self.operations),
            ("own_ns", &mut self.own_time),
            ("block_ns", &mut self.block_time),
            ("tail_ns", &mut self.tail_call),
            ("longest_ns", &mut self.longest_call),
            ("allocate_calls", &mut self.allocate_calls),
            ("blocks", &mut self.blocks),
            ("asked", &mut self.asked.now),
            ("peak_asked", &mut self.asked.peak),
            ("held", &mut self.held.now),
            ("peak_held", &mut self.held.peak),
        ]
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = { *self }.fields().map(|(name, n)| format!("{name}={n}"));
        f.write_str(&words.join(" "))
    }
}

impl FromStr for Sample {
    type Err = Box<dyn Error>;

    fn from_str(line: &str) -> crate::Result<Self> {
        let (mut sample, mut words) = (Self::default(), line.split_whitespace());
        for (name, field) in sample.fields() {
            *field = (words.next())
                .and_then(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
                .ok_or_else(|| format!("expected `{name}` from the worker in {line:?}"))?;
        }
        Ok(sample)
    }
}
