//! Saving a PNG. An example that needs this includes it by itself, since it depends on png.

use std::fs::File;
use std::path::Path;

use anyhow::Result;

pub fn save(path: &Path, width: u32, height: u32, rgba: &[u8]) -> Result<()> {
    let mut encoder = png::Encoder::new(File::create(path)?, width, height);
    encoder.set_color(png::ColorType::Rgba);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(rgba)?;
    Ok(writer.finish()?)
}
