#include "meter.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "exact.hpp"
#include "sigma.hpp"

namespace wfs {
namespace {

int round_up(int value, int step) { return (value + step - 1) / step * step; }

void require(bool holds, const std::string& message) {
    if (!holds) throw std::invalid_argument(message);
}

// Up to so many products in a full search, making them all is faster than ruling most of them out.
constexpr int kMaxDenseProducts = 12500;

bool searches_densely(const Plan& p) { return p.shifts * p.pixels <= kMaxDenseProducts; }

Kernel kernel_for(const std::string& name) {
    const auto names = instruction_sets();
    require(std::find(names.begin(), names.end(), name) != names.end(), "this processor does not run " + name);
#if defined(__x86_64__)
    if (name == "avx512") return run_avx512;
    if (name == "avx512bw") return run_avx512bw;
    if (name == "avx2") return run_avx2;
#endif
    return run_portable;
}

}  // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
    const bool avx512bw = avx2 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq");
    if (avx512bw && __builtin_cpu_supports("avx512vnni")) names.push_back("avx512");
    if (avx512bw) names.push_back("avx512bw");
    if (avx2) names.push_back("avx2");
#endif
    names.push_back("portable");
    return names;
}

// Zeroed and aligned, with a spare cache line that vector loads may run into.
template <class T>
T* Meter::allocate(size_t count) {
    const size_t lines = (count * sizeof(T) + sizeof(Line) - 1) / sizeof(Line) + 1;
    bytes_ += lines * sizeof(Line);
    return reinterpret_cast<T*>(memory_.emplace_back(new Line[lines]()).get());
}

template <class T>
const T* Meter::keep(std::span<const T> values, size_t expected, const char* name) {
    require(values.size() == expected, std::string(name) + " has the wrong size");
    T* copy = allocate<T>(expected);
    std::copy(values.begin(), values.end(), copy);
    return copy;
}

Meter::Meter(const Settings& settings, const Tables& tables, const std::string& instruction_set, bool searches,
             std::shared_ptr<Workers> workers)
    : kernel_(kernel_for(instruction_set)), workers_(std::move(workers)) {
    Plan& p = plan_;
    static_cast<Settings&>(p) = settings;
    require(p.window >= 8 && p.window <= kMaxWindow && p.search >= 1 && p.search <= 16,
            "window or search is out of range");
    p.count = int(tables.origins.size() / 2);
    p.side = p.window + 2 * p.search;
    p.span = 2 * p.search + 1;
    p.shifts = p.span * p.span;
    p.pixels = p.window * p.window;
    p.padded_pixels = round_up(p.pixels, kPad);
    p.padded_shifts = round_up(p.shifts, 64);
    p.blocks = (p.window / kBlock) * (p.window / kBlock);
    p.padded_blocks = round_up(p.blocks, 2);
    p.noise_scale = 1.0f / (kNoiseGain * noise_differences(p.window));

    keep_origins(p, tables.origins);
    p.offsets = keep(tables.offsets, 2 * p.count, "offsets");
    p.window_flags = keep(tables.window_flags, p.count, "window_flags");
    p.reference = keep(tables.reference, p.side * p.side, "reference");
    p.shift_flags = keep(tables.shift_flags, p.shifts, "shift_flags");
    if (p.min_correlation != 0) p.rivals = keep(tables.rivals, p.shifts, "rivals");
    if (!tables.standing.empty()) {
        p.standing = keep(tables.standing, size_t(p.count) * p.shifts, "standing");
        p.standing_rms = keep(tables.standing_rms, p.count, "standing_rms");
    }
    keep_calibration(p, tables.dark, tables.gain, tables.repairs);
    if (p.refine) keep_refinement(p, tables.phases, tables.fits);
    if (searches) {
        require(p.mismatch != kCovariance, "the kernels search with SDF and ADF only");
        build_templates();
        searches_densely(p) ? build_dense() : build_coarse();
        if (p.rivals) build_clearances();
    }

    minima_ = allocate<Minimum>(p.count);
    residuals_ = {allocate<float>(p.count), allocate<float>(p.count), allocate<float>(p.count),
                  allocate<float>(p.count)};
    const int stride = p.padded_pixels + kPad;
    for (int thread = 0; thread < (workers_ ? workers_->size() : 1); ++thread) {
        scratch_.push_back({allocate<char>(kBatch * stride * sizeof(float)), allocate<float>(kBatch * stride + kPad),
                            allocate<int16_t>(kPad + kBatch * (stride + kPad)),
                            allocate<int16_t>(kBatch * (p.padded_blocks + 2 * kPad)),
                            allocate<int32_t>(kBatch * p.padded_shifts), allocate<int32_t>(kBatch * p.padded_shifts),
                            allocate<double>(p.pixels)});
    }
}

void Meter::keep_refinement(Plan& p, std::span<const int16_t> phases, std::span<const float> fits) {
    constexpr int kNodes = kPhases * kPhases;
    p.phases = keep(phases, kNodes * kFitted * plan_.side * plan_.side, "phases");
    p.fits = reinterpret_cast<const Fit*>(keep(fits, kNodes * plan_.shifts * sizeof(Fit) / sizeof(float), "fits"));
}

// Makes `wider_` the plan whose windows have `margin` px more on every side.
void Meter::widen_by(int margin, std::span<const float> dark, std::span<const float> gain,
                     std::span<const int32_t> repairs) {
    require(!wider_.window, "this meter reads around its windows already");
    wider_.count = plan_.count;
    wider_.subtract_plane = plan_.subtract_plane;
    wider_.window = wider_.side = plan_.window + 2 * margin;
    wider_.pixels = wider_.window * wider_.window;
    wider_.padded_pixels = round_up(wider_.pixels, kPad);
    std::vector<int32_t> corners(plan_.origins, plan_.origins + 2 * plan_.count);
    for (int32_t& coordinate : corners) coordinate -= margin;
    keep_origins(wider_, corners);
    keep_calibration(wider_, dark, gain, repairs);
    for (Scratch& scratch : scratch_) {
        scratch.cell_raw = allocate<char>(kBatch * (wider_.padded_pixels + kPad) * sizeof(float));
        scratch.cell_floats = allocate<float>(kBatch * (wider_.padded_pixels + kPad) + kPad);
    }
}

void Meter::smooth_with(std::span<const float> taps, std::span<const float> dark, std::span<const float> gain,
                        std::span<const int32_t> repairs) {
    std::lock_guard lock(busy_);
    require(taps.size() > 1 && taps.size() <= kMaxSmoothingReach + 1, "taps has the wrong size");
    const int reach = int(taps.size()) - 1;
    widen_by(reach, dark, gain, repairs);
    std::copy(taps.begin(), taps.end(), plan_.taps);
    plan_.reach = reach;
    plan_.padded = &wider_;
}

void Meter::refine_on(const SquareTables& tables, bool widens) {
    std::lock_guard lock(busy_);
    Plan& p = plan_;
    require(p.refine, "this meter does not refine");
    widen_by(p.search, tables.dark, tables.gain, tables.repairs);
    keep_refinement(wider_, tables.phases, tables.fits);

    p.shared = reinterpret_cast<const Extent*>(keep(tables.shared, 2 * p.span * kPhases, "shared"));
    for (int node = 0; node < p.span * kPhases; ++node) {
        const auto [first, last] = p.shared[node];
        const int shift = node / kPhases - p.search;
        require(first == last ||
                    (first < last && std::min(first, first + shift) >= 0 && std::max(last, last + shift) <= p.side),
                "the square leaves the cell or the reference");
    }
    int16_t* masks = allocate<int16_t>((p.side + 1) * (p.side + kPad));
    p.column_masks = masks;
    for (int width = 0; width <= p.side; ++width)
        for (int i = 0; i < p.side + kPad; ++i) *masks++ = i % p.side < width ? -1 : 0;
    p.widens = widens;
    p.cells = &wider_;
}

void Meter::keep_origins(Plan& p, std::span<const int32_t> origins) {
    p.origins = keep(origins, 2 * p.count, "origins");
    for (int i = 0; i < p.count; ++i) {
        require(p.origins[2 * i] >= 0 && p.origins[2 * i + 1] >= 0, "a window starts outside the frame");
        columns_ = std::max(columns_, p.origins[2 * i] + p.window);
        rows_ = std::max(rows_, p.origins[2 * i + 1] + p.window);
    }
}

void Meter::keep_calibration(Plan& p, std::span<const float> dark, std::span<const float> gain,
                             std::span<const int32_t> repairs) {
    const auto padded = [&](std::span<const float> values, const char* name) {
        require(values.size() == size_t(p.count) * p.pixels, std::string(name) + " has the wrong size");
        float* copy = allocate<float>(size_t(p.count) * p.padded_pixels);
        for (size_t i = 0; i < size_t(p.count); ++i)
            std::copy_n(&values[i * p.pixels], p.pixels, copy + i * p.padded_pixels);
        return copy;
    };
    if (!dark.empty()) p.dark = padded(dark, "dark"), p.gain = padded(gain, "gain");

    const size_t count = repairs.size() / 6;
    p.repairs = reinterpret_cast<const Repair*>(keep(repairs, 6 * count, "repairs"));
    int32_t* first = allocate<int32_t>(p.count + 1);
    for (size_t r = 0; r < count; ++r) {
        const Repair& repair = p.repairs[r];
        require(repair.subaperture >= (r ? p.repairs[r - 1].subaperture : 0) && repair.subaperture < p.count,
                "repairs are not in the order of the subapertures");
        for (int i = 1; i < 6; ++i)
            require(unsigned(repairs[6 * r + i]) < unsigned(p.pixels), "a repair leaves its window");
        ++first[repair.subaperture + 1];
    }
    for (int i = 0; i < p.count; ++i) first[i + 1] += first[i];
    p.first_repair = first;
}

void Meter::build_templates() {
    Plan& p = plan_;
    Matching* matchings = allocate<Matching>(p.shifts);
    std::vector<double> window(p.pixels + kDoubleLanes);
    double greatest = p.pixels;
    for (int k = 0; k < p.shifts; ++k) {
        double variance;
        matchings[k] = match_window(p, reference_window(p, k), p.side, variance);
        if (p.normalize) continue;
        apply_matching(p, matchings[k], reference_window(p, k), p.side, window.data());
        double squares = 0;
        for (int i = 0; i < p.pixels; ++i) squares += window[i] * window[i];
        // With no matching, leave room for a live window of twice the norm.
        greatest = std::max(greatest, 4 * squares);
    }
    p.matchings = matchings;
    p.quantum = float(kNorm / std::sqrt(greatest));

    Template* templates = allocate<Template>(p.shifts);
    if (!lay_out_strips(templates)) lay_out_windows(templates);
    for (int k = 0; k < p.shifts; ++k) {
        Template& t = templates[k];
        int64_t sum = 0, squares = 0;
        for (const int16_t *word = p.words + t.offset, *end = word + p.pixels; word < end; ++word)
            sum += *word, squares += *word * *word;
        t.term = p.mismatch == kSdf ? (squares - t.mean * (2 * sum - t.mean * p.pixels)) * t.scale * t.scale : sum;
        t.interior = std::clamp(k / p.span, 1, p.span - 2) * p.span + std::clamp(k % p.span, 1, p.span - 2);
        p.coarseness = std::max(p.coarseness, float(t.scale));
    }
    p.templates = templates;
    build_cost_terms();
}

void Meter::build_cost_terms() {
    Plan& p = plan_;
    double *constant = allocate<double>(p.shifts), *per_product = allocate<double>(p.shifts),
           *per_sum = allocate<double>(p.shifts);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        // Half a step up, so that a perfect match is never rounded to less than zero.
        constant[k] = t.term + 0.5;
        per_product[k] = -2 * t.scale;
        per_sum[k] = 2 * t.scale * t.mean;
    }
    p.cost_terms = {constant, per_product, per_sum};
    p.cost_unit = 1 / (p.pixels * p.quantum * (p.mismatch == kSdf ? p.quantum : 1));
}

// A product can be matched after it is summed, so for SDF all shifts in one column share one strip of the reference.
// That is a tenth of the memory, which then stays in the nearest cache, and its steps are up to four times finer.
bool Meter::lay_out_strips(Template* templates) {
    Plan& p = plan_;
    if (p.mismatch != kSdf || !p.normalize || p.subtract_plane || searches_densely(p)) return false;
    const auto [low, high] = std::minmax_element(p.reference, p.reference + p.side * p.side);
    const auto by_gain = [](const Matching& a, const Matching& b) { return a.gain < b.gain; };
    const auto [widest, faintest] = std::minmax_element(p.matchings, p.matchings + p.shifts, by_gain);
    // Steps per count. A word fits int16, and a product with a live window of norm kNorm fits int32.
    const double middle = (*low + *high) / 2, steps = std::min(65000 / (*high - *low), 3.9 * p.quantum * widest->gain);
    if (!(widest->gain > 0 && p.quantum * faintest->gain <= steps)) return false;

    const int strip = round_up(p.side * p.window, kPad);
    int16_t* words = allocate<int16_t>(p.span * strip + 2 * kPad);
    for (int column = 0; column < p.span; ++column)
        for (int y = 0; y < p.side; ++y)
            for (int x = 0; x < p.window; ++x)
                words[column * strip + y * p.window + x] =
                    to_word((p.reference[y * p.side + column + x] - middle) * steps);
    for (int k = 0; k < p.shifts; ++k) {
        templates[k].offset = k % p.span * strip + k / p.span * p.window;
        templates[k].scale = p.quantum * p.matchings[k].gain / steps;
        templates[k].mean = (p.matchings[k].level - middle) * steps;
    }
    p.words = words;
    return true;
}

void Meter::lay_out_windows(Template* templates) {
    Plan& p = plan_;
    std::vector<double> window(p.pixels + kDoubleLanes);
    int16_t* words = allocate<int16_t>(size_t(p.shifts) * p.padded_pixels);
    for (int k = 0; k < p.shifts; ++k) {
        templates[k].offset = k * p.padded_pixels;
        templates[k].scale = 1;
        apply_matching(p, p.matchings[k], reference_window(p, k), p.side, window.data());
        for (int i = 0; i < p.pixels; ++i) words[k * p.padded_pixels + i] = to_word(window[i] * p.quantum);
    }
    p.words = words;
}

void Meter::build_dense() {
    Plan& p = plan_;
    const int pairs = (p.pixels + 1) / 2, padded = round_up(p.shifts, kDensePad);
    int16_t* dense = allocate<int16_t>(size_t(padded) * pairs * 2);
    int32_t* terms = allocate<int32_t>(padded);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        terms[k] = int32_t(t.term);
        for (int i = 0; i < p.pixels; ++i) {
            const int pair = k / kDenseGroup * pairs + i / 2;
            dense[(pair * kDenseGroup + k % kDenseGroup) * 2 + i % 2] = p.words[t.offset + i];
        }
    }
    p.dense = dense;
    p.dense_terms = terms;
}

void Meter::build_coarse() {
    Plan& p = plan_;
    const bool squares = p.mismatch == kSdf;
    const int across = p.window / kBlock;
    // For ADF the summed differences, at most across * kBlock * 2 kNorm, must fit in 16 bits with their rounding.
    for (p.block_shift = 2; !squares && across * kBlock * 2 * (kNorm + 64) / (1 << p.block_shift) + p.blocks > 65535;)
        ++p.block_shift;

    int16_t* coarse = allocate<int16_t>(size_t(p.padded_shifts) * p.padded_blocks);
    int32_t* terms = allocate<int32_t>(p.padded_shifts);
    std::fill_n(terms, p.padded_shifts, INT32_MAX);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        int32_t term = 0;
        for (int block = 0; block < p.blocks; ++block) {
            const int16_t* corner = p.words + t.offset + (block / across * p.window + block % across) * kBlock;
            int32_t sum = 0;
            for (int i = 0; i < kBlock * kBlock; ++i) sum += corner[i / kBlock * p.window + i % kBlock];
            sum = int32_t(std::floor((sum - kBlock * kBlock * t.mean) * t.scale / (1 << p.block_shift)));
            const int pair = k / kPad * (p.padded_blocks / 2) + block / 2;
            coarse[(pair * kPad + k % kPad) * 2 + block % 2] = int16_t(squares ? -sum : sum);
            term += squares ? sum * sum : -sum;
        }
        terms[k] = squares ? term / 2 : term;
    }
    p.coarse = coarse;
    p.coarse_terms = terms;
}

void Meter::build_clearances() {
    Plan& p = plan_;
    constexpr float kRepeats = 1e-9f;  // an SDF that is only the rounding of the transform that found it
    float* clearances = allocate<float>(p.shifts);
    for (int k = 0; k < p.shifts; ++k) {
        const bool flagged = p.templates[k].interior != k || p.shift_flags[k] || p.rivals[k] < kRepeats;
        clearances[k] = flagged ? kAlwaysFlagged : p.rivals[k];
    }
    p.clearances = clearances;
}

void Meter::run(Task task) {
    task.frame.full_scale = task.frame.type == kUint8 ? std::min(plan_.full_scale, 255.0f) : plan_.full_scale;
    task.residuals = residuals_;
    require(task.searched || plan_.templates, "this meter was built without the search tables");
    if (!workers_) return kernel_(task, scratch_[0], 0, plan_.count);
    const int share = round_up(plan_.count / (8 * workers_->size()) + 1, kBatch);
    workers_->run((plan_.count + share - 1) / share, [&](int thread, int part) {
        kernel_(task, scratch_[thread], part * share, std::min((part + 1) * share, plan_.count));
    });
}

// When few lit subapertures match, those that seem to are more likely chance than lock.
FrameSummary Meter::summarise(Output output) const {
    const int n = plan_.count;
    finish_sigma(plan_, residuals_, output);
    int valid = 0, lit = 0;
    float tip = 0, tilt = 0, correlation = 0;
#pragma omp simd reduction(+ : valid, lit, tip, tilt, correlation)
    for (int i = 0; i < n; ++i) {
        const int good = output.flags[i] == 0;
        valid += good;
        lit += (output.flags[i] & (kDark | kMasked | kNotFinite)) == 0;
        tip += output.rows[kTiltX * n + i];
        tilt += output.rows[kTiltY * n + i];
        correlation += output.rows[kCorrelation * n + i] * float(good);
    }
    int unsaturated = lit;
    if (valid < plan_.min_lock * lit)
        for (int i = 0; i < n; ++i) unsaturated -= output.flags[i] == kSaturated;
    if (valid > 0 && valid >= plan_.min_lock * unsaturated)
        return {valid, lit, tip / valid, tilt / valid, correlation / valid};
    for (int i = 0; i < n; ++i) {
        if (output.flags[i] == 0) output.flags[i] = kNoLock;
        for (int row = kShiftX; row <= kSigmaY; ++row) output.rows[row * n + i] = 0;
    }
    return {0, lit, 0, 0, 0};
}

FrameSummary Meter::measure(FrameView frame, Output output) {
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima_, nullptr, output, false});
    return summarise(output);
}

void Meter::search(FrameView frame, Minimum* minima) {
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima, nullptr, {}, false});
}

FrameSummary Meter::finish(FrameView frame, Minimum* minima, const float* distances, const PixelSums* sums,
                           Output output) {
    require(distances || plan_.mismatch != kCovariance, "a covariance needs distances");
    for (int i = 0; i < plan_.count; ++i)
        require(unsigned(minima[i].index) < unsigned(plan_.shifts), "a minimum is off the grid");
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima, distances, output, true, sums});
    return summarise(output);
}

}  // namespace wfs
