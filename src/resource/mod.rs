//! Buffers, images and pools that free themselves.
//!
//! A [`Buffer`] or [`Image`] is a member of a [`memory::Memory`], which its aliases share. Transfers
//! and defragmentation keep what they use alive through [`memory::Object`]s.

mod buffer;
mod create;
#[cfg(unix)]
mod external;
pub(crate) mod format;
mod image;
mod mapped;
pub(crate) mod memory;
mod placement;
mod pool;
pub(crate) mod recipe;
pub(crate) mod ticket;

#[cfg(unix)]
pub use self::external::ExternalMemory;
pub use self::{
    buffer::Buffer,
    image::Image,
    mapped::Mapped,
    placement::Placement,
    pool::{Pool, PoolBuilder},
};
pub(crate) use self::{
    image::ImageShape,
    mapped::{typed_offset, typed_range},
};
