// GigE Vision's pixel formats: from the bytes of a row to its pixels.
#pragma once

#include <bitset>
#include <cstdlib>
#include <cstring>

#include "../loop/feed.hpp"

namespace wfs {

// devices.pixel_formats.PixelFormat.packing, and then the big-endian form of kWords16.
enum Packing : int { kBytes8, kWords16, kMono12p, kMono12Packed, kMono10p, kMono10Packed, kSwapped16 };
constexpr int kWireBits[] = {8, 16, 12, 12, 10, 12, 16};  // by Packing

template <class Word>
Word word_at(const uint8_t* from) {
    Word word;
    memcpy(&word, from, sizeof word);
    return word;
}

// `count` is a whole number of the format's groups. On x86 the loops vectorise only with AVX2's byte shuffles.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__)
__attribute__((target_clones("avx2", "default")))
#endif
static void unpack(int packing, const uint8_t* __restrict from, uint16_t* __restrict to, size_t count) {
    switch (packing) {
        case kWords16:
            memcpy(to, from, 2 * count);
            break;
        case kSwapped16:
            for (size_t k = 0; k < count; ++k) to[k] = __builtin_bswap16(word_at<uint16_t>(from + 2 * k));
            break;
        case kMono12p:
            for (size_t k = 0; k < count / 2; ++k, from += 3, to += 2) {
                to[0] = from[0] | (from[1] & 15) << 8;
                to[1] = from[2] << 4 | from[1] >> 4;
            }
            break;
        case kMono12Packed:
            for (size_t k = 0; k < count / 2; ++k, from += 3, to += 2) {
                to[0] = from[0] << 4 | (from[1] & 15);
                to[1] = from[2] << 4 | from[1] >> 4;
            }
            break;
        case kMono10Packed:
            for (size_t k = 0; k < count / 2; ++k, from += 3, to += 2) {
                to[0] = from[0] << 2 | (from[1] & 3);
                to[1] = from[2] << 2 | (from[1] >> 4 & 3);
            }
            break;
        case kMono10p:
            for (size_t k = 0; k < count / 4; ++k, from += 5, to += 4) {
                const uint64_t bits = word_at<uint32_t>(from) | uint64_t(from[4]) << 32, mask = 1023;
                const uint64_t four =
                    (bits & mask) | (bits << 6 & mask << 16) | (bits << 12 & mask << 32) | (bits << 18 & mask << 48);
                memcpy(to, &four, sizeof four);
            }
    }
}

// Whether 16-bit pixels would be far smoother with their bytes the other way round. `high` is the byte, 0 or 1, that
// is taken for the high one.
inline bool looks_swapped(const uint8_t* data, size_t row_bytes, Shape shape, int high) {
    // Few enough to read in about a microsecond. The smallest frame is as wide as a run.
    constexpr int kRuns = 32, kRunPixels = 10;
    // The wrong order makes steps between neighbours up to 256 times larger.
    constexpr int kRougher = 4;
    // Coprime with kRuns, so that the runs scatter over the columns.
    constexpr int kScatter = 13;
    int64_t taken = 0, other = 0;
    std::bitset<256> low_bytes;
    for (int run = 0; run < kRuns; ++run) {
        const size_t row = (2 * run + 1) * shape.rows / (2 * kRuns);
        const uint8_t* pixel =
            data + row * row_bytes + 2 * (run * kScatter % kRuns * (shape.columns - kRunPixels) / kRuns);
        for (int k = 1; k < kRunPixels; ++k, pixel += 2) {
            const int high_step = pixel[2 + high] - pixel[high], low_step = pixel[3 - high] - pixel[1 - high];
            taken += abs(256 * high_step + low_step);
            other += abs(256 * low_step + high_step);
            low_bytes[pixel[1 - high]] = true;
        }
    }
    // Eight bits at the top of a word are smoother when swapped too. Their low byte is constant, or 255 where clipped.
    low_bytes[255] = false;
    return taken > kRougher * other && low_bytes.count() > 1;
}

}  // namespace wfs
