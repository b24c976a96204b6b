//! Warms the contenders up and interleaves their rounds.

use std::time::{Duration, Instant};

use vma_erupt_bench::{
    rows::{Row, DRIVER, OURS},
    Result, Sample,
};

use crate::{options::Options, workers::Worker};

/// Memory held depends on which resources are live, so these two always do identical work.
const NEVER_CUT_SHORT: [&str; 2] = [OURS, "vk-mem"];
/// A slow contender's warm-up ends after this many times its round's limit.
const WARM_UP_ROUNDS: u32 = 8;
const WARM_UP_STEPS: u64 = 100;

/// One contender's rounds at one row.
pub struct Series {
    pub contender: &'static str,
    /// Whether it did fewer operations than the row has, in the warm-up or the rounds.
    pub cut_short: bool,
    pub samples: Vec<Sample>,
}

pub struct RowResult {
    pub row: &'static Row,
    pub series: Vec<Series>,
}

pub fn row(row: &'static Row, options: &Options) -> Result<RowResult> {
    let mut entrants = Vec::new();
    for &contender in &options.contenders {
        if !row.contenders.contains(&contender) {
            continue;
        }
        let limited = options.quick || !NEVER_CUT_SHORT.contains(&contender);
        let mut worker = Worker::start(contender, row, options.minor_version)?;
        let (operations, cut_short) =
            warm_up(&mut worker, row, limited.then_some(options.round_limit))?;
        let series = Series {
            contender,
            cut_short,
            samples: Vec::new(),
        };
        entrants.push((worker, operations, series));
    }

    for _ in 0..options.rounds {
        for (worker, operations, series) in &mut entrants {
            series.samples.push(worker.run(*operations)?);
        }
        // Nobody always goes first.
        entrants.rotate_left(1);
    }

    let series: Vec<_> = entrants.into_iter().map(|(.., series)| series).collect();
    check(row, &series)?;
    Ok(RowResult { row, series })
}

/// Returns how many operations each round is to have, and whether `limit` cut anything short.
fn warm_up(worker: &mut Worker, row: &Row, limit: Option<Duration>) -> Result<(u64, bool)> {
    let step = row.warm_up.div_ceil(WARM_UP_STEPS);
    // The first answer also waits for the worker's set-up, so it says nothing of its pace.
    let mut done = worker.run(step)?.operations;
    let start = Instant::now();
    let mut seconds_each = Vec::new();
    while done < row.warm_up && limit.is_none_or(|limit| start.elapsed() < limit * WARM_UP_ROUNDS) {
        let sample = worker.run(step)?;
        done += sample.operations;
        seconds_each.push(sample.elapsed.as_secs_f64() / sample.operations as f64);
    }

    let mut operations = row.operations;
    if let Some(limit) = limit.filter(|_| !seconds_each.is_empty()) {
        // The usual pace: rare stalls, such as a new block, need full rounds to show fairly.
        let pace = median(seconds_each.into_iter());
        let affordable = (limit.as_secs_f64() / pace) as u64;
        // Only a contender that is well over the limit is worth the loss of identical work.
        if affordable < operations / 2 {
            operations = keep_leading_digit(affordable.max(1));
        }
    }
    Ok((
        operations,
        done < row.warm_up || operations < row.operations,
    ))
}

fn keep_leading_digit(number: u64) -> u64 {
    number - number % 10u64.pow(number.ilog10())
}

/// Refuses figures which show that the work differed, or that memory went past the meter.
fn check(row: &Row, series: &[Series]) -> Result<()> {
    let mut full_runs = series.iter().filter(|series| !series.cut_short);
    if let Some(first) = full_runs.next() {
        if let Some(other) = full_runs.find(|other| other.last().asked != first.last().asked) {
            let (one, other, row) = (first.contender, other.contender, row.name);
            return Err(format!("{one} and {other} did different work on `{row}`").into());
        }
    }
    for series in series.iter().filter(|series| series.contender != DRIVER) {
        if series.last().held.now < series.last().asked.now {
            let (contender, row) = (series.contender, row.name);
            return Err(format!("{contender} holds less than is live on `{row}`").into());
        }
    }
    Ok(())
}

impl Series {
    pub fn last(&self) -> &Sample {
        self.samples.last().expect("there is at least one round")
    }

    /// The median over the rounds of the time of an operation, in nanoseconds.
    pub fn median(&self) -> f64 {
        median(self.samples.iter().map(Sample::nanos_each))
    }

    /// The median over the rounds of this one's time over the other's in the same round. A shared
    /// machine changes pace every few seconds, which two separate medians would not cancel.
    pub fn over(&self, other: &Series) -> f64 {
        let rounds = self.samples.iter().zip(&other.samples);
        median(rounds.map(|(ours, theirs)| ours.nanos_each() / theirs.nanos_each()))
    }

    /// The median distance of a round from the median, as a fraction of it.
    pub fn spread(&self) -> f64 {
        let middle = self.median();
        median((self.samples.iter()).map(|sample| (sample.nanos_each() / middle - 1.0).abs()))
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}
