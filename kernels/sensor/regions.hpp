// One tilt for each subaperture, from the tilts of its regions.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace wfs {

// Along one axis. `tilts` and `flags` are [regions][n]; `mean` is [n], and NaN where every region is flagged.
// Each tilt is taken about its own region's mean, so that a flagged window does not bring in the others' tip-tilt.
inline void mean_of_regions(const float* tilts, const uint16_t* flags, size_t regions, size_t n, float* mean) {
    std::fill_n(mean, n, 0.0f);
    float grand_total = 0;
    size_t grand_count = 0;
    for (size_t first = 0; first < regions * n; first += n) {
        float total = 0;
        size_t count = 0;
#pragma omp simd reduction(+ : total, count)
        for (size_t i = first; i < first + n; ++i) {
            total += flags[i] ? 0 : tilts[i];
            count += flags[i] == 0;
        }
        if (!count) continue;
        const float tip_tilt = total / count;
        for (size_t k = 0; k < n; ++k) mean[k] += flags[first + k] ? 0 : tilts[first + k] - tip_tilt;
        grand_total += total;
        grand_count += count;
    }
    for (size_t k = 0; k < n; ++k) {
        int seen = 0;
        for (size_t r = 0; r < regions; ++r) seen += flags[r * n + k] == 0;
        mean[k] = seen ? grand_total / grand_count + mean[k] / seen : NAN;
    }
}

}  // namespace wfs
