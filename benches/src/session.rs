//! A worker's side of the [protocol](crate::Order).

use std::{error::Error, io};

use crate::{
    meter, plan::Planner, rows::Row, statistics::quantile, Order, Result, Round, Sample, Settings,
};

/// A request to run one row.
pub struct Session {
    /// The row.
    pub row: Row,
    /// How it is varied.
    pub settings: Settings,
}

impl Session {
    /// Calls `run` with each order on standard input and prints its sample, until the input ends.
    pub fn serve(&self, mut run: impl FnMut(Order) -> Round) -> Result<()> {
        for line in io::stdin().lines() {
            let mut round = run(line?.parse()?);
            let usage = meter::usage();
            let sample = Sample {
                operations: round.operations,
                own_time: round.own_time.as_nanos() as u64,
                block_time: round.block_time.as_nanos() as u64,
                tail_call: quantile(&mut round.calls, 999).unwrap_or(0),
                longest_call: quantile(&mut round.calls, 1000).unwrap_or(0),
                allocate_calls: usage.allocate_calls,
                blocks: usage.blocks,
                asked: round.asked,
                held: usage.held,
            };
            println!("{sample}");
        }
        Ok(())
    }

    /// The error for a row that this contender does not run.
    pub fn unsupported(&self) -> Box<dyn Error> {
        format!("this contender does not run the row `{}`", self.row.name).into()
    }

    pub(crate) fn planner(&self, stream: u64) -> Planner {
        Planner::new(&self.row.pattern, self.row.resource, &self.settings, stream)
    }
}
