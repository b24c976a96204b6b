# shellcheck shell=bash
# Sourced by the scripts that build the tools in benches/, in place of common.sh.

caller_directory=$PWD
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# The debug profile keeps the assertions of both VMAs; a little optimization makes it fast enough.
tool_options=(--manifest-path "$PWD/benches/Cargo.toml" --config profile.dev.debug=false)
for package in vma-erupt vk-mem-erupt vma-erupt-bench; do
    tool_options+=(--config "profile.dev.package.$package.opt-level=1")
done
# shellcheck disable=SC2119 # The mock driver needs only the build tools.
require

# Runs in the caller's directory, so that a device file's path means what it did there.
run_check() {
    cd "$caller_directory" || exit
    exec cargo run "${tool_options[@]}" --bin check -- "$@"
}
