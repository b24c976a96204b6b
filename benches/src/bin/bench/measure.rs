//! Warms the contenders up and interleaves their rounds.

use std::time::{Duration, Instant};

use vma_erupt_bench::{
    rows::{Row, Work, DRIVER, OURS},
    statistics::median,
    Order, Result, Sample,
};

use crate::{
    machine,
    options::Options,
    results::{RowResult, Series},
    workers::Worker,
};

/// Memory held depends on which resources are live, so these always do identical work.
const NEVER_CUT_SHORT: [&str; 2] = [OURS, "vk-mem"];
/// These also stop early where even one period of a row is too long a round.
const MAY_SKIP_ROUNDS: [&str; 2] = ["vk-mem-erupt", "gpu-allocator"];
/// A slow contender's warm-up ends after this many times its round's limit.
const WARM_UP_ROUNDS: u32 = 8;
const WARM_UP_STEPS: u64 = 100;
/// Once a row has taken this long for each round planned, a fifth of them will do for everyone.
/// A large trace makes the driver clear gigabytes in every pass.
const ROW_TIME_A_ROUND: Duration = Duration::from_secs(2);

/// One contender at one row.
struct Entrant {
    row_index: usize,
    worker: Worker,
    /// Operations in each round.
    operations: u64,
    series: Series,
}

/// Measures rows in the same rounds, so that their times can be compared.
pub fn together<'a>(rows: &'a [Row], options: &Options) -> Result<Vec<RowResult<'a>>> {
    let mut results = Vec::new();
    let mut entries = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let contenders = (options.contenders.iter()).filter(|c| row.contenders.contains(c));
        entries.extend(contenders.map(|&contender| (index, contender)));
        results.push(RowResult {
            row,
            series: Vec::new(),
            failed: Vec::new(),
        });
    }
    // The driver alone holds next to nothing, and a tenth is left for everything else.
    let sharers = entries.iter().filter(|entry| entry.1 != DRIVER).count() as u64;
    let memory_limit = machine::available_memory().unwrap_or(u64::MAX) / 10 * 9 / sharers.max(1);
    let mut fail = |index: usize, contender, error| {
        eprintln!("error: {error}");
        results[index].failed.push(contender);
    };

    let mut entrants = Vec::new();
    for (index, contender) in entries {
        let worker = Worker::start(contender, &rows[index], &options.settings, memory_limit)?;
        match Entrant::warm_up(worker, contender, rows, index, options) {
            Ok(entrant) => entrants.push(entrant),
            Err(error) => fail(index, contender, error),
        }
    }
    for (time_each_call, rounds) in [(false, options.rounds), (true, options.call_rounds)] {
        let start = Instant::now();
        for round in 0..rounds {
            let overdue = start.elapsed() > ROW_TIME_A_ROUND * rounds;
            if options.may_end_early && overdue && round >= rounds.div_ceil(5) {
                break;
            }
            entrants.retain_mut(|entrant| {
                let (index, contender) = (entrant.row_index, entrant.series.contender);
                let outcome = match (rows[index].work, time_each_call) {
                    (Work::Stall, false) | (Work::Custom, true) => Ok(()),
                    _ => entrant.run_round(time_each_call, options.round_limit * rounds),
                };
                (outcome.map_err(|error| fail(index, contender, error))).is_ok()
            });
            // Nobody always goes first.
            let first = entrants.len().min(1);
            entrants.rotate_left(first);
        }
    }

    for entrant in entrants {
        results[entrant.row_index].series.push(entrant.series);
    }
    results.iter().try_for_each(RowResult::check)?;
    Ok(results)
}

impl Entrant {
    /// Also decides how many operations each round is to have.
    fn warm_up(
        mut worker: Worker,
        contender: &'static str,
        rows: &[Row],
        row_index: usize,
        options: &Options,
    ) -> Result<Self> {
        let row = &rows[row_index];
        let limited = options.quick || !NEVER_CUT_SHORT.contains(&contender);
        let limit = limited.then_some(options.round_limit);
        let wanted = u64::from(options.settings.count(row.warm_up));
        let mut run = |operations| {
            worker.run(Order {
                operations,
                time_each_call: false,
            })
        };

        // The first answer also waits for the worker's set-up, and shows the length of a period.
        let mut warm = run(1)?;
        let (period, start) = (warm.operations, Instant::now());
        let (mut done, mut seconds_each) = (period, vec![pace(&warm)]);
        while done < wanted && limit.is_none_or(|limit| start.elapsed() < limit * WARM_UP_ROUNDS) {
            warm = run(wanted.div_ceil(WARM_UP_STEPS))?;
            done += warm.operations;
            seconds_each.push(pace(&warm));
        }

        let full = row.operations.next_multiple_of(period);
        let mut operations = full;
        if let Some(limit) = limit.filter(|_| row.work != Work::Stall) {
            // The usual pace: rare stalls, such as a new block, need full rounds to show fairly.
            let affordable = (limit.as_secs_f64() / median(seconds_each)) as u64;
            let shortened = keep_leading_digit(affordable.max(1)).next_multiple_of(period);
            // Only a contender that is well over the limit is worth the loss of identical work.
            if shortened < full / 4 {
                operations = shortened;
            }
        }
        let series = Series {
            contender,
            cut_short: done < wanted || operations < full,
            warm,
            rounds: Vec::new(),
            call_rounds: Vec::new(),
        };
        Ok(Self {
            row_index,
            worker,
            operations,
            series,
        })
    }

    /// `budget` is for all rounds of this kind.
    fn run_round(&mut self, time_each_call: bool, budget: Duration) -> Result<()> {
        let series = &mut self.series;
        let samples = match time_each_call {
            true => &mut series.call_rounds,
            false => &mut series.rounds,
        };
        let spent: Duration = samples.iter().map(wall_time).sum();
        if MAY_SKIP_ROUNDS.contains(&series.contender) && spent > 2 * budget {
            series.cut_short = true;
            return Ok(());
        }
        samples.push(self.worker.run(Order {
            operations: self.operations,
            time_each_call,
        })?);
        Ok(())
    }
}

fn wall_time(sample: &Sample) -> Duration {
    Duration::from_nanos(sample.own_time + sample.block_time)
}

/// The seconds that an operation takes in all.
fn pace(sample: &Sample) -> f64 {
    wall_time(sample).as_secs_f64() / sample.operations as f64
}

fn keep_leading_digit(number: u64) -> u64 {
    number - number % 10u64.pow(number.ilog10())
}
