//! A contender made of an allocator that leaves creating and binding resources to its user.

use ash::vk;

use crate::{buffer_info, image_info, Access, Contender, Gpu, Result, Session};

/// What a block of memory is for.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// A buffer.
    Linear(Access),
    /// An optimally tiled image in device memory.
    Image,
}

/// An allocator that only hands out ranges of device memory.
pub trait BlockSource: Sync + Sized {
    /// A range of device memory.
    type Block: Send;

    /// Creates the allocator with its default settings, but for the row's block size if it has one.
    fn new(gpu: &Gpu, session: &Session) -> Result<Self>;
    /// Returns a block that meets `requirements`, or panics.
    fn allocate(&self, requirements: vk::MemoryRequirements, purpose: Purpose) -> Self::Block;
    /// Takes a block back.
    fn free(&self, block: Self::Block);
    /// The memory object and offset of a block.
    fn locate(&self, block: &Self::Block) -> (vk::DeviceMemory, u64);
    /// Maps a block and returns its first byte.
    fn map(&self, block: &mut Self::Block) -> *mut u8;
    /// Undoes [`Self::map`], for an allocator that wants it undone.
    fn unmap(&self, _block: &mut Self::Block) {}
}

/// Creates, queries, allocates from `S` and binds.
pub struct HandBound<S> {
    device: ash::Device,
    source: S,
}

impl<S: BlockSource> Contender for HandBound<S> {
    type Buffer = (vk::Buffer, S::Block);
    type Image = (vk::Image, S::Block);

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        Ok(Self {
            device: gpu.device.clone(),
            source: S::new(gpu, session)?,
        })
    }

    #[inline]
    fn create_buffer(&self, size: u64, access: Access) -> Self::Buffer {
        let device = &self.device;
        // SAFETY: the create info is valid, and the block meets the new buffer's requirements.
        unsafe {
            let buffer = device.create_buffer(&buffer_info(size), None).unwrap();
            let requirements = device.get_buffer_memory_requirements(buffer);
            let block = self.source.allocate(requirements, Purpose::Linear(access));
            let (memory, offset) = self.source.locate(&block);
            device.bind_buffer_memory(buffer, memory, offset).unwrap();
            (buffer, block)
        }
    }

    #[inline]
    fn create_mapped_buffer(&self, size: u64) -> (Self::Buffer, *mut u8) {
        let mut buffer = self.create_buffer(size, Access::Mappable);
        let mapping = self.source.map(&mut buffer.1);
        (buffer, mapping)
    }

    #[inline]
    fn with_mapping(&self, (_, block): &mut Self::Buffer, write: impl FnOnce(*mut u8)) {
        write(self.source.map(block));
        self.source.unmap(block);
    }

    #[inline]
    fn destroy_buffer(&self, (buffer, block): Self::Buffer) {
        // SAFETY: the buffer is this device's, is given up by the caller, and was never submitted.
        unsafe { self.device.destroy_buffer(buffer, None) };
        self.source.free(block);
    }

    #[inline]
    fn create_image(&self, width: u32, height: u32) -> Self::Image {
        let (device, info) = (&self.device, image_info(width, height));
        // SAFETY: the create info is valid, and the block meets the new image's requirements.
        unsafe {
            let image = device.create_image(&info, None).unwrap();
            let requirements = device.get_image_memory_requirements(image);
            let block = self.source.allocate(requirements, Purpose::Image);
            let (memory, offset) = self.source.locate(&block);
            device.bind_image_memory(image, memory, offset).unwrap();
            (image, block)
        }
    }

    #[inline]
    fn destroy_image(&self, (image, block): Self::Image) {
        // SAFETY: the image is this device's, is given up by the caller, and was never submitted.
        unsafe { self.device.destroy_image(image, None) };
        self.source.free(block);
    }

    fn run_custom(&self, gpu: &Gpu, session: &Session) -> Result<()> {
        match session.row.name.as_str() {
            "upload" => crate::upload::by_hand(gpu, session),
            _ => match crate::batches::Batch::of(session) {
                Some(batch) => crate::batches::by_hand(gpu, session, &batch),
                None => Err(session.unsupported()),
            },
        }
    }
}
