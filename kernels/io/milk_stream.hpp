// A mapped stream of milk's shared memory. wfs_server/devices/milk_layout.py has its layout, and milk.py maps it.
#pragma once

#include <linux/futex.h>
#include <semaphore.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstring>
#include <vector>

#include "../loop/feed.hpp"

namespace wfs {

// milk's codes for the type of a stream's values. 11 and 12 are complex.
enum MilkType : int { kU8 = 1, kI8, kU16, kI16, kU32, kI32, kU64, kI64, kF32, kF64, kF16 = 13 };

// The words of a header that are set when its stream is made: its shape, its type and the time of its making.
using MilkDescriptor = std::array<uint64_t, 7>;

// Where a mapped stream keeps what changes with each frame.
struct MilkStream {
    volatile uint8_t* write;
    volatile uint64_t *cnt0, *cnt1, *cnt2;
    volatile timespec *accessed, *acquired, *written;
    char* data;
    size_t slices, slice_bytes;
    std::vector<sem_t*> semaphores;
    int64_t tai_offset_ns;
    const volatile uint64_t* descriptor;
    MilkDescriptor attached;  // what `descriptor` held when the addresses above were worked out

    // False once it has been made anew in place, or MappingGuard has put zeros there. No address is then what it was.
    bool is_as_attached() const {
        uint64_t difference = 0;
        for (size_t word = 0; word < attached.size(); ++word) difference |= descriptor[word] ^ attached[word];
        return !difference;
    }
};

// The other end is another process, which orders its plain loads and stores by these flags alone.
inline void fence() { std::atomic_thread_fence(std::memory_order_seq_cst); }

inline void write_stream(const MilkStream& stream, const void* values, int64_t number, int64_t t_ns) {
    constexpr int kMaxPosts = 10;  // as milk's own writers keep to
    const auto stamp = [&](volatile timespec* field, int64_t unix_ns) {
        field->tv_sec = unix_ns / kSecond + stream.tai_offset_ns / kSecond;
        field->tv_nsec = unix_ns % kSecond;
    };
    if (!stream.is_as_attached()) return;
    *stream.write = 1;
    fence();
    memcpy(stream.data, values, stream.slice_bytes);
    stamp(stream.acquired, t_ns);
    stamp(stream.written, now_ns());
    *stream.cnt2 = number;
    fence();
    *stream.cnt0 = *stream.cnt0 + 1;
    fence();
    *stream.write = 0;
    // The C library aborts on a post to what is no longer a semaphore.
    if (!stream.is_as_attached()) return;
    for (sem_t* semaphore : stream.semaphores)
        if (int posts; sem_getvalue(semaphore, &posts) == 0 && posts < kMaxPosts) sem_post(semaphore);
}

// Takes a post from one of the stream's semaphores, if there is one or one comes within `ns`.
inline bool take_post(const MilkStream& stream, sem_t* semaphore, int64_t ns) {
#if defined(__GLIBC__) && defined(__LP64__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    // sem_timedwait aborts if the file is truncated as it enters the kernel, and on waking it writes to whatever lies
    // there by then. So these are its steps on the word that all processes share: posts below, and waiters above.
    constexpr uint64_t kWaiter = uint64_t(1) << 32;
    if (sem_trywait(semaphore) == 0) return true;
    std::atomic_ref<uint64_t> word(*reinterpret_cast<uint64_t*>(semaphore));
    const timespec timeout = to_timespec(ns);
    word.fetch_add(kWaiter);
    syscall(SYS_futex, semaphore, FUTEX_WAIT, 0, &timeout, nullptr, 0);
    if (!stream.is_as_attached()) return false;
    // A semaphore that has been set up again meanwhile counts no waiter.
    uint64_t seen = word.load();
    while (seen >= kWaiter && !word.compare_exchange_weak(seen, seen - kWaiter)) continue;
    return sem_trywait(semaphore) == 0;
#else
    return wait_on(semaphore, ns);
#endif
}

}  // namespace wfs
