// The tile's corner as seen from the camera, and in `w` how far the camera sees.
@group(0) @binding(0) var<uniform> corner: vec4f;
@group(0) @binding(1) var ground: texture_2d<f32>;
@group(0) @binding(2) var smoothly: sampler;

// The camera looks down by this angle's sine and cosine.
const PITCH = vec2f(0.259, 0.966);
const ZOOM = vec2f(1.08, 1.92);
const NEAR = 0.05;

struct Varyings {
    @builtin(position) clip: vec4f,
    @location(0) from_camera: vec3f,
    @location(1) uv: vec2f,
}

fn sky(direction: vec3f) -> vec3f {
    let ray = normalize(direction);
    let blue = mix(vec3f(0.66, 0.74, 0.84), vec3f(0.16, 0.36, 0.76), smoothstep(-0.04, 0.34, ray.y));
    let glow = pow(max(dot(ray, normalize(vec3f(-0.8, 0.2, 0.7))), 0.0), 8.0);
    return mix(blue, vec3f(1.0, 0.88, 0.68), 0.8 * glow);
}

@vertex
fn terrain_vertex(@location(0) position: vec3f) -> Varyings {
    let at = corner.xyz + position;
    let up = at.y * PITCH.y + at.z * PITCH.x;
    let ahead = at.z * PITCH.y - at.y * PITCH.x;
    return Varyings(vec4f(vec2f(at.x, up) * ZOOM, ahead - NEAR, ahead), at, position.xz);
}

@fragment
fn terrain_fragment(in: Varyings) -> @location(0) vec4f {
    let haze = pow(min(length(in.from_camera.xz) / corner.w, 1.0), 3.5);
    return vec4f(mix(textureSample(ground, smoothly, in.uv).rgb, sky(in.from_camera), haze), 1.0);
}

// One triangle that covers the picture, behind everything.
@vertex
fn sky_vertex(@builtin(vertex_index) index: u32) -> Varyings {
    let screen = vec2f(f32(index & 1u), f32(index >> 1u)) * 4.0 - 1.0;
    let view = screen / ZOOM;
    let ray = vec3f(view.x, view.y * PITCH.y - PITCH.x, view.y * PITCH.x + PITCH.y);
    return Varyings(vec4f(screen, 1.0, 1.0), ray, vec2f());
}

@fragment
fn sky_fragment(in: Varyings) -> @location(0) vec4f {
    return vec4f(sky(in.from_camera), 1.0);
}
