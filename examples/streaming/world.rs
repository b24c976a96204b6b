//! A generated landscape of square tiles, which repeats along the line of flight.

use std::f32::consts::TAU;
use std::sync::LazyLock;

const COLUMNS: usize = 10;
const ROWS: usize = 24;
pub const TILES: usize = COLUMNS * ROWS;
/// The side of a tile's texture.
pub const TEXELS: usize = 256;
/// The side of a tile's mesh, in quads.
const QUADS: usize = 32;
/// The mip levels add a third to each texture.
pub const BYTES: u64 =
    (TILES * (TEXELS * TEXELS * 4 * 4 / 3 + (QUADS + 1).pow(2) * size_of::<Vertex>())) as u64;
/// How far the camera sees, in tiles.
pub const SIGHT: f32 = 6.0;
const ALTITUDE: f32 = 1.15;

/// A position within the tile, whose side is 1. The second coordinate is the height.
pub type Vertex = [f32; 3];

/// A number from -1 to 1 for each pair.
fn hash(x: i32, z: i32) -> f32 {
    let mixed = x.wrapping_mul(0x2f6b_1d35) ^ z.wrapping_mul(0x5bd1_e995);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x2c1b_3c6d) as f32 / i32::MAX as f32
}

fn mix(from: f32, to: f32, share: f32) -> f32 {
    from + (to - from) * share
}

/// Smooth noise that repeats after `period` in both directions.
fn noise(x: f32, z: f32, period: i32) -> f32 {
    let corner = |right: i32, far: i32| {
        let wrap = |at: f32, step: i32| (at.floor() as i32 + step).rem_euclid(period);
        hash(wrap(x, right) + 7 * period, wrap(z, far))
    };
    let ease = |at: f32| (at - at.floor()).powi(2) * (3.0 - 2.0 * (at - at.floor()));
    let edge = |far| mix(corner(0, far), corner(1, far), ease(x));
    mix(edge(0), edge(1), ease(z))
}

/// Where the valley that the camera follows crosses a row.
fn valley(z: f32) -> f32 {
    COLUMNS as f32 / 2.0 + 0.7 * (3.0 * TAU * z / ROWS as f32).sin()
}

/// The height of the ground, which is under water below zero.
fn height(x: f32, z: f32) -> f32 {
    let ridge = |octave: i32| {
        let period = 12 << octave;
        let scale = period as f32 / ROWS as f32;
        (0.6 - noise(x * scale, z * scale, period).abs()) * 0.48_f32.powi(octave)
    };
    let inland = ((x - valley(z)).abs() / 2.6).min(1.0);
    (0..6).map(ridge).sum::<f32>() * (0.28 + 0.42 * inland) + 0.62 * inland * inland - 0.1
}

/// Roughness that is finer than the mesh. All tiles share it, since it is slow to compute.
static GRAIN: LazyLock<Vec<f32>> = LazyLock::new(|| {
    let grain = |texel: usize| {
        let [x, z] = [texel % TEXELS, texel / TEXELS].map(|at| at as f32 / TEXELS as f32);
        let octave = |period: i32| {
            noise(x * period as f32, z * period as f32, period) / (period as f32).sqrt()
        };
        [8, 16, 32, 64, 128].map(octave).iter().sum()
    };
    (0..TEXELS * TEXELS).map(grain).collect()
});

/// The colour of the ground at each height, from deep water to snow.
const PALETTE: [(f32, [f32; 3]); 9] = [
    (-0.16, [22., 74., 122.]),
    (-0.03, [44., 132., 160.]),
    (0.0, [120., 190., 185.]),
    (0.008, [214., 198., 150.]),
    (0.04, [118., 152., 72.]),
    (0.26, [52., 98., 56.]),
    (0.44, [122., 110., 92.]),
    (0.68, [142., 134., 130.]),
    (0.74, [244., 246., 252.]),
];

fn colour(height: f32, light: f32) -> [u8; 4] {
    let mut band = 1;
    while band < PALETTE.len() - 1 && PALETTE[band].0 < height {
        band += 1;
    }
    let ((low, from), (high, to)) = (PALETTE[band - 1], PALETTE[band]);
    let share = ((height - low) / (high - low)).clamp(0.0, 1.0);
    let light = if height < 0.0 { 0.85 } else { light };
    // Shadows keep more of the sky's blue.
    let channel = |index: usize, ambient| {
        (mix(from[index], to[index], share) * mix(ambient, 1.12, light)) as u8
    };
    [channel(0, 0.3), channel(1, 0.36), channel(2, 0.52), 255]
}

/// A tile's mesh, and its texture with the sunlight painted in.
pub fn generate(tile: usize) -> (Vec<Vertex>, Vec<[u8; 4]>) {
    const STEP: f32 = 1.0 / QUADS as f32;
    let (mut vertices, mut samples) = (Vec::new(), Vec::new());
    for point in 0..(QUADS + 1).pow(2) {
        let [u, v] = [point % (QUADS + 1), point / (QUADS + 1)].map(|at| at as f32 * STEP);
        let (x, z) = ((tile % COLUMNS) as f32 + u, (tile / COLUMNS) as f32 + v);
        let here = height(x, z);
        let rise_to_sun = (height(x - STEP, z + STEP / 3.0) - here) / STEP;
        vertices.push([u, here.max(0.0), v]);
        samples.push([here, 0.66 - 0.5 * rise_to_sun]);
    }
    const SPAN: usize = TEXELS / QUADS;
    let grain = &GRAIN[..];
    let paint = |texel: usize| {
        let (x, z) = (texel % TEXELS, texel / TEXELS);
        let (u, v) = (
            (x % SPAN) as f32 / SPAN as f32,
            (z % SPAN) as f32 / SPAN as f32,
        );
        let near = z / SPAN * (QUADS + 1) + x / SPAN;
        let edge = |at: usize, part: usize| mix(samples[at][part], samples[at + 1][part], u);
        let sample = |part| mix(edge(near, part), edge(near + QUADS + 1, part), v);
        let (ground, bump) = (
            sample(0),
            grain[texel] - grain[z * TEXELS + (x + TEXELS - 1) % TEXELS],
        );
        let roughness = 0.02 + 0.2 * ground.max(0.0);
        colour(
            ground + roughness * grain[texel],
            (sample(1) + (0.7 + 7.0 * roughness) * bump).clamp(0.0, 1.0),
        )
    };
    (vertices, (0..TEXELS * TEXELS).map(paint).collect())
}

/// The triangles of any tile's mesh.
pub fn indices() -> Vec<u16> {
    let quad = |quad: usize| {
        let (near, far) = (quad + quad / QUADS, quad + quad / QUADS + QUADS + 1);
        [near, near + 1, far, far, near + 1, far + 1].map(|index| index as u16)
    };
    (0..QUADS * QUADS).flat_map(quad).collect()
}

/// Looks along the rows, from above the valley.
#[derive(Clone, Copy)]
pub struct Camera {
    x: f32,
    z: f32,
}

impl Camera {
    /// As `progress` goes from 0 to 1, it flies over the world and then over half of it again.
    pub fn at(progress: f32) -> Self {
        let z = 1.5 * ROWS as f32 * progress;
        Self {
            x: valley(z + 1.0),
            z,
        }
    }

    /// The tiles in view up to `reach`, each with the uniforms that `terrain.wgsl` draws it with.
    pub fn tiles_within(self, reach: f32) -> Vec<(usize, [f32; 4])> {
        let rows = self.z as usize..=(self.z + reach) as usize;
        let places = rows.flat_map(|row| (0..COLUMNS).map(move |column| (row, column)));
        let in_view = |(row, column): (usize, usize)| {
            let (x, z) = (column as f32 - self.x, row as f32 - self.z);
            let aside = ((x + 0.5).abs() - 0.5).max(0.0);
            let is_in_view = aside < z + 1.5 && aside.hypot(z) < reach;
            is_in_view.then_some((row % ROWS * COLUMNS + column, [x, -ALTITUDE, z, SIGHT]))
        };
        places.filter_map(in_view).collect()
    }
}
