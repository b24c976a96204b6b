//! The state of an owned resource, which its aliases share.

use super::{
    audience::Audience, binding::Binding, listing::Evictable, recipe::Recipe, tracking::Tracking,
    Pool,
};
use crate::{
    allocator::{
        core::Core,
        device::{Needs, Resource, Tiling},
        garbage::Garbage,
    },
    util::{align_up, lock, overlap},
    Allocation, AllocationInfo, Allocator, Result,
};
use erupt::vk;
use std::{
    mem,
    ops::Range,
    sync::{
        atomic::{AtomicBool, AtomicU64},
        Arc, Mutex, MutexGuard, PoisonError,
    },
};

/// What only a movable resource needs.
#[derive(Debug)]
pub(crate) struct Movable {
    pub recipe: Recipe,
    /// Repeats [`Member::resource`], to be read without the lock.
    pub handle: AtomicU64,
}

/// One Vulkan buffer or image on a [`Memory`].
#[derive(Debug, Clone)]
pub(crate) struct Member {
    /// Tells it from its aliases, and stays the same when it is moved.
    pub key: u64,
    pub resource: Resource,
    /// The bytes of the allocation that it covers.
    pub span: Range<u64>,
    pub tiling: Tiling,
    /// Its offset suits its alignment only because of where the allocation happens to lie.
    pub is_aligned_by_chance: bool,
    /// For an image, its layout once all copies so far have run.
    pub layout: vk::ImageLayout,
    pub movable: Option<Arc<Movable>>,
    pub audience: Audience,
}

impl Member {
    #[inline]
    pub fn new(resource: Resource, needs: &Needs, offset: u64) -> Self {
        Self {
            key: 0,
            resource,
            span: offset..offset.saturating_add(needs.requirements.size),
            tiling: needs.tiling,
            is_aligned_by_chance: offset % needs.requirements.alignment.max(1) != 0,
            layout: vk::ImageLayout::UNDEFINED,
            movable: None,
            audience: Audience::ANY,
        }
    }

    /// Creates a resource on an allocation that exists already. The caller destroys it.
    ///
    /// # Safety
    ///
    /// As for [`Recipe::create`].
    pub unsafe fn bind_new(
        core: &Core,
        recipe: &Recipe,
        p_next: *const std::ffi::c_void,
        allocation: &Allocation,
        offset: u64,
    ) -> Result<Self> {
        // SAFETY: the caller's contract; the resource is new, and nothing else has seen it.
        unsafe {
            let (resource, needs) = recipe.create(&core.device, p_next)?;
            core.bind(&needs, allocation, offset, std::ptr::null())
                .inspect_err(|_| core.device.destroy(resource))?;
            Ok(Self::new(resource, &needs, offset))
        }
    }
}

/// An allocation with the resources that are bound to it. Its handle never leaves the crate.
#[derive(Debug)]
pub(crate) struct Contents {
    pub allocation: Allocation,
    pub info: AllocationInfo,
    pub pool: Option<Pool>,
    first: Option<Member>,
    aliases: Vec<Member>,
}

impl Contents {
    #[inline]
    pub fn new(
        allocation: Allocation,
        info: AllocationInfo,
        pool: Option<Pool>,
        first: Option<Member>,
    ) -> Self {
        Self {
            allocation,
            info,
            pool,
            first,
            aliases: Vec::new(),
        }
    }

    pub fn nothing() -> Self {
        Self::new(Allocation::null(), AllocationInfo::nowhere(), None, None)
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.first.iter().chain(&self.aliases)
    }

    pub fn members_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.first.iter_mut().chain(&mut self.aliases)
    }

    #[inline]
    pub fn member(&self, key: u64) -> &Member {
        let found = self.members().find(|member| member.key == key);
        found.expect("a member stays until its owner is dropped")
    }

    pub fn member_mut(&mut self, key: u64) -> &mut Member {
        let found = self.members_mut().find(|member| member.key == key);
        found.expect("a member stays until its owner is dropped")
    }

    pub fn insert(&mut self, member: Member) {
        match self.first {
            None => self.first = Some(member),
            Some(_) => self.aliases.push(member),
        }
    }

    pub fn remove(&mut self, key: u64) -> Option<Member> {
        self.first.take_if(|first| first.key == key).or_else(|| {
            let position = self.aliases.iter().position(|alias| alias.key == key)?;
            Some(self.aliases.swap_remove(position))
        })
    }

    #[inline]
    pub fn binding(&self, member: &Member) -> Binding {
        Binding {
            resource: member.resource,
            audience: member.audience,
            base: 0,
            allocation: self.allocation,
            start: member.span.start,
            properties: self.info.properties,
            allocation_size: self.info.size,
            mapped: self.info.mapped,
        }
    }

    /// # Safety
    ///
    /// The GPU is done with it, and it is not used again.
    #[inline]
    unsafe fn free(&self, allocator: &Allocator) {
        allocator.call_or_log(
            "freeing a resource",
            #[inline(always)]
            // SAFETY: the caller's contract.
            |core| unsafe {
                for alias in &self.aliases {
                    core.device.destroy(alias.resource);
                }
                let first = self.first.as_ref().map(|first| first.resource);
                core.free(&self.allocation, first)
            },
        );
    }
}

/// What a resource was placed for. It never changes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Abilities {
    pub for_host: bool,
    pub aliasable: bool,
    #[cfg_attr(not(unix), allow(dead_code))]
    pub exportable: bool,
    pub movable: bool,
}

/// Dropping it frees its contents, as soon as the GPU cannot be using them.
#[derive(Debug)]
pub(crate) struct Memory {
    pub allocator: Arc<Allocator>,
    pub abilities: Abilities,
    /// The last of the main renderer's frames that declared a use of it, or 0.
    pub last_frame: AtomicU64,
    /// It is evicted, and its next use is to be reported.
    pub(super) reports_use: AtomicBool,
    pub evictable: Option<Box<Evictable>>,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    /// A move swaps these for another memory's.
    pub contents: Contents,
    pub tracking: Tracking,
    /// Counts whatever would make a copy taken earlier out of date.
    pub version: u64,
}

impl State {
    /// Notes a write through a member to these bytes of the allocation. That leaves an image
    /// undefined if it has any of them or, with another tiling, shares a page of `granularity`.
    #[inline]
    pub fn note_write(&mut self, key: u64, span: Range<u64>, granularity: u64) {
        self.version += 1;
        if span.is_empty() {
            return;
        }
        let tiling = self.contents.member(key).tiling;
        let base = self.contents.info.offset;
        let pages = ((base + span.start) & !(granularity - 1)).saturating_sub(base)
            ..align_up(base + span.end, granularity) - base;
        for other in self.contents.members_mut() {
            let reach = match tiling.conflicts_with(other.tiling) {
                true => &pages,
                false => &span,
            };
            if other.key != key && overlap(&other.span, reach) {
                other.layout = vk::ImageLayout::UNDEFINED;
            }
        }
    }
}

impl Memory {
    #[inline]
    pub fn new(allocator: &Arc<Allocator>, abilities: Abilities, contents: Contents) -> Self {
        Self {
            allocator: allocator.clone(),
            abilities,
            last_frame: AtomicU64::new(0),
            reports_use: AtomicBool::new(false),
            evictable: None,
            state: Mutex::new(State {
                contents,
                tracking: Tracking::default(),
                version: 0,
            }),
        }
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        (state.tracking).catch_up(&self.allocator, &self.last_frame);
        state
    }

    #[inline]
    pub fn state_mut(&mut self) -> &mut State {
        self.state.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// Destroys one member, as soon as the GPU cannot be using it.
    pub fn remove_member(&self, key: u64) {
        let mut state = self.lock();
        let Some(member) = state.contents.remove(key) else {
            return;
        };
        let tracking = state.tracking.clone();
        // Destroying calls the driver, and so the caller's callbacks: not under the lock.
        drop(state);
        let mut contents = Contents::nothing();
        contents.insert(member);
        free_when_unused(&self.allocator, &tracking, &mut contents);
    }
}

impl Drop for Memory {
    #[inline]
    fn drop(&mut self) {
        if self.abilities.movable {
            self.unlist();
        }
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        free_when_unused(&self.allocator, &state.tracking, &mut state.contents);
    }
}

/// `contents` must not be used again.
#[inline]
fn free_when_unused(allocator: &Arc<Allocator>, tracking: &Tracking, contents: &mut Contents) {
    if tracking.may_be_in_use(allocator) {
        let dropped = Dropped {
            contents: mem::replace(contents, Contents::nothing()),
            allocator: allocator.clone(),
        };
        tracking.drop_when_unused(allocator, Garbage::Shared(Arc::new(dropped)));
    } else {
        // SAFETY: no submission uses it.
        unsafe { contents.free(allocator) };
    }
}

/// Contents that wait for the GPU.
struct Dropped {
    contents: Contents,
    allocator: Arc<Allocator>,
}

impl Drop for Dropped {
    fn drop(&mut self) {
        // SAFETY: each timeline that used it has let go of it.
        unsafe { self.contents.free(&self.allocator) };
    }
}
