//! Fragments a scene, compacts it a few MiB per frame, and draws the memory before and after.
//!
//! ```text
//! cargo run --example defragment [DIR]
//! ```

mod common;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{ensure, Context as _, Result};
use vma_erupt::erupt::vk;
use vma_erupt::{Allocator, Buffer, Defragmenter, Image, ImageRegion, Placement, Transfer};

use common::Context;

const MIB: u64 = 1 << 20;
const FRAMES_IN_FLIGHT: usize = 2;

/// A mesh with its texture, both filled with numbers that follow from `id`.
struct Model {
    id: u32,
    mesh: Buffer,
    texture: Image,
}

fn main() -> Result<()> {
    let directory = PathBuf::from(std::env::args_os().nth(1).unwrap_or(".".into()));
    ensure!(
        directory.is_dir(),
        "{} is not a directory",
        directory.display()
    );
    let gpu = Context::new()?;
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    // Blocks are normally 256 MiB. Small ones let a small scene span many.
    let allocator = Arc::new(builder.block_size(16 * MIB).build()?);
    // SAFETY: the queue is the device's, and nothing else uses it.
    let new_transfer = || unsafe { Transfer::new(&allocator, gpu.queue, gpu.queue_family) };

    let mut loader = new_transfer()?;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut models = Vec::new();
    for id in 0..140 {
        models.push(Model::load(&allocator, &mut loader, id, &mut rng)?);
    }
    rng.shuffle(&mut models);
    models.truncate(35);
    // Finishes the uploads, and frees their staging memory.
    drop(loader);
    let before = draw(&allocator, &directory.join("before.svg"))?;

    let mut transfer = new_transfer()?;
    compact(&allocator, &mut transfer)?;

    let after = draw(&allocator, &directory.join("after.svg"))?;
    for model in &models {
        model.verify(&mut transfer)?;
    }
    let regained = before.saturating_sub(after) / MIB;
    println!(
        "Regained {regained} MiB on {}, with every byte intact",
        gpu.name
    );
    Ok(())
}

/// The frame loop of an engine, without the drawing.
fn compact(allocator: &Arc<Allocator>, transfer: &mut Transfer) -> Result<()> {
    let mut defragmenter = Defragmenter::new(allocator).max_bytes_per_pass(4 * MIB);
    let mut pass = defragmenter.begin_pass(transfer)?;
    let mut retiring = VecDeque::new();
    let mut frame = 0;
    while pass.is_some() || !retiring.is_empty() {
        frame += 1;
        // An engine would draw here, and wait for the screen instead.
        transfer.submit()?.wait()?;

        let is_done = pass.as_ref().map_or(Ok(false), |pass| pass.is_done())?;
        if let Some(pass) = pass.take_if(|_| is_done) {
            let moved = pass.finish()?;
            // This is where the views and descriptors of `moved.replacements()` are rebuilt.
            let (count, size) = (
                moved.replacements().len(),
                moved.bytes() as f64 / MIB as f64,
            );
            println!("Frame {frame}: moved {size:.1} MiB, new handles: {count}");
            retiring.push_back((frame, moved));
        }
        // Earlier frames may still use the old handles. Dropping them frees their memory.
        retiring.retain(|(since, _)| frame < since + FRAMES_IN_FLIGHT);
        if pass.is_none() {
            pass = defragmenter.begin_pass(transfer)?;
        }
    }
    Ok(())
}

/// Saves the picture of the allocator's memory, and returns the bytes that it holds.
fn draw(allocator: &Allocator, path: &Path) -> Result<u64> {
    let (report, name) = (allocator.report()?, path.display());
    std::fs::write(path, report.to_svg()).with_context(|| format!("cannot write {name}"))?;
    let total = report.total;
    println!(
        "{name}: {} MiB in use, of {} MiB in {} blocks",
        total.allocation_bytes / MIB,
        total.block_bytes / MIB,
        total.block_count
    );
    Ok(total.block_bytes)
}

fn numbers(id: u32, count: u32) -> Vec<u32> {
    (0..count).map(|index| id << 20 | index).collect()
}

impl Model {
    fn load(
        allocator: &Arc<Allocator>,
        transfer: &mut Transfer,
        id: u32,
        rng: &mut fastrand::Rng,
    ) -> Result<Self> {
        // Only what is placed as movable ever moves.
        let placement = |kind| Placement::gpu_only().movable().name(format!("{kind} {id}"));

        let vertices = numbers(id, rng.u32(20_000..250_000));
        let (size, usage) = (
            4 * vertices.len() as u64,
            vk::BufferUsageFlags::VERTEX_BUFFER,
        );
        let mut mesh = Buffer::new(allocator, size, usage, placement("mesh"))?;
        transfer.upload(&mut mesh, 0, &vertices)?;

        let (width, height) = (256 << rng.u32(..2), 256 << rng.u32(..2));
        let info = vk::ImageCreateInfoBuilder::new()
            .image_type(vk::ImageType::_2D)
            .format(vk::Format::R8G8B8A8_UNORM)
            .extent(vk::Extent3D {
                width,
                height,
                depth: 1,
            })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlagBits::_1)
            .usage(vk::ImageUsageFlags::SAMPLED);
        let mut texture = Image::new(allocator, &info, placement("texture"))?;
        let (texels, layout) = (
            numbers(id, width * height),
            vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL,
        );
        transfer.upload_image(&mut texture, ImageRegion::all(), &texels, layout)?;
        Ok(Self { id, mesh, texture })
    }

    fn verify(&self, transfer: &mut Transfer) -> Result<()> {
        for found in [
            transfer.read_back::<u32>(&self.mesh, ..)?,
            transfer.read_back_image(&self.texture, ImageRegion::all())?,
        ] {
            let expected = numbers(self.id, found.len() as u32);
            ensure!(found == expected, "model {} is damaged", self.id);
        }
        Ok(())
    }
}
