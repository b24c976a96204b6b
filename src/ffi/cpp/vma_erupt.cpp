// VMA, under names of our own so that a binary can also hold another copy of it.

#include "config.h"
#include "prefix.h"

// Everything that VMA includes is included here first, to keep it out of the namespace.
#include <algorithm>
#include <atomic>
#include <cassert>
#include <cinttypes>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <type_traits>
#include <utility>
#ifdef _MSC_VER
#include <intrin.h>
#endif
#ifdef __APPLE__
#include <AvailabilityMacros.h>
#endif
#include <vulkan/vulkan.h>

namespace vma_erupt {

#if VMA_ERUPT_ASSERTIONS
[[noreturn]] static void assertion_failed(const char* expression, int line) {
    std::fprintf(stderr, "vk_mem_alloc.h:%d: VMA assertion failed: %s\n", line, expression);
    std::abort();
}
#define VMA_ASSERT(expression) ((expression) ? void() : assertion_failed(#expression, __LINE__))
#else
#define VMA_ASSERT(expression)
#endif

#define VMA_IMPLEMENTATION
#include <vk_mem_alloc.h>

// VMA's C API learns a resource's kind and usage only by querying the driver itself. These two
// functions take them from a caller that already knows. `src/ffi/internal.rs` documents them.

extern "C" VkResult vma_erupt_allocate(
    VmaAllocator allocator,
    const VkMemoryRequirements* requirements,
    const VmaAllocationCreateInfo* create_info,
    uint32_t suballocation_type,
    VkBuffer dedicated_buffer,
    VkImage dedicated_image,
    uint32_t resource_usage,
    VmaAllocation* allocation,
    VmaAllocationInfo2* allocation_info) {
    const VkResult result = allocator->AllocateMemory(
        *requirements,
        /* requiresDedicatedAllocation */ false,
        /* prefersDedicatedAllocation */ false,
        dedicated_buffer,
        dedicated_image,
        VmaBufferImageUsage(resource_usage),
        *create_info,
        static_cast<VmaSuballocationType>(suballocation_type),
        /* allocationCount */ 1,
        allocation);
    if (result == VK_SUCCESS) {
        allocator->GetAllocationInfo2(*allocation, allocation_info);
    }
    return result;
}

extern "C" VkResult vma_erupt_find_memory_type(
    VmaAllocator allocator,
    uint32_t memory_type_bits,
    const VmaAllocationCreateInfo* create_info,
    uint32_t resource_usage,
    uint32_t* memory_type_index) {
    return allocator->FindMemoryTypeIndex(
        memory_type_bits, create_info, VmaBufferImageUsage(resource_usage), memory_type_index);
}

// VMA keeps its lists of blocks private, but an explicit instantiation may name any member.
using BlockList = VmaVector<VmaDeviceMemoryBlock*, VmaStlAllocator<VmaDeviceMemoryBlock*>>;
BlockList& blocks_of(VmaBlockVector& vector);
template <BlockList VmaBlockVector::*Member> struct BlockAccess {
    friend BlockList& blocks_of(VmaBlockVector& vector) { return vector.*Member; }
};
template struct BlockAccess<&VmaBlockVector::m_Blocks>;

static BlockList::iterator find_block(BlockList::iterator from, BlockList& blocks, VkDeviceMemory memory) {
    return std::find_if(from, blocks.end(), [&](VmaDeviceMemoryBlock* block) {
        return block->GetDeviceMemory() == memory;
    });
}

static void order_blocks(VmaBlockVector& vector, const VkDeviceMemory* order, size_t count) {
    BlockList& blocks = blocks_of(vector);
    auto next = blocks.begin();
    for (size_t rank = 0; rank < count; ++rank) {
        const auto found = find_block(next, blocks, order[rank]);
        if (found != blocks.end()) {
            std::iter_swap(next++, found);
        }
    }
}

extern "C" void vma_erupt_order_blocks(
    VmaAllocator allocator, VmaPool pool, const VkDeviceMemory* order, size_t count) {
    if (pool != nullptr) {
        return order_blocks(pool->m_BlockVector, order, count);
    }
    for (uint32_t type = 0; type < allocator->GetMemoryTypeCount(); ++type) {
        if (VmaBlockVector* vector = allocator->m_pBlockVectors[type]) {
            order_blocks(*vector, order, count);
        }
    }
}

extern "C" void* vma_erupt_detach_block(
    VmaAllocator allocator, VmaPool pool, uint32_t memory_type, VkDeviceMemory memory) {
    BlockList& blocks = blocks_of(pool ? pool->m_BlockVector : *allocator->m_pBlockVectors[memory_type]);
    const auto found = find_block(blocks.begin(), blocks, memory);
    VMA_ASSERT(found != blocks.end() && (*found)->m_pMetadata->IsEmpty());
    VmaDeviceMemoryBlock* block = *found;
    VmaVectorRemove(blocks, static_cast<size_t>(found - blocks.begin()));
    return block;
}

extern "C" void vma_erupt_attach_block(VmaAllocator allocator, void* detached) {
    const auto block = static_cast<VmaDeviceMemoryBlock*>(detached);
    blocks_of(*allocator->m_pBlockVectors[block->GetMemoryTypeIndex()]).push_back(block);
}

extern "C" void vma_erupt_destroy_block(VmaAllocator allocator, void* detached) {
    const auto block = static_cast<VmaDeviceMemoryBlock*>(detached);
    block->Destroy(allocator);
    vma_delete(allocator, block);
}

template <class T> static void prefetch([[maybe_unused]] const T* object) {
#ifdef __GNUC__
    if (object != nullptr) {
        __builtin_prefetch(object);
        __builtin_prefetch(reinterpret_cast<const char*>(object + 1) - 1);
    }
#endif
}

// A free follows three pointers in a row. Taking each step for a whole batch overlaps the misses.
void prefetch_nodes(const VmaAllocation* allocations, size_t count);
template <class Node> struct NodeAccess {
    static const Node* node_of(VmaAllocation allocation) { return (const Node*)allocation->GetAllocHandle(); }

    static void prefetch_all(const VmaAllocation* allocations, size_t count) {
        for (size_t index = 0; index < count; ++index) {
            prefetch(node_of(allocations[index]));
        }
        for (size_t index = 0; index < count; ++index) {
            prefetch(node_of(allocations[index])->prevPhysical);
            prefetch(node_of(allocations[index])->nextPhysical);
        }
    }

    // GCC rejects local variables in the friend itself.
    friend void prefetch_nodes(const VmaAllocation* allocations, size_t count) { prefetch_all(allocations, count); }
};
template struct NodeAccess<VmaBlockMetadata_TLSF::Block>;

extern "C" void vma_erupt_prefetch(const VmaAllocation* allocations, size_t count) {
    for (size_t index = 0; index < count; ++index) {
        prefetch(allocations[index]);
    }
    prefetch_nodes(allocations, count);
}

// VMA allocates an algorithm's state for each memory type, but constructs only that of the first.
// The extensive algorithm then takes a block index from uninitialised memory.
using Context = VmaDefragmentationContext_T;
void construct_states(Context& context, VmaDefragmentationFlags algorithm, uint32_t count);
template <class Balanced, class Extensive, void* Context::*States> struct StateAccess {
    friend void construct_states(Context& context, VmaDefragmentationFlags algorithm, uint32_t count) {
        if (algorithm == VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT && context.*States) {
            std::uninitialized_value_construct_n(static_cast<Extensive*>(context.*States), count);
        } else if (context.*States) {
            std::uninitialized_value_construct_n(static_cast<Balanced*>(context.*States), count);
        }
    }
};
template struct StateAccess<Context::StateBalanced, Context::StateExtensive, &Context::m_AlgorithmState>;

extern "C" VkResult vma_erupt_begin_defragmentation(
    VmaAllocator allocator, const VmaDefragmentationInfo* info, VmaDefragmentationContext* context) {
    const VkResult result = vmaBeginDefragmentation(allocator, info, context);
    if (result == VK_SUCCESS && info->pool == nullptr) {
        const auto algorithm = info->flags & VMA_DEFRAGMENTATION_FLAG_ALGORITHM_MASK;
        construct_states(**context, algorithm, allocator->GetMemoryTypeCount());
    }
    return result;
}

} // namespace vma_erupt
