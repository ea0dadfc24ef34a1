// What the kernel is compiled with and launched with. The host joins the .cu files, as bare NVRTC has no headers.
//
// Defined by the host: WINDOW, SEARCH, IS_SDF (1 for SDF, 0 for ADF), THREADS, RADIUS (the px around a window that are
// smoothed into it) and CELLS (1 if the refinement fits a square of the whole cell).

constexpr int PIXELS = WINDOW * WINDOW, SPAN = 2 * SEARCH + 1, SHIFTS = SPAN * SPAN, CELL = WINDOW + 2 * SEARCH;
constexpr int MARGIN = CELLS ? SEARCH : RADIUS;
constexpr int SIDE = WINDOW + 2 * MARGIN, READ = SIDE * SIDE;  // of a window with that margin
constexpr int BIN = 4, ACROSS = WINDOW / BIN, BINS = ACROSS * ACROSS;
constexpr int PHASES = 4, DERIVATIVES = 6, MAX_NODES = 4;  // as in kernels/cpu/plan.hpp
constexpr int TERMS = 9;                                   // that are taken out of a window before its misfit is judged
constexpr int PHASE_TABLE = PHASES * PHASES * CELL * DERIVATIVES * CELL;
constexpr float MIDDLE = (WINDOW - 1) / 2.0f;
constexpr double FLAT = 1e-13, TIE = 1e-12;  // as in wfs_server.algorithms
constexpr int NORMALIZE = 1, PLANE = 2, CALIBRATED = 4, REFINE = 8, LEAST_SQUARES = 16, CROSS_TERM = 32, ADF2 = 64;

// backends.cuda_tables: of a region's reference, algorithms.intensity.common_scale's level as the sum of two floats,
// one over its unit, the error of a pixel of `matched`, and the smoothing's weights.
enum { LEVEL_HIGH, LEVEL_LOW, PER_UNIT, REFERENCE_ERROR, TAPS, SCALES = TAPS + 2 * RADIUS + 1 };

// backends.interface.MINIMUM
struct Minimum {
    float values[9];
    float mean, variance, noise;
    int saturated, index;
};

// The floats of `PixelSums` in kernels/cpu/plan.hpp.
enum { DETAIL, MISFIT, NODES, NODE_X, NODE_Y, WEIGHT, ON_WINDOW, ON_SQUARE = ON_WINDOW + DERIVATIVES + 1 };
constexpr int SUMS = ON_SQUARE + DERIVATIVES + 1;

// In the order of the kernels' parameters, after the frame.
// clang-format off
#define PARAMETERS                                                                                                     \
    const int* __restrict__ origins,      /* [n][2]: x and y in the frame */                                           \
    int columns,                          /* pixels from one row of the frame to the next */                           \
    float full_scale,                     /* 0 counts no pixel as saturated */                                         \
    const float* __restrict__ dark,       /* [n][READ] */                                                              \
    const float* __restrict__ gain,       /* [n][READ] */                                                              \
    const int* __restrict__ first_repair, /* [2 n + 1]: rows in `repairs`, for what is read and for the window */      \
    const int* __restrict__ repairs,      /* [m][5]: a bad pixel, and the four whose mean stands in for it */          \
    const float* __restrict__ matched,    /* [regions][SHIFTS][PIXELS]: the reference at each shift, as matched */     \
    const double* __restrict__ exact,     /* [regions][SHIFTS][PIXELS]: the same */                                    \
    const float* __restrict__ binned,     /* [regions][BINS][SHIFTS]: the sums of `matched` over each bin */           \
    const float* __restrict__ scales,     /* [regions][SCALES] */                                                      \
    Minimum* minima,                      /* [n], in host memory */                                                    \
    int subapertures,                     /* the windows of each region, which follow each other in n */               \
    int options,                                                                                                       \
    const float* __restrict__ phases,     /* [regions][1 + CELLS][PHASE_TABLE]: Plan::phases, and the square's */      \
    const int* __restrict__ extents,      /* [regions][SPAN * PHASES][2]: Plan::extents */                             \
    const float* __restrict__ terms,      /* [regions][TERMS][CELL][CELL] */                                           \
    const double* __restrict__ inverses,  /* [regions][SHIFTS][TERMS][TERMS]: of the terms' normal matrix */           \
    float* sums                           /* [regions][MAX_NODES][subapertures][SUMS], in host memory */
// clang-format on
#define ARGUMENTS                                                                                            \
    origins, columns, full_scale, dark, gain, first_repair, repairs, matched, exact, binned, scales, minima, \
        subapertures, options, phases, extents, terms, inverses, sums
