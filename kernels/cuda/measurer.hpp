// Launches the kernel that CuPy has compiled, through the CUDA driver. wfs_server/backends/cuda.py prepares all else.
#pragma once

#include <array>
#include <cstring>

#include "../cpu/meter.hpp"
#include "driver.hpp"

namespace wfs {

// How a frame's pixels reach the card.
struct Route {
    bool gathers = true;         // from a frame that the card cannot read, the CPU takes the windows and not whole rows
    bool copies_staged = false;  // what the CPU has taken crosses the bus in one copy, and is not read where it lies
    bool copies_mapped = false;  // the same for a frame that the card can read
};

struct CudaLaunch {
    std::array<uintptr_t, 3> functions;  // by PixelType
    uintptr_t stream;
    int threads;
    int side;                           // of what is read for each window
    std::vector<int32_t> corners;       // x and y of that
    uint64_t origins, stacked_origins;  // on the card: the same in a frame, and where they lie one below another
    char* staging;                      // pinned, as are `minima` and `sums`
    uint64_t on_card;                   // as large as `staging`
    size_t capacity;                    // the bytes of each of those two
    Minimum* minima;
    const PixelSums* sums;            // null if the CPU is to read the pixels itself
    std::vector<uint64_t> constants;  // the bits of the kernel's parameters after `full_scale`
};

// Copies the squares of `side` at `corners` one below another, and returns their bytes.
inline size_t gather_windows(const FrameView& frame, std::span<const int32_t> corners, int side, char* to) {
    const size_t pixel = kPixelBytes[frame.type], row = side * pixel;
    for (size_t i = 0; i < corners.size(); i += 2) {
        const char* from = frame.data + corners[i + 1] * frame.row_bytes + corners[i] * pixel;
        for (int y = 0; y < side; ++y, to += row) memcpy(to, from + y * frame.row_bytes, row);
    }
    return corners.size() / 2 * side * row;
}

// Measures the windows of all its regions in one launch.
class CudaLauncher {
public:
    Route route;

    // Each region's finisher interpolates, solves and flags, on the CPU.
    CudaLauncher(std::shared_ptr<CudaDriver> driver, std::vector<std::shared_ptr<Meter>> finishers, CudaLaunch launch)
        : driver_(std::move(driver)),
          finishers_(std::move(finishers)),
          launch_(std::move(launch)),
          shape_(shape_holding(launch_.corners, launch_.side)),
          arguments_{&frame_, &origins_, &columns_, &full_scale_} {
        for (uint64_t& constant : launch_.constants) arguments_.push_back(&constant);
    }

    void search(const FrameView& frame) {
        const Plan& plan = finishers_.front()->plan();
        const int windows = plan.count * int(finishers_.size());
        driver_->enter_context();
        send(frame);
        full_scale_ = full_scale_of(frame.type, plan.full_scale);
        // A launch that does nothing must not leave the last frame's result to pass for this one's.
        for (int i = 0; i < windows; ++i) launch_.minima[i].index = kUnwritten;
        driver_->launch_and_wait(reinterpret_cast<void*>(launch_.functions[frame.type]), windows, launch_.threads,
                                 stream(), arguments_.data());
        for (int i = 0; i < windows; ++i)
            if (unsigned(launch_.minima[i].index) >= unsigned(plan.shifts))
                throw CudaError("CUDA error while measuring a frame: the kernel wrote no result");
    }

    FrameSummary finish(size_t region, const FrameView& frame, Output output) {
        Meter& finisher = *finishers_.at(region);
        const size_t first = region * finisher.plan().count;
        const PixelSums* sums = launch_.sums ? launch_.sums + kMaxNodes * first : nullptr;
        return finisher.finish(frame, launch_.minima + first, nullptr, sums, output);
    }

private:
    static constexpr int kUnwritten = -1;

    void* stream() const { return reinterpret_cast<void*>(launch_.stream); }

    // Sets the arguments that say where the kernel finds the pixels.
    void send(const FrameView& frame) {
        const int pixel = kPixelBytes[frame.type];
        const size_t extent = (shape_.rows - 1) * frame.row_bytes + shape_.columns * pixel;
        const bool aligned = frame.row_bytes > 0 && (uintptr_t(frame.data) | frame.row_bytes) % pixel == 0;
        origins_ = launch_.origins;
        frame_ = aligned ? driver_->mapped(frame.data, extent) : 0;
        if (frame_) {
            columns_ = int(frame.row_bytes / pixel);
            if (route.copies_mapped && extent <= launch_.capacity) copy_to_card(frame.data, extent);
            return;
        }
        frame_ = uintptr_t(launch_.staging);
        const size_t bytes = route.gathers ? stage_windows(frame) : stage_rows(frame);
        if (route.copies_staged) copy_to_card(launch_.staging, bytes);
    }

    void copy_to_card(const char* from, size_t bytes) {
        driver_->copy(launch_.on_card, from, bytes, stream());
        frame_ = launch_.on_card;
    }

    size_t stage_windows(const FrameView& frame) {
        origins_ = launch_.stacked_origins;
        columns_ = launch_.side;
        return gather_windows(frame, launch_.corners, launch_.side, launch_.staging);
    }

    size_t stage_rows(const FrameView& frame) {
        const size_t row = shape_.columns * kPixelBytes[frame.type];
        if (shape_.rows * row > launch_.capacity) return stage_windows(frame);
        for (int y = 0; y < shape_.rows; ++y) memcpy(launch_.staging + y * row, frame.data + y * frame.row_bytes, row);
        columns_ = shape_.columns;
        return shape_.rows * row;
    }

    std::shared_ptr<CudaDriver> driver_;
    std::vector<std::shared_ptr<Meter>> finishers_;
    CudaLaunch launch_;
    Shape shape_;  // of the part of a frame that holds the windows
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
