//! Putting into words why a request found no memory.

use super::{
    blocks::store::MemoryPool, growth::Setback, remap::map_failure, request::Request, state::Core,
};
use crate::{
    allocator::device::Needs,
    ffi,
    util::{lock, Bytes},
    Error,
};
use erupt::vk;
use std::fmt::Write;

impl Setback {
    /// The driver's own reason, unless that is a lack of room.
    pub fn driver_error(self) -> Option<Error> {
        match self {
            Self::NoRoom | Self::NoObjects => None,
            Self::Mapping(code) => Some(map_failure(code)),
            Self::Allocating(size, code) => Some(
                Error::vulkan(code)
                    .context(format_args!("vkAllocateMemory of {size} bytes failed")),
            ),
        }
    }
}

fn describe_pool(pool: &MemoryPool, id: u64) -> String {
    let name = lock(&pool.name).as_ref().map(|name| format!("{name:?}"));
    let limit = match pool.rules.max_blocks {
        usize::MAX => String::new(),
        most => format!(" of at most {most}"),
    };
    format!(
        "pool {}, which has {}{limit} blocks of {}{}",
        name.unwrap_or(id.to_string()),
        pool.list().blocks().count(),
        if pool.rules.sizing.is_fixed {
            ""
        } else {
            "up to "
        },
        Bytes(pool.rules.sizing.largest)
    )
}

#[cold]
pub(super) fn describe(
    core: &Core,
    needs: &Needs,
    request: &Request,
    tried: &[&MemoryPool],
    setback: Setback,
) -> Error {
    if let Some(error) = setback.driver_error() {
        return error;
    }
    let size = needs.requirements.size;
    let mut text = format!(
        "no room for {} ({size} bytes) of {}",
        Bytes(size),
        needs.kind
    );
    if let Some(name) = request.label(false).name {
        let _ = write!(text, " {name:?}");
    }
    if let Some(id) = tried[0].rules.custom_pool() {
        let _ = write!(text, " in {}", describe_pool(tried[0], id));
        let rules = &tried[0].rules;
        if !rules.gives_dedicated() && size > rules.sizing.largest {
            text.push_str(", so it is larger than the pool's block_size");
        }
    }
    for (flag, limit) in [
        (
            ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT,
            " in existing blocks",
        ),
        (
            ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT,
            " within budget",
        ),
    ] {
        if request.has(flag) {
            text.push_str(limit);
        }
    }
    let device = &core.device;
    for (index, (heap, budget)) in device.heaps().iter().zip(core.budgets()).enumerate() {
        let types = tried.iter().map(|pool| pool.rules.memory_type);
        let mut types: Vec<_> = types.filter(|&one| device.heap_of(one) == index).collect();
        types.sort_unstable();
        if !types.is_empty() {
            let (usage, size, budget) =
                (Bytes(budget.usage), Bytes(heap.size), Bytes(budget.budget));
            let _ = write!(
                text,
                "; heap {index} (types {types:?}) has {usage} of {size} in use, budget {budget}"
            );
        }
    }
    if core.store.heaps().objects_left() == 0 {
        let limit = device.properties.limits.max_memory_allocation_count;
        let _ = write!(text, "; maxMemoryAllocationCount ({limit}) is reached");
    }
    Error::vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY).context(text)
}
