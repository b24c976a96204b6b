//! The command line.

use std::{num::NonZeroU32, path::Path, time::Duration};

use vma_erupt_bench::{
    rows::{self, Row, CONTENDERS},
    Result, Settings,
};

const USAGE: &str = include_str!("usage.txt");

pub struct Options {
    pub rows: Vec<Row>,
    pub contenders: Vec<&'static str>,
    pub settings: Settings,
    /// Rounds that are timed as a whole.
    pub rounds: u32,
    /// Further rounds in which each call is timed.
    pub call_rounds: u32,
    /// Whether a row that takes long gets fewer rounds.
    pub may_end_early: bool,
    /// How long a slow contender's round lasts, roughly.
    pub round_limit: Duration,
    /// Whether the contenders whose memory is compared may be cut short too.
    pub quick: bool,
}

impl Options {
    pub fn parse(arguments: &[String]) -> Result<Self> {
        let (mut quick, mut only_traces, mut rounds) = (false, false, None);
        let mut settings = Settings::default();
        let (mut rows, mut traces, mut names) = (rows::built_in(), Vec::new(), Vec::new());
        let mut words = arguments.iter().map(String::as_str);
        while let Some(word) = words.next() {
            match word {
                _ if settings.accept(word, &mut words)? => {}
                "--quick" => quick = true,
                "--only-traces" => only_traces = true,
                "--rounds" => {
                    let count = words.next().and_then(|n| n.parse::<NonZeroU32>().ok());
                    rounds = Some(count.ok_or("--rounds takes a number above 0")?.get());
                }
                "--trace" => {
                    let path = words.next().ok_or("--trace takes a file")?;
                    traces.push(Row::from_trace_file(Path::new(path))?);
                }
                _ if CONTENDERS.contains(&word) => names.push(word),
                _ => {
                    let row = (rows.iter().find(|row| row.name == word)).ok_or(format!(
                        "`{word}` is no option, row or contender: see --help"
                    ))?;
                    names.push(word);
                    names.extend(row.growth.map(|growth| growth.base));
                }
            }
        }

        let mut contenders = CONTENDERS.to_vec();
        keep_named_or_all(&mut contenders, |contender| names.contains(contender));
        keep_named_or_all(&mut rows, |row| names.contains(&row.name.as_str()));
        if only_traces {
            if traces.is_empty() {
                return Err("--only-traces needs a --trace".into());
            }
            rows.clear();
        }
        rows.extend(traces);
        rows.retain(|row| row.contenders.iter().any(|c| contenders.contains(c)));
        contenders.retain(|c| rows.iter().any(|row| row.contenders.contains(c)));
        if rows.is_empty() {
            return Err("none of those contenders runs any of those rows".into());
        }
        let may_end_early = rounds.is_none();
        let rounds = rounds.unwrap_or(if quick { 3 } else { 15 });
        Ok(Self {
            rows,
            contenders,
            settings,
            rounds,
            call_rounds: rounds.div_ceil(5).min(3),
            may_end_early,
            round_limit: Duration::from_millis(if quick { 50 } else { 150 }),
            quick,
        })
    }
}

fn keep_named_or_all<T>(all: &mut Vec<T>, named: impl Fn(&T) -> bool) {
    if all.iter().any(&named) {
        all.retain(named);
    }
}

pub fn help() -> String {
    let rows: String = (rows::built_in().iter())
        .map(|row| format!("  {:<12}  {}\n", row.name, row.title))
        .collect();
    let contenders = CONTENDERS.join(", ");
    format!("{USAGE}\nRows:\n{rows}\nContenders: {contenders}\n")
}
