//! The history as an SVG chart: a panel for each heap, then the moves and what they achieved.

use crate::gpu::Gpu;
use crate::history::{mib, Frame, History};

const WIDTH: usize = 880;
const LEFT: usize = 84;
const PLOT_WIDTH: usize = 768;
const PLOT_HEIGHT: usize = 100;
const PANEL_HEIGHT: usize = 152;
const HEADER: usize = 76;

/// A name, a colour, and a value for each frame.
type Series = (&'static str, &'static str, Vec<f64>);

struct Panel {
    title: String,
    unit: &'static str,
    /// Stacked from the bottom up.
    areas: Vec<Series>,
    budget: Option<Series>,
}

pub fn draw(gpu: &Gpu, history: &History) -> String {
    let over_time =
        |value: &dyn Fn(&Frame) -> f64| Vec::from_iter(history.frames.iter().map(value));
    let heap_panel = |heap: usize| {
        let (kind, colour) = match gpu.is_device_local(heap) {
            true if gpu.video_heap().is_none_or(|video| video == heap) => {
                ("video memory", "#3b7dd8")
            }
            true => ("BAR", "#8a6fd1"),
            false => ("host memory", "#e8a13a"),
        };
        let usage = over_time(&|frame| mib(frame.heaps[heap].usage));
        let budget = over_time(&|frame| mib(frame.heaps[heap].budget));
        // A budget far above the usage would flatten it.
        let is_near = highest(&budget) < 4.0 * highest(&usage);
        Panel {
            title: format!("Heap {heap}: {kind}"),
            unit: " MiB",
            areas: vec![("allocated", colour, usage)],
            budget: is_near.then_some(("budget", "#c8372d", budget)),
        }
    };
    let mut panels = Vec::from_iter((0..gpu.heaps.len()).map(heap_panel));
    panels.push(Panel {
        title: "Moved in each frame".into(),
        unit: " MiB",
        areas: vec![
            (
                "evicted",
                "#e8a13a",
                over_time(&|frame| mib(frame.traffic.evicted)),
            ),
            (
                "restored",
                "#3b7dd8",
                over_time(&|frame| mib(frame.traffic.restored)),
            ),
            (
                "compacted",
                "#9aa3ad",
                over_time(&|frame| mib(frame.traffic.compacted)),
            ),
        ],
        budget: None,
    });
    panels.push(Panel {
        title: "Textures in sight".into(),
        unit: "%",
        areas: vec![(
            "on the card",
            "#3f9e6b",
            over_time(&|frame| frame.traffic.percent_on_card()),
        )],
        budget: None,
    });

    let (height, frames) = (
        HEADER + panels.len() * PANEL_HEIGHT + 16,
        history.frames.len(),
    );
    let name = gpu.context.name.replace('&', "&amp;").replace('<', "&lt;");
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' font-family='Helvetica, Arial, DejaVu Sans, sans-serif' font-size='12' fill='#444'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{LEFT}' y='30' font-size='16' font-weight='bold' fill='#111'>{name}</text>\n\
         <text x='{LEFT}' y='50'>{history}</text>\n"
    );
    for (index, panel) in panels.iter().enumerate() {
        let top = HEADER + index * PANEL_HEIGHT + 24;
        svg += &format!(
            "<g transform='translate({LEFT} {top})'>\n{}</g>\n",
            panel.draw(frames)
        );
    }
    for quarter in 0..=4 {
        let (x, y, frame) = (
            LEFT + PLOT_WIDTH * quarter / 4,
            height - 24,
            frames * quarter / 4,
        );
        let word = if quarter == 0 { "frame " } else { "" };
        svg += &format!("<text x='{x}' y='{y}' text-anchor='middle'>{word}{frame}</text>\n");
    }
    svg + "</svg>\n"
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

impl Panel {
    fn draw(&self, frames: usize) -> String {
        let mut tops = vec![vec![0.0; frames]];
        for (_, _, values) in &self.areas {
            let below = tops[tops.len() - 1].iter();
            tops.push(
                below
                    .zip(values)
                    .map(|(below, value)| below + value)
                    .collect(),
            );
        }
        let budget = self
            .budget
            .as_ref()
            .map_or(0.0, |budget| highest(&budget.2));
        let most = highest(&tops[self.areas.len()]).max(budget).max(0.1);
        let unit = 10_f64.powf(most.log10().ceil() - 1.0);
        let most = (most / unit).ceil() * unit;
        let y = |value: f64| PLOT_HEIGHT as f64 * (1.0 - value / most);
        let steps = |values: &[f64]| -> String {
            let x = |frame: usize| (PLOT_WIDTH * frame) as f64 / frames as f64;
            let step = |(frame, &value)| format!("V{:.1}H{:.1}", y(value), x(frame + 1));
            values.iter().enumerate().map(step).collect()
        };

        let mut svg = format!(
            "<text y='-10' font-weight='bold' fill='#111'>{}</text>\n",
            self.title
        );
        for value in [0.0, most / 2.0, most] {
            let (y, label) = (y(value), (value * 100.0).round() / 100.0);
            svg += &format!(
                "<path d='M0 {y}H{PLOT_WIDTH}' stroke='#ddd'/><text x='-8' y='{y}' dy='4' text-anchor='end'>{label}{}</text>\n",
                self.unit
            );
        }
        for ((_, colour, _), top) in self.areas.iter().zip(&tops[1..]).rev() {
            svg += &format!(
                "<path d='M0 {PLOT_HEIGHT}{}V{PLOT_HEIGHT}Z' fill='{colour}'/>\n",
                steps(top)
            );
        }
        if let Some((_, colour, values)) = &self.budget {
            let (start, line) = (y(values[0]), steps(values));
            svg += &format!(
                "<path d='M0 {start}{line}' fill='none' stroke='{colour}' stroke-width='2'/>\n"
            );
        }
        for (index, (name, colour, _)) in self.areas.iter().chain(&self.budget).rev().enumerate() {
            let x = PLOT_WIDTH - 96 * (index + 1) + 10;
            svg += &format!(
                "<rect x='{x}' y='-19' width='10' height='10' fill='{colour}'/><text x='{x}' y='-10' dx='15'>{name}</text>\n"
            );
        }
        svg
    }
}
