//! Vulkan's host allocation callbacks, as a Rust trait.

use super::reentry::contained;
use crate::{error::ensure, util::log_error, Result};
use erupt::vk;
use std::{
    alloc::{self, Layout},
    ffi::c_void,
    fmt, ptr,
    sync::Arc,
};

/// A source of the host memory that VMA and the driver use for their own records.
///
/// Set one with [`AllocatorBuilder::host_allocator`](crate::AllocatorBuilder::host_allocator). It
/// serves both the creation and the destruction of every object that the crate makes.
///
/// A method that panics counts as having returned null, and the panic resumes in the call of this
/// crate that led to it, once C has returned. The methods run under the allocator's locks, so they
/// must leave it and its resources alone: a call is refused or may deadlock, and a drop leaks.
///
/// # Safety
///
/// `allocate` must return null, or memory that fits `layout` and that nothing else uses until it
/// is passed to `deallocate`.
pub unsafe trait HostAllocator: Send + Sync + 'static {
    /// Allocates memory that will live as long as `scope` says. The size is never 0.
    ///
    /// Null makes the creation of a buffer, image or fence fail with `ERROR_OUT_OF_HOST_MEMORY`.
    /// VMA would crash on null, as would lavapipe while it records commands. So a request made by or
    /// through VMA, or for a command pool, is served by Rust's global allocator instead, and an
    /// error is logged.
    fn allocate(&self, layout: Layout, scope: vk::SystemAllocationScope) -> *mut u8;

    /// Frees memory.
    ///
    /// # Safety
    ///
    /// `memory` came from `allocate` with this `layout` and `scope`, and is freed only once.
    unsafe fn deallocate(&self, memory: *mut u8, layout: Layout, scope: vk::SystemAllocationScope);

    /// Notes that the driver has allocated executable memory by itself.
    fn internal_allocated(&self, _size: usize, _scope: vk::SystemAllocationScope) {}

    /// Notes that the driver has freed such memory.
    fn internal_freed(&self, _size: usize, _scope: vk::SystemAllocationScope) {}
}

/// Stored just before each allocation, since Vulkan frees by pointer alone.
#[derive(Clone, Copy)]
struct Header {
    layout: Layout,
    /// From the start of the underlying allocation to the pointer handed out.
    padding: usize,
    scope: vk::SystemAllocationScope,
    from_global_allocator: bool,
}

struct Source {
    allocator: Arc<dyn HostAllocator>,
    may_fail: bool,
}

/// The only kind of internal allocation that Vulkan has.
const EXECUTABLE: vk::InternalAllocationType = vk::InternalAllocationType::EXECUTABLE;

/// A caller's C callbacks, of which those for allocating and freeing are set.
struct Callers(vk::AllocationCallbacks);

// SAFETY: Vulkan calls such callbacks from whichever thread makes a call.
unsafe impl Send for Callers {}
// SAFETY: as for `Send`.
unsafe impl Sync for Callers {}

// SAFETY: Vulkan asks the same of its callbacks.
unsafe impl HostAllocator for Callers {
    fn allocate(&self, layout: Layout, scope: vk::SystemAllocationScope) -> *mut u8 {
        self.0.pfn_allocation.map_or(ptr::null_mut(), |allocate| {
            // SAFETY: valid pointers in a create-info are a precondition of `Allocator`.
            unsafe { allocate(self.0.p_user_data, layout.size(), layout.align(), scope) }.cast()
        })
    }

    unsafe fn deallocate(&self, memory: *mut u8, _: Layout, _: vk::SystemAllocationScope) {
        if let Some(free) = self.0.pfn_free {
            // SAFETY: as in `allocate`, which `memory` came from.
            unsafe { free(self.0.p_user_data, memory.cast()) };
        }
    }

    fn internal_allocated(&self, size: usize, scope: vk::SystemAllocationScope) {
        if let Some(note) = self.0.pfn_internal_allocation {
            // SAFETY: as in `allocate`.
            unsafe { note(self.0.p_user_data, size, EXECUTABLE, scope) };
        }
    }

    fn internal_freed(&self, size: usize, scope: vk::SystemAllocationScope) {
        if let Some(note) = self.0.pfn_internal_free {
            // SAFETY: as in `allocate`.
            unsafe { note(self.0.p_user_data, size, EXECUTABLE, scope) };
        }
    }
}

/// A [`HostAllocator`] in the form that C takes.
#[derive(Clone)]
pub(crate) struct HostCallbacks {
    raw: vk::AllocationCallbacks,
    source: Arc<Source>,
}

// SAFETY: `raw` points only at `source`, which is `Send + Sync` and never changes, or is `Callers`.
unsafe impl Send for HostCallbacks {}
// SAFETY: as for `Send`.
unsafe impl Sync for HostCallbacks {}

impl fmt::Debug for HostCallbacks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HostCallbacks").finish_non_exhaustive()
    }
}

impl HostCallbacks {
    /// With `may_fail` false, the callbacks never return null.
    pub fn new(allocator: Arc<dyn HostAllocator>, may_fail: bool) -> Self {
        let source = Arc::new(Source {
            allocator,
            may_fail,
        });
        let raw = vk::AllocationCallbacks {
            p_user_data: Arc::as_ptr(&source).cast_mut().cast(),
            pfn_allocation: Some(allocate),
            pfn_reallocation: Some(reallocate),
            pfn_free: Some(free),
            pfn_internal_allocation: Some(note_internal::<true>),
            pfn_internal_free: Some(note_internal::<false>),
        };
        Self { raw, source }
    }

    /// A caller's own callbacks, which must stay valid. The driver gets them as they are, since the
    /// caller creates and destroys resources through them too.
    pub fn callers(raw: &vk::AllocationCallbacks) -> Result<Self> {
        ensure!(
            raw.pfn_allocation.is_some()
                && raw.pfn_reallocation.is_some()
                && raw.pfn_free.is_some(),
            "allocation_callbacks needs pfn_allocation, pfn_reallocation and pfn_free"
        );
        let source = Self::new(Arc::new(Callers(*raw)), true).source;
        Ok(Self { raw: *raw, source })
    }

    /// Whether they came from [`Self::callers`].
    pub fn are_callers(&self) -> bool {
        !ptr::addr_eq(self.raw.p_user_data, Arc::as_ptr(&self.source))
    }

    /// Callbacks on the same allocator that never return null.
    pub fn infallible(&self) -> Self {
        Self::new(self.source.allocator.clone(), false)
    }

    pub fn raw(&self) -> &vk::AllocationCallbacks {
        &self.raw
    }
}

/// # Safety
///
/// `source` is the user data of a live [`HostCallbacks`].
unsafe extern "system" fn allocate(
    source: *mut c_void,
    size: usize,
    alignment: usize,
    scope: vk::SystemAllocationScope,
) -> *mut c_void {
    // SAFETY: the caller's contract.
    let source = unsafe { &*source.cast::<Source>() };
    let with_header = Layout::from_size_align(size, alignment.max(align_of::<Header>()))
        .and_then(|body| Layout::new::<Header>().extend(body));
    let Ok((layout, padding)) = with_header else {
        return ptr::null_mut();
    };
    let mut start =
        contained(|| source.allocator.allocate(layout, scope)).unwrap_or(ptr::null_mut());
    let from_global_allocator = start.is_null();
    if from_global_allocator {
        if source.may_fail {
            return ptr::null_mut();
        }
        contained(|| {
            log_error(format_args!(
                "the host allocator gave no memory for {size} bytes, which VMA cannot survive, \
                 nor can every driver; using the global allocator for them"
            ));
        });
        // SAFETY: the header makes the size nonzero.
        start = unsafe { alloc::alloc(layout) };
        if start.is_null() {
            alloc::handle_alloc_error(layout);
        }
    }
    let header = Header {
        layout,
        padding,
        scope,
        from_global_allocator,
    };
    // SAFETY: `padding` lies within `layout`, leaves room for a header and is aligned for one.
    unsafe {
        let memory = start.add(padding);
        memory.cast::<Header>().sub(1).write(header);
        memory.cast()
    }
}

/// # Safety
///
/// As for [`allocate`]; `memory` is null or came from it and is not yet freed.
unsafe extern "system" fn free(source: *mut c_void, memory: *mut c_void) {
    if memory.is_null() {
        return;
    }
    // SAFETY: `allocate` wrote the header, which tells where the memory came from and how.
    unsafe {
        let header = memory.cast::<Header>().sub(1).read();
        let start = memory.cast::<u8>().sub(header.padding);
        if header.from_global_allocator {
            alloc::dealloc(start, header.layout);
        } else {
            let allocator = &(*source.cast::<Source>()).allocator;
            contained(|| allocator.deallocate(start, header.layout, header.scope));
        }
    }
}

/// # Safety
///
/// As for [`free`].
unsafe extern "system" fn reallocate(
    source: *mut c_void,
    original: *mut c_void,
    size: usize,
    alignment: usize,
    scope: vk::SystemAllocationScope,
) -> *mut c_void {
    // SAFETY: the caller's contract; the copy stays within both allocations.
    unsafe {
        if size == 0 {
            free(source, original);
            return ptr::null_mut();
        }
        let memory = allocate(source, size, alignment, scope);
        if !memory.is_null() && !original.is_null() {
            let header = original.cast::<Header>().sub(1).read();
            let kept = size.min(header.layout.size() - header.padding);
            ptr::copy_nonoverlapping(original.cast::<u8>(), memory.cast(), kept);
            free(source, original);
        }
        memory
    }
}

/// # Safety
///
/// As for [`allocate`].
unsafe extern "system" fn note_internal<const ALLOCATED: bool>(
    source: *mut c_void,
    size: usize,
    _: vk::InternalAllocationType,
    scope: vk::SystemAllocationScope,
) {
    // SAFETY: the caller's contract.
    let allocator = unsafe { &(*source.cast::<Source>()).allocator };
    contained(|| match ALLOCATED {
        true => allocator.internal_allocated(size, scope),
        false => allocator.internal_freed(size, scope),
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// Serves at most 1 KiB at a time, and counts the bytes that are out.
    #[derive(Default)]
    struct Small(AtomicUsize);

    // SAFETY: forwards to the global allocator.
    unsafe impl HostAllocator for Small {
        fn allocate(&self, layout: Layout, _: vk::SystemAllocationScope) -> *mut u8 {
            if layout.size() > 1024 {
                return ptr::null_mut();
            }
            self.0.fetch_add(layout.size(), Relaxed);
            // SAFETY: the size is never 0.
            unsafe { alloc::alloc(layout) }
        }

        unsafe fn deallocate(&self, memory: *mut u8, layout: Layout, _: vk::SystemAllocationScope) {
            self.0.fetch_sub(layout.size(), Relaxed);
            // SAFETY: `allocate` took it from the global allocator.
            unsafe { alloc::dealloc(memory, layout) }
        }
    }

    /// Notes the sizes of internal allocations, and has no memory.
    #[derive(Default)]
    struct Listener([AtomicUsize; 2]);

    // SAFETY: it only returns null.
    unsafe impl HostAllocator for Listener {
        fn allocate(&self, _: Layout, _: vk::SystemAllocationScope) -> *mut u8 {
            ptr::null_mut()
        }

        unsafe fn deallocate(&self, _: *mut u8, _: Layout, _: vk::SystemAllocationScope) {}

        fn internal_allocated(&self, size: usize, _: vk::SystemAllocationScope) {
            self.0[0].store(size, Relaxed);
        }

        fn internal_freed(&self, size: usize, _: vk::SystemAllocationScope) {
            self.0[1].store(size, Relaxed);
        }
    }

    #[test]
    fn a_callers_callbacks_hear_of_internal_allocations_made_through_vma() {
        let listener = Arc::new(Listener::default());
        let callers = HostCallbacks::new(listener.clone(), true);
        let for_vma = HostCallbacks::callers(callers.raw()).unwrap().infallible();
        let (raw, scope) = (for_vma.raw(), vk::SystemAllocationScope::OBJECT);
        // SAFETY: both sets of callbacks are live.
        unsafe {
            raw.pfn_internal_allocation.unwrap()(raw.p_user_data, 3, EXECUTABLE, scope);
            raw.pfn_internal_free.unwrap()(raw.p_user_data, 5, EXECUTABLE, scope);
        }
        assert_eq!(listener.0.each_ref().map(|size| size.load(Relaxed)), [3, 5]);
    }

    #[test]
    fn reallocation_keeps_bytes_and_alignment_and_survives_failure() {
        let small = Arc::new(Small::default());
        let callbacks = HostCallbacks::new(small.clone(), true);
        let (source, scope) = (
            callbacks.raw().p_user_data,
            vk::SystemAllocationScope::CACHE,
        );
        // SAFETY: each pointer is the latest that the callbacks returned, and is used in bounds.
        unsafe {
            let first = reallocate(source, ptr::null_mut(), 4, 256, scope);
            first.cast::<u32>().write(0xfeed_f00d);
            let grown = reallocate(source, first, 500, 256, scope);
            assert_eq!(grown as usize % 256, 0);
            assert!(reallocate(source, grown, 5000, 256, scope).is_null());
            assert_eq!(grown.cast::<u32>().read(), 0xfeed_f00d);
            assert!(reallocate(source, grown, 0, 256, scope).is_null());
        }
        assert_eq!(small.0.load(Relaxed), 0);
    }
}
