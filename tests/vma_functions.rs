//! Keeps `docs/vma-functions.md` true to VMA's header and to this crate.

use std::collections::BTreeSet;
use std::ops::RangeFull;

use vma_erupt::*;

const PAGE: &str = include_str!("../docs/vma-functions.md");
const HEADER: &str = include_str!(env!("VMA_ERUPT_HEADER"));
const LEFT_OUT: [&str; 2] = [
    "vmaGetMemoryWin32Handle",
    "vmaImportVulkanFunctionsFromVolk",
];

/// The names of these methods. It compiles only if they exist; a generic one needs a signature.
macro_rules! methods {
    ($($owner:ident { $($method:ident $(as $signature:ty)?),+ $(,)? })+) => {
        [$($({
            let _ $(: $signature)? = $owner::$method;
            concat!(stringify!($owner), "::", stringify!($method))
        }),+),+]
    };
}

/// The same for public fields.
macro_rules! fields {
    ($($owner:ident { $($field:ident),+ })+) => {
        [$($({
            let _ = std::mem::offset_of!($owner, $field);
            concat!(stringify!($owner), "::", stringify!($field))
        }),+),+]
    };
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn rust_items(text: &str) -> BTreeSet<&str> {
    code_spans(text)
        .filter(|span| span.contains("::"))
        .collect()
}

#[test]
fn each_function_of_the_header_has_one_row_that_names_a_rust_item() {
    let declared: BTreeSet<_> = HEADER
        .split("VMA_CALL_POST")
        .filter_map(|after| Some(after.split_once('(')?.0.trim()))
        .filter(|name| name.starts_with("vma"))
        .collect();
    let mut listed = BTreeSet::from(LEFT_OUT);
    for row in PAGE.lines().filter(|line| line.starts_with("| `vma")) {
        let function = code_spans(row).next().unwrap();
        assert!(listed.insert(function), "{function} is listed twice");
        assert!(!rust_items(row).is_empty(), "{function} has no counterpart");
    }
    assert_eq!(listed, declared);
    assert!(LEFT_OUT.iter().all(|function| PAGE.contains(function)));
}

#[test]
fn each_rust_item_on_the_page_exists() {
    let methods = methods! {
        AllocationInfo { get_memory_properties, is_dedicated }
        Allocator {
            physical_device,
            allocate_memory, allocate_memory_for_buffer, allocate_memory_for_image,
            allocate_memory_pages, bind_buffer_memory, bind_buffer_memory2, bind_image_memory,
            bind_image_memory2, budgets, build_stats_string, builder, check_corruption,
            check_pool_corruption, create_buffer, create_image, create_pool,
            defragmentation_begin, defragmentation_end, destroy, destroy_buffer, destroy_image,
            destroy_pool, device, find_memory_type_index, find_memory_type_index_for_buffer_info,
            find_memory_type_index_for_image_info, flush_allocation, flush_allocations, free_memory,
            free_memory_pages, get_allocation_info, get_memory_properties,
            get_memory_type_properties, get_physical_device_properties, get_pool_stats, instance,
            invalidate_allocation, invalidate_allocations, map_memory, new, report,
            set_allocation_name, set_allocation_user_data, set_current_frame_index, unmap_memory,
        }
        Buffer {
            alias, allocation_info, map as fn(_, RangeFull) -> Result<Mapped<'static, u8>>,
            new as fn(_, _, _, Placement) -> _, read as fn(_, RangeFull) -> Result<Vec<u8>>,
            set_name as fn(_, String) -> _, write as fn(_, _, &'static [u8]) -> _,
        }
        DefragmentationPass { finish }
        Defragmenter { begin_pass, new }
        Image {
            alias, allocation_info, new as fn(_, _, Placement) -> _, set_name as fn(_, String) -> _,
        }
        Mapped { finish as fn(Mapped<'static, u8>) -> _ }
        Placement { alignment, name as fn(_, String) -> _ }
        Pool {
            for_buffers as fn(_, _, Placement) -> _, for_images as fn(_, _, Placement) -> _,
            set_name as fn(_, String) -> _, statistics,
        }
        PoolBuilder { name as fn(_, String) -> _ }
        Transfer {
            read_back as fn(_, _, RangeFull) -> Result<Vec<u8>>,
            upload as fn(_, _, _, &'static [u8]) -> _,
        }
        VirtualAllocation { offset, size }
        VirtualBlock {
            allocate, allocate_upper, build_stats_string, clear, free, is_empty, linear, new,
            statistics,
        }
    };
    let fields = fields! {
        BlockReport { statistics }
        PoolReport { name, statistics }
        Report { heaps }
    };
    let existing: BTreeSet<_> = methods.into_iter().chain(fields).collect();
    assert_eq!(rust_items(PAGE), existing);
}
