//! Formats numbers and tables.

pub fn thousands(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

pub fn ratio(value: f64) -> String {
    let decimals = if value < 0.1 { 4 } else { 2 };
    format!("{value:.decimals$}")
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", thousands((bytes + (1 << 19)) >> 20))
}

/// Prints a table under its caption unless it has no lines, padded to read well in a terminal.
pub fn print_table(caption: &str, heading: &[&str], mut lines: Vec<Vec<String>>) {
    if lines.is_empty() {
        return;
    }
    lines.insert(0, heading.iter().map(|&name| name.into()).collect());
    let width = |column: usize| (lines.iter().map(|line| line[column].chars().count())).max();
    let widths: Vec<usize> = (0..heading.len()).filter_map(width).collect();
    let mut rule: Vec<_> = widths.iter().map(|w| "-".repeat(w - 1) + ":").collect();
    rule[0] = "-".repeat(widths[0]);
    lines.insert(1, rule);

    println!("\n{caption}\n");
    for line in lines {
        print!("| {:<1$} |", line[0], widths[0]);
        for (cell, width) in line.iter().zip(&widths).skip(1) {
            print!(" {cell:>width$} |");
        }
        println!();
    }
}
