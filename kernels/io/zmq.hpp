// Frames in and slopes out, on sockets that pyzmq has made, through the libzmq that pyzmq brings.
#pragma once

#include "frame_message.hpp"
#include "library.hpp"
#include "../loop/outlet.hpp"

namespace wfs {

struct Zmq : Library {
    struct alignas(8) Message {
        char opaque[64];
    };
    static constexpr int kDontWait = 1;

    using Library::Library;
    int (*init)(Message*) = find("zmq_msg_init");
    int (*close)(Message*) = find("zmq_msg_close");
    int (*more)(Message*) = find("zmq_msg_more");
    char* (*data)(Message*) = find("zmq_msg_data");
    size_t (*size)(Message*) = find("zmq_msg_size");
    int (*receive)(Message*, void*, int) = find("zmq_msg_recv");
    int (*send)(void*, const void*, size_t, int) = find("zmq_send");
};

// `socket` is a SUB whose receiving times out after kWaitNs.
class ZmqFeed : public Feed {
public:
    ZmqFeed(const std::string& library, void* socket, Shape shape) : zmq_(library), socket_(socket), shape_(shape) {
        for (Zmq::Message& message : messages_) zmq_.init(&message);
    }
    ~ZmqFeed() override {
        for (Zmq::Message& message : messages_) zmq_.close(&message);
    }

    bool receive(int64_t wait_ns, ReceivedFrame& newest, SkippedFrames& skipped) override {
        bool found = false;
        for (int turn = 0; turn < kMaxDrain; ++turn) {
            if (zmq_.receive(header_, socket_, wait_ns && !turn ? 0 : Zmq::kDontWait) < 0) break;
            int parts = 1;
            for (Zmq::Message* last = header_; zmq_.more(last) && zmq_.receive(spare_, socket_, 0) >= 0; last = spare_)
                ++parts;
            ReceivedFrame frame{{}, 0, 0, now_ns()};
            const auto fault = parts == 2 ? parse_frame(view(header_), view(spare_), shape_, frame)
                                          : reason("a frame has 2 parts, not %d", parts);
            if (fault) {
                skipped.reject(*fault);
                continue;
            }
            skipped.superseded += found;
            std::swap(spare_, held_);
            newest = frame;
            found = true;
        }
        return found;
    }

    Backlog backlog() const override { return Backlog::kStamped; }

    // Freed now, so that the next frame does not wait for it.
    void release() override {
        zmq_.close(held_);
        zmq_.init(held_);
    }

private:
    // A camera that outruns the draining must not keep the loop from measuring.
    static constexpr int kMaxDrain = 256;

    std::string_view view(Zmq::Message* message) const { return {zmq_.data(message), zmq_.size(message)}; }

    Zmq zmq_;
    void* socket_;
    Shape shape_;
    Zmq::Message messages_[3], *header_ = messages_, *spare_ = messages_ + 1, *held_ = messages_ + 2;
};

// The slopes message of docs/protocol.md. wfs_server/protocol/slopes.py reads it.
inline void encode_slopes(msgpack::Writer& to, std::string_view run, const Result& r) {
    const size_t n = r.sizes.count;
    to.clear();
    to.map(19).text("v").natural(kProtocolVersion).text("run").text(run);
    to.text("seq").natural(r.seq).text("frame").natural(r.number).text("state").text(kStateNames[r.state]);
    to.text("t_camera_ns").natural(r.t_camera_ns).text("t_received_ns").natural(r.t_received_ns);
    to.text("reference").natural(r.reference).text("zero_point").natural(r.zero_point).text("setup").natural(r.setup);
    to.text("tilts").bin(r.output.rows + kTiltX * n, 2 * n).text("sigma").bin(r.output.rows + kSigmaX * n, 2 * n);
    to.text("intensity").bin(r.output.rows + kIntensity * n, n).text("flags").bin(r.output.flags, n);
    to.text("regions").natural(r.sizes.regions).text("modes").bin(r.output.modes, r.sizes.modes);
    to.text("modes_sigma").bin(r.output.modes + r.sizes.modes, r.sizes.modes);
    to.text("tip_tilt").pair(r.summary.tip, r.summary.tilt).text("t_published_ns").natural(now_ns());
}

// `socket` is a PUB, which drops what a slow subscriber has no room for.
class ZmqOutlet : public Outlet {
public:
    ZmqOutlet(const std::string& library, void* socket, std::string run) : zmq_(library), socket_(socket), run_(run) {}

    void publish(const Result& result) override {
        encode_slopes(message_, run_, result);
        while (zmq_.send(socket_, message_.bytes().data(), message_.bytes().size(), Zmq::kDontWait) < 0 &&
               errno == EINTR) {
        }
    }

private:
    Zmq zmq_;
    void* socket_;
    std::string run_;
    msgpack::Writer message_;
};

}  // namespace wfs
