# shellcheck shell=bash
# Sourced by the scripts that run benches/src/bin/check, in place of common.sh.

caller_directory=$PWD
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# Runs in the caller's directory, so that a device file's path means what it did there.
# The debug profile keeps the assertions of both VMAs; a little optimization makes it fast enough.
run_check() {
    # shellcheck disable=SC2119 # The mock driver needs only the build tools.
    require
    local manifest=$PWD/benches/Cargo.toml package options=(--config profile.dev.debug=false)
    for package in vma-erupt vk-mem-erupt vma-erupt-bench; do
        options+=(--config "profile.dev.package.$package.opt-level=1")
    done
    cd "$caller_directory" || exit
    exec cargo run --manifest-path "$manifest" "${options[@]}" --bin check -- "$@"
}
