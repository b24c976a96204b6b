//! The functions of debuggers and profilers that take a queue, which the driver must get as its own.

use erupt::{vk, DeviceLoader};

use super::Hook;

pub fn tools() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        queue_begin_debug_utils_label_ext "vkQueueBeginDebugUtilsLabelEXT"
        => fn(handle: vk::Queue, label: *const vk::DebugUtilsLabelEXT) -> () {
            let real = real!(sim.real.device, queue_begin_debug_utils_label_ext);
            sim.with_real_queue(|queue| real(queue, label))
        }
        queue_insert_debug_utils_label_ext "vkQueueInsertDebugUtilsLabelEXT"
        => fn(handle: vk::Queue, label: *const vk::DebugUtilsLabelEXT) -> () {
            let real = real!(sim.real.device, queue_insert_debug_utils_label_ext);
            sim.with_real_queue(|queue| real(queue, label))
        }
        queue_end_debug_utils_label_ext "vkQueueEndDebugUtilsLabelEXT"
        => fn(handle: vk::Queue) -> () {
            let real = real!(sim.real.device, queue_end_debug_utils_label_ext);
            sim.with_real_queue(|queue| real(queue))
        }
        get_queue_checkpoint_data_nv "vkGetQueueCheckpointDataNV"
        => fn(handle: vk::Queue, count: *mut u32, out: *mut vk::CheckpointDataNV) -> () {
            let real = real!(sim.real.device, get_queue_checkpoint_data_nv);
            sim.with_real_queue(|queue| real(queue, count, out))
        }
        get_queue_checkpoint_data2_nv "vkGetQueueCheckpointData2NV"
        => fn(handle: vk::Queue, count: *mut u32, out: *mut vk::CheckpointData2NV) -> () {
            let real = real!(sim.real.device, get_queue_checkpoint_data2_nv);
            sim.with_real_queue(|queue| real(queue, count, out))
        }
        queue_set_performance_configuration_intel "vkQueueSetPerformanceConfigurationINTEL"
        => fn(handle: vk::Queue, setup: vk::PerformanceConfigurationINTEL) -> vk::Result {
            let real = real!(sim.real.device, queue_set_performance_configuration_intel);
            sim.with_real_queue(|queue| real(queue, setup))
        }
        set_debug_utils_object_name_ext "vkSetDebugUtilsObjectNameEXT"
        => fn(handle: vk::Device, info: *const vk::DebugUtilsObjectNameInfoEXT) -> vk::Result {
            let mut info = *info;
            info.object_handle = sim.real_handle(info.object_handle);
            let real = real!(sim.real.device, set_debug_utils_object_name_ext);
            sim.with_real_queue(|_| real(handle, &info))
        }
        set_debug_utils_object_tag_ext "vkSetDebugUtilsObjectTagEXT"
        => fn(handle: vk::Device, info: *const vk::DebugUtilsObjectTagInfoEXT) -> vk::Result {
            let mut info = *info;
            info.object_handle = sim.real_handle(info.object_handle);
            let real = real!(sim.real.device, set_debug_utils_object_tag_ext);
            sim.with_real_queue(|_| real(handle, &info))
        }
        debug_marker_set_object_name_ext "vkDebugMarkerSetObjectNameEXT"
        => fn(handle: vk::Device, info: *const vk::DebugMarkerObjectNameInfoEXT) -> vk::Result {
            let mut info = *info;
            info.object = sim.real_handle(info.object);
            let real = real!(sim.real.device, debug_marker_set_object_name_ext);
            sim.with_real_queue(|_| real(handle, &info))
        }
        debug_marker_set_object_tag_ext "vkDebugMarkerSetObjectTagEXT"
        => fn(handle: vk::Device, info: *const vk::DebugMarkerObjectTagInfoEXT) -> vk::Result {
            let mut info = *info;
            info.object = sim.real_handle(info.object);
            let real = real!(sim.real.device, debug_marker_set_object_tag_ext);
            sim.with_real_queue(|_| real(handle, &info))
        }
    }
}
