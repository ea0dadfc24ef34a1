// The frame loop's part of wfs_server._native, and the adapters through which Python sources and backends plug in.
#include "../loop/loop.hpp"

#include "../io/gige.hpp"
#include "../io/zmq.hpp"
#include "cuda.hpp"
#include "milk.hpp"

namespace wfs {
namespace {

// A view, which keeps `owner` alive if there is one.
nb::object view_of(const FrameView& frame, Shape shape, nb::handle owner) {
    const nb::dlpack::dtype types[] = {nb::dtype<uint8_t>(), nb::dtype<uint16_t>(), nb::dtype<float>()};
    const size_t sides[] = {size_t(shape.rows), size_t(shape.columns)};
    const int64_t strides[] = {frame.row_bytes / kPixelBytes[frame.type], 1};
    return nb::ndarray<nb::numpy>(const_cast<char*>(frame.data), 2, sides, owner, strides, types[frame.type])
        .cast(nb::rv_policy::reference);
}

template <class T>
nb::bytes bytes_of(const std::vector<T>& values) {
    return nb::bytes(values.data(), values.size() * sizeof(T));
}

// `receive(wait)` returns None, or a frame's number, its time and its pixels.
class PythonFeed : public Feed {
public:
    PythonFeed(nb::callable receive, Sides shape) : receive_(receive), shape_(shape_of(shape)) {}

    bool is_live() const override { return false; }

    bool receive(int64_t wait_ns, ReceivedFrame& frame, SkippedFrames&) override {
        nb::gil_scoped_acquire held;
        const nb::object got = receive_(wait_ns > 0);
        if (got.is_none()) return false;
        pixels_.emplace(shape_, got[2]);
        frame = {pixels_->frame, nb::cast<int64_t>(got[0]), nb::cast<int64_t>(got[1]), now_ns()};
        return true;
    }

private:
    nb::callable receive_;
    Shape shape_;
    std::optional<FrameBuffer> pixels_;
};

// `measure(pixels)` returns the rows, the flags and the summary of a Measurement.
class PythonMeasurer : public Measurer {
public:
    PythonMeasurer(nb::callable measure, Sides shape, int count)
        : measure_(measure), shape_(shape_of(shape)), count_(count) {}

    FrameSummary measure(FrameView frame, Output output) override {
        nb::gil_scoped_acquire held;
        const nb::object got = measure_(view_of(frame, shape_, {}));
        const Buffer rows(got[0], PyBUF_SIMPLE, sizeof(float) * kRows * count_);
        const Buffer flags(got[1], PyBUF_SIMPLE, 2 * count_);
        memcpy(output.rows, rows.buf, rows.len);
        memcpy(output.flags, flags.buf, flags.len);
        const auto [valid, lit, tip, tilt, correlation] = nb::cast<SummaryTuple>(got[2]);
        return {valid, lit, tip, tilt, correlation};
    }

private:
    nb::callable measure_;
    Shape shape_;
    size_t count_;
};

void bind_feeds(nb::module_& m) {
    nb::class_<Feed>(m, "Feed");
    nb::class_<PythonFeed, Feed>(m, "PythonFeed").def(nb::init<nb::callable, Sides>());
    nb::class_<ZmqFeed, Feed>(m, "ZmqFeed")
        .def("__init__", [](ZmqFeed* self, std::string library, uintptr_t socket, Sides shape) {
            new (self) ZmqFeed(library, at(socket), shape_of(shape));
        });
    nb::class_<GigeFeed, Feed>(m, "GigeFeed")
        .def("__init__",
             [](GigeFeed* self, std::string library, uintptr_t stream, Sides shape, uint32_t format, int packing,
                int64_t last) { new (self) GigeFeed(library, at(stream), shape_of(shape), format, packing, last); });
}

void bind_results(nb::module_& m) {
    m.def("state_of", [](int valid, int lit, int unmasked, bool referenced) {
        return kStateNames[state_of(valid, lit, unmasked, referenced)];
    });
    nb::class_<Result>(m, "Result")
        .def_ro("number", &Result::number)
        .def_ro("t_camera_ns", &Result::t_camera_ns)
        .def_ro("setup", &Result::setup)
        .def_prop_ro("state", [](const Result& r) { return kStateNames[r.state]; })
        .def_prop_ro("summary", [](const Result& r) { return to_tuple(r.summary); });
    nb::class_<Snapshot>(m, "Snapshot")
        .def_ro("turns", &Snapshot::turns)
        .def_ro("published", &Snapshot::published)
        .def_ro("repeated", &Snapshot::repeated)
        .def_ro("missed", &Snapshot::missed)
        .def_ro("published_monotonic_ns", &Snapshot::published_monotonic_ns)
        .def_ro("latest", &Snapshot::latest)
        .def_prop_ro(
            "locks",
            [](const Snapshot& s) {
                std::vector<std::tuple<int, int, float>> locks;
                for (const MatchQuality& lock : std::span(s.locks).first(std::min(s.latest.sizes.regions, kMaxRegions)))
                    locks.emplace_back(lock.valid, lock.lit, lock.correlation);
                return locks;
            })
        .def_prop_ro("superseded", [](const Snapshot& s) { return s.skipped.superseded; })
        .def_prop_ro("rejected", [](const Snapshot& s) { return s.skipped.rejected; })
        .def_prop_ro("lost_packets", [](const Snapshot& s) { return s.skipped.lost_packets; })
        .def_prop_ro("why_rejected", [](const Snapshot& s) { return nb::bytes(s.skipped.why.data()); });
    nb::class_<Samples>(m, "Samples")
        .def(
            "__init__",
            [](Samples* self, size_t capacity, Sizes sizes, Sides shape, int states, int64_t interval_ns,
               int pixel_bytes, bool keeps_latest) {
                new (self) Samples(capacity, sizes, shape_of(shape), {states, interval_ns, pixel_bytes, keeps_latest});
            },
            Released())
        .def("__len__", &Samples::size)
        .def_prop_ro("pixel_bytes", &Samples::pixel_bytes)
        .def("wait_until_full", &Samples::wait_until_full, Released())
        .def("pop", [](Samples& ring) { ring.size() ? ring.pop() : throw nb::index_error(); })
        .def("__getitem__", [](nb::pointer_and_handle<Samples> ring, size_t index) {
            if (index >= ring.p->size()) throw nb::index_error();
            const Sample& s = ring.p->at(index);
            const Shape shape = ring.p->shape();
            const nb::object pixels =
                s.pixel_type < 0
                    ? nb::none()
                    : view_of({s.pixels.data(), shape.columns * kPixelBytes[s.pixel_type], s.pixel_type, 0}, shape,
                              ring.h);
            return std::tuple(Result(s.result), bytes_of(s.rows), bytes_of(s.flags), bytes_of(s.modes), pixels);
        });
}

// For `bench`: the nanoseconds that the loop's own code takes to decode, measure and publish one frame message.
std::array<int64_t, 3> time_stages(nb::bytes header, nb::bytes pixels, Sides shape, Sizes sizes, Measurer& measurer,
                                   Outlet& outlet) {
    std::vector<float> rows(kRows * sizes.count);
    std::vector<uint16_t> flags(sizes.count);
    std::vector<float> modes(2 * sizes.modes);
    Result result{.sizes = sizes, .output = {rows.data(), flags.data(), modes.data()}};
    ReceivedFrame frame;
    const int64_t start = now_ns(CLOCK_MONOTONIC);
    if (const auto fault =
            parse_frame({header.c_str(), header.size()}, {pixels.c_str(), pixels.size()}, shape_of(shape), frame))
        throw nb::value_error(fault->data());
    const int64_t decoded = now_ns(CLOCK_MONOTONIC);
    result.summary = measurer.measure(frame.pixels, result.output);
    const int64_t measured = now_ns(CLOCK_MONOTONIC);
    outlet.publish(result);
    return {decoded - start, measured - decoded, now_ns(CLOCK_MONOTONIC) - measured};
}

}  // namespace

void bind_loop(nb::module_& m) {
    bind_feeds(m);
    bind_results(m);
    m.def("time_stages", &time_stages);

    nb::class_<PythonMeasurer, Measurer>(m, "PythonMeasurer").def(nb::init<nb::callable, Sides, int>());

    nb::class_<Outlet>(m, "Outlet");
    bind_milk(m);
    bind_cuda(m);
    nb::class_<ZmqOutlet, Outlet>(m, "ZmqOutlet")
        .def("__init__", [](ZmqOutlet* self, std::string library, uintptr_t socket, std::string run) {
            new (self) ZmqOutlet(library, at(socket), run);
        });

    nb::class_<Loop>(m, "Loop")
        .def(nb::init<Sizes, std::vector<std::shared_ptr<Outlet>>>())
        .def("run", &Loop::run, Released())
        .def("stop",
             [](Loop& loop) {
                 loop.stopping = true;
                 loop.bell.ring();
             })
        .def_prop_ro("stopping", [](const Loop& loop) { return loop.stopping.load(); })
        .def("give_setup",
             [](Loop& loop, std::shared_ptr<Measurer> measurer, int64_t number, int64_t reference, int64_t zero_point,
                int unmasked,
                bool referenced) { loop.setup.give({measurer, number, reference, zero_point, unmasked, referenced}); })
        .def(
            "give_feed",
            [](Loop& loop, std::shared_ptr<Feed> feed) {
                loop.feed.give(feed);
                loop.bell.ring();
            },
            nb::arg().none())
        .def("give_rings", [](Loop& loop, std::vector<std::shared_ptr<Samples>> rings) { loop.rings.give(rings); })
        .def("feed_settled", [](Loop& loop) { return loop.feed.settled(); })
        .def("count_rejected", [](Loop& loop) { ++loop.rejected_outside; })
        .def("snapshot",
             [](Loop& loop) {
                 loop.rings.settled();  // which frees the rings that the loop has let go of
                 return Snapshot(loop.snapshot.get());
             })
        .def("timings_ns", [](const Loop& loop) {
            std::vector<int64_t> copy;
            for (const auto& row : loop.timings_ns)
                for (const auto& value : row) copy.push_back(value.load(std::memory_order_relaxed));
            return bytes_of(copy);
        });
}

}  // namespace wfs
