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

} // namespace vma_erupt
