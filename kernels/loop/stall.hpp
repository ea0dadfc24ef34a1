// After the daemon has stood still, its sockets hold frames that are seconds old, and give them up one by one.
#pragma once

#include "feed.hpp"

namespace wfs {

// Tells such frames from fresh ones. Each `now` is in ns on the monotonic clock.
class Stalls {
public:
    // A wait for the camera ends within kWaitNs, so one that takes this long was a stall.
    static constexpr int64_t kStallNs = 4 * kWaitNs;

    void note_stall_until(int64_t now) { ended_ = now; }

    // Whether a measurement took so much longer than the one before, with the same setup, that it holds a stall.
    bool took_too_long(int64_t took_ns, int64_t setup) {
        const bool stalled = setup == setup_ && took_ns > kStallNs + kSlowdown * took_ns_;
        setup_ = setup;
        took_ns_ = took_ns;
        return stalled;
    }

    bool is_stale(const ReceivedFrame& frame, Backlog backlog, int64_t now) {
        // The camera's clock may differ from ours, so an age counts only against that of the frames before the stall.
        const __int128 age = __int128(now_ns()) - frame.t_camera_ns;
        const bool stamps_run = frame.t_camera_ns > stamp_;
        stamp_ = frame.t_camera_ns;
        if (backlog != Backlog::kNone && ended_) {
            const bool old_by_its_stamp = backlog == Backlog::kStamped && stamps_run;
            const bool stale = old_by_its_stamp ? age - usual_age_ > kMaxExtraAgeNs && now - ended_ < kLongestFlushNs
                                                : now - ended_ < kBlindFlushNs;
            if (stale) return true;
        }
        ended_ = 0;
        usual_age_ = age;
        return false;
    }

private:
    static constexpr int64_t kSlowdown = 10;                 // a busy host slows a backend by less than this
    static constexpr int64_t kMaxExtraAgeNs = kSecond / 10;  // beyond the jitter of a camera's stamps
    static constexpr int64_t kLongestFlushNs = 2 * kSecond;  // for a camera whose clock has fallen behind meanwhile
    static constexpr int64_t kBlindFlushNs = kSecond / 20;   // several times what reading a full socket takes

    int64_t ended_ = 0, stamp_ = 0, setup_ = -1, took_ns_ = 0;
    __int128 usual_age_ = 0;
};

}  // namespace wfs
