//! The traits that let one method take several kinds of resource.

use super::{view::View, Buffer, BufferSlice, Image};
use std::{rc::Rc, sync::Arc};

/// A [`Buffer`], an [`Image`] or a [`BufferSlice`], or a pointer to one. The trait is sealed.
pub trait OwnedResource: Sealed {}

/// A [`Buffer`] or a [`BufferSlice`]. The trait is sealed.
pub trait BufferRange: OwnedResource {}

/// Public only in name, since its module is not.
pub trait Sealed {
    fn lend(&self) -> Lent<'_>;
}

/// Lets [`Sealed`] return a type of the crate's own.
#[allow(missing_debug_implementations)]
pub struct Lent<'a>(View<'a>);

impl<'a> View<'a> {
    #[inline]
    pub fn of(resource: &'a impl OwnedResource) -> Self {
        resource.lend().0
    }
}

macro_rules! resources {
    ($($resource:ty),+) => {$(
        impl OwnedResource for $resource {}

        impl Sealed for $resource {
            #[inline]
            fn lend(&self) -> Lent<'_> {
                Lent(self.view())
            }
        }
    )+};
}

macro_rules! pointers {
    ($($pointer:ty),+) => {$(
        impl<T: OwnedResource> OwnedResource for $pointer {}

        impl<T: OwnedResource> Sealed for $pointer {
            #[inline]
            fn lend(&self) -> Lent<'_> {
                T::lend(self)
            }
        }
    )+};
}

resources!(Buffer, Image, BufferSlice);
pointers!(&T, &mut T, Box<T>, Rc<T>, Arc<T>);

impl BufferRange for Buffer {}
impl BufferRange for BufferSlice {}
