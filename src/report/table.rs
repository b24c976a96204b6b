//! A report as plain text.

use super::text::{counted, flag_names, percent, pool_title, printable, sliced_bytes, summary};
use crate::{util::Bytes, Report, Statistics};
use std::{cmp::Reverse, fmt};

/// How many pools, blocks and allocations the short form lists.
const SHORT_LIST: usize = 10;
/// How many characters of a name the short form shows.
const SHORT_NAME: usize = 60;

/// Aligns all columns but the last to the right. Names go in the last, since how wide a terminal
/// draws them is unknown.
fn write_table(
    f: &mut fmt::Formatter<'_>,
    headings: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let headings = headings.iter().map(|&heading| heading.to_owned()).collect();
    let lines: Vec<Vec<String>> = [headings].into_iter().chain(rows).collect();
    if lines.len() == 1 {
        return Ok(());
    }
    let widths: Vec<usize> = (0..lines[0].len() - 1)
        .map(|column| {
            lines
                .iter()
                .map(|line| line[column].len())
                .fold(0, usize::max)
        })
        .collect();
    f.write_str("\n")?;
    for line in &lines {
        f.write_str("\n")?;
        for (column, (cell, width)) in line.iter().zip(&widths).enumerate() {
            let gap = if column == 0 { "" } else { "  " };
            write!(f, "{gap}{cell:>width$}")?;
        }
        match line[widths.len()].as_str() {
            "" => {}
            last => write!(f, "  {last}")?,
        }
    }
    Ok(())
}

/// Lists the largest items, or all in the long form, and sums up the rest.
fn write_largest<T>(
    f: &mut fmt::Formatter<'_>,
    headings: &[&str],
    mut items: Vec<T>,
    size: impl Fn(&T) -> u64,
    row: impl Fn(&T) -> Vec<String>,
) -> fmt::Result {
    items.sort_by_key(|item| Reverse(size(item)));
    let limit = if f.alternate() {
        usize::MAX
    } else {
        SHORT_LIST
    };
    let (listed, rest) = items.split_at(limit.min(items.len()));
    write_table(f, headings, listed.iter().map(row))?;
    if !rest.is_empty() {
        let bytes = Bytes(rest.iter().map(size).sum());
        write!(f, "\nand {} more, {bytes} in all", rest.len())?;
    }
    Ok(())
}

/// The cells of one row.
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { vec![$($cell.to_string()),+] };
}

/// Puts the headings of [`with_sums`] before the last one.
fn with_sum_headings<'a>(first: &[&'a str], last: &'a str) -> Vec<&'a str> {
    [first, &["Held", "Used", "Allocations", "Fragmented", last]].concat()
}

fn with_sums(mut first: Vec<String>, sums: &Statistics, last: String) -> Vec<String> {
    first.extend(row![
        Bytes(sums.block_bytes),
        Bytes(sums.allocation_bytes),
        sums.allocation_count,
        percent(sums.fragmentation()),
        last,
    ]);
    first
}

fn write_heaps(f: &mut fmt::Formatter<'_>, report: &Report) -> fmt::Result {
    let rows = report.heaps.iter().enumerate().map(|(index, heap)| {
        row![
            index,
            Bytes(heap.size),
            Bytes(heap.budget.budget),
            Bytes(heap.budget.usage),
            Bytes(heap.statistics.block_bytes),
            Bytes(heap.statistics.allocation_bytes),
            flag_names(heap.flags).join(" "),
        ]
    });
    let headings = ["Heap", "Size", "Budget", "Process", "Held", "Used", "Flags"];
    write_table(f, &headings, rows)?;
    for (index, heap) in report.heaps.iter().enumerate() {
        if heap.evicted_bytes > 0 {
            let bytes = Bytes(heap.evicted_bytes);
            write!(f, "\n{bytes} evicted from heap {index}")?;
        }
    }
    Ok(())
}

fn write_types(f: &mut fmt::Formatter<'_>, report: &Report) -> fmt::Result {
    let everything = f.alternate();
    let types = report.memory_types.iter().enumerate();
    let rows = types
        .filter(|(_, memory_type)| everything || memory_type.statistics.block_count > 0)
        .map(|(index, memory_type)| {
            let sums = &memory_type.statistics;
            let flags = flag_names(memory_type.properties).join(" ");
            with_sums(row![index, memory_type.heap, sums.block_count], sums, flags)
        });
    let headings = with_sum_headings(&["Type", "Heap", "Blocks"], "Flags");
    write_table(f, &headings, rows)
}

fn write_pools(f: &mut fmt::Formatter<'_>, report: &Report, name_limit: usize) -> fmt::Result {
    write_largest(
        f,
        &with_sum_headings(&["Pool", "Type", "Blocks"], "Name"),
        report.pools.iter().enumerate().collect(),
        |(_, pool)| pool.statistics.block_bytes,
        |(index, pool)| {
            let sums = &pool.statistics;
            let name = printable(pool.name.as_deref().unwrap_or_default(), name_limit);
            with_sums(row![index, pool.memory_type, sums.block_count], sums, name)
        },
    )
}

fn write_blocks(f: &mut fmt::Formatter<'_>, report: &Report, name_limit: usize) -> fmt::Result {
    write_largest(
        f,
        &with_sum_headings(&["Block", "Type"], "Notes"),
        report.blocks.iter().enumerate().collect(),
        |(_, block)| block.statistics.block_bytes,
        |(index, block)| {
            let notes = [
                block.dedicated.then(|| "dedicated".to_owned()),
                block.mapped.then(|| "mapped".to_owned()),
                block.pool.map(|pool| pool_title(report, pool, name_limit)),
            ];
            let notes: Vec<_> = notes.into_iter().flatten().collect();
            let place = row![index, block.memory_type];
            with_sums(place, &block.statistics, notes.join(", "))
        },
    )
}

fn write_allocations(
    f: &mut fmt::Formatter<'_>,
    report: &Report,
    name_limit: usize,
) -> fmt::Result {
    let blocks = report.blocks.iter().enumerate();
    let allocations =
        blocks.flat_map(|(index, block)| block.allocations.iter().map(move |one| (index, one)));
    write_largest(
        f,
        &["Size", "Kind", "Block", "Offset", "Allocation"],
        allocations.collect(),
        |(_, allocation)| allocation.size,
        |(block, allocation)| {
            let name = allocation.name.as_deref().unwrap_or("(unnamed)");
            let mut name = printable(name, name_limit);
            if let Some(heap) = allocation.evicted_from {
                name += &format!(", evicted from heap {heap}");
            }
            if let Some(place) = allocation.created_at {
                name += &format!(", created at {place}");
            }
            let size = Bytes(allocation.size);
            row![size, allocation.kind, block, allocation.offset, name]
        },
    )
}

/// Lists the buffers of slice pools, and then the slices.
fn write_slices(f: &mut fmt::Formatter<'_>, report: &Report, name_limit: usize) -> fmt::Result {
    let name =
        |name: &Option<String>| printable(name.as_deref().unwrap_or("(unnamed)"), name_limit);
    let blocks = report.blocks.iter().enumerate();
    let allocations =
        blocks.flat_map(|(index, block)| block.allocations.iter().map(move |one| (index, one)));
    let buffers: Vec<_> = allocations
        .filter_map(|(block, buffer)| Some((block, buffer, buffer.slices.as_deref()?)))
        .collect();
    let slices = (buffers.iter().enumerate())
        .flat_map(|(index, (.., slices))| slices.iter().map(move |slice| (index, slice)));
    write_largest(
        f,
        &[
            "Buffer",
            "Block",
            "Offset",
            "Size",
            "Used",
            "Slices",
            "Sliced buffer",
        ],
        buffers.iter().enumerate().collect(),
        |(_, (_, buffer, _))| buffer.size,
        |(index, (block, buffer, slices))| {
            let (size, used) = (Bytes(buffer.size), Bytes(sliced_bytes(slices)));
            row![
                index,
                block,
                buffer.offset,
                size,
                used,
                slices.len(),
                name(&buffer.name)
            ]
        },
    )?;
    write_largest(
        f,
        &["Size", "Buffer", "Offset", "Slice"],
        slices.collect(),
        |(_, slice)| slice.size,
        |(buffer, slice)| row![Bytes(slice.size), buffer, slice.offset, name(&slice.name)],
    )
}

/// Prints tables of the heaps, the memory types in use, and the ten largest pools, blocks and
/// allocations. `{:#}` lists everything, with names in full.
///
/// *Held* is the size of the blocks, *Used* that of the allocations in them, and *Process* the
/// [usage](crate::HeapBudget::usage) that counts against the budget. *Fragmented* is
/// [`Statistics::fragmentation`]. Control characters in a name are spelled out, as in `\n`.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name_limit = if f.alternate() {
            usize::MAX
        } else {
            SHORT_NAME
        };
        write!(
            f,
            "{}\n{}\n{} free, {} fragmented; {}",
            printable(&self.device_name, usize::MAX),
            summary(&self.total),
            Bytes(self.total.free_bytes()),
            percent(self.total.fragmentation()),
            counted(self.refused_calls, "refused call"),
        )?;
        write_heaps(f, self)?;
        write_types(f, self)?;
        write_pools(f, self, name_limit)?;
        write_blocks(f, self, name_limit)?;
        write_allocations(f, self, name_limit)?;
        write_slices(f, self, name_limit)
    }
}
