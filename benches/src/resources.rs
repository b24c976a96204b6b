//! The kinds of resource that the workloads create, as types so that each loop is monomorphised.

use std::num::NonZeroU32;

use fastrand::Rng;

use crate::{Access, Contender};

/// SwiftShader refuses a memory object that its own padding takes past 1 GiB.
pub const MAX_SIZE: u64 = 1023 << 20;
pub const PAYLOAD_SIZE: u64 = 256;
const PAYLOAD: [u8; PAYLOAD_SIZE as usize] = [0xA5; PAYLOAD_SIZE as usize];

/// What a workload creates and destroys.
#[derive(Clone, Copy)]
pub enum Resource {
    /// Buffers in device memory.
    Buffers,
    /// One optimally tiled image to three buffers.
    BuffersAndImages,
    /// Buffers that are created mapped, and written once.
    MappedBuffers,
    /// Buffers that are mapped, written and unmapped once.
    MapWriteUnmap,
}

impl Resource {
    /// Picks a resource of about `size` bytes, which must be from 1 to [`MAX_SIZE`].
    pub(crate) fn request(self, size: u64, rng: &mut Rng) -> Request {
        let roomy_size = size.max(PAYLOAD_SIZE) as u32;
        let bits = match self {
            // Textures have sides that are powers of two.
            Self::BuffersAndImages if rng.u32(..4) == 0 => {
                Request::IMAGE | (1 << roomy_size.ilog2())
            }
            Self::Buffers | Self::BuffersAndImages => size as u32,
            Self::MappedBuffers | Self::MapWriteUnmap => roomy_size,
        };
        Request(NonZeroU32::new(bits).expect("no size is zero"))
    }
}

/// What to create. It is as small as it can be, since the timed loops stream through these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request(NonZeroU32);

impl Request {
    const IMAGE: u32 = 1 << 31;

    /// The size of the buffer, or of the image's texels.
    #[inline]
    pub fn bytes(self) -> u64 {
        u64::from(self.0.get() & !Self::IMAGE)
    }
}

/// A kind of resource, as contender `C` makes it.
pub trait Kind<C: Contender> {
    /// What must be kept to destroy one.
    type Item: Send;

    fn create(contender: &C, request: Request) -> Self::Item;
    fn destroy(contender: &C, item: Self::Item);
}

/// Declares a kind whose items are buffers, from the body of its `create`.
macro_rules! buffer_kind {
    ($name:ident, |$contender:ident, $size:ident| $create:expr) => {
        pub struct $name;

        impl<C: Contender> Kind<C> for $name {
            type Item = C::Buffer;

            #[inline]
            fn create($contender: &C, request: Request) -> C::Buffer {
                let $size = request.bytes();
                $create
            }

            #[inline]
            fn destroy(contender: &C, buffer: C::Buffer) {
                contender.destroy_buffer(buffer);
            }
        }
    };
}

buffer_kind!(Buffers, |contender, size| {
    contender.create_buffer(size, Access::GpuOnly)
});

buffer_kind!(MappedBuffers, |contender, size| {
    let (buffer, mapping) = contender.create_mapped_buffer(size);
    // SAFETY: the new buffer is mapped, and its request has room for the payload.
    unsafe { write_payload(mapping) };
    buffer
});

buffer_kind!(MapWriteUnmap, |contender, size| {
    let mut buffer = contender.create_buffer(size, Access::Mappable);
    // SAFETY: the buffer is mapped during the call, and its request has room for the payload.
    contender.with_mapping(&mut buffer, |mapping| unsafe { write_payload(mapping) });
    buffer
});

/// Writes a little, so that the row times the allocator and not `memcpy`.
///
/// # Safety
///
/// Unless it is null, `mapping` must be valid for writing `PAYLOAD_SIZE` bytes.
#[inline]
unsafe fn write_payload(mapping: *mut u8) {
    assert!(!mapping.is_null(), "the buffer is not mapped");
    // SAFETY: the caller vouches for the length.
    unsafe { mapping.copy_from_nonoverlapping(PAYLOAD.as_ptr(), PAYLOAD.len()) }
}

pub struct BuffersAndImages;

pub enum BufferOrImage<C: Contender> {
    Buffer(C::Buffer),
    Image(C::Image),
}

impl<C: Contender> Kind<C> for BuffersAndImages {
    type Item = BufferOrImage<C>;

    #[inline]
    fn create(contender: &C, request: Request) -> Self::Item {
        if request.0.get() & Request::IMAGE == 0 {
            return BufferOrImage::Buffer(Buffers::create(contender, request));
        }
        let texels_log2 = (request.bytes() / 4).trailing_zeros();
        let (width, height) = (1 << texels_log2.div_ceil(2), 1 << (texels_log2 / 2));
        BufferOrImage::Image(contender.create_image(width, height))
    }

    #[inline]
    fn destroy(contender: &C, item: Self::Item) {
        match item {
            BufferOrImage::Buffer(buffer) => contender.destroy_buffer(buffer),
            BufferOrImage::Image(image) => contender.destroy_image(image),
        }
    }
}
