// Teaches ThreadSanitizer, which ignores fences, the one that the last owner of an `Arc` uses:
// a decrement followed by an acquire fence acquires the counter. The standard library does the
// same when it is built for the sanitizer. Linked in with `--wrap`.

#include <cstdint>

namespace {
thread_local void* last_decremented;
}

extern "C" {

void __tsan_acquire(void* address);
uint64_t __real___tsan_atomic64_fetch_sub(void* counter, uint64_t amount, int order);
void __real___tsan_atomic_thread_fence(int order);

uint64_t __wrap___tsan_atomic64_fetch_sub(void* counter, uint64_t amount, int order) {
    const uint64_t previous = __real___tsan_atomic64_fetch_sub(counter, amount, order);
    last_decremented = previous == 1 && order == __ATOMIC_RELEASE ? counter : nullptr;
    return previous;
}

void __wrap___tsan_atomic_thread_fence(int order) {
    __real___tsan_atomic_thread_fence(order);
    if (order == __ATOMIC_ACQUIRE && last_decremented) {
        __tsan_acquire(last_decremented);
        last_decremented = nullptr;
    }
}

} // extern "C"
