//! Each driver call of a mixed scenario fails in turn.

use std::collections::BTreeSet;

use erupt::vk;
use vma_erupt::{Allocator, AllocatorPoolCreateInfo, ErrorKind, Result};

use super::rig::*;
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Live, Logs, KIB};

const CACHED: u32 = 1;

/// One run of the scenario, under one fault.
struct Trial<'a> {
    gpu: &'a Gpu,
    logs: &'a Logs,
    /// Whether the driver keeps failing, so that no retry can succeed.
    is_lasting: bool,
}

impl Trial<'_> {
    /// Makes a call. If the fault strikes in it, checks how it failed and makes it again.
    #[track_caller]
    fn step<T>(&self, allocator: Option<&Allocator>, mut call: impl FnMut() -> Result<T>) -> T {
        let sim = &self.gpu.sim;
        let state = || {
            let count = allocator.map(|one| one.calculate_stats().unwrap().total.allocationCount);
            (count, sim.live().buffers, sim.live().images)
        };
        let (before, had_fired) = (state(), sim.fault_fired().is_some());
        let result = call();
        let Some(function) = sim.fault_fired().filter(|_| !had_fired) else {
            return result.unwrap();
        };
        sim.clear_fault();
        let logged = self.logs.take_errors();
        match result {
            Err(error) => {
                assert!(matches!(error.kind(), ErrorKind::Vulkan(_)), "{error}");
                let text = error.to_string();
                assert!(
                    text.contains(function) || text.contains("no room"),
                    "{text}"
                );
                assert_eq!(state(), before, "after {error}");
                call().unwrap()
            }
            Ok(value) => {
                let was_retried =
                    ["vkAllocateMemory", "vkMapMemory"].contains(&function) && !self.is_lasting;
                let was_logged = logged.iter().any(|line| line.contains(function));
                assert!(was_retried || was_logged, "{function} failed unnoticed");
                value
            }
        }
    }

    fn run(&self, own_buffer: vk::Buffer, own_image: vk::Image) {
        let create = || Allocator::new(&allocator_info(self.gpu, Default::default()));
        let allocator = &self.step(None, create);
        macro_rules! step {
            ($method:ident $arguments:tt) => {
                self.step(Some(allocator), || allocator.$method $arguments)
            };
        }

        let mut buffers = Vec::new();
        for info in [
            in_type(0, NONE),
            in_type(0, MAPPED),
            in_type(0, DEDICATED | MAPPED),
        ] {
            buffers.push(step!(create_buffer(&buffer_info(KIB), &info)));
        }
        buffers.push(step!(create_buffer(&buffer_info(BLOCK), &in_type(0, NONE))));
        step!(map_memory(&buffers[3].1));
        let (image, image_memory, _) = step!(create_image(&image_info(16), &gpu_only()));
        step!(find_memory_type_index_for_buffer_info(
            &buffer_info(KIB),
            &gpu_only()
        ));
        step!(find_memory_type_index_for_image_info(
            &image_info(16),
            &gpu_only()
        ));

        let for_buffer = step!(allocate_memory_for_buffer(
            own_buffer,
            &in_type(0, DEDICATED)
        ))
        .0;
        step!(bind_buffer_memory(own_buffer, &for_buffer));
        let for_image = step!(allocate_memory_for_image(own_image, &gpu_only())).0;
        step!(bind_image_memory(own_image, &for_image));

        let pool = step!(create_pool(&AllocatorPoolCreateInfo {
            min_block_count: 2,
            ..pool_info(CACHED, 20 * KIB, 0)
        }));
        let pages = step!(allocate_memory_pages(
            &needs(4 * KIB, 1),
            &in_pool(&pool, NONE),
            20
        ));
        let mut kept = Vec::new();
        for (position, (page, info)) in pages.into_iter().enumerate() {
            if position % 3 > 0 {
                allocator.free_memory(&page);
                continue;
            }
            let (memory, offset) = place(&info);
            self.gpu
                .sim
                .write_memory(memory, offset, &contents(kept.len()));
            kept.push(page);
        }

        let mut context = None;
        self.gpu.submit(|commands| {
            context = Some(step!(defragmentation_begin(&by_gpu(&kept[5..], commands))));
        });
        step!(defragmentation_end(context.as_mut().unwrap()));
        let mut context = step!(defragmentation_begin(&by_cpu(&kept)));
        step!(defragmentation_end(&mut context));

        let ranges: Vec<_> = kept.iter().map(|&page| (page, 0, WHOLE)).collect();
        step!(invalidate_allocations(&ranges));
        step!(flush_allocations(&ranges));
        for (position, page) in kept.iter().enumerate() {
            let pointer = step!(map_memory(page));
            // SAFETY: the page is mapped and that long.
            let bytes = unsafe { std::slice::from_raw_parts(pointer, 4 * KIB as usize) };
            assert_same_bytes(bytes, &contents(position));
        }
        // These return nothing, so they log a failure.
        for sync in [
            Allocator::flush_allocation,
            Allocator::invalidate_allocation,
        ] {
            self.step(Some(allocator), || {
                sync(allocator, &kept[0], 0, WHOLE);
                Ok(())
            });
        }

        allocator.free_memory_pages(&kept);
        allocator.destroy_pool(&pool);
        allocator.destroy_buffer(own_buffer, &for_buffer);
        allocator.destroy_image(own_image, &for_image);
        allocator.destroy_image(image, &image_memory);
        for (buffer, allocation, _) in buffers {
            allocator.destroy_buffer(buffer, &allocation);
        }
        let report = allocator.report().unwrap();
        assert_eq!(
            (report.total.allocation_count, report.refused_calls),
            (0, 0)
        );
    }
}

fn contents(position: usize) -> Vec<u8> {
    pattern(position as u64, 4 * KIB as usize)
}

/// Runs the scenario with its first call failed, then its second, and so on past its last.
fn fail_each_call(is_lasting: bool) {
    // Before Vulkan 1.3, so that the memory type queries create trial resources.
    let gpu = Gpu::simulated(LARGE_TILER).api_version(vk::API_VERSION_1_2);
    let (rig, logs) = (Rig::new(gpu, Default::default()), Logs::capture());
    let trial = Trial {
        gpu: &rig.gpu,
        logs: &logs,
        is_lasting,
    };
    let mut failed = BTreeSet::new();
    for nth in 1.. {
        let (buffer, image) = (rig.unbound_buffer(KIB), rig.unbound_image(4));
        let fault = Fault::nth(nth);
        rig.gpu
            .sim
            .fail(if is_lasting { fault.onward() } else { fault });
        trial.run(buffer, image);
        assert_eq!(
            rig.gpu.sim.live(),
            Live::default(),
            "after failing call {nth}"
        );
        assert_eq!(logs.take_errors(), [""; 0]);
        let Some(function) = rig.gpu.sim.clear_fault() else {
            println!("failed {} calls", nth - 1);
            break;
        };
        failed.insert(function);
    }
    let expected = [
        "vkAllocateMemory",
        "vkBindBufferMemory",
        "vkBindImageMemory",
        "vkCreateBuffer",
        "vkCreateImage",
        "vkEnumerateDeviceExtensionProperties",
        "vkFlushMappedMemoryRanges",
        "vkGetPhysicalDeviceImageFormatProperties",
        "vkInvalidateMappedMemoryRanges",
        "vkMapMemory",
    ];
    assert_eq!(failed, expected.into());
}

#[test]
fn a_driver_that_fails_from_any_call_on_gives_an_error_and_no_leak() {
    fail_each_call(true);
}

#[test]
fn a_single_failure_is_reported_or_retried() {
    fail_each_call(false);
}

#[test]
fn the_drivers_error_code_reaches_the_caller() {
    let code = vk::Result::ERROR_OUT_OF_HOST_MEMORY;
    for function in ["vkCreateBuffer", "vkBindBufferMemory", "vkMapMemory"] {
        let rig = Rig::on(LARGE_TILER);
        rig.gpu
            .sim
            .fail(Fault::nth(1).of(function).onward().with(code));
        let create = || -> anyhow::Result<_> {
            Ok(rig.create_buffer(&buffer_info(64), &in_type(0, MAPPED))?)
        };
        let error = create().unwrap_err();
        assert_eq!(error.root_cause().downcast_ref(), Some(&code));
        assert_failed::<()>(Err(error.downcast().unwrap()), code, function);
    }
}
