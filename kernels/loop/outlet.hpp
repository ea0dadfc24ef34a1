// What one frame gives, and where it goes.
#pragma once

#include <algorithm>

#include "../sensor/measurer.hpp"

namespace wfs {

// protocol.slopes.STATES
enum State : int { kAcquiring, kTracking, kNoLight, kLost };
constexpr const char* kStateNames[] = {"acquiring", "tracking", "no_light", "lost"};

// With fewer than this fraction of the unmasked subapertures lit, a failure to match is put down to the light.
constexpr double kMinLitFraction = 0.25;

inline State state_of(int valid, int lit, int unmasked, bool referenced) {
    if (valid) return kTracking;
    if (lit < std::max(kMinLitFraction * unmasked, 1.0)) return kNoLight;
    return referenced ? kLost : kAcquiring;
}

struct Result {
    int64_t seq, number, t_camera_ns, t_received_ns;
    int64_t setup, reference, zero_point;
    State state;
    FrameSummary summary;
    Sizes sizes;
    Output output;  // the loop's own memory, until the next frame
};

class Outlet {
public:
    virtual ~Outlet() = default;
    // Must not block.
    virtual void publish(const Result&) = 0;
};

}  // namespace wfs
