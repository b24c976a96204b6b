//! What only some allocations carry, boxed so that the others stay small.

use std::{
    ffi::{c_void, CStr, CString},
    panic::Location,
};

#[derive(Clone, Default)]
pub(crate) struct Label {
    pub name: Option<String>,
    pub user_data: UserData,
    pub created_at: Option<&'static Location<'static>>,
    /// The heap where it belongs, if it is evictable.
    pub home: Option<u32>,
}

#[derive(Clone)]
pub(crate) enum UserData {
    Address(usize),
    Copied(Option<CString>),
}

impl Default for UserData {
    fn default() -> Self {
        Self::Address(0)
    }
}

impl Label {
    /// # Safety
    ///
    /// If it `copies_string`, `user_data` is null or points to a C string.
    #[inline(never)]
    pub unsafe fn new(
        name: Option<&str>,
        user_data: *mut c_void,
        copies_string: bool,
        created_at: Option<&'static Location<'static>>,
    ) -> Box<Self> {
        let mut label = Box::<Self>::default();
        if copies_string {
            label.user_data = UserData::Copied(None);
        }
        // SAFETY: the caller's contract.
        unsafe { label.set_user_data(user_data) };
        label.name = name.map(str::to_owned).or(label.name.take());
        label.created_at = created_at;
        label
    }

    pub fn user_data(&self) -> *mut c_void {
        match &self.user_data {
            UserData::Address(address) => *address as *mut c_void,
            UserData::Copied(Some(text)) => text.as_ptr().cast_mut().cast(),
            UserData::Copied(None) => std::ptr::null_mut(),
        }
    }

    /// # Safety
    ///
    /// If this label copies strings, `data` is null or points to a C string.
    pub unsafe fn set_user_data(&mut self, data: *mut c_void) {
        match &mut self.user_data {
            UserData::Address(address) => *address = data as usize,
            UserData::Copied(text) => {
                // SAFETY: the caller's contract. The old copy, which `data` may be, is still there.
                *text =
                    (!data.is_null()).then(|| unsafe { CStr::from_ptr(data.cast()) }.to_owned());
                self.name = text
                    .as_ref()
                    .map(|text| text.to_string_lossy().into_owned());
            }
        }
    }
}
