//! Uploading from another thread, on any queue, for use on the renderer's.

mod ledger;
pub(super) mod outbox;

use super::{ImageRegion, Submission, Transfer};
use crate::{
    resource::view::View, util::lock, Buffer, BufferRange, Error, Image, Placement, Result,
};
use bytemuck::Pod;
use erupt::vk;
use std::{
    fmt, mem,
    sync::{Arc, Mutex, Weak},
};

/// The renderer takes the lock only to give idle staging memory back. `None` once dropped.
pub(super) type Shared = Mutex<Option<Transfer>>;
const IS_LIVE: &str = "only the drop takes it";

/// Uploads for a [`Transfer`] from another thread and on another queue, from [`Transfer::loader`].
///
/// Each loader fills staging memory of its own, and locks its queue only to submit. After
/// [`submit`](Self::submit), the renderer's [`Transfer::acquire`] makes the uploads usable, with
/// whatever semaphore and transfer of ownership the two queues need.
///
/// What the loader's queue cannot do, or not without disturbing the renderer's, is staged by the
/// loader and copied on the renderer's queue when it is acquired. So the same calls work on every
/// device. [Transfers](crate::guide::transfers#loader-threads-and-a-transfer-queue) says which.
///
/// Dropping it submits what is left, and waits for its own queue.
pub struct Loader(Arc<Shared>);

impl Loader {
    pub(super) fn new(inner: Transfer) -> Self {
        Self(Arc::new(Mutex::new(Some(inner))))
    }

    pub(super) fn downgrade(&self) -> Weak<Shared> {
        Arc::downgrade(&self.0)
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Transfer) -> T) -> T {
        work(lock(&self.0).as_mut().expect(IS_LIVE))
    }

    /// Like [`Transfer::upload`], to a buffer or a slice.
    pub fn upload<T: Pod>(
        &mut self,
        buffer: &mut impl BufferRange,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        self.with(|inner| inner.upload_to(View::of(buffer), offset, data))
    }

    /// Like [`Transfer::create_buffer`].
    #[track_caller]
    pub fn create_buffer<T: Pod>(
        &mut self,
        data: &[T],
        usage: vk::BufferUsageFlags,
        placement: impl Into<Placement>,
    ) -> Result<Buffer> {
        // A closure would hide the caller's location from the report.
        lock(&self.0)
            .as_mut()
            .expect(IS_LIVE)
            .create_buffer(data, usage, placement)
    }

    /// Like [`Transfer::upload_with`].
    pub fn upload_with<E: From<Error>>(
        &mut self,
        buffer: &mut impl BufferRange,
        offset: u64,
        size: u64,
        fill: impl FnOnce(&mut [u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.with(|inner| inner.upload_with(buffer, offset, size, fill))
    }

    /// Like [`Transfer::upload_image`].
    pub fn upload_image<T: Pod>(
        &mut self,
        image: &mut Image,
        region: ImageRegion,
        data: &[T],
        final_layout: vk::ImageLayout,
    ) -> Result<()> {
        self.with(|inner| inner.upload_image(image, region, data, final_layout))
    }

    /// Like [`Transfer::upload_image_with`].
    pub fn upload_image_with<E: From<Error>>(
        &mut self,
        image: &mut Image,
        region: ImageRegion,
        final_layout: vk::ImageLayout,
        fill: impl FnOnce(&mut [u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.with(|inner| inner.upload_image_with(image, region, final_layout, fill))
    }

    /// Like [`Transfer::generate_mips`]. The renderer's queue does it, as it acquires the image.
    pub fn generate_mips(&mut self, image: &mut Image) -> Result<()> {
        self.with(|inner| inner.generate_mips(image))
    }

    /// Sends the uploads to the loader's queue, and leaves them for the renderer to acquire. Pass
    /// the resources to the renderer after this.
    ///
    /// The submission is done when the copies on the loader's queue are.
    ///
    /// # Errors
    ///
    /// If the driver fails; the uploads are kept, and can be submitted again. Or if the loader's
    /// [`Transfer`] was dropped.
    pub fn submit(&mut self) -> Result<Submission> {
        self.with(|inner| {
            inner.call(|inner, core| {
                let outbox = inner.outbox.as_mut().expect("it is a loader's");
                let delivered = outbox.deliver(core, &mut inner.queue);
                delivered
                    .map(Submission)
                    .inspect_err(|error| outbox.note_error(error))
            })
        })
    }
}

impl Drop for Loader {
    fn drop(&mut self) {
        let Some(mut inner) = lock(&self.0).take() else {
            return;
        };
        let Some(outbox) = inner.outbox.take() else {
            return;
        };
        let allocator = inner.queue.allocator.clone();
        // The outbox keeps alive what the loader's queue writes, even if a callback panics.
        let mut outbox = mem::ManuallyDrop::new(outbox);
        allocator.call_or_log("dropping a Loader", |core| {
            outbox.close(core, &mut inner.queue)
        });
        if inner.queue.close() {
            drop(mem::ManuallyDrop::into_inner(outbox));
        }
    }
}

impl fmt::Debug for Loader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").finish_non_exhaustive()
    }
}
