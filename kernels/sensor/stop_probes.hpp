// Tells a displaced frame by the edges of its field stops.
#pragma once

#include <cstring>
#include <stdexcept>
#include <vector>

#include "measurer.hpp"

namespace wfs {

// A run of pixels from inside a field stop out into the dark. backends.checked.PROBE
struct Probe {
    int32_t x, y, step_x, step_y, length;
    int32_t group;  // a Side, for a probe of the stop's edge; kSides more for one that leaps a pitch beyond the pupil
    float bright, dark;  // its two ends, in counts
    float edge;          // how many of its pixels are lit
};

enum Side : int { kLeft, kRight, kTop, kBottom, kSides };
constexpr int kProbeGroups = 2 * kSides;

// Tells whether the field stops are where the probes were laid. A frame that starts at the wrong pixel moves them all.
class StopProbes {
public:
    StopProbes(std::vector<Probe> probes, Shape shape, float full_scale)
        : probes_(std::move(probes)), full_scale_(full_scale) {
        const auto inside = [&](int x, int y) { return x >= 0 && x < shape.columns && y >= 0 && y < shape.rows; };
        for (const Probe& p : probes_) {
            const int last = p.length - 1;
            const bool is_inside = last > 0 && inside(p.x, p.y) && inside(p.x + last * p.step_x, p.y + last * p.step_y);
            if (!is_inside || unsigned(p.group) >= kProbeGroups) throw std::invalid_argument("a probe is out of range");
        }
    }

    void add_footprint(std::vector<Rectangle>& to) const {
        for (const Probe& p : probes_) {
            const int across = (p.length - 1) * p.step_x, down = (p.length - 1) * p.step_y;
            to.push_back(
                {p.x + std::min(across, 0), p.y + std::min(down, 0), std::abs(across) + 1, std::abs(down) + 1});
        }
    }

    // They lie outside the windows, so they are fetched while those are measured.
    void prefetch(const FrameView& frame) const {
        for (const Probe& p : probes_)
            for (int i = 0; i < p.length; i += p.step_y ? 1 : p.length - 1) __builtin_prefetch(at(frame, p, i), 0, 2);
    }

    bool displaced(const FrameView& frame) const {
        Votes votes[kProbeGroups]{};
        for (const Probe& p : probes_) {
            if (frame.type == kUint8) vote<uint8_t>(frame, p, votes[p.group]);
            if (frame.type == kUint16) vote<uint16_t>(frame, p, votes[p.group]);
            if (frame.type == kFloat32) vote<float>(frame, p, votes[p.group]);
        }
        // No scene can light the dark beyond a stop.
        for (const Votes& v : votes)
            if (v.most(v.lit_outside)) return true;
        // A spot beside one edge can seem to move it, so both must have moved the same way.
        const auto moved = [](const Votes& a, const Votes& b) { return a.most(a.outward) && b.most(b.inward); };
        return moved(votes[kLeft], votes[kRight]) || moved(votes[kRight], votes[kLeft]) ||
               moved(votes[kTop], votes[kBottom]) || moved(votes[kBottom], votes[kTop]);
    }

private:
    // With less than this fraction of the light that it was laid in, a probe sees mostly noise, and does not vote.
    static constexpr float kMinLightFraction = 0.1f;
    // A dark end with this fraction of the light is no longer outside the stop. A gap under a pixel wide keeps 0.4.
    static constexpr float kLitOutsideFraction = 0.6f;
    // px. Between the least that a split frame moves an edge, which is 1, and what the scene does to its measure.
    static constexpr float kMaxMove = 0.65f;

    struct Votes {
        int lit, lit_outside, outward, inward;
        bool most(int some) const { return 2 * some > lit; }
    };

    static const char* at(const FrameView& frame, const Probe& p, int i) {
        return frame.data + (p.y + i * p.step_y) * frame.row_bytes + (p.x + i * p.step_x) * kPixelBytes[frame.type];
    }

    template <class Pixel>
    void vote(const FrameView& frame, const Probe& p, Votes& votes) const {
        const char* pixel = at(frame, p, 0);
        const ptrdiff_t step = p.step_y * frame.row_bytes + p.step_x * ptrdiff_t(sizeof(Pixel));
        float first = 0, last = 0, total = 0, brightest = p.dark;
        for (int i = 0; i < p.length; ++i) {
            Pixel value;
            memcpy(&value, pixel + i * step, sizeof value);
            if (i == 0) first = value;
            last = value;
            total += last;
            brightest = std::max(brightest, last);
        }
        const float light = brightest - p.dark;
        const float clip = full_scale_of(frame.type, full_scale_);
        if (!(light > kMinLightFraction * (p.bright - p.dark)) || brightest >= clip) return;
        ++votes.lit;
        if (last - p.dark > kLitOutsideFraction * light) {
            ++votes.lit_outside;
            return;
        }
        const float move = (total - p.length * p.dark) / (first - p.dark) - p.edge;
        votes.outward += move > kMaxMove;
        votes.inward += move < -kMaxMove;
    }

    std::vector<Probe> probes_;
    float full_scale_;
};

}  // namespace wfs
