//! Gives the contenders turns at each row, and prints the results as Markdown.

mod machine;
mod markdown;
mod measure;
mod options;
mod report;
mod results;
mod workers;

use std::{process::ExitCode, time::Instant};

use vma_erupt_bench::{Gpu, Result};

use options::Options;

fn main() -> ExitCode {
    vma_erupt_bench::exit_code(run())
}

fn run() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments
        .iter()
        .any(|word| word == "--help" || word == "-h")
    {
        print!("{}", options::help());
        return Ok(());
    }
    if cfg!(debug_assertions) {
        return Err("this is a debug build: run scripts/bench".into());
    }
    let options = Options::parse(&arguments)?;
    // Before building, so that a missing driver is reported at once.
    let gpu = Gpu::open(options.settings.minor_version)?;
    workers::build(&options.contenders)?;

    let start = Instant::now();
    let mut results = Vec::new();
    for rows in options.rows.chunk_by(|_, next| next.growth.is_some()) {
        let names: Vec<_> = rows.iter().map(|row| row.name.as_str()).collect();
        eprintln!("{:>4} s  {}", start.elapsed().as_secs(), names.join(", "));
        results.extend(measure::together(rows, &options)?);
    }
    eprintln!("{:>4} s  done\n", start.elapsed().as_secs());
    report::print(&results, &options, &gpu);
    if results.iter().any(|result| !result.failed.is_empty()) {
        return Err("some contenders failed: the reasons are above the tables".into());
    }
    Ok(())
}
