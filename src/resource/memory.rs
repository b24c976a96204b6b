//! What owned resources share, and the rules for who may touch it when.

use super::{recipe::Recipe, ticket::Ticket, Pool};
use crate::{
    allocator::{
        core::{needs_sync, Core, HostSync, Pin},
        device::Resource,
    },
    error::ensure,
    util::{lock, overlap},
    Allocation, AllocationInfo, Allocator, Error, ErrorKind, Result,
};
use erupt::vk;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, Weak},
};

/// An allocation that frees itself. Its handle never leaves the crate, so nothing else can.
#[derive(Debug)]
pub(crate) struct Backing {
    pub allocator: Arc<Allocator>,
    pub allocation: Allocation,
    pub info: AllocationInfo,
    pub pool: Option<Pool>,
}

impl Backing {
    /// The first byte of memory that was placed for the host. It stays mapped while `self` lives.
    pub fn pointer(&self) -> *mut u8 {
        assert!(!self.info.mapped.is_null());
        self.info.mapped
    }

    /// The first byte of any host-visible memory, which stays mapped while the pin lives.
    fn pin(&self, core: &Core) -> Result<(Option<Pin>, *mut u8)> {
        match self.info.mapped.is_null() {
            true => core
                .pin(&self.allocation)
                .map(|(pin, start)| (Some(pin), start)),
            false => Ok((None, self.info.mapped)),
        }
    }

    pub fn sync(&self, core: &Core, offset: u64, size: u64, direction: HostSync) -> Result<()> {
        match needs_sync(self.info.properties) {
            true => core.sync(&self.allocation, offset, size, direction),
            false => Ok(()),
        }
    }

    /// Copies bytes in, and flushes them.
    ///
    /// # Safety
    ///
    /// The range lies in the allocation, and nothing else reads or writes it meanwhile.
    pub unsafe fn write(&self, core: &Core, offset: u64, bytes: &[u8]) -> Result<()> {
        let ((_pin, pointer), size) = (self.pin(core)?, bytes.len() as u64);
        // A flush writes whole atoms, so the bytes around the range must not be stale.
        let atom = core.device.properties.limits.non_coherent_atom_size;
        for edge in [offset, offset + size] {
            if edge & (atom - 1) != 0 && edge < self.info.size {
                self.sync(core, edge, 1, HostSync::Invalidate)?;
            }
        }
        // SAFETY: the caller's contract.
        unsafe {
            pointer
                .add(offset as usize)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.sync(core, offset, size, HostSync::Flush)
    }

    /// Invalidates bytes, and copies them out.
    ///
    /// # Safety
    ///
    /// The range lies in the allocation, and nothing writes it meanwhile.
    pub unsafe fn read(&self, core: &Core, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let (_pin, pointer) = self.pin(core)?;
        self.sync(core, offset, bytes.len() as u64, HostSync::Invalidate)?;
        // SAFETY: the caller's contract.
        unsafe {
            pointer
                .add(offset as usize)
                .copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len())
        };
        Ok(())
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        // SAFETY: each `Object` keeps its backing, and the GPU's work keeps its objects.
        self.allocator.call_or_log("freeing memory", |core| unsafe {
            core.free(&self.allocation, None)
        });
    }
}

/// A Vulkan buffer or image that destroys itself, and keeps its memory until then.
#[derive(Debug)]
pub(crate) struct Object {
    pub resource: Resource,
    pub backing: Arc<Backing>,
    /// Where it starts in the allocation.
    pub offset: u64,
    /// How many bytes of the allocation it covers.
    pub size: u64,
}

impl Object {
    pub fn span(&self) -> Range<u64> {
        self.offset..self.offset + self.size
    }

    pub fn buffer(&self) -> vk::Buffer {
        vk::Buffer(self.resource.raw())
    }

    pub fn image(&self) -> vk::Image {
        vk::Image(self.resource.raw())
    }

    /// Creates a resource on memory that exists already.
    ///
    /// # Safety
    ///
    /// As for [`Recipe::create`].
    pub unsafe fn bind_new(
        core: &Core,
        recipe: &Recipe,
        p_next: *const std::ffi::c_void,
        backing: &Arc<Backing>,
        offset: u64,
    ) -> Result<Arc<Self>> {
        // SAFETY: the caller's contract; the resource is new, and destroys itself on failure.
        unsafe {
            let (resource, needs) = recipe.create(&core.device, p_next)?;
            let object = Arc::new(Self {
                resource,
                backing: backing.clone(),
                offset,
                size: needs.requirements.size,
            });
            core.bind(&needs, &backing.allocation, offset, std::ptr::null())?;
            Ok(object)
        }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.backing
            .allocator
            .call_or_log("destroying a resource", |core| {
                // SAFETY: this is its one owner, and the crate's GPU work holds on to it.
                unsafe { core.device.destroy(self.resource) };
                Ok(())
            });
    }
}

/// One resource on a [`Memory`].
#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub object: Arc<Object>,
    pub recipe: Recipe,
    /// For an image, its layout once all copies so far have run.
    pub layout: vk::ImageLayout,
}

/// The memory of a resource and its aliases. Defragmentation swaps what is inside.
#[derive(Debug)]
pub(crate) struct Memory {
    pub allocator: Arc<Allocator>,
    pub for_host: bool,
    pub aliasable: bool,
    #[cfg_attr(not(unix), allow(dead_code))]
    pub exportable: bool,
    pub movable: bool,
    pub state: Mutex<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub backing: Arc<Backing>,
    pub members: BTreeMap<u64, Member>,
    pub next_member: u64,
    /// Counts whatever would make a copy taken earlier out of date.
    pub version: u64,
    /// A mapping guard exists. `&mut` cannot rule out a second through an alias.
    pub borrowed: bool,
    /// The last batch to use the memory. Its `Transfer` keeps it until it is done.
    pub pending: Weak<Ticket>,
}

impl State {
    /// Notes a write to these bytes of the allocation, which leaves any image on them undefined.
    pub fn note_write(&mut self, span: Range<u64>) {
        self.version += 1;
        for member in self.members.values_mut() {
            if overlap(&member.object.span(), &span) {
                member.layout = vk::ImageLayout::UNDEFINED;
            }
        }
    }

    /// Like [`Self::note_write`], for `size` bytes at `offset` of a member, whose object it returns.
    pub fn write_to(&mut self, key: u64, offset: u64, size: u64) -> Arc<Object> {
        let object = self.members[&key].object.clone();
        self.note_write(object.offset + offset..object.offset + offset + size);
        object
    }

    /// The batch that may still be using the memory, unless it is `owner`'s.
    pub fn blocker(&self, owner: Option<u64>) -> Result<Option<Arc<Ticket>>> {
        match self
            .pending
            .upgrade()
            .filter(|ticket| Some(ticket.owner) != owner)
        {
            Some(ticket) if !ticket.is_done()? => Ok(Some(ticket)),
            _ => Ok(None),
        }
    }
}

impl Memory {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Locks the memory for the host, or for the `Transfer` that is `owner`, once no guard and no
    /// other batch is using it.
    pub fn acquire(&self, owner: Option<u64>) -> Result<MutexGuard<'_, State>> {
        loop {
            let state = self.lock();
            ensure!(
                !state.borrowed,
                "the memory is mapped by a guard of an alias, or by one that was leaked; drop the \
                 guard first"
            );
            let Some(blocker) = state.blocker(owner)? else {
                return Ok(state);
            };
            drop(state);
            blocker.wait()?;
        }
    }
}

/// A [`Buffer`](crate::Buffer)'s or an [`Image`](crate::Image)'s place in its [`Memory`].
#[derive(Debug)]
pub(crate) struct Membership {
    pub memory: Arc<Memory>,
    pub key: u64,
}

impl Membership {
    pub fn join(memory: Arc<Memory>, state: &mut State, member: Member) -> Self {
        let key = state.next_member;
        state.next_member += 1;
        state.version += 1;
        state.members.insert(key, member);
        Self { memory, key }
    }

    /// Like [`Allocator::call`], and names the resource in a refusal.
    pub fn call<T>(&self, work: impl FnOnce(&Core) -> Result<T>) -> Result<T> {
        self.memory
            .allocator
            .call(|core| work(core).map_err(|error| self.blame(core, error)))
    }

    /// Adds the resource's name, if it has one, to a refusal.
    pub fn blame(&self, core: &Core, error: Error) -> Error {
        let allocation = self.memory.lock().backing.allocation;
        match core.name(&allocation) {
            Some(name) if matches!(error.kind(), ErrorKind::Config(_)) => {
                error.context(format_args!("for {name:?}"))
            }
            _ => error,
        }
    }

    pub fn with<T>(&self, read: impl FnOnce(&Member) -> T) -> T {
        read(&self.memory.lock().members[&self.key])
    }

    pub fn info(&self) -> AllocationInfo {
        self.with(|member| member.object.backing.info.clone())
    }

    pub fn set_name(&self, name: String) {
        self.memory.allocator.call_or_log("set_name", |core| {
            // Under the lock, so that a move cannot take the old name along.
            core.edit_label(&self.memory.lock().backing.allocation, |label| {
                label.name = Some(name)
            })
        });
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let member = self.memory.lock().members.remove(&self.key);
        // Destroying calls the driver, and so the caller's callbacks: not under the lock.
        drop(member);
    }
}
