// What a measurement reads and writes. Plain data only: each instruction set is compiled with its own flags, and an
// inline function shared between them could be linked from the wrong one.
#pragma once

#include <stddef.h>
#include <stdint.h>

namespace wfs {

constexpr int kBatch = 4;                   // subapertures that pass through each stage together
constexpr int kPad = 32;                    // tables are padded to the widest vector of int16
constexpr int kBlock = 4;                   // side of the blocks whose sums give the lower bound
constexpr int kDenseGroup = 16;             // shifts that lie together in Plan::dense
constexpr int kDensePad = 3 * kDenseGroup;  // the most shifts that dense.hpp takes at once
constexpr int kPhases = 4;                  // sub-pixel positions per pixel in the refinement tables
constexpr float kNorm = 23000.0f;           // greatest norm of an int16 window: (2 kNorm)^2 fits in int32
constexpr int kDerivatives = 6;             // algorithms.refinement.DERIVATIVES: the refinement's tables
constexpr int kMaxNodes = 4;                // that share one window's refinement
constexpr int kMaxSmoothingRadius = 8;      // px
constexpr int kMaxWindow = 64;
constexpr int kMaxShifts = 33 * 33;
constexpr double kFlat = 1e-13;       // algorithms.intensity.FLAT
constexpr double kTie = 1e-12;        // algorithms.search.TIE
constexpr float kAlwaysFlagged = -1;  // in `ambiguity_margins`: no minimum at this shift is valid
constexpr int kNoiseGain = 6 * 924;   // by which the differences multiply the variance of white noise
constexpr int kNoiseStride = 3;       // algorithms.noise.STRIDE

// How many differences the estimate of a window's noise is made from.
static constexpr int noise_differences(int window) { return (window - 2) * ((window - 7) / kNoiseStride + 1); }

static constexpr int round_up(int value, int step) { return (value + step - 1) / step * step; }

enum Mismatch : int { kSdf, kAdf, kAdf2, kCovariance };
enum PixelType : int { kUint8, kUint16, kFloat32 };

// The saturated value in a frame of this PixelType.
static constexpr float full_scale_of(int type, float full_scale) {
    return type == kUint8 && full_scale > 255 ? 255 : full_scale;
}

// wfs_server.Flag
enum Flag : uint16_t {
    kNoReference = 1,
    kDark = 2,
    kSaturated = 4,
    kBorder = 8,
    kPoorMatch = 16,
    kNoBowl = 32,
    kNotFinite = 64,
    kAmbiguous = 128,
    kNoLock = 256,
    kMasked = 512,
    kFieldStop = 1024,
    kBadFrame = 2048,
    kStanding = 4096,
};

struct Settings {
    int window = 0, search = 0;
    int mismatch = kSdf;
    bool least_squares = false, two_dimensional = true;
    bool normalize = true, subtract_plane = false, refine = false;
    bool square_is_wider = false;   // sensor.refine_window is wider than the window
    bool allows_for_seeing = true;  // in `sigma`
    double level = 0, unit = 1;     // algorithms.intensity.common_scale of the reference
    float plate_scale = 1;
    float full_scale = 0;  // counts; 0 turns the dark and saturated flags off
    float dark_level = 0, saturated_fraction = 1, min_correlation = 0, min_lock = 0;
    float contrast = 1;    // of the reference: the rms of its middle window over its mean
    float local_bias = 0;  // backends.pattern_tables.local_bias of what stands still
    float quartic = 0;     // how far the bowl departs from a parabola
    float noise = 0;  // the variance of the white noise in the reference's middle window, over the smoothed window's
    float scene_quartic = 0;  // the same with no smoothing
    // What the smoothing leaves of white noise's variance: in a residual, in its effect on a shift, and in the product
    // of neighbouring pixels.
    float residual_noise_factor = 1, shift_noise_factor = 1, neighbour_noise_factor = 0;
};

// Takes raw pixel values to the units of the mismatch: (pixel - level - slope_x x - slope_y y) gain.
struct Matching {
    double level, slope_x, slope_y, gain;
    double variance;  // of the matched window about its mean
};

// The matched reference window at one shift is (words - mean) scale, in the steps of a live window's words.
struct Template {
    int32_t offset;    // into Plan::words
    int32_t interior;  // the nearest shift that has all eight neighbours
    double term;       // the sum of its squares for SDF, its sum for ADF
    double scale, mean;
};

// An SDF cost is the live window's squares + constant + per_product (its product) + per_sum (its sum). Each is
// [shifts].
struct CostTerms {
    const double *constant, *per_product, *per_sum;
};

// A bad pixel takes the mean of four good ones. All are indices into the window.
struct Repair {
    int32_t subaperture, pixel, from[4];
};

// Pixels `first` up to `last` of a row or column of a cell.
struct Extent {
    int32_t first, last;
};

// backends.refinement_tables.phases_and_fits: what turns a window's products with the tables at one node into a step.
struct Fit {
    float plain[6];       // the upper triangle of the inverse normal matrix of the gain, x and y alone
    float laplacians[3];  // the products of their three tables with the Laplacian
    float along_x[kDerivatives], along_y[kDerivatives];  // two rows of the inverse with the blur fitted too
    float totals[kDerivatives];                          // of each table over the pixels that are fitted
};

struct Plan : Settings {
    int count;
    int side, span, shifts;  // of the reference; of the search grid; span^2
    int pixels, padded_pixels, padded_shifts;
    int blocks, padded_blocks;  // block sums per window; the same, rounded up to even
    int block_shift;            // block sums are divided by 2^block_shift
    float noise_scale;          // from the sum of the squared differences to the variance of the noise
    float cost_unit;            // the mismatch per pixel of one step of cost
    float steps_per_unit;       // int16 steps per unit of the mismatch
    float max_template_scale;   // the greatest scale of a template, at most 1

    const int32_t* origins;        // [count][2]
    const float* offsets;          // [2][count], subtracted from the shifts
    const uint16_t* window_flags;  // [count]: what a window gets whatever it shows
    const float *dark, *gain;      // [count][padded_pixels], or null
    const Repair* repairs;
    const int32_t* first_repair;  // [count + 1]

    const double* reference;      // [side][side]
    const Matching* matchings;    // [shifts]
    const uint16_t* shift_flags;  // [shifts]: what the reference itself makes of a minimum there
    // Both are [shifts], and null with no min_correlation.
    const float* secondary_minima;   // the reference's least SDF with another part of itself
    const float* ambiguity_margins;  // the same, or kAlwaysFlagged; null with no search tables

    const float* standing;  // [count][shifts]: the covariance of what stands still with each matched window, or null
    const float* standing_rms;  // [count]: its rms, less what is white. Both are for a window whose mean is 1
    const Template* templates;  // [shifts]
    CostTerms cost_terms;
    const int16_t* words;
    const int16_t* block_sums;   // block sums of the templates, in the order that bounds.hpp reads them
    const int32_t* block_terms;  // [padded_shifts]
    const int16_t* dense;  // the templates in the order that dense.hpp reads them, or null where bounds are faster
    const int32_t* dense_terms;  // [shifts]: each one's `term`

    const int16_t* phases;  // [kPhases][kPhases][kDerivatives][side][side]
    const Fit* fits;        // [kPhases][kPhases][shifts]

    // The plan whose windows are the whole cells, with the square's tables, or these with `smoothing_radius` px around
    // them. It has their calibration, and is null with neither a square nor smoothing.
    const Plan* with_margin;

    // For a refinement on another square than the window. Both are null without one.
    const Extent* extents;        // [span * kPhases]: the part of the square that the reference covers at each node
    const int16_t* column_masks;  // [width][side + kPad]: all bits are set at the columns under `width`, modulo `side`

    int smoothing_radius;
    float taps[kMaxSmoothingRadius + 1];  // from the middle outward
};

struct FrameView {
    const char* data;
    ptrdiff_t row_bytes;
    int type;
    float full_scale;
};

// What the search finds for one subaperture, on any backend. backends.interface.MINIMUM
struct Minimum {
    float values[9];  // mismatch per pixel around the minimum, by row; for ADF^2 not yet squared
    float mean;       // counts
    float variance;   // in the units of the mismatch; 0 for a flat window
    float noise;      // algorithms.noise.white_variance before any smoothing, in the units of `variance`
    int32_t saturated;
    int32_t index;  // row * span + column
};

// A rectangle's products with the refinement's tables once it has a norm of kNorm, and its variance before that.
struct FittedSums {
    float products[kDerivatives], variance;
};

// What a card has summed over one window's pixels, for one node of the refinement. The first three hold in the first
// node's record alone. backends.interface.SUMS
struct PixelSums {
    float detail;  // counts^2: the window's variance about what the intensity matching removes
    float misfit;  // as a fraction of that, wherever `max_misfit` can ask for it
    float nodes;
    float x, y, weight;  // of this node
    FittedSums window, square;
};

// Rows of `count` floats each.
enum Row : int { kShiftX, kShiftY, kTiltX, kTiltY, kSigmaX, kSigmaY, kIntensity, kCorrelation, kRows };

struct Output {
    float* rows;
    uint16_t* flags;
    float* modes = nullptr;  // for a measurer that has any: the modes, and then the sigma of each
};

// Working memory of one thread.
struct Scratch {
    char* raw;                     // [kBatch][padded_pixels + kPad] pixels of any type
    float* floats;                 // [kBatch][padded_pixels + kPad]
    int16_t* words;                // kPad zeros, then [kBatch][padded_pixels + 2 kPad zeros]
    int16_t* sums;                 // [kBatch][padded_blocks + 2 kPad]
    int32_t* bounds;               // [kBatch][padded_shifts]
    int32_t* costs;                // [kBatch][padded_shifts]
    double* exact;                 // [pixels]
    char* cell_raw = nullptr;      // [kBatch] cells, as `raw`
    float* cell_floats = nullptr;  // [kBatch] cells, as `floats`. With smoothing, both hold padded windows
};

// What the matches leave unexplained, for `sigma`. Each is [count], and 0 for a window that is flagged.
struct Residuals {
    float *total, *white;  // as fractions of the window's variance. `white` is the live window's noise
    float *inverse_curvature_x, *inverse_curvature_y;  // the px^2 of a move whose mismatch is the window's variance
};

struct Task {
    const Plan* plan;
    FrameView frame;
    Minimum* minima;
    const float* distances;           // [count][9]: SDF around the minimum, when the mismatch is a covariance
    Output output;                    // null rows: search only
    bool searched;                    // another backend has filled `minima`
    const PixelSums* sums = nullptr;  // [kMaxNodes][count] from that backend, and then no pixel is read
    Residuals residuals = {};
};

using Kernel = void (*)(const Task&, const Scratch&, int first, int last);

void run_avx512(const Task&, const Scratch&, int first, int last);
void run_avx512bw(const Task&, const Scratch&, int first, int last);
void run_avx2(const Task&, const Scratch&, int first, int last);
void run_portable(const Task&, const Scratch&, int first, int last);

}  // namespace wfs
