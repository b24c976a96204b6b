//! The wording that the table, the picture and the JSON share.

use crate::{util::Bytes, Report, SliceReport, Statistics};
use std::fmt;

/// Spells out, as Rust would, each character that is invisible or acts on the text around it, and
/// cuts the result to `limit` characters. What is left is safe in a terminal and legal in XML.
pub(super) fn printable(name: &str, limit: usize) -> String {
    const HARMLESS: [char; 3] = ['"', '\'', '\\'];
    let mut characters = name.split_inclusive(HARMLESS).flat_map(|piece| {
        let (body, end) = piece.split_at(piece.trim_end_matches(HARMLESS).len());
        body.escape_debug().chain(end.chars())
    });
    let mut shown: String = characters.by_ref().take(limit).collect();
    if characters.next().is_some() {
        shown.pop();
        shown.push('…');
    }
    shown
}

/// The names of the flags that are set, from the `Debug` form of one of erupt's flag sets.
pub(super) fn flag_names(flags: impl fmt::Debug) -> Vec<String> {
    format!("{flags:?}")
        .split(" | ")
        .filter(|name| *name != "(empty)" && !name.ends_with("_KHR"))
        .map(str::to_owned)
        .collect()
}

/// Such as "1 block" and "2 blocks".
pub(super) fn counted(count: impl fmt::Display, noun: &str) -> String {
    match count.to_string().as_str() {
        "1" => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

pub(super) fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// The share of the blocks' bytes that is allocated.
pub(super) fn fullness(sums: &Statistics) -> String {
    percent(sums.allocation_bytes as f64 / sums.block_bytes.max(1) as f64)
}

pub(super) fn summary(sums: &Statistics) -> String {
    format!(
        "{} in {}, {} used by {}",
        Bytes(sums.block_bytes),
        counted(sums.block_count, "block"),
        fullness(sums),
        counted(sums.allocation_count, "allocation"),
    )
}

pub(super) fn pool_title(report: &Report, pool: usize, limit: usize) -> String {
    match report.pools.get(pool).and_then(|pool| pool.name.as_ref()) {
        Some(name) => format!("pool {pool}: {}", printable(name, limit)),
        None => format!("pool {pool}"),
    }
}

pub(super) fn sliced_bytes(slices: &[SliceReport]) -> u64 {
    slices.iter().map(|slice| slice.size).sum()
}
