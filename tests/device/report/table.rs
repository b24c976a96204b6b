//! The report as text.

use vma_erupt::MemoryUsage;

use super::scene::{assert_inert, dedicated, in_pool, Scene, AWKWARD_NAMES};
use crate::support::{Gpu, Layout, KIB, MIB};

#[test]
fn shows_heaps_types_pools_blocks_and_allocations() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let scene = Scene::new(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, 8 * MIB));
    scene.buffer("terrain", 2 * MIB, &pool);
    scene.raw("scratch", 3 * MIB, &dedicated());
    let mut report = scene.report();
    report.device_name = "A GPU".to_owned();
    report.pools[0].name = Some("level".to_owned());
    let expected = "\
A GPU
11.0 MiB in 2 blocks, 45% used by 2 allocations
6.0 MiB free, 0% fragmented; 0 refused calls

Heap     Size     Budget   Process      Held     Used  Flags
   0  1.0 GiB  819.2 MiB  11.0 MiB  11.0 MiB  5.0 MiB  DEVICE_LOCAL
   1  1.0 GiB  819.2 MiB       0 B       0 B      0 B

Type  Heap  Blocks      Held     Used  Allocations  Fragmented  Flags
   1     0       2  11.0 MiB  5.0 MiB            2          0%  DEVICE_LOCAL

Pool  Type  Blocks     Held     Used  Allocations  Fragmented  Name
   0     1       1  8.0 MiB  2.0 MiB            1          0%  level

Block  Type     Held     Used  Allocations  Fragmented  Notes
    1     1  8.0 MiB  2.0 MiB            1          0%  pool 0: level
    0     1  3.0 MiB  3.0 MiB            1          0%  dedicated

   Size        Kind  Block  Offset  Allocation
3.0 MiB  raw memory      0       0  scratch
2.0 MiB      buffer      1       0  terrain";
    assert_eq!(report.to_string(), expected, "{report}");
}

#[test]
fn lists_the_largest_unless_asked_for_all() {
    let gpu = Gpu::real().build();
    let scene = Scene::new(&gpu);
    let tail = "é".repeat(200);
    for size in 1..=14 {
        scene.raw(&format!("<{size}>{tail}"), size * KIB, &dedicated());
    }
    let report = scene.report();
    let (short, long) = (format!("{report}"), format!("{report:#}"));
    for size in 1..=14 {
        assert_eq!(short.contains(&format!("<{size}>")), size > 4, "{short}");
        assert!(long.contains(&format!("<{size}>{tail}")), "{long}");
    }
    assert!(
        short.ends_with("é…\nand 4 more, 10.0 KiB in all"),
        "{short}"
    );
    assert!(!long.contains(" more, "), "{long}");
}

#[test]
fn names_stay_text() {
    let gpu = Gpu::real().build();
    let scene = Scene::awkward(&gpu);
    scene.pool(MemoryUsage::GpuOnly, MIB);
    let mut report = scene.report();
    report.device_name = "\x1b[2J".to_owned();
    report.pools[0].name = Some("\u{202e}".to_owned());
    for table in [format!("{report}"), format!("{report:#}")] {
        assert_inert(&table);
        for (line, (_, shown)) in table.lines().rev().zip(AWKWARD_NAMES.iter().rev()) {
            assert!(line.ends_with(&format!("  {shown}")), "{line}");
        }
    }
}
