//! Runs the README's first sample.

use crate::support::Gpu;

include!("readme/sample.rs");

#[test]
fn the_sample_that_runs_is_the_one_in_the_readme() {
    let mut after_fences = include_str!("../../README.md").split("```rust").skip(1);
    let first = after_fences
        .next()
        .and_then(|rest| rest.split("```").next());
    assert_eq!(
        first.map(str::trim),
        Some(include_str!("readme/sample.rs").trim())
    );
}

#[test]
fn the_sample_gets_its_numbers_back_on_every_layout() {
    for gpu in Gpu::all().map(|gpu| gpu.build()) {
        let builder = Allocator::builder(
            gpu.instance.clone(),
            gpu.device.clone(),
            gpu.physical_device,
        );
        let allocator = Arc::new(builder.build().unwrap());
        let numbers = round_trip(&allocator, gpu.queue, gpu.queue_family).unwrap();
        assert_eq!(numbers, [1, 2, 3, 4], "{}", gpu.name);
    }
}
