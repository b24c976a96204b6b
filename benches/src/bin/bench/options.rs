//! The command line.

use std::{num::NonZeroU32, time::Duration};

use vma_erupt_bench::{
    rows::{Row, CONTENDERS, ROWS},
    Result,
};

const USAGE: &str = "\
Usage: scripts/bench [OPTION]... [ROW]... [CONTENDER]...

Naming no row runs them all, and so does naming no contender.

Options:
  --quick       for tuning: 3 rounds, and anyone slow is cut to about 0.1 s a round
  --rounds N    timed rounds of each row (default 15)
  --vulkan 1.N  the Vulkan version of every contender's device (default 1.3)

To profile one contender, give its worker a row, a minor Vulkan version and a
number of operations, with VK_ICD_FILENAMES naming SwiftShader:
  echo 20000000 | perf record benches/target/release/worker-vma-erupt small 3
";

pub struct Options {
    pub rows: Vec<&'static Row>,
    pub contenders: Vec<&'static str>,
    pub rounds: u32,
    pub minor_version: u32,
    /// How long a slow contender's round lasts, roughly.
    pub round_limit: Duration,
    /// Whether the contenders whose memory is compared may be cut short too.
    pub quick: bool,
}

impl Options {
    pub fn parse(arguments: &[String]) -> Result<Self> {
        let (mut quick, mut rounds, mut minor_version) = (false, None, 3);
        let mut names = Vec::new();
        let mut words = arguments.iter().map(String::as_str);
        while let Some(word) = words.next() {
            match word {
                "--quick" => quick = true,
                "--rounds" => {
                    let count = words.next().and_then(|n| n.parse::<NonZeroU32>().ok());
                    rounds = Some(count.ok_or("--rounds takes a number above 0")?.get());
                }
                "--vulkan" => {
                    let minor = words
                        .next()
                        .and_then(|v| v.strip_prefix("1.")?.parse().ok());
                    minor_version = (minor.filter(|&minor| minor <= 3))
                        .ok_or("--vulkan takes 1.0, 1.1, 1.2 or 1.3")?;
                }
                _ if CONTENDERS.contains(&word) || ROWS.iter().any(|row| row.name == word) => {
                    names.push(word);
                }
                _ => {
                    return Err(
                        format!("`{word}` is no option, row or contender: see --help").into(),
                    )
                }
            }
        }

        let mut contenders = named_or_all(CONTENDERS.iter().copied(), |c| names.contains(c));
        let mut rows = named_or_all(ROWS.iter(), |row| names.contains(&row.name));
        rows.retain(|row| row.contenders.iter().any(|c| contenders.contains(c)));
        contenders.retain(|c| rows.iter().any(|row| row.contenders.contains(c)));
        if rows.is_empty() {
            return Err("none of those contenders runs any of those rows".into());
        }
        Ok(Self {
            rows,
            contenders,
            rounds: rounds.unwrap_or(if quick { 3 } else { 15 }),
            minor_version,
            round_limit: Duration::from_millis(if quick { 100 } else { 250 }),
            quick,
        })
    }
}

fn named_or_all<T>(all: impl Iterator<Item = T> + Clone, named: impl Fn(&T) -> bool) -> Vec<T> {
    let any_named = all.clone().any(|item| named(&item));
    all.filter(|item| !any_named || named(item)).collect()
}

pub fn help() -> String {
    let rows: Vec<_> = (ROWS.iter())
        .map(|row| format!("  {:<12}  {}\n", row.name, row.title))
        .collect();
    let contenders = CONTENDERS.join(", ");
    format!(
        "{USAGE}\nRows:\n{}\nContenders: {contenders}\n",
        rows.concat()
    )
}
