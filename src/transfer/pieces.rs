//! Cutting a region of an image into pieces that fit in staging memory and suit the queue.

use super::region::CheckedRegion;
use erupt::vk;
use std::{mem, ops::Range};

/// One copy between an image and packed bytes in a buffer.
#[derive(Debug, Clone)]
pub(super) struct Piece {
    pub copy: vk::BufferImageCopy,
    /// Where its first row is in the caller's data.
    pub start: u64,
    row_bytes: u64,
    /// The rows of blocks in each slice. A layer counts as a slice.
    rows: u64,
    slices: u64,
    /// In the caller's data, like `start`.
    row_pitch: u64,
    slice_pitch: u64,
}

impl Piece {
    pub fn size(&self) -> u64 {
        self.row_bytes * self.rows * self.slices
    }

    /// The bytes of the caller's data from its first row to the next piece's, if it is a whole level.
    pub fn pitched_size(&self) -> u64 {
        self.slice_pitch * self.slices
    }

    /// Where its last row ends in the caller's data.
    pub fn end(&self) -> u64 {
        self.start
            + (self.slices - 1) * self.slice_pitch
            + (self.rows - 1) * self.row_pitch
            + self.row_bytes
    }

    /// Calls `visit` with each unbroken run of its bytes: the offset within the piece, and the range
    /// in the caller's data.
    fn for_each_run(&self, mut visit: impl FnMut(usize, Range<usize>)) {
        let (mut length, mut rows, mut slices) = (self.row_bytes, self.rows, self.slices);
        if length == self.row_pitch {
            (length, rows) = (length * rows, 1);
            if length == self.slice_pitch {
                (length, slices) = (length * slices, 1);
            }
        }
        for slice in 0..slices {
            for row in 0..rows {
                let start = self.start + slice * self.slice_pitch + row * self.row_pitch;
                let offset = (slice * rows + row) * length;
                visit(offset as usize, start as usize..(start + length) as usize);
            }
        }
    }

    fn part(&self, slices: Range<u64>, rows: Range<u64>, block_height: u32) -> Self {
        let mut copy = self.copy;
        let [first_slice, slice_count] =
            [slices.start, slices.end - slices.start].map(|one| one as u32);
        if copy.image_subresource.layer_count > 1 {
            copy.image_subresource.base_array_layer += first_slice;
            copy.image_subresource.layer_count = slice_count;
        } else {
            copy.image_offset.z += first_slice as i32;
            copy.image_extent.depth = slice_count;
        }
        let [top, bottom] = [rows.start, rows.end].map(|row| row as u32 * block_height);
        copy.image_offset.y += top as i32;
        copy.image_extent.height = bottom.min(copy.image_extent.height) - top;
        Self {
            copy,
            start: self.start + slices.start * self.slice_pitch + rows.start * self.row_pitch,
            rows: rows.end - rows.start,
            slices: slice_count.into(),
            ..*self
        }
    }

    /// The fewest slices and rows that a cut can leave together.
    fn steps(&self, granularity: [u32; 3]) -> (u64, u64) {
        let step = |wanted: u32, all: u64| match wanted {
            0 => all,
            _ => all.min(wanted.into()),
        };
        let slices = match self.copy.image_subresource.layer_count {
            1 => step(granularity[2], self.slices),
            _ => 1,
        };
        (slices, step(granularity[1], self.rows))
    }

    /// The size of the parts that it cannot be cut below.
    pub fn least(&self, granularity: [u32; 3]) -> u64 {
        let (slices, rows) = self.steps(granularity);
        slices * rows * self.row_bytes
    }
}

/// Gives pieces their offsets in a buffer. Returns how many fit in `capacity`, but at least one, and
/// where they end.
pub(super) fn pack(pieces: &mut [Piece], alignment: u64, capacity: u64) -> (usize, u64) {
    let mut end = 0_u64;
    for (index, piece) in pieces.iter_mut().enumerate() {
        piece.copy.buffer_offset = end.next_multiple_of(alignment);
        if index > 0 && piece.copy.buffer_offset + piece.size() > capacity {
            return (index, end);
        }
        end = piece.copy.buffer_offset + piece.size();
    }
    (pieces.len(), end)
}

/// Calls `visit` with each unbroken run of the bytes of pieces that were [packed](pack): its offset
/// in the buffer, and its range in the caller's data.
pub(super) fn for_each_run(pieces: &[Piece], mut visit: impl FnMut(usize, Range<usize>)) {
    let (mut offset, mut run) = (0, 0..0);
    for piece in pieces {
        piece.for_each_run(|within, next| {
            let next_offset = piece.copy.buffer_offset as usize + within;
            if (next_offset, next.start) == (offset + run.len(), run.end) {
                run.end = next.end;
            } else {
                visit(
                    mem::replace(&mut offset, next_offset),
                    mem::replace(&mut run, next),
                );
            }
        });
    }
    visit(offset, run);
}

fn chunks(all: u64, length: u64) -> impl Iterator<Item = Range<u64>> + Clone {
    (0..all.div_ceil(length)).map(move |index| index * length..all.min((index + 1) * length))
}

impl CheckedRegion {
    /// One piece for each mip level, in the order of the data.
    pub fn levels(&self) -> Vec<Piece> {
        let layers = &self.part.layers;
        let mut start = 0;
        let describe = |mip_level| {
            let (image_offset, image_extent) = self.area_in(mip_level);
            let row_bytes = self.row_bytes(image_extent);
            let rows = u64::from(image_extent.height.div_ceil(self.block.height));
            let row_pitch = self.row_pitch.unwrap_or(row_bytes);
            let piece = Piece {
                copy: vk::BufferImageCopy {
                    image_subresource: vk::ImageSubresourceLayers {
                        aspect_mask: self.aspect,
                        mip_level,
                        base_array_layer: layers.start,
                        layer_count: layers.len() as u32,
                    },
                    image_offset,
                    image_extent,
                    ..Default::default()
                },
                start,
                row_bytes,
                rows,
                slices: u64::from(image_extent.depth) * layers.len() as u64,
                row_pitch,
                slice_pitch: row_pitch * rows,
            };
            start += piece.pitched_size();
            piece
        };
        self.part.levels.clone().map(describe).collect()
    }

    /// Cuts [`Self::levels`] at multiples of `granularity`, into pieces of at most `max_size` bytes
    /// where that can be done.
    pub fn cut(&self, levels: Vec<Piece>, granularity: [u32; 3], max_size: u64) -> Vec<Piece> {
        if levels.iter().all(|level| level.size() <= max_size) {
            return levels;
        }
        let mut pieces = Vec::with_capacity(levels.len());
        for level in levels {
            if level.size() <= max_size {
                pieces.push(level);
                continue;
            }
            let (slice_step, row_step) = level.steps(granularity);
            let fitting =
                |step: u64, bytes_each: u64| step * (max_size / (step * bytes_each)).max(1);
            let slices = fitting(slice_step, level.rows * level.row_bytes);
            let rows = match slices * level.rows * level.row_bytes <= max_size {
                true => level.rows,
                false => fitting(row_step, slices * level.row_bytes),
            };
            for slices in chunks(level.slices, slices) {
                let parts = chunks(level.rows, rows)
                    .map(|rows| level.part(slices.clone(), rows, self.block.height));
                pieces.extend(parts);
            }
        }
        pieces
    }
}

#[cfg(test)]
mod tests {
    use crate::{resource::ImageShape, ImageRegion};
    use erupt::vk;

    /// Neither software driver has a format of three bytes, or one with blocks of 5 by 4.
    #[test]
    fn pieces_cover_the_data_once_and_keep_to_the_granularity() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let is_3d = random.bool();
            let formats = [vk::Format::R8G8B8_UNORM, vk::Format::ASTC_5X4_UNORM_BLOCK];
            let shape = ImageShape::from(&vk::ImageCreateInfo {
                format: formats[random.usize(..2)],
                extent: vk::Extent3D {
                    width: random.u32(4..30),
                    height: random.u32(1..80),
                    depth: if is_3d { random.u32(1..20) } else { 1 },
                },
                mip_levels: random.u32(1..=3),
                array_layers: if is_3d { 1 } else { random.u32(1..4) },
                ..Default::default()
            });
            let granularity = [[1; 3], [0; 3], [16, 16, 8], [4; 3]][random.usize(..4)];
            let max_size = random.u64(1..5_000);
            let region = ImageRegion::all().check(&shape).unwrap();
            let levels = region.levels();
            let mut uses = vec![0; levels.last().unwrap().end() as usize];
            for piece in region.cut(levels.clone(), granularity, max_size) {
                let (copy, mut packed) = (piece.copy, 0);
                let level = copy.image_subresource.mip_level;
                assert!(piece.size() <= max_size.max(levels[level as usize].least(granularity)));
                piece.for_each_run(|offset, run| {
                    assert_eq!(offset, packed);
                    packed += run.len();
                    uses[run].iter_mut().for_each(|count| *count += 1);
                });
                assert_eq!(packed as u64, piece.size());
                let (whole, at, size) = (
                    shape.mip_extent(level),
                    copy.image_offset,
                    copy.image_extent,
                );
                for (start, length, limit, step) in [
                    (
                        at.y as u32,
                        size.height,
                        whole.height,
                        granularity[1] * region.block.height,
                    ),
                    (at.z as u32, size.depth, whole.depth, granularity[2]),
                ] {
                    let is_aligned =
                        |edge| edge == 0 || edge == limit || (step > 0 && edge % step == 0);
                    assert!(
                        is_aligned(start) && is_aligned(start + length) && start + length <= limit
                    );
                }
            }
            assert!(uses.iter().all(|&count| count == 1));
        }
    }
}
