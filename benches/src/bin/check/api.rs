//! The methods that both crates have, behind one trait.

use erupt::vk;
use vma_erupt::MemoryUsage;

use crate::{
    mock::{Mock, Pool, Shape, Spot},
    request::Request,
};

/// An allocator's answer, with its error as text.
pub type Outcome<T> = Result<T, String>;

/// What an allocator says that it made.
#[derive(Clone, Copy)]
pub struct Placed {
    pub spot: Spot,
    pub resource: Option<u64>,
    pub address: usize,
}

pub trait Api: Sized {
    type Allocation;
    type Pool;

    /// With the mock's heap limits. A `block_size` of 0 is the default.
    fn open(mock: &Mock, dedicated_flag: bool, block_size: u64) -> Outcome<Self>;
    /// Allocates for `resource` if there is one, and otherwise creates what the request describes.
    fn allocate(
        &self,
        request: &Request,
        pool: Option<&Self::Pool>,
        resource: Option<u64>,
    ) -> Outcome<(Self::Allocation, Placed)>;
    fn bind(&self, shape: Shape, resource: u64, allocation: &Self::Allocation) -> Outcome<()>;
    fn free(&self, shape: Shape, resource: Option<u64>, allocation: &Self::Allocation);
    fn map(&self, allocation: &Self::Allocation) -> Outcome<usize>;
    fn unmap(&self, allocation: &Self::Allocation);
    fn flush_and_invalidate(&self, allocation: &Self::Allocation, offset: u64, size: u64);
    fn add_pool(&self, pool: Pool) -> Outcome<Self::Pool>;
    fn remove_pool(&self, pool: &Self::Pool);
    fn pick_type(&self, request: &Request, sparse: bool) -> Outcome<u32>;
    fn start_frame(&self, index: u32);
    /// `None` if it cannot tell.
    fn refused_calls(&self) -> Option<u64>;
}

/// Reads one of erupt 0.23's structs as the same struct of either version.
///
/// # Safety
///
/// `From` and `To` declare the same C type.
unsafe fn same_struct<From, To>(value: &From) -> To {
    const { assert!(size_of::<From>() == size_of::<To>()) };
    // SAFETY: the caller's contract.
    unsafe { std::mem::transmute_copy(value) }
}

fn text(error: impl std::fmt::Display) -> String {
    error.to_string()
}

macro_rules! implement_api {
    ($module:ident, $api:ident, $erupt:ident, $loaders:ident, $refused_calls:expr) => {
        mod $module {
            use super::*;
            use $erupt::vk as their_vk;

            fn allocation_info(
                request: &Request,
                pool: Option<&$api::AllocatorPool>,
            ) -> $api::AllocationCreateInfo {
                let properties = |flags: vk::MemoryPropertyFlags| {
                    their_vk::MemoryPropertyFlags::from_bits_truncate(flags.bits())
                };
                $api::AllocationCreateInfo {
                    usage: match request.usage {
                        MemoryUsage::Unknown => $api::MemoryUsage::Unknown,
                        MemoryUsage::GpuOnly => $api::MemoryUsage::GpuOnly,
                        MemoryUsage::CpuOnly => $api::MemoryUsage::CpuOnly,
                        MemoryUsage::CpuToGpu => $api::MemoryUsage::CpuToGpu,
                        MemoryUsage::GpuToCpu => $api::MemoryUsage::GpuToCpu,
                        MemoryUsage::CpuCopy => $api::MemoryUsage::CpuCopy,
                        MemoryUsage::GpuLazilyAllocated => $api::MemoryUsage::GpuLazilyAllocated,
                    },
                    flags: $api::AllocationCreateFlags::from_bits_truncate(request.flags.bits()),
                    required_flags: properties(request.required),
                    preferred_flags: properties(request.preferred),
                    memory_type_bits: request.type_bits,
                    pool: pool.cloned(),
                    user_data: None,
                }
            }

            fn buffer_info(shape: Shape) -> their_vk::BufferCreateInfo {
                // SAFETY: both are `VkBufferCreateInfo`.
                unsafe { same_struct(&shape.buffer_info()) }
            }

            fn image_info(shape: Shape) -> their_vk::ImageCreateInfo {
                // SAFETY: both are `VkImageCreateInfo`.
                unsafe { same_struct(&shape.image_info()) }
            }

            impl Api for $api::Allocator {
                type Allocation = $api::Allocation;
                type Pool = $api::AllocatorPool;

                fn open(mock: &Mock, dedicated_flag: bool, block_size: u64) -> Outcome<Self> {
                    let (instance, device) = mock.$loaders();
                    let mut flags = $api::AllocatorCreateFlags::empty();
                    flags.set(
                        $api::AllocatorCreateFlags::KHR_DEDICATED_ALLOCATION,
                        dedicated_flag,
                    );
                    let info = $api::AllocatorCreateInfo {
                        physical_device: their_vk::PhysicalDevice(mock.handle()),
                        device,
                        instance,
                        flags,
                        preferred_large_heap_block_size: block_size as usize,
                        frame_in_use_count: 0,
                        heap_size_limits: mock.config.heap_limits.clone(),
                    };
                    Self::new(&info).map_err(text)
                }

                fn allocate(
                    &self,
                    request: &Request,
                    pool: Option<&Self::Pool>,
                    mut resource: Option<u64>,
                ) -> Outcome<(Self::Allocation, Placed)> {
                    let wish = allocation_info(request, pool);
                    let made = match (request.shape, resource) {
                        (
                            Shape::Raw {
                                size,
                                alignment,
                                type_bits,
                            },
                            _,
                        ) => {
                            let requirements = their_vk::MemoryRequirements {
                                size,
                                alignment,
                                memory_type_bits: type_bits,
                            };
                            self.allocate_memory(&requirements, &wish)
                        }
                        (Shape::Buffer { .. }, Some(buffer)) => {
                            self.allocate_memory_for_buffer(their_vk::Buffer(buffer), &wish)
                        }
                        (Shape::Image { .. }, Some(image)) => {
                            self.allocate_memory_for_image(their_vk::Image(image), &wish)
                        }
                        (shape @ Shape::Buffer { .. }, None) => {
                            self.create_buffer(&buffer_info(shape), &wish).map(|made| {
                                resource = Some(made.0 .0);
                                (made.1, made.2)
                            })
                        }
                        (shape @ Shape::Image { .. }, None) => {
                            self.create_image(&image_info(shape), &wish).map(|made| {
                                resource = Some(made.0 .0);
                                (made.1, made.2)
                            })
                        }
                    };
                    let (allocation, info) = made.map_err(text)?;
                    let spot = Spot {
                        memory: info.get_device_memory().0,
                        offset: info.get_offset() as u64,
                    };
                    let address = info.get_mapped_data() as usize;
                    Ok((
                        allocation,
                        Placed {
                            spot,
                            resource,
                            address,
                        },
                    ))
                }

                fn bind(&self, shape: Shape, resource: u64, to: &Self::Allocation) -> Outcome<()> {
                    match shape {
                        Shape::Image { .. } => {
                            self.bind_image_memory(their_vk::Image(resource), to)
                        }
                        _ => self.bind_buffer_memory(their_vk::Buffer(resource), to),
                    }
                    .map_err(text)
                }

                fn free(&self, shape: Shape, resource: Option<u64>, allocation: &Self::Allocation) {
                    match (shape, resource) {
                        (_, None) => self.free_memory(allocation),
                        (Shape::Image { .. }, Some(image)) => {
                            self.destroy_image(their_vk::Image(image), allocation)
                        }
                        (_, Some(buffer)) => {
                            self.destroy_buffer(their_vk::Buffer(buffer), allocation)
                        }
                    }
                }

                fn map(&self, allocation: &Self::Allocation) -> Outcome<usize> {
                    Ok(self.map_memory(allocation).map_err(text)? as usize)
                }

                fn unmap(&self, allocation: &Self::Allocation) {
                    self.unmap_memory(allocation);
                }

                fn flush_and_invalidate(&self, it: &Self::Allocation, offset: u64, size: u64) {
                    self.flush_allocation(it, offset as usize, size as usize);
                    self.invalidate_allocation(it, offset as usize, size as usize);
                }

                fn add_pool(&self, pool: Pool) -> Outcome<Self::Pool> {
                    let mut flags = $api::AllocatorPoolCreateFlags::empty();
                    flags.set(
                        $api::AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
                        pool.linear,
                    );
                    let info = $api::AllocatorPoolCreateInfo {
                        memory_type_index: pool.memory_type,
                        flags,
                        block_size: pool.block_size as usize,
                        min_block_count: pool.min_blocks,
                        max_block_count: pool.max_blocks,
                        frame_in_use_count: 0,
                    };
                    self.create_pool(&info).map_err(text)
                }

                fn remove_pool(&self, pool: &Self::Pool) {
                    self.destroy_pool(pool);
                }

                fn pick_type(&self, request: &Request, sparse: bool) -> Outcome<u32> {
                    let wish = allocation_info(request, None);
                    match request.shape {
                        Shape::Raw { type_bits, .. } => {
                            self.find_memory_type_index(type_bits, &wish)
                        }
                        shape @ Shape::Buffer { .. } => {
                            let mut info = buffer_info(shape);
                            info.flags
                                .set(their_vk::BufferCreateFlags::SPARSE_BINDING, sparse);
                            self.find_memory_type_index_for_buffer_info(&info, &wish)
                        }
                        shape @ Shape::Image { .. } => {
                            let mut info = image_info(shape);
                            info.flags
                                .set(their_vk::ImageCreateFlags::SPARSE_BINDING, sparse);
                            self.find_memory_type_index_for_image_info(&info, &wish)
                        }
                    }
                    .map_err(text)
                }

                fn start_frame(&self, index: u32) {
                    self.set_current_frame_index(index);
                }

                fn refused_calls(&self) -> Option<u64> {
                    let count: fn(&Self) -> Option<u64> = $refused_calls;
                    count(self)
                }
            }
        }
    };
}

implement_api!(ours, vma_erupt, erupt, loaders, |allocator| {
    Some(allocator.report().ok()?.refused_calls)
});
implement_api!(reference, vk_mem_erupt, erupt_020, loaders_020, |_| None);
