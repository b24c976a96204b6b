//! The intercepted functions of surfaces and swapchains.

use std::ffi::c_void;

use erupt::{vk, DeviceLoader, InstanceLoader};

use super::super::{list, Instance};
use super::{or_injected, Callbacks, Hook};

/// The driver's family to ask about presenting from `family`, if that draws or computes.
fn presenter(sim: &Instance, gpu: vk::PhysicalDevice, family: u32) -> Option<u32> {
    let physical = sim.physical(gpu);
    let Some(known) = physical.families.get(family as usize) else {
        sim.violation(format_args!("there is no queue family {family}"));
        return None;
    };
    let works = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE;
    known
        .queue_flags
        .intersects(works)
        .then_some(physical.real_family)
}

pub fn surfaces() -> Vec<Hook<InstanceLoader>> {
    hooks! { INSTANCES, |sim, gpu|
        get_physical_device_surface_support_khr "vkGetPhysicalDeviceSurfaceSupportKHR"
        => fn(gpu: vk::PhysicalDevice, family: u32, surface: vk::SurfaceKHR, out: *mut vk::Bool32)
        -> vk::Result {
            out.write(vk::FALSE);
            presenter(sim, gpu, family).map_or(vk::Result::SUCCESS, |family| {
                real!(sim.driver, get_physical_device_surface_support_khr)(gpu, family, surface, out)
            })
        }
        get_physical_device_xlib_presentation_support_khr
            "vkGetPhysicalDeviceXlibPresentationSupportKHR"
        => fn(gpu: vk::PhysicalDevice, family: u32, display: *mut c_void, visual: u64) -> vk::Bool32 {
            presenter(sim, gpu, family).map_or(vk::FALSE, |family| {
                real!(sim.driver, get_physical_device_xlib_presentation_support_khr)(gpu, family,
                    display, visual)
            })
        }
        get_physical_device_xcb_presentation_support_khr
            "vkGetPhysicalDeviceXcbPresentationSupportKHR"
        => fn(gpu: vk::PhysicalDevice, family: u32, connection: *mut c_void, visual: u32)
        -> vk::Bool32 {
            presenter(sim, gpu, family).map_or(vk::FALSE, |family| {
                real!(sim.driver, get_physical_device_xcb_presentation_support_khr)(gpu, family,
                    connection, visual)
            })
        }
        get_physical_device_wayland_presentation_support_khr
            "vkGetPhysicalDeviceWaylandPresentationSupportKHR"
        => fn(gpu: vk::PhysicalDevice, family: u32, display: *mut c_void) -> vk::Bool32 {
            presenter(sim, gpu, family).map_or(vk::FALSE, |family| {
                real!(sim.driver, get_physical_device_wayland_presentation_support_khr)(gpu, family,
                    display)
            })
        }
        get_physical_device_win32_presentation_support_khr
            "vkGetPhysicalDeviceWin32PresentationSupportKHR"
        => fn(gpu: vk::PhysicalDevice, family: u32) -> vk::Bool32 {
            presenter(sim, gpu, family).map_or(vk::FALSE, |family| {
                real!(sim.driver, get_physical_device_win32_presentation_support_khr)(gpu, family)
            })
        }
    }
}

pub fn swapchains() -> Vec<Hook<DeviceLoader>> {
    hooks! { DEVICES, |sim, handle|
        create_swapchain_khr "vkCreateSwapchainKHR"
        => fn(handle: vk::Device, info: *const vk::SwapchainCreateInfoKHR, callbacks: Callbacks,
              out: *mut vk::SwapchainKHR) -> vk::Result {
            let info = sim.unshare(*info).0;
            real!(sim.real.device, create_swapchain_khr)(handle, &info, callbacks, out)
        }
        acquire_next_image_khr "vkAcquireNextImageKHR"
        => fn(handle: vk::Device, swapchain: vk::SwapchainKHR, timeout: u64,
              semaphore: vk::Semaphore, fence: vk::Fence, out: *mut u32) -> vk::Result {
            let real = real!(sim.real.device, acquire_next_image_khr);
            let result = real(handle, swapchain, timeout, semaphore, fence, out);
            or_injected(sim.image_acquired(semaphore, result))
        }
        acquire_next_image2_khr "vkAcquireNextImage2KHR"
        => fn(handle: vk::Device, info: *const vk::AcquireNextImageInfoKHR, out: *mut u32)
        -> vk::Result {
            let real = real!(sim.real.device, acquire_next_image2_khr);
            or_injected(sim.image_acquired((*info).semaphore, real(handle, info, out)))
        }
        queue_present_khr "vkQueuePresentKHR"
        => fn(handle: vk::Queue, info: *const vk::PresentInfoKHR) -> vk::Result {
            let waits = list((*info).p_wait_semaphores, (*info).wait_semaphore_count);
            let real = real!(sim.real.device, queue_present_khr);
            let present = |queue| {
                let (result, each) = (real(queue, info), (*info).p_results);
                for index in (0..(*info).swapchain_count as usize).filter(|_| !each.is_null()) {
                    each.add(index).write(or_injected(each.add(index).read()));
                }
                or_injected(result)
            };
            sim.in_queue_call(handle, || sim.present(waits, present))
        }
    }
}
