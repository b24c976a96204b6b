//! Prints the results as Markdown.

use vma_erupt_bench::{
    rows::{Work, BY_HANDLE, DRIVER, OURS, OWNED, SLICES},
    statistics::{median, spread},
    Gpu,
};

use crate::{
    machine,
    markdown::{mebibytes, print_table, ratio, thousands},
    options::Options,
    results::{RowResult, Series},
};

const MIB: u64 = 1 << 20;

/// A last column that is about the whole row.
type Summary = (&'static str, fn(&RowResult) -> String);

pub fn print(results: &[RowResult], options: &Options, gpu: &Gpu) {
    print_conditions(options, gpu);
    let rows = |wanted: fn(Work) -> bool| -> Vec<_> {
        let by_handle = results.iter().filter(|result| !is_owned(result));
        by_handle.filter(|result| wanted(result.row.work)).collect()
    };
    let timed = rows(|work| work != Work::Stall);
    let patterns = rows(|work| !matches!(work, Work::Stall | Work::Custom));
    let mut everyone = options.contenders.clone();
    everyone.retain(|name| BY_HANDLE.contains(name));
    let everyone = &everyone;
    let mut allocators = everyone.clone();
    allocators.retain(|&name| name != DRIVER);

    table(
        "Own time: nanoseconds to create and destroy one resource, unless the row says otherwise, \
         without the driver's time for blocks. The median round ± the median deviation, and the \
         median of the rounds' ratios of vma-erupt to the fastest peer. `driver` creates, queries, \
         binds and destroys with no allocator.",
        &timed,
        everyone,
        own_time,
        Some(("ratio", |row| row.ratio().map(ratio).unwrap_or_default())),
    );
    print_across_rows(results);
    print_growth(results, everyone);
    print_owned(results);
    table(
        "Device memory held over memory asked for, peak over peak. Where under 16 MiB is asked \
         for, the memory held.",
        &patterns,
        &allocators,
        memory,
        Some(("asked for", |row| mebibytes(row.peak_asked()))),
    );
    table(
        "The driver's time for blocks: mean nanoseconds of an operation inside \
         `vkAllocateMemory`, `vkFreeMemory`, `vkMapMemory` and `vkUnmapMemory`.",
        &patterns,
        &allocators,
        |series| nanos(series.block_time()),
        None,
    );
    table(
        "Calls to `vkAllocateMemory`: in all / once warm.",
        &patterns,
        &allocators,
        |series| pair(series.last().allocate_calls, series.warm_allocate_calls()),
        None,
    );
    table(
        "Nanoseconds of a single create or destroy, the driver's time included: the 99.9th \
         percentile / the longest.",
        &rows(|work| work != Work::Custom),
        everyone,
        |series| pair(series.tail_call() as u64, series.longest_call()),
        None,
    );
    table(
        "Rounds × operations in a round.",
        &timed,
        everyone,
        |series| {
            let operations = thousands(series.last().operations);
            format!("{} × {operations}", series.rounds.len())
        },
        None,
    );
    print_notes(results, gpu);
}

fn print_conditions(options: &Options, gpu: &Gpu) {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let (driver, settings) = (gpu.driver(), options.settings);
    println!("- CPU: {}, {threads} threads", machine::cpu_name());
    println!("- Driver: {driver}, a software driver, without validation");
    println!("- Vulkan version: 1.{}", settings.minor_version);
    println!(
        "- Rounds: up to {}, interleaved, and up to {} more with each call timed",
        options.rounds, options.call_rounds
    );
    println!(
        "- Seed {}; the rows' counts × {}, their sizes × {}",
        settings.seed, settings.count_scale, settings.size_scale
    );
}

fn find<'a>(results: &'a [RowResult], row: &str, contender: &str) -> Option<&'a Series> {
    let result = results.iter().find(|result| result.row.name == row)?;
    result.of(contender)
}

/// The ratios whose two sides are not peers in one row.
fn print_across_rows(results: &[RowResult]) {
    let by_hand = |what, row| (what, find(results, row, OURS), find(results, row, DRIVER));
    for (what, ours, other) in [
        (
            "An arena allocation over vk-mem's operation in the first row",
            find(results, "arena", OURS),
            find(results, "small", "vk-mem"),
        ),
        by_hand("A staged upload over the hand-written copy", "upload"),
        by_hand("Small uploads over the hand-written batch", "small-uploads"),
        by_hand(
            "Scattered rows over the hand-written batch",
            "scattered-rows",
        ),
        by_hand("Textures over the hand-written batch", "textures"),
    ] {
        if let Some((ours, other)) = ours.zip(other) {
            println!("\n{what}: {}.", ratio(ours.own_time_over(other)));
        }
    }
}

fn is_owned(result: &RowResult) -> bool {
    result.row.contenders.contains(&OWNED)
}

fn print_owned(results: &[RowResult]) {
    let contenders = [OURS, OWNED, SLICES];
    let line = |result: &RowResult| {
        let cell = |name: &str| match result.of(name) {
            Some(series) if result.row.work == Work::Custom => {
                format!("{:.1}", median(series.own_times()))
            }
            Some(series) => {
                let base = result.of(OURS).filter(|_| name != OURS);
                let factor = base.map(|base| format!(" ({})", ratio(series.own_time_over(base))));
                let (time, memory) = (own_time(series), memory(series));
                format!(
                    "{time}{}, {memory}{}",
                    factor.unwrap_or_default(),
                    mark(series.cut_short)
                )
            }
            None if result.failed.contains(&name) => "failed".into(),
            None => String::new(),
        };
        [result.row.title.clone()]
            .into_iter()
            .chain(contenders.map(cell))
            .collect()
    };
    print_table(
        "Owned resources and slices beside this crate's calls by handle: own time, in brackets the \
         median of the rounds' ratios to those calls, and the device memory held.",
        &[&["workload"], &contenders[..]].concat(),
        results.iter().filter(|result| is_owned(result)).map(line).collect(),
    );
}

fn print_growth(results: &[RowResult], contenders: &[&str]) {
    let line = |result: &RowResult| {
        let growth = result.row.growth?;
        let cell = |contender: &&str| {
            let (base, grown) = find(results, growth.base, contender).zip(result.of(contender))?;
            let factor = ratio(grown.own_time_over(base));
            let added = median(grown.own_times()) - median(base.own_times());
            let (before, after) = (base.last().blocks, grown.last().blocks);
            let mark = mark(base.cut_short || grown.cut_short);
            Some(format!(
                "{factor} ({added:+.0} ns; {before} → {after}){mark}"
            ))
        };
        let cells = contenders.iter().map(|c| cell(c).unwrap_or_default());
        Some([growth.of.into()].into_iter().chain(cells).collect())
    };
    print_table(
        "Growth of own time, as the median of the rounds' ratios. In brackets, the time added and \
         the memory objects held.",
        &[&["ten times the"], contenders].concat(),
        results.iter().filter_map(line).collect(),
    );
}

fn print_notes(results: &[RowResult], gpu: &Gpu) {
    let mut all_series = results.iter().flat_map(|result| &result.series);
    if all_series.any(|series| series.cut_short) {
        println!(
            "\n† Too slow for the full warm-up or full rounds, so it ran only the start of the \
             same work, and ended with other resources live."
        );
    }
    // VMA's budget where the driver reports none.
    let (heap, budget) = (mebibytes(gpu.heap_size()), gpu.heap_size() / 10 * 8);
    for result in results.iter().filter(|row| row.peak_asked() > budget) {
        println!(
            "\nThe row `{}` asks for over 80% of the driver's heap of {heap}, so allocators that \
             heed a budget were short of room.",
            result.row.name
        );
    }
}

fn mark(cut_short: bool) -> &'static str {
    if cut_short {
        " †"
    } else {
        ""
    }
}

fn nanos(value: f64) -> String {
    thousands(value.round() as u64)
}

fn pair(first: u64, second: u64) -> String {
    format!("{} / {}", thousands(first), thousands(second))
}

fn own_time(series: &Series) -> String {
    let times = series.own_times();
    let percent = spread(&times) * 100.0;
    format!("{} ±{percent:.0}%", nanos(median(times)))
}

fn memory(series: &Series) -> String {
    let (held, asked) = (series.last().held.peak, series.last().asked.peak);
    if asked < 16 * MIB {
        mebibytes(held)
    } else {
        ratio(held as f64 / asked as f64)
    }
}

fn table(
    caption: &str,
    results: &[&RowResult],
    contenders: &[&str],
    cell: fn(&Series) -> String,
    summary: Option<Summary>,
) {
    if contenders.is_empty() {
        return;
    }
    let line = |result: &&RowResult| {
        let mut line = vec![result.row.title.clone()];
        line.extend(contenders.iter().map(|name| match result.of(name) {
            Some(series) => cell(series) + mark(series.cut_short),
            None if result.failed.contains(name) => "failed".into(),
            None => String::new(),
        }));
        line.extend(summary.map(|(_, cell)| cell(result)));
        line
    };
    let mut heading = [&["workload"], contenders].concat();
    heading.extend(summary.map(|(name, _)| name));
    print_table(caption, &heading, results.iter().map(line).collect());
}
