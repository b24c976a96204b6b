//! Reading Vulkan's lists and `pNext` chains, and leaving structures out of a chain.

mod sizes;

use std::ffi::c_void;
use std::ptr;

use erupt::vk::{self, StructureType as Type};

use sizes::size_of_link;

/// The structures of a `pNext` chain, each with its type.
///
/// # Safety
///
/// `next` must be null or start a valid chain that outlives the iterator.
pub unsafe fn chain(
    next: *const c_void,
) -> impl Iterator<Item = (vk::StructureType, *mut vk::BaseOutStructure)> {
    let present = |link: *mut vk::BaseOutStructure| (!link.is_null()).then_some(link);
    // SAFETY: every structure in a valid chain starts like `BaseOutStructure`.
    unsafe {
        std::iter::successors(present(next.cast_mut().cast()), move |&link| {
            present((*link).p_next)
        })
        .map(|link| ((*link).s_type, link))
    }
}

/// # Safety
///
/// `items` must point to `count` items, unless that is zero.
pub unsafe fn list<'a, T>(items: *const T, count: u32) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller vouches for the items.
        _ => unsafe { std::slice::from_raw_parts(items, count as usize) },
    }
}

/// The structure of type `kind` in a chain.
///
/// # Safety
///
/// `next` must be null or start a valid chain, and `T` be the structure of `kind`.
pub unsafe fn find<T>(next: *const c_void, kind: Type) -> Option<*mut T> {
    // SAFETY: the caller vouches for the chain.
    unsafe { chain(next) }.find_map(|(other, link)| (other == kind).then_some(link.cast()))
}

/// A chain for the driver, made without writing to the caller's.
pub struct Filtered {
    pub head: *const c_void,
    /// A structure of unknown size, if one leads to an unwanted one.
    pub obstacle: Option<Type>,
    /// What `head` starts with, in words so that each structure is aligned.
    _copies: Vec<Vec<u64>>,
}

/// The chain without the structures of the types `unwanted`.
///
/// A structure of unknown size cannot be copied, so the chain is shared from there on.
///
/// # Safety
///
/// `next` must be null or start a valid chain that outlives the result.
pub unsafe fn without(next: *const c_void, unwanted: &[Type]) -> Filtered {
    let (mut copies, mut head) = (Vec::new(), ptr::null_mut::<vk::BaseOutStructure>());
    let mut obstacle = None;
    // SAFETY: the caller vouches for the chain, and each copy has room for its structure.
    unsafe {
        for (kind, link) in chain(next).filter(|(kind, _)| !unwanted.contains(kind)) {
            let Some(size) = size_of_link(kind) else {
                let hides_one = chain(link.cast()).any(|(kind, _)| unwanted.contains(&kind));
                (head, obstacle) = (link, hides_one.then_some(kind));
                break;
            };
            // Padding is copied too, into memory that is never read as words.
            let mut copy = Vec::<u64>::with_capacity(size.div_ceil(8));
            ptr::copy_nonoverlapping(link.cast::<u8>(), copy.as_mut_ptr().cast(), size);
            copies.push(copy);
        }
        for copy in copies.iter_mut().rev() {
            let link = copy.as_mut_ptr().cast::<vk::BaseOutStructure>();
            (*link).p_next = head;
            head = link;
        }
    }
    Filtered {
        head: head.cast_const().cast(),
        obstacle,
        _copies: copies,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unwanted_structure_is_left_out_unless_an_unknown_one_leads_to_it() {
        const UNWANTED: Type = Type::MEMORY_PRIORITY_ALLOCATE_INFO_EXT;
        let unknown = vk::BaseOutStructure {
            s_type: Type(i32::MAX),
            p_next: ptr::null_mut(),
        };
        let priority = vk::MemoryPriorityAllocateInfoEXT {
            p_next: ptr::from_ref(&unknown).cast(),
            ..Default::default()
        };
        let flags = vk::MemoryAllocateFlagsInfo {
            p_next: ptr::from_ref(&priority).cast(),
            device_mask: 5,
            ..Default::default()
        };
        let behind = vk::BaseOutStructure {
            p_next: flags.p_next.cast_mut().cast(),
            ..unknown
        };
        // SAFETY: the chains are of locals, each with its own type.
        unsafe {
            let kinds = |head| Vec::from_iter(chain(head).map(|(kind, _)| kind));
            let filtered = without(ptr::from_ref(&flags).cast(), &[UNWANTED]);
            assert_eq!(kinds(filtered.head), [flags.s_type, unknown.s_type]);
            assert_eq!(
                (*filtered.head.cast::<vk::MemoryAllocateFlagsInfo>()).device_mask,
                5
            );
            let shared = without(ptr::from_ref(&behind).cast(), &[UNWANTED]);
            assert_eq!(
                [filtered.obstacle, shared.obstacle],
                [None, Some(unknown.s_type)]
            );
            assert_eq!(
                kinds(shared.head),
                [unknown.s_type, UNWANTED, unknown.s_type]
            );
        }
    }
}
