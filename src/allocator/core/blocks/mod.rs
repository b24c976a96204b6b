//! Blocks of memory, and the regions in them. Nothing here knows of handles or resources.

pub(super) mod block;
pub(super) mod empty;
pub(super) mod footprint;
mod front;
pub(super) mod hole_index;
mod holes;
pub(super) mod layout;
mod linear;
pub(super) mod list;
pub(crate) mod ranges;
pub(super) mod retired;
pub(super) mod store;
mod zoned;
