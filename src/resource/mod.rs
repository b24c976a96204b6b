//! Buffers, images and pools that free themselves.
//!
//! A [`Buffer`] or [`Image`] has at most one host allocation, a [`memory::Memory`], which its aliases
//! share. That remembers the submissions that use it, and when it is dropped its contents wait for
//! them.

pub(crate) mod audience;
pub(crate) mod binding;
pub(crate) mod blank;
mod buffer;
mod create;
pub(crate) mod exclusive;
#[cfg(unix)]
mod external;
pub(crate) mod fence;
pub(crate) mod format;
mod host;
mod image;
mod kinds;
mod lazy_box;
mod listing;
mod mapped;
pub(crate) mod memory;
mod owned;
mod placement;
mod plain;
mod pool;
pub(crate) mod recipe;
mod slices;
pub(crate) mod tracking;
pub(crate) mod view;

#[cfg(unix)]
pub use self::external::ExternalMemory;
pub use self::{
    buffer::Buffer,
    image::Image,
    kinds::{BufferRange, OwnedResource},
    mapped::Mapped,
    placement::Placement,
    pool::{Pool, PoolBuilder},
    slices::{BufferSlice, SlicePool},
};
pub(crate) use self::{
    image::ImageShape,
    mapped::{typed_offset, typed_range},
};
