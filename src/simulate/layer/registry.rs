//! Finds the simulated instance or device that a handle belongs to.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use super::{Device, Instance};

pub static INSTANCES: Registry<Instance> = Registry(RwLock::new(BTreeMap::new()));
pub static DEVICES: Registry<Device> = Registry(RwLock::new(BTreeMap::new()));

pub struct Registry<T>(RwLock<BTreeMap<usize, Arc<T>>>);

/// The loader starts each dispatchable object with a pointer to its dispatch table. An instance
/// shares that with its physical devices, and a device with its queues and command buffers.
///
/// # Safety
///
/// `handle` must be a live dispatchable handle.
pub unsafe fn dispatch_key(handle: *mut ()) -> usize {
    // SAFETY: the loader's interface to layers guarantees that pointer.
    unsafe { *handle.cast() }
}

impl<T> Registry<T> {
    /// # Safety
    ///
    /// `handle` must be a live dispatchable handle.
    pub unsafe fn insert(&self, handle: *mut (), owner: Arc<T>) {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the caller's contract.
        all.insert(unsafe { dispatch_key(handle) }, owner);
    }

    pub fn remove(&self, owner: &T) {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, other| !std::ptr::eq(&**other, owner));
    }

    /// # Safety
    ///
    /// `handle` must be null or a live dispatchable handle.
    pub unsafe fn find(&self, handle: *mut ()) -> Option<Arc<T>> {
        // SAFETY: the caller's contract.
        let key = (!handle.is_null()).then(|| unsafe { dispatch_key(handle) })?;
        let all = self.0.read().unwrap_or_else(PoisonError::into_inner);
        all.get(&key).cloned()
    }

    pub fn count(&self, is_counted: impl Fn(&T) -> bool) -> usize {
        let all = self.0.read().unwrap_or_else(PoisonError::into_inner);
        all.values().filter(|one| is_counted(one)).count()
    }

    pub fn any(&self) -> Option<Arc<T>> {
        let all = self.0.read().unwrap_or_else(PoisonError::into_inner);
        all.values().next().cloned()
    }
}
