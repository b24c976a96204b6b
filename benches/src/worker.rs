//! The main function of a contender's program.
//!
//! `worker-NAME [OPTION]... ROW` sets up one row, then reads an [`Order`](crate::Order) a line and
//! answers each with a [`Sample`](crate::Sample). It leaves its resources to the operating
//! system, since freeing them takes some contenders longer than the row itself.

use std::{
    mem::ManuallyDrop,
    path::Path,
    process::{self, ExitCode},
};

use crate::{
    meter,
    resources::{Buffers, BuffersAndImages, MapWriteUnmap, MappedBuffers, Resource},
    rows::{self, Row, Work},
    workloads::{create_while_destroying, play, play_during_stalls},
    Contender, Gpu, Result, Session, Settings,
};

/// Runs contender `C` as the command line asks.
pub fn main<C: Contender>() -> ExitCode {
    // A thread that only unwound would leave the others waiting for it.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        process::abort();
    }));
    crate::exit_code(run::<C>())
}

fn run<C: Contender>() -> Result<()> {
    let session = &parse_arguments()?;
    if session.row.work == (Work::Play { threads: 1 }) {
        stay_on_last_core()?;
    }
    let gpu = ManuallyDrop::new(Gpu::open(session.settings.minor_version)?);
    let contender = &*ManuallyDrop::new(C::new(&gpu, session)?);
    match session.row.work {
        Work::Play { threads } => {
            let play = match session.row.resource {
                Resource::Buffers => play::<C, Buffers>,
                Resource::BuffersAndImages => play::<C, BuffersAndImages>,
                Resource::MappedBuffers => play::<C, MappedBuffers>,
                Resource::MapWriteUnmap => play::<C, MapWriteUnmap>,
            };
            play(contender, threads, session)
        }
        Work::Loader => create_while_destroying(contender, session),
        Work::Stall => play_during_stalls(contender, session),
        Work::Custom => contender.run_custom(&gpu, session),
    }
}

/// Cores differ in speed from moment to moment, so contenders are compared on the same one.
fn stay_on_last_core() -> Result<()> {
    let last = core_affinity::get_core_ids().and_then(|mut cores| cores.pop());
    match last.is_some_and(core_affinity::set_for_current) {
        true => Ok(()),
        false => Err("cannot keep the worker on one core".into()),
    }
}

fn parse_arguments() -> Result<Session> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut words = arguments.iter().map(String::as_str);
    let (mut settings, mut rows) = (Settings::default(), Vec::new());
    while let Some(word) = words.next() {
        match word {
            _ if settings.accept(word, &mut words)? => {}
            "--memory-limit" => {
                let bytes = words.next().and_then(|word| word.parse().ok());
                meter::limit_held(bytes.ok_or("--memory-limit takes a number of bytes")?);
            }
            "--trace" => {
                let path = words.next().ok_or("--trace takes a file")?;
                rows.push(Row::from_trace_file(Path::new(path))?);
            }
            _ => {
                let row = rows::built_in().into_iter().find(|row| row.name == word);
                rows.push(row.ok_or(format!(
                    "`{word}` is no option or row: see scripts/bench --help"
                ))?);
            }
        }
    }
    let Ok([row]) = <[Row; 1]>::try_from(rows) else {
        return Err("expected one row or one --trace: see scripts/bench --help".into());
    };
    Ok(Session { row, settings })
}
