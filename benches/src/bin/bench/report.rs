//! Prints the results as Markdown.

use vma_erupt_bench::rows::{DRIVER, OURS};

use crate::{
    measure::{RowResult, Series},
    options::Options,
};

const MIB: u64 = 1 << 20;
const FASTEST_PEER: &str = "fastest peer";

pub fn print(results: &[RowResult], options: &Options, driver: &str) {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    println!("- CPU: {}, {threads} threads", cpu_name());
    println!("- Driver: {driver}, a software driver, without validation");
    println!("- Vulkan version: 1.{}", options.minor_version);
    println!("- Rounds: {}, interleaved", options.rounds);

    println!(
        "\nNanoseconds to destroy one resource and create one, unless the row says otherwise: the \
         median round ± the median deviation. `{DRIVER}` creates, queries, binds and destroys \
         with no allocator."
    );
    table(results, &options.contenders, |result, column| {
        result.of(column).map(time)
    });

    let is_peer = |name: &&str| ![OURS, DRIVER].contains(name);
    let peers: Vec<_> = options.contenders.iter().copied().filter(is_peer).collect();
    if options.contenders.contains(&OURS) && !peers.is_empty() {
        println!("\nThe time of {OURS} over each peer's, the median round: below 1 is faster.");
        let columns = [&[FASTEST_PEER], &peers[..]].concat();
        table(results, &columns, |result, column| {
            let rivals = (peers.iter()).filter(|&&peer| [peer, FASTEST_PEER].contains(&column));
            let ratios = rivals.filter_map(|peer| Some(result.of(OURS)?.over(result.of(peer)?)));
            ratios.reduce(f64::max).map(ratio)
        });
    }

    print_across_rows(results);

    let mut allocators = options.contenders.clone();
    allocators.retain(|&name| name != DRIVER);
    if !allocators.is_empty() {
        println!(
            "\nDevice memory held over memory asked for: peak over peak / at the end. Where under \
             1 MiB is asked for, the memory held."
        );
        table(results, &allocators, |result, column| {
            result.of(column).map(memory)
        });
    }

    let all_series = || results.iter().flat_map(|result| &result.series);
    println!("\nOperations in a round.");
    table(results, &options.contenders, |result, column| {
        let series = result.of(column)?;
        Some(thousands(series.last().operations) + mark(series))
    });
    if all_series().any(|series| series.cut_short) {
        println!(
            "\n† Too slow for the full warm-up or full rounds, so it ran only the start of the \
             same work, and ended with other resources live."
        );
    }
}

/// The ratios whose two sides are not peers in one row.
fn print_across_rows(results: &[RowResult]) {
    let series = |row: &str, contender: &str| {
        let result = results.iter().find(|result| result.row.name == row)?;
        result.of(contender)
    };
    for (what, ours, other) in [
        (
            "An arena allocation over vk-mem's pair in the first row",
            series("arena", OURS),
            series("small", "vk-mem"),
        ),
        (
            "A staged upload over the hand-written copy",
            series("upload", OURS),
            series("upload", DRIVER),
        ),
    ] {
        if let Some((ours, other)) = ours.zip(other) {
            println!("\n{what}: {}.", ratio(ours.over(other)));
        }
    }
}

impl RowResult {
    fn of(&self, contender: &str) -> Option<&Series> {
        (self.series.iter()).find(|series| series.contender == contender)
    }
}

fn mark(series: &Series) -> &'static str {
    if series.cut_short {
        " †"
    } else {
        ""
    }
}

fn time(series: &Series) -> String {
    let nanos = thousands(series.median().round() as u64);
    format!("{nanos} ±{:.0}%{}", series.spread() * 100.0, mark(series))
}

fn ratio(value: f64) -> String {
    let decimals = if value < 0.1 { 4 } else { 2 };
    format!("{value:.decimals$}")
}

fn memory(series: &Series) -> String {
    let over = |held: u64, asked: u64| {
        if asked < MIB {
            format!("{:.0} MiB", held as f64 / MIB as f64)
        } else {
            ratio(held as f64 / asked as f64)
        }
    };
    let (held, asked) = (series.last().held, series.last().asked);
    let (peak, end) = (over(held.peak, asked.peak), over(held.now, asked.now));
    format!("{peak} / {end}{}", mark(series))
}

fn thousands(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// Prints a line for each result, padded so that it also reads well in a terminal.
fn table(
    results: &[RowResult],
    columns: &[&str],
    cell: impl Fn(&RowResult, &str) -> Option<String>,
) {
    let heading = ["workload"].iter().chain(columns).map(|&name| name.into());
    let mut lines: Vec<Vec<String>> = vec![heading.collect()];
    for result in results {
        let cells = (columns.iter()).map(|column| cell(result, column).unwrap_or_default());
        lines.push([result.row.title.into()].into_iter().chain(cells).collect());
    }
    let width = |column: usize| (lines.iter().map(|line| line[column].chars().count())).max();
    let widths: Vec<usize> = (0..=columns.len()).filter_map(width).collect();
    let mut rule: Vec<_> = widths.iter().map(|w| "-".repeat(w - 1) + ":").collect();
    rule[0] = "-".repeat(widths[0]);
    lines.insert(1, rule);

    println!();
    for line in lines {
        print!("| {:<1$} |", line[0], widths[0]);
        for (cell, width) in line.iter().zip(&widths).skip(1) {
            print!(" {cell:>width$} |");
        }
        println!();
    }
}

fn cpu_name() -> String {
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let name = (cpuinfo.lines())
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    name.unwrap_or(std::env::consts::ARCH).to_owned()
}
