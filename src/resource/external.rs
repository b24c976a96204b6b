//! Sharing memory with other devices and processes through file descriptors.

use super::{
    create::own,
    memory::{Contents, Member},
    owned::Owned,
    placement::Source,
    recipe::{Recipe, Shape},
    view::View,
    Buffer, Image, Placement, Pool,
};
use crate::{
    allocator::{
        core::{Core, ExternalChain, PoolOptions, Request},
        device::{Device, Needs},
    },
    error::{ensure, Outcome},
    ffi, Allocator, Error, ErrorKind, Result,
};
use erupt::vk;
use std::{
    ffi::c_void,
    os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd},
    ptr,
    sync::Arc,
};

const OPAQUE_FD: vk::ExternalMemoryHandleTypeFlagBits =
    vk::ExternalMemoryHandleTypeFlagBits::OPAQUE_FD;

/// The memory of one resource, as an opaque file descriptor of `VK_KHR_external_memory_fd`.
///
/// Send all three parts to the importer.
#[derive(Debug)]
#[non_exhaustive]
pub struct ExternalMemory {
    /// Keeps the memory alive until it is closed.
    pub fd: OwnedFd,
    /// The size of the memory object, in bytes.
    pub size: u64,
    /// The index of its memory type.
    pub memory_type: u32,
}

impl ExternalMemory {
    /// Puts together the parts that an exporter sent.
    pub fn new(fd: OwnedFd, size: u64, memory_type: u32) -> Self {
        Self {
            fd,
            size,
            memory_type,
        }
    }
}

impl Placement {
    /// Lets the resource's memory be exported, with [`Buffer::export`] or [`Image::export`]. It is
    /// dedicated, and so never moved. Needs `VK_KHR_external_memory_fd`.
    ///
    /// An importer that does not use this crate must add both transfer usages to a buffer, as
    /// [`Buffer::new`] does. An image is created exactly as you describe it.
    ///
    /// Whoever holds a descriptor can write the memory, and must not while it is read or mapped here.
    pub fn exportable(mut self) -> Self {
        self.source = Source::Exported;
        self
    }

    /// Uses exported memory instead of new memory. Needs `VK_KHR_external_memory_fd`.
    ///
    /// # Safety
    ///
    /// - `memory` was exported on the same GPU and driver, from a dedicated resource with the same
    ///   create-info as the one that this placement is used for.
    /// - While one user of the memory reads or maps it, no other writes it.
    pub unsafe fn import(mut self, memory: ExternalMemory) -> Self {
        self.source = Source::Imported(Arc::new(memory));
        self
    }
}

impl Buffer {
    /// Opens a new file descriptor for the memory of an [`exportable`](Placement::exportable) buffer.
    pub fn export(&self) -> Result<ExternalMemory> {
        export(&self.owned)
    }
}

impl Image {
    /// Opens a new file descriptor for the memory of an [`exportable`](Placement::exportable) image.
    pub fn export(&self) -> Result<ExternalMemory> {
        export(&self.owned)
    }
}

fn export(owned: &Owned) -> Result<ExternalMemory> {
    View::whole(owned, 0).call(|core| {
        ensure!(
            owned.abilities().exportable,
            "the resource was not placed with Placement::exportable"
        );
        let placed = owned.info();
        let info = vk::MemoryGetFdInfoKHR {
            memory: placed.memory,
            handle_type: OPAQUE_FD,
            ..Default::default()
        };
        // SAFETY: creation checked the extension and made the memory exportable; Vulkan hands
        // over a descriptor that nothing else owns.
        let fd = unsafe {
            OwnedFd::from_raw_fd(
                core.device
                    .loader
                    .get_memory_fd_khr(&info)
                    .or_error("vkGetMemoryFdKHR")?,
            )
        };
        Ok(ExternalMemory {
            fd,
            size: placed.size,
            memory_type: placed.memory_type,
        })
    })
}

/// Creates a resource on dedicated memory that is exported or imported. VMA can extend
/// `vkAllocateMemory` only for a whole pool, so the resource gets a pool to itself.
///
/// # Safety
///
/// As for [`Recipe::create`].
pub(super) unsafe fn create(
    core: &Core,
    allocator: &Arc<Allocator>,
    recipe: &Recipe,
    p_next: *const c_void,
    placement: &Placement,
    request: Request,
) -> Result<Contents> {
    ensure!(
        core.device.loader.get_memory_fd_khr.is_some(),
        "sharing memory needs the device extension VK_KHR_external_memory_fd enabled"
    );
    ensure!(
        placement.pool.is_none() && !placement.is_aliasable(),
        "shared memory is dedicated to its resource, so it can be neither in a pool nor aliasable"
    );
    ensure!(
        !matches!(recipe.shape, Shape::Image(info) if info.initial_layout != vk::ImageLayout::UNDEFINED),
        "an image on exported or imported memory must have the initial_layout UNDEFINED"
    );
    let imported = match &placement.source {
        Source::Imported(memory) => Some(memory),
        _ => None,
    };
    check_support(&core.device, &recipe.shape, imported.is_some())?;
    // Vulkan closes the descriptor that it imports, and the placement may be used again.
    let fd = imported
        .map(|memory| memory.fd.try_clone())
        .transpose()
        .map_err(|error| {
            Error::from(ErrorKind::Io).context(format_args!(
                "cannot duplicate the file descriptor: {error}"
            ))
        })?;

    let handle_types = OPAQUE_FD.bitmask();
    let for_buffer = vk::ExternalMemoryBufferCreateInfo {
        p_next,
        handle_types,
        ..Default::default()
    };
    let for_image = vk::ExternalMemoryImageCreateInfo {
        p_next,
        handle_types,
        ..Default::default()
    };
    let chain = match recipe.shape {
        Shape::Buffer(_) => ptr::from_ref(&for_buffer).cast(),
        Shape::Image(_) => ptr::from_ref(&for_image).cast(),
    };
    // SAFETY: the caller's contract, and the link in front is of the right type.
    let (resource, needs) = unsafe { recipe.create(&core.device, chain) }?;
    let pool = pool_for(
        core,
        allocator,
        &needs,
        &request,
        imported.map(|memory| &**memory).zip(fd.as_ref()),
    );
    // SAFETY: nothing has seen the resource.
    let pool = pool.inspect_err(|_| unsafe { core.device.destroy(resource) })?;

    let flags = request.flags | ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT;
    let request = Request {
        pool: Some(pool.handle()),
        flags,
        ..request
    };
    // SAFETY: nothing has seen the resource.
    let contents = unsafe {
        own(
            core,
            Member::new(resource, &needs, 0),
            &needs,
            request,
            Some(pool.clone()),
        )
    };
    // A later step may have failed, but Vulkan owns the descriptor once the import succeeds.
    if core.pool_has_allocated(pool.handle()) {
        let _ = fd.map(IntoRawFd::into_raw_fd);
    }
    contents
}

fn pool_for(
    core: &Core,
    allocator: &Arc<Allocator>,
    needs: &Needs,
    request: &Request,
    import: Option<(&ExternalMemory, &OwnedFd)>,
) -> Result<Pool> {
    let (memory_type, chain) = match import {
        None => (
            core.find_memory_type(needs.requirements.memory_type_bits, request)?,
            ExternalChain::Export,
        ),
        Some((memory, fd)) => {
            ensure!(
                memory.size == needs.requirements.size,
                "the imported memory has {} bytes, but the resource needs {}; create it as the exporter did",
                memory.size,
                needs.requirements.size
            );
            (memory.memory_type, ExternalChain::Import(fd.as_raw_fd()))
        }
    };
    let options = PoolOptions {
        name: Some("(shared memory)".to_owned()),
        priority: request.priority,
        external: Some(chain),
        ..PoolOptions::new(memory_type)
    };
    Pool::create(core, allocator, options)
}

/// Asks the driver whether such a resource can be shared, where Vulkan has a way to ask.
fn check_support(device: &Device, shape: &Shape, importing: bool) -> Result<()> {
    let instance = &device.instance;
    let has_1_1 = device.version >= vk::API_VERSION_1_1;
    let features = match *shape {
        Shape::Buffer(info) => {
            device.check_buffer(&vk::BufferCreateInfo {
                sharing_mode: vk::SharingMode::EXCLUSIVE,
                ..info
            })?;
            let query = instance
                .get_physical_device_external_buffer_properties
                .filter(|_| has_1_1);
            let Some(query) = query.or(instance.get_physical_device_external_buffer_properties_khr)
            else {
                return Ok(());
            };
            let question = vk::PhysicalDeviceExternalBufferInfo {
                flags: info.flags,
                usage: info.usage,
                handle_type: OPAQUE_FD,
                ..Default::default()
            };
            let mut answer = vk::ExternalBufferProperties::default();
            // SAFETY: the function is loaded, and neither struct has a chain.
            unsafe { query(device.physical, &question, &mut answer) };
            answer.external_memory_properties.external_memory_features
        }
        Shape::Image(info) if info.tiling == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT => {
            return Ok(())
        }
        Shape::Image(info) => {
            device.check_image(&vk::ImageCreateInfo {
                sharing_mode: vk::SharingMode::EXCLUSIVE,
                ..info
            })?;
            let query = instance
                .get_physical_device_image_format_properties2
                .filter(|_| has_1_1);
            let Some(query) = query.or(instance.get_physical_device_image_format_properties2_khr)
            else {
                return Ok(());
            };
            let handle = vk::PhysicalDeviceExternalImageFormatInfo {
                handle_type: OPAQUE_FD,
                ..Default::default()
            };
            let question = vk::PhysicalDeviceImageFormatInfo2 {
                p_next: ptr::from_ref(&handle).cast(),
                format: info.format,
                _type: info.image_type,
                tiling: info.tiling,
                usage: info.usage,
                flags: info.flags,
                ..Default::default()
            };
            let mut external = vk::ExternalImageFormatProperties::default();
            let mut answer = vk::ImageFormatProperties2 {
                p_next: ptr::from_mut(&mut external).cast(),
                ..Default::default()
            };
            // SAFETY: the function is loaded, and both chains outlive the call. A failure leaves
            // the features empty.
            let _ = unsafe { query(device.physical, &question, &mut answer) };
            external.external_memory_properties.external_memory_features
        }
    };
    let needed = match importing {
        true => vk::ExternalMemoryFeatureFlags::IMPORTABLE,
        false => vk::ExternalMemoryFeatureFlags::EXPORTABLE,
    };
    if !features.contains(needed) {
        return Err(
            Error::vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT).refusing(format_args!(
                "on this device such a resource is not {needed:?} as an opaque file descriptor"
            )),
        );
    }
    Ok(())
}
