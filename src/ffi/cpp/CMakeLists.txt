cmake_minimum_required(VERSION 3.15...3.25)
project(vma_erupt LANGUAGES CXX)

set(VMA_INCLUDE_DIR "" CACHE PATH "Folder that holds vk_mem_alloc.h")
set(VULKAN_INCLUDE_DIR "" CACHE PATH "Folder that holds vulkan/vulkan.h")
set(VMA_ERUPT_SANITIZE "" CACHE STRING "Sanitizers that the Rust side is built with")
option(VMA_ERUPT_ASSERTIONS "Compile VMA's assertions in" OFF)
option(VMA_ERUPT_STATIC_CRT "Use MSVC's static C runtime" OFF)

# A namespace does not rename C functions, so each one in the header gets a macro that does.
set(header "${VMA_INCLUDE_DIR}/vk_mem_alloc.h")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${header}")
file(READ "${header}" header_text)
string(REGEX MATCHALL "VMA_CALL_POST vma[A-Za-z0-9]+" functions "${header_text}")
list(REMOVE_DUPLICATES functions)
list(TRANSFORM functions REPLACE "VMA_CALL_POST (.+)" "#define \\1 vma_erupt_\\1")
list(JOIN functions "\n" renames)
file(GENERATE OUTPUT "${PROJECT_BINARY_DIR}/prefix.h" CONTENT "${renames}\n")

add_library(vma_erupt STATIC vma_erupt.cpp)
target_include_directories(vma_erupt PRIVATE
    "${PROJECT_BINARY_DIR}" "${VMA_INCLUDE_DIR}" "${VULKAN_INCLUDE_DIR}")
target_compile_definitions(vma_erupt PRIVATE
    VMA_ERUPT_ASSERTIONS=$<BOOL:${VMA_ERUPT_ASSERTIONS}>)
set_target_properties(vma_erupt PROPERTIES
    CXX_STANDARD 17
    CXX_STANDARD_REQUIRED ON
    POSITION_INDEPENDENT_CODE ON
    MSVC_RUNTIME_LIBRARY "MultiThreaded$<$<NOT:$<BOOL:${VMA_ERUPT_STATIC_CRT}>>:DLL>")

# In position-independent code GCC would otherwise inline none of VMA's out-of-class methods.
# The limits let it inline the steps of placing and freeing a range.
target_compile_options(vma_erupt PRIVATE
    "$<$<CXX_COMPILER_ID:GNU>:-fno-semantic-interposition;--param=max-inline-insns-auto=120;--param=inline-unit-growth=1000>")

if(MSVC)
    # The `cmake` crate replaces the Release flags of Visual Studio projects, /O2 included.
    target_compile_options(vma_erupt PRIVATE /O2)
elseif(VMA_ERUPT_SANITIZE)
    target_compile_options(vma_erupt PRIVATE
        -fsanitize=${VMA_ERUPT_SANITIZE} -fno-omit-frame-pointer -g1 -O1)
endif()

install(TARGETS vma_erupt ARCHIVE DESTINATION lib)
