// Draws a Julia set, one RGBA pixel to an invocation.
//
// The arithmetic is fixed-point, so that every GPU agrees with `julia.rs` to the bit.

const WIDTH: u32 = 960;
const HEIGHT: u32 = 576;
const STEPS: u32 = 255;
const BITS: u32 = 13;
const ONE: i32 = 1 << BITS;
const C = vec2(-6554, 1278); // -0.8 + 0.156i

@group(0) @binding(0) var<storage, read_write> pixels: array<u32>;

@compute @workgroup_size(8, 8)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    var z = (vec2<i32>(id.xy) - vec2(i32(WIDTH), i32(HEIGHT)) / 2) * 28;
    var steps = 0u;
    while steps < STEPS && dot(z, z) <= 4 * ONE * ONE {
        z = (vec2(z.x * z.x - z.y * z.y, 2 * z.x * z.y) >> vec2(BITS)) + C;
        steps++;
    }
    let color = min(vec3(steps * steps / 64, steps * 2, 40 + steps * 4), vec3(255));
    pixels[id.y * WIDTH + id.x] = color.r | (color.g << 8) | (color.b << 16) | (255u << 24);
}
