//! The Khronos validation layer, and the list that its errors and the simulator's go to.

use std::ffi::{c_void, CStr};
use std::sync::{Arc, Mutex};

use erupt::vk;

pub const LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// False when `VMA_ERUPT_VALIDATION=0`.
pub fn validation_enabled() -> bool {
    std::env::var_os("VMA_ERUPT_VALIDATION").is_none_or(|value| value != "0")
}

/// The broken rules that no test has claimed yet.
#[derive(Default)]
pub struct Violations(Mutex<Vec<String>>);

impl Violations {
    pub fn push(&self, message: String) {
        // Shown with the test's output, even if an assertion fails before the list is checked.
        eprintln!("{message}");
        self.0.lock().unwrap().push(message);
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// Describes a messenger that adds the layer's errors to this list, which must outlive it.
    pub fn messenger_info(self: &Arc<Self>) -> vk::DebugUtilsMessengerCreateInfoEXT {
        vk::DebugUtilsMessengerCreateInfoEXT {
            message_severity: vk::DebugUtilsMessageSeverityFlagsEXT::ERROR_EXT,
            message_type: vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION_EXT,
            pfn_user_callback: Some(on_error),
            p_user_data: Arc::as_ptr(self).cast_mut().cast(),
            ..Default::default()
        }
    }
}

/// # Safety
///
/// Only for the layer to call, with the user data of [`Violations::messenger_info`].
unsafe extern "system" fn on_error(
    _: vk::DebugUtilsMessageSeverityFlagBitsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT,
    violations: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the layer passes a nul-terminated message, and the list outlives the messenger.
    unsafe {
        let message = CStr::from_ptr((*data).p_message).to_string_lossy();
        (*violations.cast::<Violations>()).push(message.into_owned());
    }
    // Keeps the invalid call from the driver, where it could crash every test at once.
    vk::TRUE
}
