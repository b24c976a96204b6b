//! Operations on a live allocation: mapping, reading, writing and user data.

use std::ffi::CString;
use std::ops::Range;

use erupt::vk;

use super::model::{Entry, UserData};
use super::World;
use crate::support::{assert_same_bytes, pattern};

impl World<'_> {
    pub fn map_or_unmap(&mut self) {
        let unmap = self.one_in(2);
        let Some(index) =
            self.pick(|entry| entry.host_visible() && !(unmap && entry.maps.is_empty()))
        else {
            return;
        };
        let entry = &mut self.model.entries[index];
        if unmap {
            entry.maps.pop();
            self.allocator.unmap_memory(&entry.allocation);
        } else {
            entry
                .maps
                .push(self.allocator.map_memory(&entry.allocation).unwrap());
        }
        entry.check(self.gpu, &self.allocator);
    }

    /// A random host-visible allocation, a part of it, and the size that names that part.
    fn pick_range(&mut self) -> Option<(usize, Range<usize>, usize)> {
        let index = self.pick(Entry::host_visible)?;
        let len = self.model.entries[index].bytes.len();
        let start = if self.one_in(3) {
            0
        } else {
            self.rng.usize(..len)
        };
        let end = self.rng.usize(start + 1..=len);
        Some(match self.one_in(2) {
            true => (index, start..len, vk::WHOLE_SIZE as usize),
            false => (index, start..end, end - start),
        })
    }

    pub fn write_from_host(&mut self) {
        let Some((index, range, size)) = self.pick_range() else {
            return;
        };
        let data = pattern(self.rng.u64(..), range.len());
        let (allocator, entry) = (&self.allocator, &mut self.model.entries[index]);
        let mapped = allocator.map_memory(&entry.allocation).unwrap();
        // A partial write shares atoms with the allocation's other bytes, which must be fresh.
        if range.len() < entry.bytes.len() {
            allocator.invalidate_allocation(&entry.allocation, range.start, size);
        }
        // SAFETY: the range lies within the mapped allocation.
        unsafe { mapped.add(range.start).copy_from(data.as_ptr(), data.len()) };
        allocator.flush_allocation(&entry.allocation, range.start, size);
        allocator.unmap_memory(&entry.allocation);

        entry.bytes[range].copy_from_slice(&data);
        entry.check(self.gpu, allocator);
        self.count("host write");
    }

    pub fn read_from_host(&mut self) {
        let Some((index, range, size)) = self.pick_range() else {
            return;
        };
        let (allocator, entry) = (&self.allocator, &self.model.entries[index]);
        let mapped = allocator.map_memory(&entry.allocation).unwrap();
        allocator.invalidate_allocation(&entry.allocation, range.start, size);
        // SAFETY: the range lies within the mapped allocation.
        let seen = unsafe { std::slice::from_raw_parts(mapped.add(range.start), range.len()) };
        assert_same_bytes(seen, &entry.bytes[range]);
        allocator.unmap_memory(&entry.allocation);
        self.count("host read");
    }

    /// User data of the kind asked for, or else of either.
    pub fn random_user_data(&mut self, string: Option<bool>) -> UserData {
        let number = self.rng.usize(..);
        match string.unwrap_or_else(|| self.one_in(5)) {
            true => UserData::CopiedString(CString::new(format!("\"{number}\"\n")).unwrap()),
            false if self.one_in(2) => UserData::Pointer(0),
            false => UserData::Pointer(number),
        }
    }

    pub fn change_user_data(&mut self) {
        let Some(index) = self.pick(|_| true) else {
            return;
        };
        let string = matches!(
            self.model.entries[index].user_data,
            UserData::CopiedString(_)
        );
        let user_data = self.random_user_data(Some(string));
        let entry = &mut self.model.entries[index];
        // SAFETY: where the allocation copies strings, this is one.
        unsafe {
            self.allocator
                .set_allocation_user_data(&entry.allocation, user_data.as_ptr())
        };
        entry.user_data = user_data;
        entry.check(self.gpu, &self.allocator);
    }
}
