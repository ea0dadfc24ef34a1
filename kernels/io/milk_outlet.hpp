// Writes each frame's result to milk streams.
#pragma once

#include <optional>

#include "../loop/outlet.hpp"
#include "milk_stream.hpp"

namespace wfs {

class MilkOutlet : public Outlet {
public:
    struct Streams {
        MilkStream tilts, flags, sigma, state;
        std::optional<MilkStream> modes;
    };

    MilkOutlet(Streams streams, int64_t run) : run_(run) { give(std::move(streams)); }

    // For the outside. The streams before these must stay mapped until `settled`.
    void give(Streams streams) { streams_.give(std::move(streams)); }
    bool settled() { return streams_.settled(); }

    void publish(const Result& r) override {
        const Streams& streams = streams_.take();
        const auto write = [&](const MilkStream& stream, const void* values) {
            write_stream(stream, values, r.number, r.t_camera_ns);
        };
        const int64_t state[] = {r.state, run_, r.zero_point, r.number};
        // The flags first and the tilts last, so that all is there when the tilts wake a reader.
        write(streams.flags, r.output.flags);
        write(streams.state, state);
        write(streams.sigma, r.output.rows + kSigmaX * r.sizes.count);
        if (streams.modes) write(*streams.modes, r.output.modes);
        write(streams.tilts, r.output.rows + kTiltX * r.sizes.count);
    }

private:
    Mailbox<Streams> streams_;
    int64_t run_;
};

}  // namespace wfs
