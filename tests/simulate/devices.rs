//! Installing a simulator, and creating devices on it.

use std::ffi::CStr;

use erupt::{vk, ExtendableFrom};
use vma_erupt::simulate::{Error, Fault, Gpu, Simulator, Violation};

use crate::common::plain_device;
use crate::program;
use crate::rig::{named, Rig, MIB};

#[test]
fn the_public_types_can_cross_threads() {
    fn shareable<T: Send + Sync>() {}
    shareable::<(Simulator, Gpu, Fault, Violation, Error)>();
}

#[test]
fn an_unknown_name_gets_the_known_ones() {
    let error = Gpu::named("voodoo").unwrap_err().to_string();
    assert!(error.contains("\"voodoo\""), "{error}");
    assert!(Gpu::all().all(|gpu| error.contains(&gpu.name)), "{error}");
}

#[test]
fn a_refused_installation_leaves_the_loader_as_it_was() {
    let mut instance = program::create_instance();
    let mut impossible = named("mali-g72");
    impossible.memory_types[2].heap_index = 1;
    // SAFETY: the instance is new, and has this one loader.
    let mut install = |gpu| unsafe { Simulator::install(&mut instance, &gpu) };
    assert_eq!(
        install(impossible).unwrap_err().to_string(),
        "the GPU \"mali-g72\" is impossible: memory type 2 is in heap 1, which does not exist"
    );
    // The simulation outlives its handle.
    drop(install(named("adreno-650")).unwrap());
    let second = install(named("mali-g72")).unwrap_err();
    assert!(second.to_string().contains("already has a simulator"));
    program::run_with(instance, &[program::Mistake::NoFlush]).unwrap_err();
}

#[test]
fn the_gpu_is_presented_before_there_is_a_device() {
    let mut gpu = named("radeon-rx-6800-xt");
    gpu.name = "é".repeat(200);
    let rig = Rig::with(&gpu, vk::API_VERSION_1_0, &[]);
    // SAFETY: plain queries, and the name ends with a nul.
    unsafe {
        let properties = rig.instance.get_physical_device_properties(rig.physical);
        let name = CStr::from_ptr(properties.device_name.as_ptr())
            .to_str()
            .unwrap();
        assert!(name.contains(" as ééé"), "{name}");
        assert_eq!(properties.device_type, vk::PhysicalDeviceType::DISCRETE_GPU);
        assert_eq!(properties.limits.non_coherent_atom_size, 128);
        let memory = rig
            .instance
            .get_physical_device_memory_properties(rig.physical);
        assert_eq!(
            (memory.memory_type_count, memory.memory_heaps[2].size),
            (16, 256 * MIB)
        );
        let families = rig
            .instance
            .get_physical_device_queue_family_properties(rig.physical, None);
        assert_eq!(families[2].queue_flags, vk::QueueFlags::TRANSFER);
        assert_eq!(families[2].min_image_transfer_granularity.width, 16);
    }
}

#[test]
fn queues_that_the_gpu_or_the_device_lacks_are_refused() {
    let rig = Rig::new(&named("geforce-920m"));
    for (queues, cause) in [
        (&[(2, 1)][..], "there is no queue family 2"),
        (&[(1, 2)], "2 queues are asked of family 1, which has 1"),
        (&[(0, 1), (0, 1)], "listed twice"),
        (&[], "no queue"),
    ] {
        let refusal = rig.device_with(queues, plain_device()).err();
        assert_eq!(refusal, Some(vk::Result::ERROR_INITIALIZATION_FAILED));
        rig.expect("vkCreateDevice", cause);
    }
    let device = rig.device();
    let pool = vk::CommandPoolCreateInfoBuilder::new().queue_family_index(1);
    // SAFETY: the simulator refuses each of these before the driver sees it.
    unsafe {
        let missing = device.get_device_queue(1, 0);
        rig.expect("vkGetDeviceQueue", "family 1 has no queue 0");
        assert_eq!(
            device.queue_wait_idle(missing).raw,
            vk::Result::ERROR_UNKNOWN
        );
        assert!(device.create_command_pool(&pool, None).is_err());
        rig.expect("vkCreateCommandPool", "no queue of family 1");
        let queue = device.get_device_queue(0, 0);
        assert!(device
            .queue_bind_sparse(queue, &[], vk::Fence::default())
            .is_err());
        rig.expect("vkQueueBindSparse", "not simulated");
    }
}

#[test]
fn a_panic_inside_the_simulator_becomes_a_violation() {
    let rig = Rig::new(&named("mali-g72"));
    let device = rig.device();
    // SAFETY: the imitation starts like a queue of this device, and the driver never sees it.
    unsafe {
        let mut imitation = *device.handle.0.cast::<usize>();
        let queue = vk::Queue(std::ptr::from_mut(&mut imitation).cast());
        assert_eq!(device.queue_wait_idle(queue).raw, vk::Result::ERROR_UNKNOWN);
    }
    rig.expect("vkQueueWaitIdle", "cannot follow this call");
}

#[test]
fn the_simulated_extensions_are_offered_and_kept_from_the_driver() {
    let rig = Rig::new(&named("steam-deck"));
    let mut priority = vk::PhysicalDeviceMemoryPriorityFeaturesEXT::default();
    let mut coherent = vk::PhysicalDeviceCoherentMemoryFeaturesAMD::default();
    let mut features = vk::PhysicalDeviceFeatures2Builder::new()
        .extend_from(&mut priority)
        .extend_from(&mut coherent)
        .build_dangling();
    // SAFETY: the chain is of locals.
    unsafe { rig.instance.get_physical_device_features2.unwrap()(rig.physical, &mut features) };
    assert_eq!(
        (priority.memory_priority, coherent.device_coherent_memory),
        (1, 1)
    );

    let names = [c"VK_EXT_memory_priority", c"VK_AMD_device_coherent_memory"].map(CStr::as_ptr);
    let info = || plain_device().enabled_extension_names(&names);
    let device = rig
        .device_with(&[(0, 1)], info().extend_from(&mut features))
        .unwrap();
    let mut priority = vk::MemoryPriorityAllocateInfoEXTBuilder::new().priority(1.0);
    let request = vk::MemoryAllocateInfoBuilder::new()
        .memory_type_index(7)
        .allocation_size(64)
        .extend_from(&mut priority);
    // SAFETY: the request is valid on this GPU.
    unsafe { device.free_memory(device.allocate_memory(&request, None).unwrap(), None) };

    let phone = Rig::new(&named("mali-g72"));
    let refusal = phone.device_with(&[(0, 1)], info()).err();
    assert_eq!(refusal, Some(vk::Result::ERROR_EXTENSION_NOT_PRESENT));
}

#[test]
fn the_chosen_call_fails_and_a_fault_that_cannot_fire_is_refused() {
    let rig = Rig::new(&named("intel-uhd"));
    let device = rig.device();
    rig.simulator
        .fail(Fault::nth(2).of("vkAllocateMemory"))
        .unwrap();
    let results = [(); 3].map(|()| device.allocate(0, 64));
    assert_eq!(results.map(|result| result.is_ok()), [true, false, true]);
    assert_eq!(rig.simulator.clear_fault(), Some("vkAllocateMemory"));
    for memory in results.into_iter().flatten() {
        // SAFETY: nothing uses it.
        unsafe { device.free_memory(memory, None) };
    }
    let timeout = Fault::nth(1)
        .of("vkWaitForFences")
        .with(vk::Result::TIMEOUT);
    rig.simulator.fail(timeout).unwrap();
    for (fault, reason) in [
        (Fault::nth(0), "numbered from 1"),
        (
            Fault::nth(1).with(vk::Result::SUCCESS),
            "cannot return SUCCESS",
        ),
        (
            Fault::nth(1).of("vkMapMemory").with(vk::Result::TIMEOUT),
            "no error",
        ),
        (Fault::nth(1).of("vkFreeMemory"), "cannot fail"),
        (
            Fault::nth(1).of("vkAlocateMemory"),
            "vkAllocateMemory, vkMapMemory",
        ),
    ] {
        let error = rig.simulator.fail(fault).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn a_leak_is_a_violation_that_outlives_the_instance() {
    let mut instance = program::create_instance();
    // SAFETY: the instance is new, and nothing uses the memory that is leaked.
    let simulator = unsafe {
        let simulator = Simulator::install(&mut instance, &named("apple-m1")).unwrap();
        let first = instance.enumerate_physical_devices(None).unwrap()[0];
        let gpu = crate::common::Context::on_device(instance, first, plain_device()).unwrap();
        let info = vk::MemoryAllocateInfoBuilder::new().allocation_size(64);
        gpu.device.allocate_memory(&info, None).unwrap();
        simulator
    };
    let found = Vec::from_iter(simulator.take_violations().iter().map(Violation::to_string));
    assert_eq!(
        found,
        ["vkDestroyDevice: objects are leaked: 1 VkDeviceMemory"]
    );
}

#[test]
fn a_simulated_feature_is_kept_from_the_driver_wherever_it_is_chained() {
    let rig = Rig::new(&named("steam-deck"));
    let names = [c"VK_EXT_memory_priority".as_ptr()];
    let mut priority =
        vk::PhysicalDeviceMemoryPriorityFeaturesEXTBuilder::new().memory_priority(true);
    let query_reset = vk::PhysicalDeviceHostQueryResetFeatures {
        p_next: std::ptr::from_mut(&mut *priority).cast(),
        ..Default::default()
    };
    let mut info = plain_device().enabled_extension_names(&names);
    info.p_next = std::ptr::from_ref(&query_reset).cast();
    rig.device_with(&[(0, 1)], info).unwrap();
}

#[test]
fn a_device_that_outlives_its_instance_is_a_violation() {
    let rig = Rig::new(&named("mali-g72"));
    let _device = rig.device();
    // SAFETY: the simulator refuses the call, so both objects stay alive.
    unsafe { rig.instance.destroy_instance(None) };
    rig.expect("vkDestroyInstance", "objects are leaked: 1 VkDevice");
}
