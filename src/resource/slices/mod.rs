//! Many small owned ranges in a few large buffers.

mod pool;
mod shared;
mod slice;
mod space;

pub use self::{pool::SlicePool, slice::BufferSlice};
