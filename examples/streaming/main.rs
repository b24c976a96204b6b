//! Flies over a world twice the size of video memory. A thread loads its tiles, and one call a
//! frame keeps those in sight on the card. Saves the last frame, and a chart of the heaps.
//!
//! ```text
//! cargo run --example streaming [-- [--check] [FOLDER]]
//! ```
//!
//! `--check` flies a short form twice under the validation layer, once with unlimited memory, and
//! compares the last frames. It also checks that what was drawn was on the card.
//!
//! All that uses the crate is in `flight.rs`. Start there.

mod chart;
#[path = "../common/mod.rs"]
mod common;
mod flight;
mod gpu;
mod history;
#[path = "../common/picture.rs"]
mod picture;
mod pipelines;
mod renderer;
#[path = "../common/shader.rs"]
mod shader;
mod world;

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{bail, ensure, Context as _, Result};
use vma_erupt::erupt::vk;

use flight::{fly, Plan};
use gpu::Gpu;
use history::mib;

fn main() -> Result<()> {
    let (mut checks, mut folder) = (false, None);
    for argument in env::args_os().skip(1) {
        match argument.to_string_lossy() {
            flag if flag == "--check" => checks = true,
            name if !name.starts_with('-') && folder.is_none() => {
                folder = Some(PathBuf::from(argument))
            }
            other => bail!("unexpected {other:?}; the arguments are [--check] [FOLDER]"),
        }
    }
    let folder = folder.unwrap_or_default();
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;

    let gpu = Gpu::open(checks)?;
    let (frames, width, height) = if checks {
        (120, 320, 180)
    } else {
        (180, 960, 540)
    };
    let plan = Plan {
        frames,
        extent: vk::Extent2D { width, height },
        video_memory: gpu.video_heap().map(|heap| (heap, world::BYTES / 2)),
    };
    println!(
        "Flying over {:.0} MiB of tiles on {}",
        mib(world::BYTES),
        gpu.context.name
    );
    match plan.video_memory {
        Some((_, bytes)) => println!("Video memory is limited to {:.0} MiB", mib(bytes)),
        None if checks => {
            bail!("this GPU has no host heap to evict to, so there is nothing to check")
        }
        None => println!("This GPU has no host heap to evict to, so its memory is not limited"),
    }
    let (pixels, history) = fly(&gpu, plan)?;
    println!("{history}");

    let [frame, chart] = ["streaming.png", "streaming.svg"].map(|name| folder.join(name));
    picture::save(&frame, width, height, &pixels)
        .with_context(|| format!("cannot write {}", frame.display()))?;
    fs::write(&chart, chart::draw(&gpu, &history))
        .with_context(|| format!("cannot write {}", chart.display()))?;
    println!("Saved {} and {}", frame.display(), chart.display());

    if checks {
        let all = history.totals();
        ensure!(all.evicted > 0, "nothing was evicted");
        ensure!(all.restored > 0, "nothing was brought back");
        // The short flight is fast, and its first frames, before it has settled, count too.
        ensure!(
            all.percent_on_card() >= 90.0,
            "less than 90% of the bytes drawn were on the card"
        );
        println!("Again, with unlimited memory");
        let (expected, unlimited) = fly(
            &gpu,
            Plan {
                video_memory: None,
                ..plan
            },
        )?;
        ensure!(
            unlimited.totals().evicted == 0,
            "the GPU is too full to hold the world"
        );
        ensure!(pixels == expected, "the last frames differ");
        drop(gpu);
        ensure!(
            gpu::validation_errors() == 0,
            "the validation layer found errors"
        );
        println!("The last frames are equal, and the validation layer found no error");
    }
    Ok(())
}
