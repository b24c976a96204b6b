//! Counts what a check saw, and prints it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    panic::{catch_unwind, AssertUnwindSafe},
};

use crate::mock::Excuse;

/// How many runs are quoted for each kind of fault.
const EXAMPLES: usize = 3;

#[derive(Default)]
struct Fault {
    count: u64,
    runs: BTreeSet<String>,
    examples: Vec<String>,
}

#[derive(Default)]
pub struct Tally {
    /// The options that repeat the current run.
    run: String,
    step: u64,
    trace: bool,
    counts: BTreeMap<&'static str, u64>,
    excused: BTreeMap<Excuse, u64>,
    faults: BTreeMap<String, Fault>,
    most_objects: (usize, String),
}

impl Tally {
    /// The given counts and excuses are printed even if they stay 0.
    pub fn new(trace: bool, counts: &[&'static str], excuses: &[Excuse]) -> Self {
        Self {
            trace,
            counts: counts.iter().map(|&name| (name, 0)).collect(),
            excused: excuses.iter().map(|&excuse| (excuse, 0)).collect(),
            ..Self::default()
        }
    }

    /// Runs one seed on one GPU. A panic is a fault of that run, and the others go on.
    pub fn run(&mut self, gpu: &str, seed: u64, work: impl FnOnce(&mut Self)) {
        self.run = format!("--only '{}' --seed {seed}", gpu.replace('\'', r"'\''"));
        self.step = 0;
        self.count("runs");
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| work(self))) {
            let message = (panic.downcast_ref::<String>().map(String::as_str))
                .or(panic.downcast_ref::<&str>().copied());
            self.fault("panic", message.unwrap_or("no message"));
        }
    }

    pub fn step(&mut self, what: fmt::Arguments) {
        self.step += 1;
        if self.trace {
            println!("{}, step {}: {what}", self.run, self.step);
        }
    }

    pub fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        *self.excused.entry(excuse).or_default() += 1;
    }

    pub fn fault(&mut self, kind: impl Into<String>, detail: impl fmt::Display) {
        let example = format!("{}, step {}: {detail}", self.run, self.step);
        if self.trace {
            println!("FAULT {example}");
        }
        let fault = self.faults.entry(kind.into()).or_default();
        fault.count += 1;
        if fault.runs.insert(self.run.clone()) && fault.examples.len() < EXAMPLES {
            fault.examples.push(example);
        }
    }

    pub fn note_objects(&mut self, objects: usize) {
        if objects > self.most_objects.0 {
            self.most_objects = (objects, self.run.clone());
        }
    }

    pub fn passed(&self) -> bool {
        self.faults.is_empty()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, fault) in &self.faults {
            writeln!(f, "{kind}")?;
            for example in &fault.examples {
                writeln!(f, "  {example}")?;
            }
            writeln!(f)?;
        }
        for (name, count) in &self.counts {
            writeln!(f, "{count:>10}  {name}")?;
        }
        let (objects, run) = &self.most_objects;
        writeln!(f, "{objects:>10}  memory objects at most ({run})")?;
        writeln!(f, "\nExcused, by the driver's records:")?;
        for (excuse, count) in &self.excused {
            writeln!(f, "{count:>10}  {excuse}")?;
        }
        let total: u64 = self.faults.values().map(|fault| fault.count).sum();
        writeln!(f, "\nUnexcused: {total}")?;
        for (kind, Fault { count, runs, .. }) in &self.faults {
            writeln!(f, "{count:>10}  {kind} (runs: {})", runs.len())?;
        }
        Ok(())
    }
}
