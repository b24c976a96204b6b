name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    # Debian packages SwiftShader; Ubuntu does not.
    container: rust:1-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          # scripts/check-compatibility reads each release from the history.
          fetch-depth: 0
      # The action's own `submodules` option would obey `update = none` and skip it.
      - name: Check out VMA
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          git submodule update --init --checkout
          test -f VulkanMemoryAllocator/include/vk_mem_alloc.h
      - run: scripts/test
      - run: scripts/test-erupt-0.22
      - run: scripts/check-compatibility
