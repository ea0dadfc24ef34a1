// A ring through which the loop hands out copies of some of its results, with or without their pixels.
#pragma once

#include <cstring>
#include <vector>

#include "feed.hpp"
#include "outlet.hpp"

namespace wfs {

struct Sample {
    Result result;
    int pixel_type = -1;  // -1 with no pixels
    std::vector<float> rows, modes;
    std::vector<uint16_t> flags;
    std::vector<char> pixels;
};

// The loop writes and the outside reads. While it is full the loop passes it by.
class Samples {
public:
    struct Wanted {
        int states;           // a bit for each State
        int64_t interval_ns;  // at least, between two samples
        int pixel_bytes;      // of room for each pixel; a frame that needs more comes without its pixels
        // A new sample pushes the oldest out, so the ring is read only while the loop does not have it.
        bool keeps_latest = false;
    };

    // All memory is touched here, so that the loop meets no page fault.
    Samples(size_t capacity, Sizes sizes, Shape shape, Wanted wanted)
        : shape_(shape), wanted_(wanted), slots_(capacity) {
        for (Sample& slot : slots_) {
            slot.rows.resize(kRows * sizes.count);
            slot.flags.resize(sizes.count);
            slot.modes.resize(2 * sizes.modes);
            slot.pixels.resize(shape.pixels() * wanted.pixel_bytes);
        }
    }

    bool wants_pixels(int64_t monotonic_ns) const { return wanted_.pixel_bytes && is_due(monotonic_ns); }

    // A `frame` that is not `whole` holds only what was measured.
    void offer(const Result& result, const FrameView& frame, bool whole, Feed& feed, int64_t monotonic_ns) {
        const size_t written = written_.load();
        if (!is_due(monotonic_ns) || !(wanted_.states >> result.state & 1) || (wanted_.pixel_bytes && !whole)) return;
        if (size() == slots_.size()) pop();
        Sample& slot = slots_[written % slots_.size()];
        pixel_bytes_.store(kPixelBytes[frame.type], std::memory_order_relaxed);
        slot.pixel_type = kPixelBytes[frame.type] <= wanted_.pixel_bytes ? frame.type : -1;
        if (slot.pixel_type >= 0) {
            const size_t row = size_t(shape_.columns) * kPixelBytes[frame.type];
            for (int y = 0; y < shape_.rows; ++y) memcpy(&slot.pixels[y * row], frame.data + y * frame.row_bytes, row);
            if (!feed.intact()) return;
        }
        slot.result = result;
        std::copy_n(result.output.rows, slot.rows.size(), slot.rows.data());
        std::copy_n(result.output.flags, slot.flags.size(), slot.flags.data());
        std::copy_n(result.output.modes, slot.modes.size(), slot.modes.data());
        due_ns_ = monotonic_ns + wanted_.interval_ns;
        written_.store(written + 1);
        if (!wanted_.keeps_latest && written + 1 - read_.load() == slots_.size()) filled_.ring();
    }

    // Of the latest frame that was offered, whether or not it had room.
    int pixel_bytes() const { return pixel_bytes_.load(); }
    Shape shape() const { return shape_; }
    size_t size() const { return written_.load() - read_.load(); }
    // It stays as it is until `pop`.
    const Sample& at(size_t index) const { return slots_[(read_.load() + index) % slots_.size()]; }
    void pop() { ++read_; }
    bool wait_until_full(int64_t ns) {
        if (size() < slots_.size()) filled_.wait(ns);
        return size() == slots_.size();
    }

private:
    bool is_due(int64_t monotonic_ns) const {
        return (wanted_.keeps_latest || size() < slots_.size()) && monotonic_ns >= due_ns_;
    }

    Shape shape_;
    Wanted wanted_;
    std::vector<Sample> slots_;
    std::atomic<size_t> written_{0}, read_{0};
    std::atomic<int> pixel_bytes_{0};
    int64_t due_ns_ = 0;
    Bell filled_;
};

}  // namespace wfs
