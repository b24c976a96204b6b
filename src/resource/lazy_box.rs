//! A box that is filled once, through a shared reference. It is one word, where `OnceLock<Box<T>>`
//! is two, and unlike `once_cell`'s it can be borrowed mutably.

use std::{
    marker::PhantomData,
    ptr,
    sync::{
        atomic::{
            AtomicPtr,
            Ordering::{Acquire, Release},
        },
        OnceLock,
    },
};

#[derive(Debug)]
pub(super) struct LazyBox<T> {
    /// Null, or from `Box::into_raw`.
    value: AtomicPtr<T>,
    /// It may cross threads exactly when that may.
    like: PhantomData<OnceLock<Box<T>>>,
}

impl<T> LazyBox<T> {
    #[inline]
    pub const fn new() -> Self {
        Self {
            value: AtomicPtr::new(ptr::null_mut()),
            like: PhantomData,
        }
    }

    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: a value was published by `set`, and stays until this is dropped.
        unsafe { self.value.load(Acquire).as_ref() }
    }

    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: as for `get`, and every other reference to it borrows from `self`.
        unsafe { self.value.get_mut().as_mut() }
    }

    /// Hands `value` back if there is one already.
    pub fn set(&self, value: Box<T>) -> Result<(), Box<T>> {
        let new = Box::into_raw(value);
        match (self.value).compare_exchange(ptr::null_mut(), new, Release, Acquire) {
            Ok(_) => Ok(()),
            // SAFETY: it was a box just now, and nothing else has seen it.
            Err(_) => Err(unsafe { Box::from_raw(new) }),
        }
    }
}

impl<T> Drop for LazyBox<T> {
    #[inline]
    fn drop(&mut self) {
        let value = *self.value.get_mut();
        if !value.is_null() {
            // SAFETY: it came from a box, which this owns.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::LazyBox;
    use std::sync::Arc;

    #[test]
    fn the_first_value_stays_and_each_is_dropped_once() {
        let count = Arc::new(());
        let mut lazy = LazyBox::new();
        assert!(lazy.get().is_none() && lazy.get_mut().is_none());
        assert!(lazy.set(Box::new((1, count.clone()))).is_ok());
        assert_eq!(lazy.set(Box::new((2, count.clone()))).unwrap_err().0, 2);
        lazy.get_mut().unwrap().0 += 10;
        assert_eq!((lazy.get().unwrap().0, Arc::strong_count(&count)), (11, 2));
        drop(lazy);
        assert_eq!(Arc::strong_count(&count), 1);
    }
}
