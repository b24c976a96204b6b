//! The log of leaks, and the error for memory that has run out.

use erupt::vk;
use vma_erupt::{Allocator, ErrorKind, MemoryUsage};

use super::scene::{
    assert_inert, buffer_info, dedicated, gpu_only, in_pool, requirements, Scene, AWKWARD_NAMES,
};
use crate::support::{Gpu, Layout, Logs, KIB, MIB};

const OUT_OF_MEMORY: ErrorKind = ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);

/// What follows the common start of each message.
fn leaks(mut scene: Scene) -> Vec<String> {
    let logs = Logs::capture();
    scene.allocator.destroy();
    let errors = logs.take_errors();
    let rest = |message: &String| {
        let rest = message.strip_prefix("leaked at the allocator's destruction: ");
        rest.unwrap().to_owned()
    };
    let mut leaks: Vec<_> = errors.iter().map(rest).collect();
    leaks.sort();
    leaks
}

#[test]
fn each_leak_is_logged_by_name_and_size() {
    let gpu = Gpu::real().build();
    let scene = Scene::new(&gpu);
    scene.buffer("terrain", 3 * MIB, &gpu_only());
    scene
        .allocator
        .free_memory(&scene.raw("freed", KIB, &gpu_only()));
    scene
        .allocator
        .allocate_memory(&requirements(100), &dedicated())
        .unwrap();
    let expected = [
        r#"buffer "terrain" of 3.0 MiB (3145728 bytes)"#,
        "raw memory unnamed of 100 B (100 bytes)",
    ];
    assert_eq!(leaks(scene), expected);
}

#[test]
fn a_leak_has_its_source_line_only_if_tracking_was_on() {
    let gpu = Gpu::real().build();
    let scene = Scene::new(&gpu);
    let (allocator, info) = (&scene.allocator, gpu_only());
    allocator.track_callers(true);
    let line = line!() + 1;
    allocator.allocate_memory(&requirements(1), &info).unwrap();
    allocator.track_callers(false);
    allocator.allocate_memory(&requirements(2), &info).unwrap();

    let origin = format!(", created at {}:{line}:15", file!());
    assert_eq!(scene.report().to_string().matches(&origin).count(), 1);
    let expected = [
        format!("raw memory unnamed of 1 B (1 bytes){origin}"),
        "raw memory unnamed of 2 B (2 bytes)".to_owned(),
    ];
    assert_eq!(leaks(scene), expected);
}

#[test]
fn a_leak_is_one_inert_line_whatever_its_name() {
    let gpu = Gpu::real().build();
    let log = leaks(Scene::awkward(&gpu)).join("\n");
    assert_inert(&log);
    assert_eq!(log.lines().count(), AWKWARD_NAMES.len());
    for (name, _) in AWKWARD_NAMES {
        assert!(log.contains(&format!("{name:?}")), "{log}");
    }
}

#[test]
fn out_of_memory_names_the_request_and_each_candidate_heap() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    let builder = builder.heap_limit(0, 10 * MIB).heap_limit(1, 5 * MIB);
    let scene = Scene {
        allocator: builder.build().unwrap(),
    };
    scene.raw("resident", 7 * MIB, &dedicated());

    let request = buffer_info(6 * MIB);
    let error = scene
        .allocator
        .create_buffer(&request, &gpu_only())
        .unwrap_err();
    assert_eq!(*error.kind(), OUT_OF_MEMORY);
    assert_eq!(
        error.to_string(),
        "vulkan error: ERROR_OUT_OF_DEVICE_MEMORY: no room for 6.0 MiB (6291456 bytes) of buffer; \
         heap 0 (types [1]) has 7.0 MiB of 10.0 MiB in use, budget 8.0 MiB; \
         heap 1 (types [0, 2, 3]) has 0 B of 5.0 MiB in use, budget 4.0 MiB"
    );
    assert_eq!(scene.report().refused_calls, 0);
}

#[test]
fn out_of_memory_in_a_pool_names_the_pool_and_only_its_heap() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    let scene = Scene::new(&gpu);
    let mut info = in_pool(&scene.pool(MemoryUsage::GpuOnly, MIB));
    scene.raw("resident", 768 * KIB, &info);
    info.flags = vma_erupt::AllocationCreateFlags::NEVER_ALLOCATE;

    let error = scene
        .allocator
        .allocate_memory(&requirements(512 * KIB), &info)
        .unwrap_err();
    assert_eq!(*error.kind(), OUT_OF_MEMORY);
    let message = error.to_string();
    for part in [
        "512.0 KiB",
        "in pool ",
        "heap 0 (types [1]) has 1.0 MiB of 1.0 GiB",
    ] {
        assert!(message.contains(part), "{message}");
    }
    assert!(!message.contains("heap 1"), "{message}");
}
