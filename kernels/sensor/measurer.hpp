// What measures a frame, whichever backend is behind it.
#pragma once

#include <span>

#include "../cpu/plan.hpp"
#include "sizes.hpp"

namespace wfs {

struct FrameSummary {
    int valid, lit;
    double tip, tilt, correlation;  // means over the valid subapertures
    bool repeated = false;          // the frame is the one before it, over again
};

// A backend with one plan, ready to run.
class Measurer {
public:
    virtual ~Measurer() = default;
    virtual FrameSummary measure(FrameView, Output) = 0;
    // All that it reads of a frame. Empty means the whole frame.
    virtual std::span<const Rectangle> footprint() const { return {}; }
    // Of the latest frame, if there are several.
    virtual std::span<const FrameSummary> regions() const { return {}; }
    // Writes the modes of a frame with no valid tilt, if it has modes.
    virtual void clear_modes(Output) const {}
};

}  // namespace wfs
