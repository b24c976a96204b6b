//! Transfers to and from slices.

use super::Transfer;
use crate::{resource::view::View, BufferRange, BufferSlice, Result};
use bytemuck::Pod;
use std::ops::RangeBounds;

impl Transfer {
    /// Like [`upload`](Self::upload), at `offset` bytes into a slice.
    pub fn upload_slice<T: Pod>(
        &mut self,
        slice: &mut BufferSlice,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        self.upload_to(slice.view(), offset, data)
    }

    /// Like [`read_back`](Self::read_back), for a range of bytes of a slice.
    pub fn read_back_slice<T: Pod>(
        &mut self,
        slice: &BufferSlice,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<T>> {
        self.read_back_from(slice.view(), range)
    }

    /// Like [`copy`](Self::copy), where either side can be a slice.
    pub fn copy_slice(
        &mut self,
        source: &impl BufferRange,
        range: impl RangeBounds<u64>,
        target: &mut impl BufferRange,
        offset: u64,
    ) -> Result<()> {
        self.copy_between(View::of(source), range, View::of(target), offset)
    }

    /// Like [`hold`](Self::hold), for a slice.
    pub fn hold_slice(&mut self, slice: &BufferSlice) -> Result<()> {
        self.hold_view(slice.view())
    }
}
