// The few calls of the CUDA driver that the frame loop makes.
#pragma once

#include <cstdint>
#include <mutex>
#include <vector>

#include "../io/library.hpp"

namespace wfs {

struct CudaError : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// Make it in a thread in which CuPy has used the card.
class CudaDriver : Library {
public:
    explicit CudaDriver(const std::string& path) : Library(path) {
        check(current_context_(&context_), "finding the context");
        if (!context_) throw std::runtime_error("this thread has no CUDA context");
    }

    // For the outside: lets the card read this host memory. Not every kind can be, such as a file on a disk.
    bool map(uintptr_t host, size_t bytes) {
        constexpr unsigned kDeviceMap = 2;
        if (set_context_(context_) || register_(host, bytes, kDeviceMap)) return false;
        uint64_t device;
        if (device_address_(&device, host, 0)) {
            unregister_(host);
            return false;
        }
        std::lock_guard lock(listing_);
        mappings_.push_back({host, device, bytes});
        return true;
    }

    // Once no frame lies in it any more.
    void unmap(uintptr_t host) {
        std::unique_lock lock(listing_);
        const bool was_mapped = std::erase_if(mappings_, [&](const Mapping& m) { return m.host == host; });
        lock.unlock();
        if (!was_mapped) return;
        set_context_(context_);
        unregister_(host);
    }

    // The card's address of `bytes` at `host`, or 0.
    uint64_t mapped(const void* host, size_t bytes) const {
        std::lock_guard lock(listing_);
        for (const Mapping& m : mappings_) {
            const size_t offset = uintptr_t(host) - m.host;
            if (offset < m.bytes && bytes <= m.bytes - offset) return m.device + offset;
        }
        return 0;
    }

    bool can_copy() const { return copy_; }

    void enter_context() const { check(set_context_(context_), kMeasuring); }

    // Queues a copy to the card from memory that is pinned or mapped.
    void copy(uint64_t to, const void* from, size_t bytes, void* stream) const {
        check(copy_(to, from, bytes, stream), kMeasuring);
    }

    void launch_and_wait(void* function, int blocks, int threads, void* stream, void** arguments) const {
        check(launch_(function, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, nullptr), kMeasuring);
        check(wait_(stream), kMeasuring);
    }

private:
    struct Mapping {
        uint64_t host, device, bytes;
    };
    static constexpr const char* kMeasuring = "measuring a frame";
    using Size = unsigned;

    void check(int code, const char* doing) const {
        if (!code) return;
        const char* name = "an unknown error";
        error_name_(code, &name);
        throw CudaError(std::string("CUDA error while ") + doing + ": " + (name ? name : "an unknown error"));
    }

    int (*set_context_)(void*) = find("cuCtxSetCurrent");
    int (*current_context_)(void**) = find("cuCtxGetCurrent");
    int (*launch_)(void*, Size, Size, Size, Size, Size, Size, Size, void*, void**, void**) = find("cuLaunchKernel");
    int (*copy_)(uint64_t, const void*, size_t, void*) = find_if_there("cuMemcpyHtoDAsync_v2");
    int (*wait_)(void*) = find("cuStreamSynchronize");
    int (*register_)(uintptr_t, size_t, unsigned) = find("cuMemHostRegister_v2");
    int (*device_address_)(uint64_t*, uintptr_t, unsigned) = find("cuMemHostGetDevicePointer_v2");
    int (*unregister_)(uintptr_t) = find("cuMemHostUnregister");
    int (*error_name_)(int, const char**) = find("cuGetErrorName");
    void* context_ = nullptr;
    std::vector<Mapping> mappings_;
    mutable std::mutex listing_;  // never held during a call of the driver, as registering takes milliseconds
};

}  // namespace wfs
