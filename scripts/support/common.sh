# shellcheck shell=bash
# Sourced by every script: moves to the repository's root, and installs what is missing.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

step() {
    printf '\n== %s\n' "$*"
}

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

# Whether a file matches one of the patterns.
exists() {
    local pattern
    for pattern; do
        compgen -G "$pattern" >/dev/null && return
    done
    return 1
}

has_vulkan_manifest() {
    exists {/usr/share,/usr/local/share,/etc,"${VULKAN_SDK:-/usr}/share"}"/vulkan/$1"
}

# Looks where examples/common/driver.rs does, which also leaves the user's own list alone.
has_driver() {
    [[ -n ${VK_ICD_FILENAMES:-} ]] ||
        exists {/usr/share/vulkan/icd.d,/usr/lib/chromium,/usr/lib64/chromium-browser,/opt/google/chrome}"/$1"
}

has_vulkan_loader() {
    exists {/usr/lib,/usr/lib64,/usr/lib/*,/usr/local/lib,"${VULKAN_SDK:-/usr}/lib"}/libvulkan.{so.1,1.dylib}
}

# Whether the machine has what this Debian package provides, however it got there.
provided() {
    case $1 in
    cmake) has "${CMAKE:-cmake}" ;;
    g++) [[ -n ${CXX:-} ]] || has c++ ;;
    make) [[ -n ${CMAKE_GENERATOR:-} ]] || has make ;;
    libvulkan1) has_vulkan_loader ;;
    chromium-common) has_driver vk_swiftshader_icd.json ;;
    mesa-vulkan-drivers) has_driver 'lvp_icd*.json' ;;
    vulkan-validationlayers) has_vulkan_manifest explicit_layer.d/VkLayer_khronos_validation.json ;;
    llvm) has llvm-symbolizer ;;
    clang) has clang++ ;;
    g++-multilib) exists '/usr/lib/gcc/*/*/32/libstdc++.a' ;;
    g++-mingw-w64-x86-64-posix) has x86_64-w64-mingw32-g++-posix ;;
    g++-mingw-w64-i686-posix) has i686-w64-mingw32-g++-posix ;;
    *) has "$1" ;;
    esac
}

describe() {
    case $1 in
    g++) echo "a C++17 compiler" ;;
    libvulkan1) echo "the Vulkan loader" ;;
    chromium-common) echo "the SwiftShader driver" ;;
    mesa-vulkan-drivers) echo "the lavapipe driver" ;;
    vulkan-validationlayers) echo "the Khronos validation layer" ;;
    llvm) echo "llvm-symbolizer" ;;
    *) echo "$1" ;;
    esac
}

# Makes sure of the build tools and of these Debian packages. Other systems get a list.
require() {
    has cargo || fail "cargo was not found; install Rust from https://rustup.rs"
    local package missing=() as_root=()
    for package in cmake g++ make "$@"; do
        provided "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    echo "This machine lacks:"
    for package in "${missing[@]}"; do
        echo "  $(describe "$package") (Debian package $package)"
    done
    # Ubuntu has apt too, but no package with SwiftShader.
    grep -qs '^ID=debian$' /etc/os-release || fail "install these, then run this again"
    if ((EUID != 0)); then
        has sudo || fail "as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    echo "Installing with ${as_root[*]:+sudo }apt-get: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# Runs the device tests whose names hold FILTER. Cargo alone passes when there are none.
# Usage: device_tests FILTER [CARGO OPTION]...
device_tests() {
    local filter=$1 names
    shift
    names=$(cargo test "$@" --test device -- --list "$filter")
    grep -q ': test$' <<<"$names" || fail "no device test has '$filter' in its name"
    cargo test "$@" --test device -- "$filter"
}
