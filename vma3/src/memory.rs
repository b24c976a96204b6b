//! The methods that take an [`AllocationCreateInfo`] or return an [`AllocationInfo`].

use crate::{ffi, Allocation, AllocationCreateInfo, AllocationInfo, Allocator, Result};
use std::{borrow::Cow, ffi::CStr, ptr};
use vma_erupt::{
    __vma3::{self, Options, Subject},
    erupt::vk,
};

const COPY_STRING: u32 = ffi::VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT;

impl AllocationCreateInfo {
    fn copies_string(&self) -> bool {
        self.flags.bits() & COPY_STRING != 0
    }

    #[inline]
    fn name(&self) -> Option<Cow<'_, str>> {
        let text = (self.user_data).filter(|data| self.copies_string() && !data.is_null())?;
        // SAFETY: valid pointers in a create-info are a precondition of `Allocator`.
        Some(unsafe { CStr::from_ptr(text.cast()) }.to_string_lossy())
    }

    #[inline]
    fn options<'a>(&'a self, name: Option<&'a str>) -> Options<'a> {
        let user_data = self.user_data.filter(|_| !self.copies_string());
        Options {
            flags: self.flags.bits() & !COPY_STRING,
            usage: self.usage as u32,
            required: self.required_flags,
            preferred: self.preferred_flags,
            type_bits: self.memory_type_bits,
            pool: self.pool.as_ref(),
            name,
            user_data: user_data.unwrap_or(ptr::null_mut()),
            priority: self.priority,
        }
    }
}

impl Allocator {
    #[inline]
    #[track_caller]
    fn allocate(
        &self,
        subject: Subject<'_>,
        info: &AllocationCreateInfo,
    ) -> Result<(u64, Allocation, AllocationInfo)> {
        let name = info.name();
        let name = name.as_deref();
        let (created, allocation, place) =
            __vma3::allocate(self.shared(), subject, &info.options(name))?;
        Ok((created, allocation, AllocationInfo::new(place, name)))
    }

    /// Creates a buffer and its memory, like [`vma_erupt::Allocator::create_buffer`].
    #[inline]
    #[track_caller]
    pub fn create_buffer(
        &self,
        buffer_info: &vk::BufferCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(vk::Buffer, Allocation, AllocationInfo)> {
        self.allocate(Subject::NewBuffer(buffer_info), allocation_info)
            .map(|(buffer, allocation, info)| (vk::Buffer(buffer), allocation, info))
    }

    /// Creates an image and its memory, like [`vma_erupt::Allocator::create_image`].
    #[track_caller]
    pub fn create_image(
        &self,
        image_info: &vk::ImageCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(vk::Image, Allocation, AllocationInfo)> {
        self.allocate(Subject::NewImage(image_info), allocation_info)
            .map(|(image, allocation, info)| (vk::Image(image), allocation, info))
    }

    /// [`vma_erupt::Allocator::allocate_memory`]. An `Auto` usage needs a pool.
    #[track_caller]
    pub fn allocate_memory(
        &self,
        memory_requirements: &vk::MemoryRequirements,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        self.allocate(Subject::Memory(memory_requirements), allocation_info)
            .map(|(_, allocation, info)| (allocation, info))
    }

    /// [`vma_erupt::Allocator::allocate_memory_for_buffer`]. An `Auto` usage needs a pool.
    #[track_caller]
    pub fn allocate_memory_for_buffer(
        &self,
        buffer: vk::Buffer,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        self.allocate(Subject::Buffer(buffer), allocation_info)
            .map(|(_, allocation, info)| (allocation, info))
    }

    /// [`vma_erupt::Allocator::allocate_memory_for_image`]. An `Auto` usage needs a pool.
    #[track_caller]
    pub fn allocate_memory_for_image(
        &self,
        image: vk::Image,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<(Allocation, AllocationInfo)> {
        self.allocate(Subject::Image(image), allocation_info)
            .map(|(_, allocation, info)| (allocation, info))
    }

    /// [`vma_erupt::Allocator::allocate_memory_pages`]. An `Auto` usage needs a pool.
    #[track_caller]
    pub fn allocate_memory_pages(
        &self,
        memory_requirements: &vk::MemoryRequirements,
        allocation_info: &AllocationCreateInfo,
        allocation_count: usize,
    ) -> Result<Vec<(Allocation, AllocationInfo)>> {
        let name = allocation_info.name();
        let name = name.as_deref();
        let (shared, options) = (self.shared(), allocation_info.options(name));
        let pages = __vma3::allocate_pages(shared, memory_requirements, &options, allocation_count);
        let described = |(page, place)| (page, AllocationInfo::new(place, name));
        Ok(pages?.into_iter().map(described).collect())
    }

    /// Where an allocation is now, with its mapping, user data and name.
    pub fn get_allocation_info(&self, allocation: &Allocation) -> Result<AllocationInfo> {
        let (place, name) = __vma3::describe(self.shared(), allocation)?;
        Ok(AllocationInfo::new(place, name.as_deref()))
    }

    /// [`vma_erupt::Allocator::find_memory_type_index`]. It refuses an `Auto` usage.
    pub fn find_memory_type_index(
        &self,
        memory_type_bits: u32,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        let requirements = vk::MemoryRequirements {
            memory_type_bits,
            ..Default::default()
        };
        self.find(Subject::Memory(&requirements), allocation_info)
    }

    /// The memory type that [`create_buffer`](Self::create_buffer) would try first.
    pub fn find_memory_type_index_for_buffer_info(
        &self,
        buffer_info: &vk::BufferCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        self.find(Subject::NewBuffer(buffer_info), allocation_info)
    }

    /// The memory type that [`create_image`](Self::create_image) would try first.
    pub fn find_memory_type_index_for_image_info(
        &self,
        image_info: &vk::ImageCreateInfo,
        allocation_info: &AllocationCreateInfo,
    ) -> Result<u32> {
        self.find(Subject::NewImage(image_info), allocation_info)
    }

    fn find(&self, subject: Subject<'_>, info: &AllocationCreateInfo) -> Result<u32> {
        __vma3::find_memory_type(self.shared(), subject, &info.options(None))
    }
}
