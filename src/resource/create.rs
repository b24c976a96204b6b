//! Turning a create-info and a placement into an owned resource.

use super::{
    audience::Audience,
    format,
    memory::{Abilities, Contents, Member, Memory, Movable},
    owned::Owned,
    placement::Source,
    recipe::{Recipe, Shape},
    Placement, Pool,
};
use crate::{
    allocator::{
        core::{Core, Habitat, Origin, Request},
        device::{Needs, Tiling},
        shortage::NEVER_WAIT,
    },
    error::ensure,
    ffi, AllocationKind, Allocator, ErrorKind, MemoryUsage, Result,
};
use erupt::vk;
use std::{
    ffi::c_void,
    panic::Location,
    sync::{atomic::AtomicU64, Arc},
};

pub(super) const BUFFER_TRANSFER: vk::BufferUsageFlags =
    vk::BufferUsageFlags::TRANSFER_SRC.union(vk::BufferUsageFlags::TRANSFER_DST);
pub(super) const IMAGE_TRANSFER: vk::ImageUsageFlags =
    vk::ImageUsageFlags::TRANSFER_SRC.union(vk::ImageUsageFlags::TRANSFER_DST);

/// Adds the usages that the crate's own copies need.
pub(super) fn with_transfer_usage(mut shape: Shape, movable: bool) -> Shape {
    match &mut shape {
        Shape::Buffer(info) => info.usage |= BUFFER_TRANSFER,
        // On an image they can cost compression, so only when needed.
        Shape::Image(info) if movable => info.usage |= IMAGE_TRANSFER,
        Shape::Image(_) => {}
    }
    shape
}

/// Creates a resource that is not [`Plain`](super::plain::Plain).
///
/// # Safety
///
/// The pointers in `shape` are valid.
pub(super) unsafe fn create(
    allocator: &Arc<Allocator>,
    shape: Shape,
    placement: Placement,
    caller: &'static Location<'static>,
) -> Result<Owned> {
    // SAFETY: the caller's contract.
    allocator.call(|core| unsafe { create_member(core, allocator, shape, &placement, caller) })
}

/// # Safety
///
/// As for [`create`].
unsafe fn create_member(
    core: &Core,
    allocator: &Arc<Allocator>,
    shape: Shape,
    placement: &Placement,
    caller: &'static Location<'static>,
) -> Result<Owned> {
    let movable = placement.is_movable();
    // SAFETY: the caller's contract.
    let (recipe, p_next) = unsafe { Recipe::new(with_transfer_usage(shape, movable)) };
    let shape = recipe.shape;
    if movable {
        ensure!(
            p_next.is_null(),
            "a resource with a p_next chain cannot be movable, since it could not be created again"
        );
        ensure!(
            !matches!(shape, Shape::Image(info) if format::texel_block(info.format).is_none()),
            "an image of a multi-planar or unknown format cannot be movable"
        );
    }
    ensure!(
        !placement.transient
            || matches!(shape, Shape::Image(info) if info.usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT)),
        "Placement::transient is for an image with the usage TRANSIENT_ATTACHMENT"
    );
    let layout = match shape {
        Shape::Image(info) => info.initial_layout,
        Shape::Buffer(_) => vk::ImageLayout::UNDEFINED,
    };
    let is_aliased = placement.alias.is_some() || placement.is_aliasable();
    let audience = Audience::new(
        shape,
        recipe.queue_families(),
        is_aliased || !p_next.is_null(),
    );
    let complete = |member: &mut Member| {
        member.audience = audience;
        member.layout = layout;
        member.movable = movable.then(|| {
            Arc::new(Movable {
                recipe: recipe.clone(),
                handle: AtomicU64::new(member.resource.raw()),
            })
        });
    };

    if let Some((memory, offset)) = &placement.alias {
        placement.check_alias()?;
        ensure!(
            Arc::ptr_eq(&memory.allocator, allocator),
            "the aliased resource belongs to another allocator"
        );
        ensure!(
            memory.abilities.aliasable,
            "the aliased resource was not placed with Placement::aliasable"
        );
        // The driver runs the caller's callbacks, so it is called without the lock. If the memory
        // is moved meanwhile, the alias is made again.
        loop {
            let allocation = memory.lock().contents.allocation;
            // SAFETY: the caller's contract.
            let bound = unsafe { Member::bind_new(core, &recipe, p_next, &allocation, *offset) };
            let mut state = memory.lock();
            if state.contents.allocation == allocation {
                let mut member = bound?;
                state.version += 1;
                member.key = state.version;
                complete(&mut member);
                let owned = Owned::new(memory.clone(), &member, &shape);
                state.contents.insert(member);
                return Ok(owned);
            }
            drop(state);
            if let Ok(member) = bound {
                // SAFETY: nothing has seen it.
                unsafe { core.device.destroy(member.resource) };
            }
        }
    }

    if placement.is_evictable {
        placement.check_evictable()?;
    }
    let mut request = placement.request(caller)?;
    // In a slab, the room that it leaves by moving would be of no use.
    request.flags |= u32::from(movable) * ffi::VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT;
    // SAFETY: the caller's contract.
    let (mut contents, habitat) = unsafe {
        match &placement.source {
            #[cfg(unix)]
            Source::Exported | Source::Imported(_) => {
                super::external::create(core, allocator, &recipe, p_next, placement, request)
                    .map(|contents| (contents, None))
            }
            _ => allocate(core, &recipe, p_next, placement, request),
        }
    }?;
    let memory_type = contents.info.memory_type;
    let abilities = Abilities {
        for_host: !contents.info.mapped.is_null(),
        aliasable: placement.is_aliasable(),
        exportable: placement.source.is_exported(),
        movable,
    };
    complete(contents.member_mut(0));
    let member = contents.member(0).clone();
    let memory = Memory::new(allocator, abilities, contents);
    let memory = match movable {
        true => memory.list(core, placement, habitat),
        false => Arc::new(memory),
    };
    let owned = Owned::new(memory, &member, &shape);
    placement.check_mapped(abilities.for_host, memory_type)?;
    Ok(owned)
}

/// # Safety
///
/// As for [`Recipe::create`].
unsafe fn allocate(
    core: &Core,
    recipe: &Recipe,
    p_next: *const c_void,
    placement: &Placement,
    mut request: Request,
) -> Result<(Contents, Option<Habitat>)> {
    // SAFETY: the caller's contract.
    let (resource, mut needs) = unsafe { recipe.create(&core.device, p_next) }?;
    let member = Member::new(resource, &needs, 0);
    placement.raise_alignment(&mut needs);
    if placement.is_aliasable() {
        // Raw memory takes whole pages, so buffers and images can both come to live in it.
        (needs.kind, needs.tiling) = (AllocationKind::Raw, Tiling::Unknown);
    }
    let habitat = (placement.is_evictable).then(|| core.make_evictable(&needs, &mut request));
    // SAFETY: nothing has seen the resource.
    let habitat =
        (habitat.transpose()).inspect_err(|_| unsafe { core.device.destroy(resource) })?;
    let lazy_types = (0..)
        .zip(core.device.memory_types())
        .filter(|(_, memory_type)| {
            memory_type
                .property_flags
                .contains(vk::MemoryPropertyFlags::LAZILY_ALLOCATED)
        });
    let lazy_bits = lazy_types.fold(0u32, |bits, (index, _)| bits | 1 << index);
    let is_lazy = placement.transient
        && needs.requirements.memory_type_bits & placement.type_bits & lazy_bits != 0;
    let mut first_choice = request;
    if is_lazy {
        first_choice.intent = MemoryUsage::GpuLazilyAllocated.into();
        first_choice.flags |= NEVER_WAIT;
    }
    let pool = placement.pool.clone();
    // SAFETY: the resource was just created.
    let owned = unsafe { own(core, member, &needs, first_choice, pool) };
    let full = ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    if !is_lazy || !owned.as_ref().is_err_and(|error| *error.kind() == full) {
        return owned.map(|contents| (contents, habitat));
    }
    let mut ordinary = placement.clone();
    ordinary.transient = false;
    // SAFETY: the caller's contract.
    unsafe { allocate(core, recipe, p_next, &ordinary, request) }
}

/// Gives a resource its memory, or destroys it. The caller frees both.
///
/// # Safety
///
/// The member's resource is that of `needs`, and nothing else has seen it.
pub(super) unsafe fn own(
    core: &Core,
    member: Member,
    needs: &Needs,
    request: Request,
    pool: Option<Pool>,
) -> Result<Contents> {
    // SAFETY: the caller's contract.
    let (allocation, info) = unsafe { core.allocate(needs, || request, Origin::Owned) }?;
    Ok(Contents::new(allocation, info, pool, Some(member)))
}

impl Source {
    fn is_exported(&self) -> bool {
        #[cfg(unix)]
        return matches!(self, Self::Exported);
        #[cfg(not(unix))]
        false
    }
}
