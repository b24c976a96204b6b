//! The main function of a contender's program.
//!
//! `worker-NAME ROW MINOR` sets up one row on Vulkan 1.`MINOR`, then reads numbers of operations,
//! one a line, and answers each with a [`Sample`]. It leaves its resources to the operating
//! system, since freeing them takes some contenders longer than the row itself.

use std::{
    error::Error,
    io,
    mem::ManuallyDrop,
    num::NonZeroU64,
    process::{self, ExitCode},
    time::Duration,
};

use crate::{
    meter,
    resources::{Buffers, BuffersAndImages, MapWriteUnmap, MappedBuffers, RawMemory},
    rows::{Resource, Row, Work, ROWS},
    workloads::{churn, scenes},
    Contender, Gauge, Gpu, Result, Sample,
};

/// What a workload reports of one round.
pub struct Round {
    /// Operations done.
    pub operations: u64,
    /// Their wall-clock time.
    pub elapsed: Duration,
    /// Bytes of live resources.
    pub asked: Gauge,
}

/// A request to run one row.
pub struct Session {
    /// The row.
    pub row: &'static Row,
}

impl Session {
    /// Calls `run` with the number of operations in each round, until there are no more.
    pub fn serve(self, mut run: impl FnMut(u64) -> Round) -> Result<()> {
        for line in io::stdin().lines() {
            let line = line?;
            let operations: NonZeroU64 = (line.trim().parse())
                .map_err(|_| format!("expected a number of operations, not {line:?}"))?;
            let round = run(operations.get());
            let sample = Sample {
                operations: round.operations,
                elapsed: round.elapsed,
                asked: round.asked,
                held: meter::held(),
            };
            println!("{sample}");
        }
        Ok(())
    }

    /// The error for a row that this contender does not run.
    pub fn unsupported(self) -> Box<dyn Error> {
        format!("this contender does not run the row `{}`", self.row.name).into()
    }
}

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
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, minor_version] = &arguments[..] else {
        return Err("expected a row and a minor Vulkan version, such as `small 3`".into());
    };
    let row = (ROWS.iter().find(|row| row.name == name))
        .ok_or_else(|| format!("there is no row `{name}`"))?;
    let minor_version = (minor_version.parse())
        .map_err(|_| format!("`{minor_version}` is not a minor Vulkan version"))?;

    let gpu = ManuallyDrop::new(Gpu::open(minor_version)?);
    let contender = &*ManuallyDrop::new(C::new(&gpu)?);
    let session = Session { row };
    match row.work {
        Work::Churn { resource, threads } => {
            let churn = match resource {
                Resource::Buffers => churn::<C, Buffers>,
                Resource::RawMemory => churn::<C, RawMemory>,
                Resource::BuffersAndImages => churn::<C, BuffersAndImages>,
                Resource::MappedBuffers => churn::<C, MappedBuffers>,
                Resource::MapWriteUnmap => churn::<C, MapWriteUnmap>,
            };
            churn(contender, threads, session)
        }
        Work::Scenes => scenes(contender, session),
        Work::Custom => contender.run_custom(&gpu, session),
    }
}
