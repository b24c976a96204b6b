// How VMA is configured. Its struct layouts depend on these macros, so none is left to be
// guessed from the version of the Vulkan headers.
#pragma once

#define VMA_VULKAN_VERSION 1003000
#define VMA_DEDICATED_ALLOCATION 1
#define VMA_BIND_MEMORY2 1
#define VMA_MEMORY_BUDGET 1
#define VMA_BUFFER_DEVICE_ADDRESS 1
#define VMA_MEMORY_PRIORITY 1
#define VMA_EXTERNAL_MEMORY 1
#define VMA_KHR_MAINTENANCE4 1
#define VMA_KHR_MAINTENANCE5 0 // Newer than erupt.
#define VMA_EXTERNAL_MEMORY_WIN32 0
#define VMA_STATS_STRING_ENABLED 1

// Every Vulkan function comes from the caller, so nothing links to the Vulkan loader.
#define VK_NO_PROTOTYPES
#define VMA_STATIC_VULKAN_FUNCTIONS 0
#define VMA_DYNAMIC_VULKAN_FUNCTIONS 0

// Clang's nullability annotations only add warnings here.
#define VMA_NULLABLE
#define VMA_NOT_NULL
