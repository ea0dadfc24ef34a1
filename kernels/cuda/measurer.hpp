// Launches the kernel that CuPy has compiled, through the CUDA driver. wfs_server/backends/cuda.py prepares all else.
#pragma once

#include <cstring>

#include "../sensor/combined.hpp"
#include "../loop/feed.hpp"
#include "../io/library.hpp"

namespace wfs {

struct CudaError : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// Copies the windows alone, one below another, and returns where they end.
inline char* stack_windows(const Plan& plan, const FrameView& frame, char* to) {
    const size_t pixel = kPixelBytes[frame.type], row = plan.window * pixel;
    for (int k = 0; k < plan.count; ++k) {
        const char* from = frame.data + plan.origins[2 * k + 1] * frame.row_bytes + plan.origins[2 * k] * pixel;
        for (int y = 0; y < plan.window; ++y, to += row) memcpy(to, from + y * frame.row_bytes, row);
    }
    return to;
}

// Make it in a thread in which CuPy has used the card.
class CudaDriver : Library {
public:
    explicit CudaDriver(const std::string& path) : Library(path) {
        check(find<int(void**)>("cuCtxGetCurrent")(&context_), "finding the context");
        if (!context_) throw std::runtime_error("this thread has no CUDA context");
    }

    // For the outside: lets the card read this host memory. Not every kind can be, such as a file on a disk.
    bool map(uintptr_t host, size_t bytes) {
        constexpr unsigned kDeviceMap = 2;
        const auto slot =
            std::find_if(mappings_.begin(), mappings_.end(), [](const Mapping& m) { return !m.bytes.load(); });
        if (slot == mappings_.end() || set_context_(context_) || register_(host, bytes, kDeviceMap)) return false;
        uint64_t device;
        if (device_address_(&device, host, 0)) return unregister_(host), false;
        slot->host = host, slot->device = device, slot->bytes = bytes;
        return true;
    }

    // Once no frame lies in it any more.
    void unmap(uintptr_t host) {
        for (Mapping& m : mappings_)
            if (m.bytes.load() && m.host.load() == host) m.bytes = 0, set_context_(context_), unregister_(host);
    }

    // The card's address of `bytes` at `host`, or 0.
    uint64_t mapped(const void* host, size_t bytes) const {
        for (const Mapping& m : mappings_) {
            const size_t size = m.bytes.load(), offset = uintptr_t(host) - m.host.load();
            if (offset < size && bytes <= size - offset) return m.device.load() + offset;
        }
        return 0;
    }

    void launch_and_wait(void* function, int blocks, int threads, void* stream, void** arguments) const {
        const char* doing = "measuring a frame";
        check(set_context_(context_), doing);
        check(launch_(function, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, nullptr), doing);
        check(wait_(stream), doing);
    }

private:
    struct Mapping {
        std::atomic<uint64_t> host{0}, device{0}, bytes{0};  // `bytes` is written last
    };
    using Size = unsigned;
    using Launch = int(void*, Size, Size, Size, Size, Size, Size, Size, void*, void**, void**);

    void check(int code, const char* doing) const {
        if (!code) return;
        const char* name = "an unknown error";
        error_name_(code, &name);
        throw CudaError(std::string("CUDA error while ") + doing + ": " + (name ? name : "an unknown error"));
    }

    int (*set_context_)(void*) = find<int(void*)>("cuCtxSetCurrent");
    Launch* launch_ = find<Launch>("cuLaunchKernel");
    int (*wait_)(void*) = find<int(void*)>("cuStreamSynchronize");
    int (*register_)(uintptr_t, size_t, unsigned) = find<int(uintptr_t, size_t, unsigned)>("cuMemHostRegister_v2");
    int (*device_address_)(uint64_t*, uintptr_t,
                           unsigned) = find<int(uint64_t*, uintptr_t, unsigned)>("cuMemHostGetDevicePointer_v2");
    int (*unregister_)(uintptr_t) = find<int(uintptr_t)>("cuMemHostUnregister");
    int (*error_name_)(int, const char**) = find<int(int, const char**)>("cuGetErrorName");
    void* context_ = nullptr;
    std::array<Mapping, 32> mappings_;  // a GigE connection has 16 buffers
};

struct CudaLaunch {
    std::array<uintptr_t, 3> functions;  // by PixelType
    uintptr_t stream;
    int threads;
    uint64_t origins, stacked_origins;  // on the card: the windows in a frame, and in `staging`
    char* staging;                      // pinned, as is `minima`
    Minimum* minima;
    std::vector<uint64_t> constants;  // the bits of the kernel's parameters after `full_scale`
};

// Searches the windows of all its regions in one launch.
class CudaLauncher {
public:
    // Each region's finisher interpolates and flags, on the CPU.
    CudaLauncher(std::shared_ptr<CudaDriver> driver, std::vector<std::shared_ptr<Meter>> finishers, CudaLaunch launch)
        : driver_(std::move(driver)),
          finishers_(std::move(finishers)),
          launch_(std::move(launch)),
          arguments_{&frame_, &origins_, &columns_, &full_scale_} {
        for (uint64_t& constant : launch_.constants) arguments_.push_back(&constant);
    }

    void search(const FrameView& frame) {
        const Plan& plan = finishers_.front()->plan();
        const int windows = plan.count * int(finishers_.size());
        point_at(frame);
        full_scale_ = frame.type == kUint8 ? std::min(plan.full_scale, 255.0f) : plan.full_scale;
        // A launch that does nothing must not leave the last frame's result to pass for this one's.
        for (int i = 0; i < windows; ++i) launch_.minima[i].index = kUnwritten;
        driver_->launch_and_wait(reinterpret_cast<void*>(launch_.functions[frame.type]), windows, launch_.threads,
                                 reinterpret_cast<void*>(launch_.stream), arguments_.data());
        for (int i = 0; i < windows; ++i)
            if (unsigned(launch_.minima[i].index) >= unsigned(plan.shifts))
                throw CudaError("CUDA error while measuring a frame: the kernel wrote no result");
    }

    FrameSummary finish(size_t region, const FrameView& frame, Output output) {
        Meter& finisher = *finishers_.at(region);
        return finisher.finish(frame, launch_.minima + region * finisher.plan().count, nullptr, output);
    }

private:
    static constexpr int kUnwritten = -1;

    // At the frame itself if the card can read it, and else at a copy of its windows.
    void point_at(const FrameView& frame) {
        const int pixel = kPixelBytes[frame.type];
        size_t extent = 0;
        for (const auto& finisher : finishers_)
            extent = std::max<size_t>(extent, (finisher->rows() - 1) * frame.row_bytes + finisher->columns() * pixel);
        const bool aligned = frame.row_bytes > 0 && (uintptr_t(frame.data) | frame.row_bytes) % pixel == 0;
        frame_ = aligned ? driver_->mapped(frame.data, extent) : 0;
        if (frame_) {
            origins_ = launch_.origins;
            columns_ = int(frame.row_bytes / pixel);
            return;
        }
        char* to = launch_.staging;
        for (const auto& finisher : finishers_) to = stack_windows(finisher->searched(), frame, to);
        frame_ = uintptr_t(launch_.staging);
        origins_ = launch_.stacked_origins;
        columns_ = finishers_.front()->searched().window;
    }

    std::shared_ptr<CudaDriver> driver_;
    std::vector<std::shared_ptr<Meter>> finishers_;
    CudaLaunch launch_;
    uint64_t frame_ = 0, origins_ = 0;
    int32_t columns_ = 0;
    float full_scale_ = 0;
    std::vector<void*> arguments_;
};

// One region of a launcher. The first makes the launch, so they must measure each frame in their order.
class CudaMeasurer : public Measurer {
public:
    CudaMeasurer(std::shared_ptr<CudaLauncher> launcher, size_t region)
        : launcher_(std::move(launcher)), region_(region) {}

    FrameSummary measure(FrameView frame, Output output) override {
        if (region_ == 0) launcher_->search(frame);
        return launcher_->finish(region_, frame, output);
    }

private:
    std::shared_ptr<CudaLauncher> launcher_;
    size_t region_;
};

}  // namespace wfs
