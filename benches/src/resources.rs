//! The kinds of resource that the workloads create, as types so that each loop is monomorphised.

use fastrand::Rng;

use crate::{Access, Contender};

const MIN_SIZE: u32 = 256;
const PAYLOAD: [u8; MIN_SIZE as usize] = [0xA5; MIN_SIZE as usize];

/// What to create. It is as small as it can be, since the timed loops stream through these.
#[derive(Clone, Copy)]
pub struct Request(u32);

impl Request {
    const IMAGE: u32 = 1 << 31;

    /// Picks a size that is log-uniform by octave: a power of two, then a size below the next.
    fn random(rng: &mut Rng, max_size: u32) -> Self {
        let floor = 1 << rng.u32(MIN_SIZE.ilog2()..max_size.ilog2());
        Self(floor + rng.u32(..floor))
    }

    /// The size of the buffer, or of the image's texels.
    pub fn bytes(self) -> u64 {
        u64::from(self.0 & !Self::IMAGE)
    }
}

/// A kind of resource, as contender `C` makes it.
pub trait Kind<C: Contender> {
    /// What must be kept to destroy one.
    type Item: Send;

    /// Picks what to create next. Never called while the clock runs.
    fn request(rng: &mut Rng, max_size: u32) -> Request {
        Request::random(rng, max_size)
    }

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
    // SAFETY: the new buffer is mapped, and no request is smaller than `MIN_SIZE`.
    unsafe { write_payload(mapping) };
    buffer
});

buffer_kind!(MapWriteUnmap, |contender, size| {
    let mut buffer = contender.create_buffer(size, Access::Mappable);
    // SAFETY: the buffer is mapped during the call, and no request is smaller than `MIN_SIZE`.
    contender.with_mapping(&mut buffer, |mapping| unsafe { write_payload(mapping) });
    buffer
});

/// Writes a little, so that the row times the allocator and not `memcpy`.
///
/// # Safety
///
/// Unless it is null, `mapping` must be valid for writing `MIN_SIZE` bytes.
#[inline]
unsafe fn write_payload(mapping: *mut u8) {
    assert!(!mapping.is_null(), "the buffer is not mapped");
    // SAFETY: the caller vouches for the length.
    unsafe { mapping.copy_from_nonoverlapping(PAYLOAD.as_ptr(), PAYLOAD.len()) }
}

pub struct RawMemory;

impl<C: Contender> Kind<C> for RawMemory {
    type Item = C::Memory;

    #[inline]
    fn create(contender: &C, request: Request) -> C::Memory {
        contender.allocate_memory(request.bytes())
    }

    #[inline]
    fn destroy(contender: &C, memory: C::Memory) {
        contender.free_memory(memory);
    }
}

pub struct BuffersAndImages;

pub enum BufferOrImage<C: Contender> {
    Buffer(C::Buffer),
    Image(C::Image),
}

impl<C: Contender> Kind<C> for BuffersAndImages {
    type Item = BufferOrImage<C>;

    fn request(rng: &mut Rng, max_size: u32) -> Request {
        let Request(size) = Request::random(rng, max_size);
        if rng.u32(..4) == 0 {
            // Textures have sides that are powers of two.
            Request(Request::IMAGE | (1 << size.ilog2()))
        } else {
            Request(size)
        }
    }

    #[inline]
    fn create(contender: &C, request: Request) -> Self::Item {
        if request.0 & Request::IMAGE == 0 {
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
