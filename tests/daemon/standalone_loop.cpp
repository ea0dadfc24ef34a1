// The frame loop with no Python, for the sanitizers. It exits with a message if a check fails.
#include <cmath>
#include <random>
#include <thread>

#include "cpu/meter.hpp"
#include "io/gige.hpp"
#include "loop/loop.hpp"
#include "io/milk_feed.hpp"
#include "io/milk_outlet.hpp"
#include "io/zmq.hpp"
#include "sensor/combined.hpp"

using namespace wfs;

#define CHECK(condition) ((condition) ? void() : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

constexpr int kCount = 9, kWindow = 8, kSearch = 2, kSide = 12;
constexpr Shape kShape{kCount * kWindow, kWindow};

double scene(int x, int y) { return 2000 + 300 * sin(0.9 * x + 0.3 * y) + 300 * cos(0.8 * y - 0.2 * x); }

// Setup `number` subtracts that many px, so a result shows which one measured it.
Setup setup(int number, std::shared_ptr<Workers> workers) {
    Settings settings;
    settings.window = kWindow, settings.search = kSearch;
    std::vector<int32_t> origins(2 * kCount);
    for (int i = 0; i < kCount; ++i) origins[2 * i + 1] = i * kWindow;
    std::vector<double> reference(kSide * kSide);
    for (int i = 0; i < kSide * kSide; ++i) reference[i] = scene(i % kSide, i / kSide);
    const std::vector<float> offsets(2 * kCount, float(number));
    const std::vector<uint16_t> masked(kCount);
    const std::vector<uint16_t> shift_flags(25);
    Tables tables;
    tables.origins = origins, tables.offsets = offsets, tables.window_flags = masked;
    tables.shift_flags = shift_flags, tables.reference = reference;
    auto meter = std::make_shared<Meter>(settings, tables, "portable", true, workers);
    const std::vector<std::shared_ptr<Measurer>> regions{meter};
    const ZernikeTables one_mode{{2.0 * kCount}, std::vector(2 * kCount, 1.0), {1}, {0}, {0}, {0}, 1};
    auto mean = std::make_unique<ZernikeFit>(1, std::vector(2 * kCount, 0.5f / kCount), one_mode);
    return {std::make_shared<CombinedMeasurer>(regions, kCount, std::move(mean)), number, number, 0, kCount, true};
}

struct EndlessFeed : Feed {
    std::vector<uint16_t> pixels = std::vector<uint16_t>(kShape.pixels());
    const char* const start = reinterpret_cast<const char*>(pixels.data());
    std::atomic<int64_t> given = 0;  // relaxed, so that it orders nothing and hides no race

    EndlessFeed() {
        for (size_t i = 0; i < kShape.pixels(); ++i)
            pixels[i] = uint16_t(scene(i % kWindow + kSearch, i / kWindow % kWindow + kSearch));
    }
    bool receive(int64_t, ReceivedFrame& frame, SkippedFrames& skipped) override {
        const int64_t number = given.fetch_add(1, std::memory_order_relaxed);
        if (number % 7 == 0) skipped.reject(reason("frame %d", int(number)));
        std::this_thread::yield();
        frame = {{start, 2 * kWindow, kUint16, 0}, number, 1, 2};
        return true;
    }
    // The planted fault. It returns once the loop has measured a whole frame in the freed memory.
    void free_pixels_in_use() {
        pixels = std::vector(pixels);
        const int64_t before = given.load(std::memory_order_relaxed);
        while (given.load(std::memory_order_relaxed) < before + 2) std::this_thread::yield();
    }
};

struct CheckingOutlet : Outlet {
    msgpack::Writer message;

    void publish(const Result& r) override {
        encode_slopes(message, "run", r);
        CHECK(r.state == kTracking && r.reference == r.setup && std::abs(r.summary.tip + r.setup) < 0.2);
        CHECK(std::abs(r.output.modes[0] + r.setup) < 0.2);
    }
};

void swap_while_running(bool planted_fault) {
    const auto workers = std::make_shared<Workers>(2);
    Loop loop({kCount, 1, 1}, {std::make_shared<CheckingOutlet>()});
    loop.setup.give(setup(0, workers));
    std::thread thread([&] { workers->dedicate(), loop.run(false); });
    for (int number = 1; number <= 150; ++number) {
        const auto feed = std::make_shared<EndlessFeed>();
        loop.setup.give(setup(number, workers));
        loop.feed.give(number % 5 ? nullptr : feed), loop.feed.give(feed), loop.bell.ring();
        const auto ring =
            std::make_shared<Samples>(2, Sizes{kCount, 1, 1}, kShape, Samples::Wanted{1 << kTracking, 0, 2});
        loop.rings.give({ring});
        for (int taken = 0; taken < 3; ++taken, ring->pop()) {
            while (!ring->wait_until_full(kWaitNs)) {
            }
            const Sample& sample = ring->at(0);
            CHECK(sample.result.setup >= number - 1 && std::abs(sample.rows[0] + sample.result.setup) < 0.2);
            CHECK(!memcmp(sample.pixels.data(), feed->pixels.data(), sample.pixels.size()));
            CHECK(loop.snapshot.get().published > sample.result.seq);
        }
        if (planted_fault) feed->free_pixels_in_use();
        ++loop.rejected_outside;
    }
    loop.stopping = true;
    thread.join();
    CHECK(loop.setup.settled() && loop.feed.settled());
}

void fuzz_the_header() {
    msgpack::Writer good;
    const char extra[300] = {};
    good.map(7).text("v").natural(1).text("frame").natural(70000).text("more").map(1).text("a").pair(1, 2);
    good.text("t_ns").natural(INT64_MAX).text("bin").bin(extra, 300).text("dtype").text("|u1").text("shape");
    const std::string header = std::string(good.bytes()) + "\x92\x02\x03", pixels(6, 'p');
    std::mt19937 random(1);
    int accepted = 0;
    for (int trial = 0; trial < 100'000; ++trial) {
        std::string text = trial % 4 == 3 ? header.substr(0, random() % header.size()) : header;
        for (int changes = trial ? random() % 4 : 0; changes-- && !text.empty();) {
            const size_t near = random() % std::min<size_t>(text.size(), 70);
            text[random() % 2 ? near : text.size() - 1 - near] = char(random() % 2 ? random() : 0xc0 + random() % 32);
        }
        // On the heap and of its exact size, so that a byte too far is caught.
        const std::vector<char> bytes(text.begin(), text.end());
        ReceivedFrame frame;
        const bool sound = !parse_frame({bytes.data(), bytes.size()}, pixels, {2, 3}, frame);
        CHECK(trial || (sound && frame.number == 70000 && frame.t_camera_ns == INT64_MAX));
        CHECK(!sound || (frame.number >= 0 && frame.t_camera_ns >= 0 && frame.pixels.row_bytes == 3));
        accepted += sound;
    }
    CHECK(accepted > 1000 && accepted < 90'000);
}

void unwrap_block_ids() {
    const auto numbers = [](std::vector<uint64_t> blocks, int64_t last = -1) {
        BlockCounter counter(last);
        for (uint64_t& block : blocks) block = counter.number(block);
        return blocks;
    };
    using List = std::vector<uint64_t>;
    CHECK((numbers({65534, 65535, 1, 2}) == List{65534, 65535, 65536, 65537}));
    CHECK((numbers({65533, 2}) == List{65533, 65537}));
    CHECK((numbers({65535, 65536, 1ull << 40}) == List{65535, 65536, 1ull << 40}));
    CHECK((numbers({7, 9}, 100) == List{101, 103}));
}

void tell_late_frames() {
    for (const int64_t period : {100'000, 500'000, 20'000'000}) {
        Cadence cadence;
        int64_t now = 1'700'000'000 * kSecond;
        const auto after = [&](double periods, int frames = 1) {
            return cadence.is_late(now += int64_t(periods * period), frames);
        };
        for (int frame = 0; frame < 200; ++frame) after(1);
        CHECK(!after(1.05) && !after(0.95) && after(1.4) && !after(0.6) && !after(1));
        CHECK(after(3, 3) && !after(1));
        CHECK(after(1e5) && !after(1) && after(1.4));  // a pause does not spoil the period
    }
}

int main(int count, char**) {
    swap_while_running(count > 1);
    fuzz_the_header();
    unwrap_block_ids();
    tell_late_frames();
}
