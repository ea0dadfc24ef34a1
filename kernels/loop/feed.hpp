// One connection to a camera, as the frame loop reads it. Python opens and closes connections, and hands them over.
#pragma once

#include <array>
#include <cstdio>
#include <span>

#include "../cpu/plan.hpp"
#include "../sensor/sizes.hpp"
#include "handover.hpp"

namespace wfs {

struct ReceivedFrame {
    FrameView pixels;
    int64_t number, t_camera_ns, t_received_ns;
};

using Reason = std::array<char, 200>;

template <class... Values>
Reason reason(const char* format, Values... values) {
    Reason text;
    snprintf(text.data(), text.size(), format, values...);
    return text;
}

// The frames that a feed has seen and has not handed on.
struct SkippedFrames {
    int64_t superseded = 0, rejected = 0;
    int64_t lost_packets = 0;  // those of the rejected that the network left incomplete
    Reason why{};              // of a recent rejection
    int64_t why_until_ns = 0;

    void reject(const Reason& because) {
        ++rejected;
        // The first of a run of faults is the likeliest to name the cause, so it stays until the log has had it.
        const int64_t now = now_ns(CLOCK_MONOTONIC);
        if (now < why_until_ns) return;
        why = because;
        why_until_ns = now + 5 * kSecond;
    }
};

// What waits for a feed while the daemon stands still: nothing, frames that the camera has stamped, or frames that are
// stamped only as they are read.
enum class Backlog { kNone, kStamped, kUnstamped };

class Feed {
public:
    virtual ~Feed() = default;
    // Whether it is a camera, whose frames lose their worth with time as those of a file do not.
    virtual bool is_live() const { return true; }
    virtual Backlog backlog() const { return Backlog::kNone; }
    // The newest good frame that it has not yet given, if there is one or one comes within `wait_ns`. A feed that
    // another thread receives for may take up to kWaitNs for any wait but 0.
    virtual bool receive(int64_t wait_ns, ReceivedFrame&, SkippedFrames&) = 0;
    // Lets a feed move the frame to where the camera cannot overwrite it. Only the parts in `needed` have to be kept,
    // or all if it is empty. Returns false if the frame has been overwritten already.
    virtual bool preserve(ReceivedFrame&, std::span<const Rectangle>) { return true; }
    // Whether the pixels are still as they came. A camera may write into the memory that is being measured.
    virtual bool intact() { return true; }
    // The loop has finished with the frame.
    virtual void release() {}
};

}  // namespace wfs
