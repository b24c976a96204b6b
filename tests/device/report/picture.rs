//! The report as SVG. Each picture is saved in `target/tmp`, to be looked at.

use std::path::Path;

use erupt::vk;
use roxmltree::{Document, Node};
use vma_erupt::{MemoryUsage, Report};

use super::scene::{assert_inert, dedicated, gpu_only, in_pool, Scene, AWKWARD_NAMES};
use crate::support::{Gpu, Layout, KIB, MIB};

/// A rectangle, with the hover text of its group.
#[derive(Debug)]
struct Shape {
    class: String,
    hover: String,
    x: f64,
    y: f64,
    width: f64,
    height: f64,
}

#[derive(Debug)]
struct Row {
    bar: Shape,
    /// The rectangles of each allocation, or of each set of merged ones.
    marks: Vec<Vec<Shape>>,
}

struct Picture {
    height: f64,
    texts: Vec<String>,
    rows: Vec<Row>,
}

fn number(node: Node<'_, '_>, attribute: &str) -> f64 {
    node.attribute(attribute).unwrap().parse().unwrap()
}

fn shapes(group: Node<'_, '_>) -> Vec<Shape> {
    let title = group.first_element_child().unwrap();
    assert!(title.has_tag_name("title"));
    let rects = group.children().filter(|node| node.has_tag_name("rect"));
    let shape = |rect: Node<'_, '_>| Shape {
        class: rect.attribute("class").unwrap().to_owned(),
        hover: title.text().unwrap().to_owned(),
        x: number(rect, "x"),
        y: number(rect, "y"),
        width: number(rect, "width"),
        height: number(rect, "height"),
    };
    rects.map(shape).collect()
}

/// The number that comes before `noun` in a hover text.
fn count_of(noun: &str, hover: &str) -> Option<usize> {
    let (before, _) = hover.split_once(noun)?;
    before.split_whitespace().next_back()?.parse().ok()
}

/// Draws the report and checks what holds for every picture: it is small, well-formed and
/// self-contained, nothing leaves its place, and every block and allocation is accounted for.
fn draw(name: &str, report: &Report) -> Picture {
    let svg = report.to_svg();
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("report-{name}.svg"));
    std::fs::write(file, &svg).unwrap();
    assert!(svg.len() < 2_000_000, "{} bytes", svg.len());
    assert_inert(&svg);
    let document = Document::parse(&svg).unwrap();
    let root = document.root_element();
    assert!(root.has_tag_name(("http://www.w3.org/2000/svg", "svg")));

    let (mut texts, mut rows, mut bottom) = (Vec::new(), Vec::new(), 0.0);
    for node in root.descendants().filter(Node::is_element) {
        let tag = node.tag_name().name();
        assert!(
            ["svg", "title", "style", "g", "rect", "path", "text"].contains(&tag),
            "{tag}"
        );
        if tag == "text" {
            texts.push(node.text().unwrap_or_default().to_owned());
        } else if node.attribute("class") == Some("row") {
            let shift = node.attribute("transform").unwrap();
            let shift = shift.trim_matches(|c: char| !c.is_ascii_digit());
            let (left, top) = shift.split_once(' ').unwrap();
            let [left, top] = [left, top].map(|length| length.parse::<f64>().unwrap());
            let bar = shapes(node).remove(0);
            assert!(top > bottom && left + bar.width < number(root, "width"));
            bottom = top + bar.height;
            let marks = node.children().filter(|node| node.has_tag_name("g"));
            rows.push(Row {
                bar,
                marks: marks.map(shapes).collect(),
            });
        }
    }
    let height = number(root, "height");
    assert!(bottom < height);

    for Row { bar, marks } in &rows {
        for shape in marks.iter().flatten() {
            assert!(shape.width >= 0.5 && shape.height >= 0.5, "{shape:?}");
            assert!(
                shape.x >= 0.0 && shape.x + shape.width <= bar.width + 0.02,
                "{shape:?}"
            );
            assert!(
                shape.y >= 0.0 && shape.y + shape.height <= bar.height + 0.02,
                "{shape:?}"
            );
        }
    }
    let blocks = rows
        .iter()
        .map(|row| count_of(" block", &row.bar.hover).unwrap());
    assert_eq!(blocks.sum::<usize>(), report.blocks.len());
    let marks = rows.iter().flat_map(|row| &row.marks);
    let allocations =
        marks.map(|mark| count_of(" allocations merged", &mark[0].hover).unwrap_or(1));
    assert_eq!(allocations.sum::<usize>(), report.total.allocation_count);
    Picture {
        height,
        texts,
        rows,
    }
}

#[test]
fn an_empty_allocator_has_a_legend_and_no_rows() {
    let gpu = Gpu::real().build();
    let picture = draw("empty", &Scene::new(&gpu).report());
    assert_eq!(
        picture.texts[0],
        "0 B in 0 blocks, 0% used by 0 allocations"
    );
    assert_eq!(
        picture.texts[2..],
        ["buffer", "image", "linear image", "raw memory", "free"]
    );
}

#[test]
fn each_block_is_a_row_with_its_allocations_to_scale() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let report = Scene::small(&gpu).report();
    let picture = draw("small", &report);
    let headings = picture
        .texts
        .iter()
        .filter_map(|text| Some(text.split_once(':')?.0));
    assert_eq!(
        headings.collect::<Vec<_>>(),
        ["Heap 0", "Type 1", "Heap 1", "Type 2", "Type 3"]
    );

    assert_eq!(picture.rows.len(), report.blocks.len());
    for (row, block) in picture.rows.iter().zip(&report.blocks) {
        let scale = row.bar.width / block.statistics.block_bytes as f64;
        for (mark, allocation) in row.marks.iter().zip(&block.allocations) {
            assert!((mark[0].x - allocation.offset as f64 * scale).abs() < 0.01);
            assert!((mark[0].width - allocation.size as f64 * scale).abs() < 1.0);
        }
    }
    let shapes: Vec<_> = picture
        .rows
        .iter()
        .flat_map(|row| &row.marks)
        .flatten()
        .collect();
    for expected in [
        ("buffer", "terrain: 4.0 MiB buffer"),
        ("image", "albedo: 4.0 MiB image"),
        ("linear", "screenshot: 1.0 MiB linear image"),
        ("raw", "scratch: 1.0 MiB raw memory"),
    ] {
        assert!(
            shapes
                .iter()
                .any(|shape| (&*shape.class, &*shape.hover) == expected),
            "{shapes:#?}"
        );
    }
}

#[test]
fn a_fragmented_scene_keeps_a_row_for_each_block() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let scene = Scene::new(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, 4 * MIB));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut made = Vec::new();
    for _ in 0..1000 {
        made.push(scene.buffer("mesh", KIB << rng.u32(2..8), &pool));
        made.push(scene.image(
            "texture",
            32 * rng.u32(1..5),
            vk::ImageTiling::OPTIMAL,
            &pool,
        ));
    }
    draw("full", &scene.report());
    rng.shuffle(&mut made);
    scene.allocator.free_memory_pages(&made[500..]);
    let report = scene.report();
    assert!(report.blocks.len() >= 16);
    assert_eq!(draw("fragmented", &report).rows.len(), report.blocks.len());
}

#[test]
fn a_merged_mark_says_what_it_holds() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let scene = Scene::new(&gpu);
    scene.buffer("camera", KIB, &gpu_only());
    scene.buffer("lights", 4 * KIB, &gpu_only());
    scene.raw("scratch", 2 * KIB, &gpu_only());
    let picture = draw("merged", &scene.report());
    assert_eq!(
        picture.rows[0].marks[0][0].hover,
        "3 allocations merged\n2 × buffer, 5.0 KiB\n1 × raw memory, 2.0 KiB\nlargest: lights: 4.0 KiB buffer"
    );
}

#[test]
fn names_stay_text() {
    let gpu = Gpu::real().build();
    let scene = Scene::awkward(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, MIB));
    scene.raw("pooled", KIB, &pool);
    let mut report = scene.report();
    report.device_name = "<a>\0".to_owned();
    report.pools[0].name = Some("<b>\0".to_owned());
    let picture = draw("names", &report);
    for (row, (_, shown)) in picture.rows.iter().zip(AWKWARD_NAMES) {
        assert_eq!(row.marks[0][0].hover.rsplit_once(": ").unwrap().0, shown);
        assert!(picture.texts.iter().any(|text| text == shown), "{shown}");
    }
}

#[test]
fn a_hundred_thousand_allocations_fit_whatever_their_names() {
    let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD).build();
    for (name, block_size) in [("few-blocks", 32 * MIB), ("many-blocks", 256 * KIB)] {
        let scene = Scene::new(&gpu);
        let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, block_size));
        let mut rng = fastrand::Rng::with_seed(2);
        let mut made = Vec::new();
        for index in 0..120_000 {
            made.push(match index / 700 % 8 {
                0 => scene.buffer("mesh", rng.u64(64..2 * KIB), &pool),
                _ => scene.raw("particle", rng.u64(64..2 * KIB), &pool),
            });
        }
        rng.shuffle(&mut made);
        scene.allocator.free_memory_pages(&made[100_000..]);
        let mut report = scene.report();
        assert!(draw(name, &report).height < 1600.0);

        let allocations = report
            .blocks
            .iter_mut()
            .flat_map(|block| &mut block.allocations);
        allocations.for_each(|allocation| allocation.name = Some("&".repeat(300)));
        draw(&format!("{name}-long-names"), &report);
    }
}

#[test]
fn thousands_of_dedicated_blocks_and_many_pools_share_rows() {
    let layout = Gpu::simulated(Layout::DISCRETE_NO_BAR);
    let gpu = layout.max_memory_allocation_count(4096).build();
    let scene = Scene::new(&gpu);
    let mut rng = fastrand::Rng::with_seed(3);
    scene.image("sky", 1024, vk::ImageTiling::OPTIMAL, &dedicated());
    for _ in 0..1500 {
        scene.buffer("chunk", KIB << rng.u32(0..7), &dedicated());
        scene.image(
            "tile",
            16 * rng.u32(1..8),
            vk::ImageTiling::OPTIMAL,
            &dedicated(),
        );
    }
    for _ in 0..300 {
        let pool = in_pool(&scene.pool(MemoryUsage::CpuOnly, 64 * KIB));
        scene.buffer("frame", rng.u64(KIB..60 * KIB), &pool);
    }
    let picture = draw("dedicated", &scene.report());
    assert!(picture.height < 1600.0);
    for caption in [
        "3001 dedicated blocks, end to end",
        "300 blocks of custom pools, end to end",
    ] {
        assert!(
            picture.texts.iter().any(|text| text == caption),
            "{caption}"
        );
    }
}

#[test]
fn the_most_groups_with_the_longest_names_fit() {
    let gpu = Gpu::simulated(Layout::UNCACHED_ONLY).build();
    let scene = Scene::new(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, MIB));
    let name = "&".repeat(200);
    for _ in 0..60 {
        scene.raw(&name, 16 * KIB, &pool);
    }
    // No simulated GPU has 32 memory types, so the one pool is copied into each.
    let mut report = scene.report();
    let (mut pool, mut block) = (report.pools.remove(0), report.blocks.remove(0));
    pool.name = Some(name);
    report.memory_types = vec![report.memory_types[0].clone(); 32];
    for index in 0..32 * 8 {
        pool.memory_type = index as u32 / 8;
        report.pools.push(pool.clone());
        for dedicated in [false, true] {
            (block.memory_type, block.pool) = (pool.memory_type, Some(index));
            block.dedicated = dedicated;
            report.blocks.push(block.clone());
        }
    }
    report.total.allocation_count *= report.blocks.len();
    assert_eq!(draw("most-groups", &report).rows.len(), 512);
}
