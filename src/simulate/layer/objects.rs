//! Which objects are alive, and the allocation callbacks that each was created with.

use std::collections::HashMap;
use std::fmt;

use erupt::vk;

use super::{Device, Resource};

/// How many objects of each kind are alive. `Live::default()` is none at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Live {
    pub memories: usize,
    pub buffers: usize,
    pub images: usize,
    pub fences: usize,
    pub semaphores: usize,
    pub command_pools: usize,
}

impl fmt::Display for Live {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = [
            (self.memories, "VkDeviceMemory"),
            (self.buffers, "VkBuffer"),
            (self.images, "VkImage"),
            (self.fences, "VkFence"),
            (self.semaphores, "VkSemaphore"),
            (self.command_pools, "VkCommandPool"),
        ];
        let present = counts.iter().filter(|(count, _)| *count > 0);
        let words = Vec::from_iter(present.map(|(count, kind)| format!("{count} {kind}")));
        formatter.write_str(&words.join(", "))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    Memory(vk::DeviceMemory),
    Resource(Resource),
    Fence(vk::Fence),
    Semaphore(vk::Semaphore),
    CommandPool(vk::CommandPool),
}

impl Object {
    fn is_null(self) -> bool {
        0 == match self {
            Self::Memory(memory) => memory.0,
            Self::Resource(Resource::Buffer(buffer)) => buffer.0,
            Self::Resource(Resource::Image(image)) => image.0,
            Self::Fence(fence) => fence.0,
            Self::Semaphore(semaphore) => semaphore.0,
            Self::CommandPool(pool) => pool.0,
        }
    }
}

pub type Objects = HashMap<Object, Option<vk::AllocationCallbacks>>;

/// What makes two sets of callbacks the same, wherever the structure itself is stored.
fn identity(callbacks: &vk::AllocationCallbacks) -> [Option<usize>; 4] {
    [
        Some(callbacks.p_user_data as usize),
        callbacks.pfn_allocation.map(|function| function as usize),
        callbacks.pfn_reallocation.map(|function| function as usize),
        callbacks.pfn_free.map(|function| function as usize),
    ]
}

impl Device {
    pub fn live(&self) -> Live {
        let mut live = Live::default();
        for object in self.state().objects.keys() {
            *match object {
                Object::Memory(_) => &mut live.memories,
                Object::Resource(Resource::Buffer(_)) => &mut live.buffers,
                Object::Resource(Resource::Image(_)) => &mut live.images,
                Object::Fence(_) => &mut live.fences,
                Object::Semaphore(_) => &mut live.semaphores,
                Object::CommandPool(_) => &mut live.command_pools,
            } += 1;
        }
        live
    }

    /// Destroys every live object and tells how many there were, for a test that leaks on purpose.
    ///
    /// # Safety
    ///
    /// Nothing may use the objects afterwards, and their allocation callbacks must still work.
    pub unsafe fn destroy_leaks(&self) -> Live {
        self.release_queue();
        let live = self.live();
        let objects = self.state().objects.clone();
        for (object, callbacks) in objects {
            // SAFETY: the queue is idle, and the caller gives the objects up.
            unsafe { self.destroy(object, callbacks.as_ref()) };
        }
        live
    }

    pub(super) fn created(&self, object: Object, callbacks: Option<&vk::AllocationCallbacks>) {
        self.state().objects.insert(object, callbacks.copied());
    }

    /// # Safety
    ///
    /// The object must not be in use.
    pub(super) unsafe fn destroy(
        &self,
        object: Object,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) {
        if object.is_null() {
            return;
        }
        let Some(original) = self.state().objects.remove(&object) else {
            self.violation(format_args!("{object:?} is destroyed but is not alive"));
            return;
        };
        let original = original.as_ref();
        if original.map(identity) != callbacks.map(identity) {
            self.violation(format_args!(
                "{object:?} is destroyed with other allocation callbacks than it was created with"
            ));
        }
        // Forgotten before the driver frees it: another thread could then get the same handle.
        self.forget_in_queues(object);
        match object {
            Object::Memory(memory) => self.forget_memory(memory),
            Object::Resource(resource) => self.forget_resource(resource),
            Object::Fence(_) | Object::Semaphore(_) | Object::CommandPool(_) => {}
        }
        let device = &self.real.device;
        // SAFETY: the object was alive until now, and these are the callbacks that made it.
        unsafe {
            match object {
                Object::Memory(memory) => device.free_memory(memory, original),
                Object::Resource(Resource::Buffer(buffer)) => {
                    device.destroy_buffer(buffer, original)
                }
                Object::Resource(Resource::Image(image)) => device.destroy_image(image, original),
                Object::Fence(fence) => device.destroy_fence(fence, original),
                Object::Semaphore(semaphore) => device.destroy_semaphore(semaphore, original),
                Object::CommandPool(pool) => device.destroy_command_pool(pool, original),
            }
        }
    }
}
