//! A report as a picture.

use super::{
    layout::{groups, Group, Mark, Owner, Row},
    text::{counted, flag_names, fullness, percent, pool_title, printable, sliced_bytes, summary},
};
use crate::{util::Bytes, AllocationKind, AllocationReport, Report};
use std::fmt::{self, Write};

const MAX_BYTES: usize = 2_000_000;

// Lengths are in the picture's own pixels. Its text can still be read at three quarters the size.
const WIDTH: f64 = 600.0;
const LEFT: f64 = 16.0;
const RIGHT: f64 = WIDTH - LEFT;
const BAR_WIDTH: f64 = 446.0;
const BAR_HEIGHT: f64 = 16.0;
const ROW_PITCH: f64 = 19.0;
/// The least width of a bar, so that a small block among large ones still shows its contents.
const SHORTEST_BAR: f64 = BAR_WIDTH / 8.0;
/// The least width and height of anything that stands for an allocation.
const THINNEST: f64 = 0.8;
/// The gap that tells neighbours of one kind apart.
const SEAM: f64 = 0.7;
/// A generous mean width for the characters of a name on a bar.
const CHARACTER_WIDTH: f64 = 6.8;
/// How many characters of a name are shown on hover.
const HOVER_NAME: usize = 100;

/// Each kind with its CSS class and its colour, from Okabe and Ito's colour-blind-safe palette.
const KINDS: [(AllocationKind, &str, &str); 4] = [
    (AllocationKind::Buffer, "buffer", "#56b4e9"),
    (AllocationKind::Image, "image", "#e69f00"),
    (AllocationKind::LinearImage, "linear", "#009e73"),
    (AllocationKind::Raw, "raw", "#cc79a7"),
];

/// The class and the colour of what is evicted, whatever its kind.
const EVICTED: (&str, &str) = ("evicted", "#d55e00");

fn class_of(allocation: &AllocationReport) -> &'static str {
    let of_kind = KINDS.iter().find(|(kind, ..)| *kind == allocation.kind);
    match of_kind.filter(|_| allocation.evicted_from.is_none()) {
        Some((_, class, _)) => class,
        None => EVICTED.0,
    }
}

/// The picture has its own background, so either scheme can be read on any page. Rules are scoped
/// because they reach the whole of an HTML page that the picture is pasted into.
const STYLE: &str = "
.vma{font-family:system-ui,'Segoe UI',Helvetica,Arial,sans-serif;font-size:13px;fill:#1f2328}
.vma .page{fill:#fff;stroke:#d0d7de}
.vma .free{fill:#e4e8ec}
.vma .divider{stroke:#fff;stroke-width:2}
.vma .line{stroke:#8c959f}
.vma .note{fill:#57606a}
.vma .heading{font-size:14px;font-weight:600}
.vma .total{font-size:16px;font-weight:600}
.vma .name{font-size:11px;fill:#000;pointer-events:none}
.vma .merged{shape-rendering:crispEdges}
@media (prefers-color-scheme:dark){
.vma{fill:#e6edf3}
.vma .page{fill:#161b22;stroke:#3d444d}
.vma .divider{stroke:#161b22}
.vma .free{fill:#30363d}
.vma .note{fill:#a5aeb8}
}
";

/// Text that [`printable`] has passed, as the content of an element.
struct Xml<'a>(&'a str);

impl fmt::Display for Xml<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            _ => f.write_char(character),
        })
    }
}

/// A length without needless digits.
struct Px(f64);

impl fmt::Display for Px {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", (self.0 * 100.0).round() / 100.0)
    }
}

fn describe(allocation: &AllocationReport) -> String {
    let name = printable(
        allocation.name.as_deref().unwrap_or("(unnamed)"),
        HOVER_NAME,
    );
    let slices = allocation.slices.as_ref().map_or(String::new(), |slices| {
        let (used, count) = (Bytes(sliced_bytes(slices)), counted(slices.len(), "slice"));
        format!(", {used} in {count}")
    });
    let evicted = (allocation.evicted_from).map(|heap| format!(", evicted from heap {heap}"));
    let evicted = evicted.unwrap_or_default();
    format!(
        "{name}: {} {}{slices}{evicted}",
        Bytes(allocation.size),
        allocation.kind
    )
}

/// Draws from top to bottom.
struct Painter<'a> {
    report: &'a Report,
    /// Allocations narrower than this are merged.
    grain: f64,
    body: String,
    y: f64,
    has_merged: bool,
}

impl Painter<'_> {
    fn text(&mut self, class: &str, x: f64, text: &str) -> fmt::Result {
        self.anchored_text(class, x, "start", text)
    }

    fn anchored_text(&mut self, class: &str, x: f64, anchor: &str, text: &str) -> fmt::Result {
        let (y, text) = (self.y, Xml(text));
        writeln!(
            self.body,
            r#"<text class="{class}" x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>"#
        )
    }

    /// Starts a group that shows `hover` under the pointer.
    fn open(&mut self, attributes: &str, hover: &str) -> fmt::Result {
        write!(self.body, "<g{attributes}><title>{}</title>", Xml(hover))
    }

    fn close(&mut self) -> fmt::Result {
        self.body.write_str("</g>\n")
    }

    fn rect(&mut self, class: &str, [x, y, width, height]: [f64; 4]) -> fmt::Result {
        let [x, y, width, height] = [x, y, width, height].map(Px);
        write!(
            self.body,
            r#"<rect class="{class}" x="{x}" y="{y}" width="{width}" height="{height}"/>"#
        )
    }

    /// The label, the class and the colour of each kind of mark that the picture may have.
    fn classes(&self) -> Vec<(String, &'static str, &'static str)> {
        let kinds = KINDS.map(|(kind, class, colour)| (kind.to_string(), class, colour));
        let has_evicted = self.report.heaps.iter().any(|heap| heap.evicted_bytes > 0);
        let evicted = has_evicted.then(|| (EVICTED.0.to_owned(), EVICTED.0, EVICTED.1));
        kinds.into_iter().chain(evicted).collect()
    }

    fn header(&mut self) -> fmt::Result {
        self.y += 28.0;
        self.text("total", LEFT, &summary(&self.report.total))?;
        self.y += 19.0;
        self.text("note", LEFT, &printable(&self.report.device_name, 70))?;
        self.y += 23.0;
        let kinds = (self.classes().into_iter()).map(|(label, class, _)| (label, class));
        let mut x = LEFT;
        self.body.write_str(r#"<g class="legend">"#)?;
        for (label, class) in kinds.chain([("free".to_owned(), "free")]) {
            self.rect(class, [x, self.y - 11.0, 13.0, 13.0])?;
            self.text("key", x + 18.0, &label)?;
            x += 34.0 + 8.0 * label.len() as f64;
        }
        self.close()
    }

    fn heap(&mut self, index: u32) -> fmt::Result {
        let heap = &self.report.heaps[index as usize];
        self.y += 14.0;
        writeln!(
            self.body,
            r#"<path class="line" d="M{LEFT} {}H{RIGHT}"/>"#,
            self.y + 0.5
        )?;
        self.y += 20.0;
        let title = format!("Heap {index}: {}", Bytes(heap.size));
        self.text("heading", LEFT, &title)?;
        let (usage, budget) = (Bytes(heap.budget.usage), Bytes(heap.budget.budget));
        let budget = format!("{usage} taken of a budget of {budget}");
        self.anchored_text("note", RIGHT, "end", &budget)?;
        if heap.evicted_bytes > 0 {
            self.y += 17.0;
            let evicted = format!("{} evicted to host memory", Bytes(heap.evicted_bytes));
            self.anchored_text("note", RIGHT, "end", &evicted)?;
        }
        Ok(())
    }

    fn memory_type(&mut self, index: u32) -> fmt::Result {
        let memory_type = &self.report.memory_types[index as usize];
        let flags = flag_names(memory_type.properties);
        let hover = format!("{}\n{}", flags.join(" "), summary(&memory_type.statistics));
        let flags = match flags.is_empty() {
            true => "no properties".to_owned(),
            false => flags.join(", ").to_lowercase().replace('_', " "),
        };
        self.y += 21.0;
        self.open("", hover.trim_start())?;
        self.text(
            "type",
            LEFT,
            &printable(&format!("Type {index}: {flags}"), 80),
        )?;
        self.close()
    }

    fn group(&mut self, group: &Group<'_>) -> fmt::Result {
        let block_count: usize = group.rows.iter().map(|row| row.blocks.len()).sum();
        let noun = if group.dedicated {
            "dedicated block"
        } else {
            "block"
        };
        let is_packed = block_count > group.rows.len();
        if group.owner != Owner::Allocator || group.dedicated || is_packed {
            let mut caption = counted(block_count, noun);
            match group.owner {
                Owner::Allocator => {}
                Owner::Pool(pool) => write!(caption, " of {}", pool_title(self.report, pool, 32))?,
                Owner::ManyPools => caption += " of custom pools",
            }
            if is_packed {
                caption += ", end to end";
            }
            self.y += 18.0;
            self.text("note", LEFT, &caption)?;
        }
        self.y += 4.0;
        let sizes = group.rows.iter().map(|row| row.sums.block_bytes);
        let longest = sizes.fold(1, u64::max) as f64;
        for row in &group.rows {
            let width = BAR_WIDTH * row.sums.block_bytes as f64 / longest;
            self.row(row, width.max(SHORTEST_BAR))?;
        }
        Ok(())
    }

    fn row(&mut self, row: &Row<'_>, width: f64) -> fmt::Result {
        let sums = &row.sums;
        let mut hover = String::new();
        if let [(index, block)] = row.blocks[..] {
            let pool = block
                .pool
                .map(|pool| pool_title(self.report, pool, HOVER_NAME));
            let pool = pool.map_or(String::new(), |pool| format!(" of {pool}"));
            writeln!(hover, "Block {index}{pool}")?;
        }
        let fragmented = percent(sums.fragmentation());
        write!(
            hover,
            "{}\n{} free, {fragmented} fragmented",
            summary(sums),
            Bytes(sums.free_bytes())
        )?;
        let top = self.y + ROW_PITCH - BAR_HEIGHT;
        self.open(
            &format!(r#" class="row" transform="translate({LEFT} {top})""#),
            &hover,
        )?;
        self.rect("free", [0.0, 0.0, width, BAR_HEIGHT])?;

        let scale = width / sums.block_bytes.max(1) as f64;
        for mark in row.marks((self.grain / scale).ceil() as u64) {
            let extent = ((mark.end - mark.start) as f64 * scale).max(THINNEST);
            let x = (mark.start as f64 * scale).min(width - extent);
            match mark.allocations[..] {
                [allocation] => self.allocation(allocation, x, extent)?,
                _ => self.merged(&mark, x, extent)?,
            }
        }
        for (start, block) in row.placed_blocks().skip(1) {
            if !block.dedicated && block.statistics.block_bytes as f64 * scale >= 12.0 * self.grain
            {
                // Covers the end of the block before, which is likelier to be free.
                let x = Px(start as f64 * scale - 1.0);
                write!(
                    self.body,
                    r#"<path class="divider" d="M{x} 0v{BAR_HEIGHT}"/>"#
                )?;
            }
        }
        self.close()?;

        self.y = top + BAR_HEIGHT - 3.0;
        self.anchored_text(
            "note",
            RIGHT - 44.0,
            "end",
            &Bytes(sums.block_bytes).to_string(),
        )?;
        self.anchored_text("used", RIGHT, "end", &fullness(sums))?;
        self.y = top + BAR_HEIGHT;
        Ok(())
    }

    fn allocation(&mut self, allocation: &AllocationReport, x: f64, width: f64) -> fmt::Result {
        let width = if width > 4.0 * SEAM {
            width - SEAM
        } else {
            width
        };
        self.open("", &describe(allocation))?;
        self.rect(class_of(allocation), [x, 0.0, width, BAR_HEIGHT])?;
        let room = ((width - 6.0) / CHARACTER_WIDTH) as usize;
        if let Some(name) = allocation.name.as_ref().filter(|_| room >= 6) {
            // The inner viewport clips a name whose letters are wider than reckoned.
            write!(
                self.body,
                r#"<svg x="{}" width="{}" height="{BAR_HEIGHT}"><text class="name" x="3" y="12">{}</text></svg>"#,
                Px(x),
                Px(width),
                Xml(&printable(name, room)),
            )?;
        }
        self.close()
    }

    /// Stacks the kinds, each as high as its share of the span, so that area still shows use.
    fn merged(&mut self, mark: &Mark<'_>, x: f64, width: f64) -> fmt::Result {
        self.has_merged = true;
        let mut hover = format!("{} merged", counted(mark.allocations.len(), "allocation"));
        let mut layers = Vec::new();
        for (kind, class, _) in self.classes() {
            let of_kind = || mark.allocations.iter().filter(|one| class_of(one) == class);
            let bytes: u64 = of_kind().map(|one| one.size).sum();
            if bytes > 0 {
                write!(hover, "\n{} × {kind}, {}", of_kind().count(), Bytes(bytes))?;
                let share = bytes as f64 / (mark.end - mark.start) as f64;
                layers.push((class, (share * BAR_HEIGHT).max(THINNEST)));
            }
        }
        if let Some(largest) = mark.allocations.iter().max_by_key(|one| one.size) {
            write!(hover, "\nlargest: {}", describe(largest))?;
        }
        // Snapping to pixels hides the joins between marks, but could make a thin one vanish.
        self.open(
            if width > 2.0 {
                r#" class="merged""#
            } else {
                ""
            },
            &hover,
        )?;
        let stack: f64 = layers.iter().map(|(_, height)| height).sum();
        let mut y = BAR_HEIGHT;
        for (class, height) in layers {
            let height = height * (BAR_HEIGHT / stack).min(1.0);
            y = (y - height).max(0.0);
            self.rect(class, [x, y, width, height])?;
        }
        self.close()
    }

    fn paint(mut self, groups: &[Group<'_>]) -> Result<String, fmt::Error> {
        self.header()?;
        let types = &self.report.memory_types;
        let heap_of = |group: &Group<'_>| types[group.memory_type as usize].heap;
        for in_heap in groups.chunk_by(|a, b| heap_of(a) == heap_of(b)) {
            self.heap(heap_of(&in_heap[0]))?;
            for in_type in in_heap.chunk_by(|a, b| a.memory_type == b.memory_type) {
                self.memory_type(in_type[0].memory_type)?;
                in_type.iter().try_for_each(|group| self.group(group))?;
            }
        }
        if self.has_merged {
            self.y += 22.0;
            let note =
                "Allocations too small to draw are merged; the height shows how much is used.";
            self.text("note", LEFT, note)?;
        }

        let height = self.y + LEFT;
        let mut svg = format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" class="vma" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}">"#
        );
        write!(svg, "\n<title>GPU memory</title>\n<style>{STYLE}")?;
        for (_, class, colour) in self.classes() {
            writeln!(svg, ".vma .{class}{{fill:{colour}}}")?;
        }
        let (width, height) = (WIDTH - 1.0, height - 1.0);
        writeln!(
            svg,
            r#"</style><rect class="page" x="0.5" y="0.5" width="{width}" height="{height}" rx="6"/>"#
        )?;
        Ok(svg + &self.body + "</svg>\n")
    }
}

impl Report {
    /// Draws the report as a self-contained SVG image, 600 pixels wide and under 2 MB.
    ///
    /// Each block is a row, grouped by heap, memory type and pool, with its size and how full it
    /// is. Allocations are coloured by kind or as evicted, and a browser shows their name and size
    /// on hover.
    /// The rows of a group share one scale, except that none is drawn shorter than an eighth of
    /// the longest. The picture has its own background, and follows the viewer's colour scheme.
    ///
    /// Allocations too small to see are merged, and the hover text says what went into each mark.
    /// Beyond 128 rows, or 32 dedicated blocks in a group, blocks share rows.
    ///
    /// ```no_run
    /// # fn save(allocator: &vma_erupt::Allocator) -> Result<(), Box<dyn std::error::Error>> {
    /// std::fs::write("memory.svg", allocator.report()?.to_svg())?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn to_svg(&self) -> String {
        let groups = groups(self);
        let mut grain = 1.0;
        loop {
            let painter = Painter {
                report: self,
                grain,
                body: String::new(),
                y: 0.0,
                has_merged: false,
            };
            let svg = painter.paint(&groups).expect("a String takes any text");
            // At the coarsest grain a row is one mark, and the number of rows is bounded.
            if svg.len() < MAX_BYTES || grain > BAR_WIDTH {
                return svg;
            }
            grain *= 1.5;
        }
    }
}
