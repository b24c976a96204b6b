//! The samples of a row, and the figures that follow from them.

use vma_erupt_bench::{
    rows::{Row, DRIVER, OURS},
    statistics::{median, median_ratio},
    Result, Sample,
};

/// One contender's rounds at one row.
pub struct Series {
    pub contender: &'static str,
    /// Whether it did less than the row has, in the warm-up or the rounds.
    pub cut_short: bool,
    /// The last sample of the warm-up.
    pub warm: Sample,
    /// The rounds that were timed as a whole.
    pub rounds: Vec<Sample>,
    /// The later rounds in which each call was timed.
    pub call_rounds: Vec<Sample>,
}

impl Series {
    /// The state after the rounds that were timed as a whole.
    pub fn last(&self) -> &Sample {
        self.rounds.last().unwrap_or(&self.warm)
    }

    /// Each round's own nanoseconds for an operation.
    pub fn own_times(&self) -> Vec<f64> {
        let each = |sample: &Sample| sample.own_time as f64 / sample.operations as f64;
        self.rounds.iter().map(each).collect()
    }

    pub fn own_time_over(&self, other: &Series) -> f64 {
        median_ratio(&self.own_times(), &other.own_times())
    }

    pub fn operations(&self) -> u64 {
        self.rounds.iter().map(|sample| sample.operations).sum()
    }

    /// The driver's nanoseconds for blocks in an operation. It is a mean, since a median would
    /// hide a block that is allocated in only some rounds.
    pub fn block_time(&self) -> f64 {
        let total: u64 = self.rounds.iter().map(|sample| sample.block_time).sum();
        total as f64 / self.operations() as f64
    }

    pub fn warm_allocate_calls(&self) -> u64 {
        self.last().allocate_calls - self.warm.allocate_calls
    }

    pub fn tail_call(&self) -> f64 {
        median((self.call_rounds.iter()).map(|sample| sample.tail_call as f64))
    }

    pub fn longest_call(&self) -> u64 {
        (self.call_rounds.iter().map(|sample| sample.longest_call)).fold(0, u64::max)
    }
}

pub struct RowResult<'a> {
    pub row: &'a Row,
    pub series: Vec<Series>,
    /// The contenders whose worker stopped.
    pub failed: Vec<&'static str>,
}

impl RowResult<'_> {
    pub fn of(&self, contender: &str) -> Option<&Series> {
        (self.series.iter()).find(|series| series.contender == contender)
    }

    /// This crate's own time over that of the peer which it compares worst with.
    pub fn ratio(&self) -> Option<f64> {
        let ours = self.of(OURS)?;
        let peers = (self.series.iter()).filter(|peer| ![OURS, DRIVER].contains(&peer.contender));
        peers.map(|peer| ours.own_time_over(peer)).reduce(f64::max)
    }

    pub fn peak_asked(&self) -> u64 {
        (self.series.iter().map(|series| series.last().asked.peak)).fold(0, u64::max)
    }

    /// Refuses figures which show that the work differed, or that memory went past the meter.
    pub fn check(&self) -> Result<()> {
        let row = &self.row.name;
        let mut full_runs = self.series.iter().filter(|series| !series.cut_short);
        if let Some(first) = full_runs.next() {
            let work = |series: &Series| (series.operations(), series.last().asked);
            if let Some(other) = full_runs.find(|other| work(other) != work(first)) {
                let (one, other) = (first.contender, other.contender);
                return Err(format!("{one} and {other} did different work on `{row}`").into());
            }
        }
        for series in &self.series {
            let (contender, Sample { held, asked, .. }) = (series.contender, series.last());
            if contender != DRIVER && held.now < asked.now {
                return Err(format!("{contender} holds less than is live on `{row}`").into());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use vma_erupt_bench::rows;

    use super::*;

    /// Rounds of ten operations, each with its own time and its time for blocks.
    fn series(contender: &'static str, times: &[(u64, u64)]) -> Series {
        let sample = |&(own_time, block_time)| Sample {
            operations: 10,
            own_time,
            block_time,
            ..Sample::default()
        };
        Series {
            contender,
            cut_short: false,
            warm: Sample::default(),
            rounds: times.iter().map(sample).collect(),
            call_rounds: Vec::new(),
        }
    }

    #[test]
    fn the_ratio_is_of_own_times_and_against_the_fastest_peer() {
        let result = RowResult {
            row: &rows::built_in()[0],
            series: vec![
                series(OURS, &[(100, 0)]),
                series("gpu-alloc", &[(200, 9000)]),
                series("vk-mem", &[(400, 0)]),
                series(DRIVER, &[(50, 0)]),
            ],
            failed: Vec::new(),
        };
        assert_eq!(result.ratio(), Some(0.5));
    }

    #[test]
    fn a_rare_block_shows_in_the_time_for_blocks() {
        assert_eq!(series(OURS, &[(1, 0), (1, 90), (1, 0)]).block_time(), 3.0);
    }
}
