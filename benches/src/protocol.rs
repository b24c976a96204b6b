//! The line with which a worker answers each number of operations that it is sent.

use std::{error::Error, fmt, str::FromStr, time::Duration};

use crate::Gauge;

/// What one round measured.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// Operations done: those asked for, rounded up to whole scenes or equal shares.
    pub operations: u64,
    /// Their wall-clock time.
    pub elapsed: Duration,
    /// Bytes of live resources.
    pub asked: Gauge,
    /// Bytes of device memory.
    pub held: Gauge,
}

impl Sample {
    /// The mean time of an operation, in nanoseconds.
    pub fn nanos_each(&self) -> f64 {
        self.elapsed.as_nanos() as f64 / self.operations as f64
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.operations, self.elapsed.as_nanos())?;
        [self.asked, self.held]
            .iter()
            .try_for_each(|gauge| write!(f, " {} {}", gauge.now, gauge.peak))
    }
}

impl FromStr for Sample {
    type Err = Box<dyn Error>;

    fn from_str(line: &str) -> crate::Result<Self> {
        let numbers: Result<Vec<u64>, _> = line.split_whitespace().map(str::parse).collect();
        let Ok(&[operations, nanos, asked, peak_asked, held, peak_held]) = numbers.as_deref()
        else {
            return Err(format!("expected six numbers from the worker, not {line:?}").into());
        };
        let gauge = |now, peak| Gauge { now, peak };
        Ok(Self {
            operations,
            elapsed: Duration::from_nanos(nanos),
            asked: gauge(asked, peak_asked),
            held: gauge(held, peak_held),
        })
    }
}
