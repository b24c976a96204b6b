//! The JSON dump, in the format of VMA 3, so that its viewer can read it.
//!
//! VMA's own dump would show padding and cached regions, and asserts on control characters.

use super::text::flag_names;
use crate::{
    AllocationKind, AllocationReport, Allocator, AllocatorCreateFlags, BlockReport, Report, Result,
    Statistics,
};
use erupt::vk;
use std::fmt::{self, Write};

enum Json {
    Number(u64),
    Text(String),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

fn object<K: ToString>(members: impl IntoIterator<Item = (K, Json)>) -> Json {
    Json::Object(
        members
            .into_iter()
            .map(|(key, value)| (key.to_string(), value))
            .collect(),
    )
}

fn text(value: impl ToString) -> Json {
    Json::Text(value.to_string())
}

fn count(value: usize) -> Json {
    Json::Number(value as u64)
}

fn write_text(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    f.write_char('"')?;
    for character in text.chars() {
        match character {
            '"' | '\\' => write!(f, "\\{character}")?,
            // More than JSON asks for, so that the dump is safe to print.
            _ if character != '\'' && character.escape_debug().len() > 1 => {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    write!(f, "\\u{unit:04x}")?;
                }
            }
            _ => f.write_char(character)?,
        }
    }
    f.write_char('"')
}

impl Json {
    fn is_nested(&self) -> bool {
        matches!(self, Self::List(_) | Self::Object(_))
    }

    /// Puts a container on one line, unless it holds other containers.
    fn write(&self, f: &mut fmt::Formatter<'_>, depth: usize) -> fmt::Result {
        let (brackets, members): (_, Vec<_>) = match self {
            Self::Number(number) => return write!(f, "{number}"),
            Self::Text(text) => return write_text(f, text),
            Self::List(items) => (['[', ']'], items.iter().map(|item| (None, item)).collect()),
            Self::Object(members) => (
                ['{', '}'],
                members
                    .iter()
                    .map(|(key, value)| (Some(key), value))
                    .collect(),
            ),
        };
        let is_tall = members.iter().any(|(_, value)| value.is_nested());
        f.write_char(brackets[0])?;
        for (position, (key, value)) in members.into_iter().enumerate() {
            if position > 0 {
                f.write_str(if is_tall { "," } else { ", " })?;
            }
            if is_tall {
                write!(f, "\n{:1$}", "", 2 * depth + 2)?;
            }
            if let Some(key) = key {
                write_text(f, key)?;
                f.write_str(": ")?;
            }
            value.write(f, depth + 1)?;
        }
        if is_tall {
            write!(f, "\n{:1$}", "", 2 * depth)?;
        }
        f.write_char(brackets[1])
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, 0)
    }
}

fn statistics(sums: &Statistics) -> Json {
    let mut members = vec![
        ("BlockCount", sums.block_count as u64),
        ("BlockBytes", sums.block_bytes),
        ("AllocationCount", sums.allocation_count as u64),
        ("AllocationBytes", sums.allocation_bytes),
        ("UnusedRangeCount", sums.free_range_count as u64),
    ];
    if sums.allocation_count > 1 {
        members.push(("AllocationSizeMin", sums.smallest_allocation));
        members.push(("AllocationSizeMax", sums.largest_allocation));
    }
    if sums.free_range_count > 1 {
        members.push(("UnusedRangeSizeMin", sums.smallest_free_range));
        members.push(("UnusedRangeSizeMax", sums.largest_free_range));
    }
    object(
        members
            .into_iter()
            .map(|(key, value)| (key, Json::Number(value))),
    )
}

fn flag_list(flags: impl fmt::Debug) -> Json {
    Json::List(flag_names(flags).into_iter().map(Json::Text).collect())
}

fn allocation_members(allocation: &AllocationReport) -> Vec<(&'static str, Json)> {
    let kind = match allocation.kind {
        AllocationKind::Buffer => "BUFFER",
        AllocationKind::LinearImage => "IMAGE_LINEAR",
        AllocationKind::Image if allocation.usage == 0 => "IMAGE_UNKNOWN",
        AllocationKind::Image => "IMAGE_OPTIMAL",
        AllocationKind::Raw => "UNKNOWN",
    };
    let mut members = vec![
        ("Type", text(kind)),
        ("Size", Json::Number(allocation.size)),
        ("Usage", Json::Number(allocation.usage.into())),
    ];
    if allocation.user_data != 0 {
        members.push((
            "CustomData",
            text(format_args!("{:#x}", allocation.user_data)),
        ));
    }
    members.extend(allocation.name.as_ref().map(|name| ("Name", text(name))));
    members
}

fn block(block: &BlockReport) -> Json {
    let gap = |start: u64, end: u64| {
        (end > start).then(|| {
            object([
                ("Offset", Json::Number(start)),
                ("Type", text("FREE")),
                ("Size", Json::Number(end - start)),
            ])
        })
    };
    let (mut ranges, mut end) = (Vec::new(), 0);
    for allocation in &block.allocations {
        ranges.extend(gap(end, allocation.offset));
        let offset = ("Offset", Json::Number(allocation.offset));
        ranges.push(object(
            [offset].into_iter().chain(allocation_members(allocation)),
        ));
        end = allocation.offset + allocation.size;
    }
    let sums = &block.statistics;
    ranges.extend(gap(end, sums.block_bytes));
    object([
        ("MapRefCount", Json::Number(block.mapped.into())),
        ("TotalBytes", Json::Number(sums.block_bytes)),
        ("UnusedBytes", Json::Number(sums.free_bytes())),
        ("Allocations", count(sums.allocation_count)),
        ("UnusedRanges", count(sums.free_range_count)),
        ("Suballocations", Json::List(ranges)),
    ])
}

fn pool_members(
    report: &Report,
    memory_type: u32,
    pool: Option<usize>,
    block_size: u64,
) -> Vec<(&'static str, Json)> {
    let blocks = report
        .blocks
        .iter()
        .filter(|block| block.memory_type == memory_type && block.pool == pool);
    let (dedicated, shared): (Vec<_>, Vec<_>) = blocks.partition(|block| block.dedicated);
    let dedicated = dedicated.into_iter().flat_map(|block| &block.allocations);
    vec![
        ("PreferredBlockSize", Json::Number(block_size)),
        ("Blocks", object(shared.into_iter().map(block).enumerate())),
        (
            "DedicatedAllocations",
            Json::List(
                dedicated
                    .map(|one| object(allocation_members(one)))
                    .collect(),
            ),
        ),
    ]
}

fn default_pools(report: &Report, flags: AllocatorCreateFlags) -> Json {
    // VMA has no pool for memory that the allocator may not use.
    let usable = (0..).zip(&report.memory_types).filter(|(_, memory_type)| {
        flags.contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY)
            || !memory_type
                .properties
                .contains(vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD)
    });
    object(usable.map(|(index, memory_type)| {
        (
            format!("Type {index}"),
            object(pool_members(report, index, None, memory_type.block_size)),
        )
    }))
}

fn custom_pools(report: &Report) -> Json {
    object(
        (0..report.memory_types.len() as u32).filter_map(|memory_type| {
            let pools = report
                .pools
                .iter()
                .enumerate()
                .filter(|(_, pool)| pool.memory_type == memory_type);
            let pools = pools.enumerate().map(|(position, (index, pool))| {
                let name = pool
                    .name
                    .as_ref()
                    .map_or(position.to_string(), |name| format!("{position} - {name}"));
                let members = pool_members(report, memory_type, Some(index), pool.block_size);
                object([("Name", text(name))].into_iter().chain(members))
            });
            let pools: Vec<_> = pools.collect();
            (!pools.is_empty()).then(|| (format!("Type {memory_type}"), Json::List(pools)))
        }),
    )
}

fn memory_info(report: &Report) -> Json {
    object((0..).zip(&report.heaps).map(|(index, heap)| {
        let types = report
            .memory_types
            .iter()
            .enumerate()
            .filter(|(_, memory_type)| memory_type.heap == index);
        let types = types.map(|(index, memory_type)| {
            let members = [
                ("Flags", flag_list(memory_type.properties)),
                ("Stats", statistics(&memory_type.statistics)),
            ];
            (format!("Type {index}"), object(members))
        });
        let budget = [
            ("BudgetBytes", Json::Number(heap.budget.budget)),
            ("UsageBytes", Json::Number(heap.budget.usage)),
        ];
        let members = [
            ("Flags", flag_list(heap.flags)),
            ("Size", Json::Number(heap.size)),
            ("Budget", object(budget)),
            ("Stats", statistics(&heap.statistics)),
            ("MemoryPools", object(types)),
        ];
        (format!("Heap {index}"), object(members))
    }))
}

fn general(report: &Report, device: &vk::PhysicalDeviceProperties) -> Json {
    let version = [
        vk::api_version_major,
        vk::api_version_minor,
        vk::api_version_patch,
    ];
    object([
        ("API", text("Vulkan")),
        (
            "apiVersion",
            text(
                version
                    .map(|part| part(device.api_version).to_string())
                    .join("."),
            ),
        ),
        ("GPU", text(&report.device_name)),
        ("deviceType", Json::Number(device.device_type.0 as u64)),
        (
            "maxMemoryAllocationCount",
            Json::Number(device.limits.max_memory_allocation_count.into()),
        ),
        (
            "bufferImageGranularity",
            Json::Number(device.limits.buffer_image_granularity),
        ),
        (
            "nonCoherentAtomSize",
            Json::Number(device.limits.non_coherent_atom_size),
        ),
        ("memoryHeapCount", count(report.heaps.len())),
        ("memoryTypeCount", count(report.memory_types.len())),
    ])
}

impl Allocator {
    /// The [`report`](Self::report) as JSON, in the format of VMA 3. With `detailed_map` it lists
    /// every block and allocation.
    pub fn build_stats_string(&self, detailed_map: bool) -> Result<String> {
        let report = self.report()?;
        let mut members = vec![
            (
                "General",
                general(&report, &self.get_physical_device_properties()?),
            ),
            ("Total", statistics(&report.total)),
            ("MemoryInfo", memory_info(&report)),
        ];
        if detailed_map {
            let flags = self.call(|core| Ok(core.device.flags))?;
            members.push(("DefaultPools", default_pools(&report, flags)));
            members.push(("CustomPools", custom_pools(&report)));
        }
        Ok(object(members).to_string())
    }
}
