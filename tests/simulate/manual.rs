//! Keeps the manual's tables true. `VMA_ERUPT_UPDATE_DOCS=1` rewrites them.

use std::path::Path;
use std::sync::Arc;
use std::{env, fs};

use erupt::vk::{self, MemoryPropertyFlags as Flags};
use vma_erupt::simulate::Gpu;
use vma_erupt::{AllocationCreateInfo, Allocator, Buffer, Image, MemoryUsage, Placement};

use crate::rig::{Rig, MIB};

/// Compares the table under `<!-- generated: NAME -->` with one that has a row for each GPU.
fn check_table(page: &str, name: &str, headings: &[&str], cells: impl Fn(&Gpu) -> Vec<String>) {
    let rule = "---|".repeat(headings.len());
    let mut table = format!("| GPU | {} |\n|---|{rule}\n", headings.join(" | "));
    for gpu in Gpu::all() {
        table += &format!("| `{}` | {} |\n", gpu.name, cells(&gpu).join(" | "));
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("docs")
        .join(page);
    let text = fs::read_to_string(&path).unwrap();
    let marker = format!("<!-- generated: {name} -->\n\n");
    let (before, rest) = text.split_once(&marker).expect("the page has the marker");
    let (found, after) = rest.split_at(rest.find("\n\n").expect("text follows the table") + 1);
    match env::var_os("VMA_ERUPT_UPDATE_DOCS") {
        Some(_) => fs::write(path, [before, &marker, &table, after].concat()).unwrap(),
        None => assert!(
            found == table,
            "run with VMA_ERUPT_UPDATE_DOCS=1; {page} should have\n{table}"
        ),
    }
}

fn is_discrete(gpu: &Gpu) -> bool {
    gpu.device_type == vk::PhysicalDeviceType::DISCRETE_GPU
}

/// A memory type in the manual's words.
fn describe(gpu: &Gpu, index: u32) -> String {
    let flags = gpu.memory_types[index as usize].property_flags;
    let is_visible = flags.contains(Flags::HOST_VISIBLE);
    let place = match (flags.contains(Flags::DEVICE_LOCAL), is_visible) {
        _ if flags.contains(Flags::LAZILY_ALLOCATED) => "lazy",
        (true, false) => "device",
        (true, true) if is_discrete(gpu) => "BAR",
        (true, true) => "shared",
        (false, true) => "host",
        (false, false) => "host, unmappable",
    };
    let cached = if flags.contains(Flags::HOST_CACHED) {
        ", cached"
    } else {
        ""
    };
    let is_incoherent = is_visible && !flags.contains(Flags::HOST_COHERENT);
    let coherence = if is_incoherent {
        ", **non-coherent**"
    } else {
        ""
    };
    format!("{place}{cached}{coherence}")
}

fn picks(gpu: &Gpu, pick: impl Fn(&Arc<Allocator>) -> Vec<Option<u32>>) -> Vec<String> {
    let rig = Rig::new(gpu);
    let device = rig.device();
    let allocator = rig.allocator(&device);
    let describe = |index: Option<u32>| index.map_or("error".into(), |index| describe(gpu, index));
    pick(&allocator).into_iter().map(describe).collect()
}

fn placed_types(allocator: &Arc<Allocator>) -> Vec<Option<u32>> {
    let of_buffer = |placement| {
        let buffer = Buffer::new(
            allocator,
            256,
            vk::BufferUsageFlags::UNIFORM_BUFFER,
            placement,
        );
        buffer.unwrap().allocation_info()
    };
    let placements = [
        Placement::gpu_only(),
        Placement::staging(),
        Placement::readback(),
        Placement::dynamic(),
        Placement::mapped_on_device(),
        Placement::mapped_on_host(),
        Placement::swap_copy(),
    ];
    let extent = vk::Extent2D {
        width: 8,
        height: 8,
    };
    let usage = vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::TRANSIENT_ATTACHMENT;
    let format = vk::Format::R8G8B8A8_UNORM;
    let transient = Image::new_2d(allocator, extent, format, usage, Placement::transient());
    (placements.map(of_buffer).into_iter())
        .chain([transient.unwrap().allocation_info()])
        .map(|info| Some(info.get_memory_type()))
        .collect()
}

// One test, since both tables are in one file.
#[test]
fn the_tables_of_placements_and_usages_are_true() {
    let headings = [
        "`gpu_only`",
        "`staging`",
        "`readback`",
        "`dynamic`",
        "`mapped_on_device`",
        "`mapped_on_host`",
        "`swap_copy`",
        "`transient`",
    ];
    check_table("choosing-memory.md", "placements", &headings, |gpu| {
        picks(gpu, placed_types)
    });

    use MemoryUsage::*;
    let usages = [
        GpuOnly,
        CpuOnly,
        CpuToGpu,
        GpuToCpu,
        CpuCopy,
        GpuLazilyAllocated,
    ];
    let headings = usages.map(|usage| format!("`{usage:?}`"));
    let used_types = |allocator: &Arc<Allocator>| {
        let info = |usage| AllocationCreateInfo {
            usage,
            ..Default::default()
        };
        Vec::from(usages.map(|usage| {
            allocator
                .find_memory_type_index(u32::MAX, &info(usage))
                .ok()
        }))
    };
    let headings = headings.each_ref().map(String::as_str);
    check_table("choosing-memory.md", "usages", &headings, |gpu| {
        picks(gpu, used_types)
    });
}

fn describe_family(family: &vk::QueueFamilyProperties) -> String {
    let kind = match family.queue_flags {
        flags if flags.contains(vk::QueueFlags::GRAPHICS) => "graphics",
        flags if flags.contains(vk::QueueFlags::COMPUTE) => "compute",
        _ => "transfer",
    };
    let vk::Extent3D {
        width,
        height,
        depth,
    } = family.min_image_transfer_granularity;
    match width {
        0 => format!("{kind} (whole levels)"),
        1 => kind.to_owned(),
        _ => format!("{kind} ({width}×{height}×{depth})"),
    }
}

#[test]
fn the_table_of_named_gpus_is_true() {
    let headings = [
        "Kind",
        "Heaps, MiB",
        "Non-coherent type",
        "Atom",
        "Granularity",
        "Queue families",
    ];
    check_table("simulating.md", "gpus", &headings, |gpu| {
        let heaps = gpu.heaps.iter().map(|heap| {
            let is_local = heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL);
            format!(
                "{} {}",
                heap.size / MIB,
                if is_local { "device" } else { "host" }
            )
        });
        let host_flags = Flags::HOST_VISIBLE | Flags::HOST_COHERENT;
        let is_incoherent =
            |one: &vk::MemoryType| one.property_flags & host_flags == Flags::HOST_VISIBLE;
        vec![
            if is_discrete(gpu) {
                "discrete"
            } else {
                "integrated"
            }
            .to_owned(),
            Vec::from_iter(heaps).join(", "),
            if gpu.memory_types.iter().any(is_incoherent) {
                "yes"
            } else {
                "no"
            }
            .to_owned(),
            gpu.non_coherent_atom_size.to_string(),
            gpu.buffer_image_granularity.to_string(),
            Vec::from_iter(gpu.queue_families.iter().map(describe_family)).join(", "),
        ]
    });
}

#[test]
fn the_manual_shows_the_test_that_is_run() {
    let test = include_str!("../../scripts/support/consumer/every_gpu.rs");
    assert!(include_str!("../../docs/simulating.md").contains(test));
}
