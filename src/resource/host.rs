//! The host's reads and writes of a buffer or a slice.

use super::{
    mapped::{typed_offset, typed_range, Mapped},
    tracking::{Access, User},
    view::{Locked, View},
};
use crate::{error::ensure, Result};
use bytemuck::Pod;
use std::ops::RangeBounds;

impl<'a> View<'a> {
    fn acquire_for_host(self, access: Access) -> Result<Locked<'a>> {
        let (kind, suffix, owner) = match self.is_whole() {
            true => ("buffer", "", "it"),
            false => ("slice", "_slice", "its pool"),
        };
        ensure!(
            self.is_mappable(),
            "the {kind} is not mappable; use Transfer::upload{suffix} and \
             Transfer::read_back{suffix}, or place {owner} with Placement::staging, readback, \
             mapped_on_device or mapped_on_host"
        );
        self.acquire(User::Host, access)
    }

    pub fn write<T: Pod>(self, offset: u64, data: &[T]) -> Result<()> {
        self.call(|core| {
            typed_offset(offset, data, self.size)?;
            let mut locked = self.acquire_for_host(Access::Write)?;
            locked.note_write(offset, size_of_val(data) as u64);
            // SAFETY: the range is checked, and the memory is acquired.
            unsafe { (locked.binding()).write(core, offset, bytemuck::cast_slice(data)) }
        })
    }

    pub fn read<T: Pod>(self, range: impl RangeBounds<u64>) -> Result<Vec<T>> {
        self.call(|core| {
            let (offset, count) = typed_range::<T>(range, self.size)?;
            // Before the lock, since this may run `T`'s own `clone`.
            let mut data = vec![T::zeroed(); count];
            let locked = self.acquire_for_host(Access::Read)?;
            // SAFETY: the range is checked, and the memory is acquired.
            unsafe { (locked.binding()).read(core, offset, bytemuck::cast_slice_mut(&mut data)) }?;
            Ok(data)
        })
    }

    pub fn map<T: Pod>(self, range: impl RangeBounds<u64>) -> Result<Mapped<'a, T>> {
        self.call(|core| {
            let (offset, count) = typed_range::<T>(range, self.size)?;
            let mut locked = self.acquire_for_host(Access::Read)?;
            // In two steps, since the guard can read too, and bytes that never arrived are an error.
            if (locked.tracking().blocker(User::Host, Access::Write)).is_some() {
                drop(locked);
                locked = self.acquire_for_host(Access::Write)?;
            }
            // SAFETY: the range is checked, and the memory is acquired.
            unsafe { Mapped::new(core, self, &mut locked, offset, count) }
        })
    }
}
