//! Builds the contenders' programs and talks to them.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdin, ChildStdout, Command, Stdio},
};

use vma_erupt_bench::{rows::Row, Order, Result, Sample, Settings};

fn program(contender: &str) -> String {
    format!("worker-{contender}")
}

/// Brings these contenders' programs up to date, and spends no time on the others.
pub fn build(contenders: &[&str]) -> Result<()> {
    let manifest = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    let status = Command::new(env!("CARGO"))
        .args(["build", "--release", "--manifest-path", manifest])
        .args(contenders.iter().map(|c| format!("--bin={}", program(c))))
        .status()?;
    if !status.success() {
        return Err("the contenders did not build".into());
    }
    Ok(())
}

/// One contender's process, at one row. It sleeps between rounds.
pub struct Worker {
    description: String,
    process: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start(
        contender: &str,
        row: &Row,
        settings: &Settings,
        memory_limit: u64,
    ) -> Result<Self> {
        let file = program(contender) + env::consts::EXE_SUFFIX;
        let path = env::current_exe()?.with_file_name(file);
        let mut command = Command::new(&path);
        match &row.file {
            Some(trace) => command.arg("--trace").arg(trace),
            None => command.arg(&row.name),
        };
        let mut process = command
            .args(settings.arguments())
            .args(["--memory-limit", &memory_limit.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| format!("cannot start {}: {error}", path.display()))?;
        Ok(Self {
            description: format!("{contender} on the row `{}`", row.name),
            orders: process.stdin.take().expect("stdin is piped"),
            answers: BufReader::new(process.stdout.take().expect("stdout is piped")),
            process,
        })
    }

    pub fn run(&mut self, order: Order) -> Result<Sample> {
        let mut answer = String::new();
        let sent = writeln!(self.orders, "{order}");
        if sent.is_err() || self.answers.read_line(&mut answer)? == 0 {
            let status = self.process.wait()?;
            return Err(format!("{} stopped ({status})", self.description).into());
        }
        answer.parse()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Waited for, so that its exit does not overlap the next row. Errors mean it is gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
