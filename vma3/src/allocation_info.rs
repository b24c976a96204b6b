//! What a caller can learn about an allocation.

use std::{
    ffi::{c_void, CStr, CString},
    ptr,
};
use vma_erupt::erupt::vk;

/// Where an allocation was when this was returned. The default is all zeroes.
#[derive(Debug, Default, Clone)]
pub struct AllocationInfo {
    place: Option<vma_erupt::AllocationInfo>,
    name: Option<CString>,
}

impl AllocationInfo {
    #[inline]
    pub(crate) fn new(place: vma_erupt::AllocationInfo, name: Option<&str>) -> Self {
        // A name from `set_allocation_name` may hold a nul, where C would stop.
        let name = name.and_then(|name| CString::new(name.split('\0').next()?).ok());
        Self {
            place: Some(place),
            name,
        }
    }

    #[inline]
    fn get<T>(&self, getter: impl FnOnce(&vma_erupt::AllocationInfo) -> T) -> Option<T> {
        self.place.as_ref().map(getter)
    }

    /// The index of the memory type.
    #[inline]
    pub fn get_memory_type(&self) -> u32 {
        self.get(|place| place.get_memory_type()).unwrap_or(0)
    }

    /// The memory object, which other allocations may share.
    #[inline]
    pub fn get_device_memory(&self) -> vk::DeviceMemory {
        self.get(|place| place.get_device_memory())
            .unwrap_or_default()
    }

    /// Where the allocation starts in that, in bytes.
    #[inline]
    pub fn get_offset(&self) -> vk::DeviceSize {
        self.get(vma_erupt::__vma3::extent).unwrap_or_default().0
    }

    /// Its length in bytes.
    #[inline]
    pub fn get_size(&self) -> vk::DeviceSize {
        self.get(vma_erupt::__vma3::extent).unwrap_or_default().1
    }

    /// Its first byte, or null if it is not mapped.
    #[inline]
    pub fn get_mapped_data(&self) -> *mut u8 {
        self.get(|place| place.get_mapped_data())
            .unwrap_or(ptr::null_mut())
    }

    /// Its user data, or null.
    #[inline]
    pub fn get_user_data(&self) -> *mut c_void {
        self.get(|place| place.get_user_data())
            .unwrap_or(ptr::null_mut())
    }

    /// Its name, which may be empty.
    #[inline]
    pub fn get_name(&self) -> &CStr {
        self.name.as_deref().unwrap_or_default()
    }
}
