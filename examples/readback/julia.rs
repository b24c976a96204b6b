//! The picture of `julia.wgsl`, drawn on the CPU to check the GPU's against.

pub const WIDTH: u32 = 960;
pub const HEIGHT: u32 = 576;
const STEPS: u32 = 255;
const BITS: u32 = 13;
const ONE: i32 = 1 << BITS;
const C: (i32, i32) = (-6554, 1278);

/// Rows of RGBA pixels.
pub fn draw() -> Vec<u8> {
    (0..WIDTH * HEIGHT)
        .flat_map(|index| pixel(index % WIDTH, index / WIDTH))
        .collect()
}

fn pixel(column: u32, row: u32) -> [u8; 4] {
    let centered = |position: u32, length: u32| (position as i32 - length as i32 / 2) * 28;
    let (mut x, mut y) = (centered(column, WIDTH), centered(row, HEIGHT));
    let mut steps = 0;
    // A step from within radius 2 stays within 4.82, whose square fits: 23.3 * 2^26 < 2^31.
    while steps < STEPS && x * x + y * y <= 4 * ONE * ONE {
        (x, y) = (((x * x - y * y) >> BITS) + C.0, ((2 * x * y) >> BITS) + C.1);
        steps += 1;
    }
    [steps * steps / 64, steps * 2, 40 + steps * 4, 255].map(|channel| channel.min(255) as u8)
}
