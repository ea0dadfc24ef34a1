// The few vector operations that differ between instruction sets. All else is written once, on vector types.
#pragma once

#include <stdint.h>

// The two AVX-512 kernels differ in `dot` alone.
#if defined(WFS_AVX512) || defined(WFS_AVX512BW)
#define WFS_512_BITS
#endif

#if defined(WFS_512_BITS) || defined(WFS_AVX2) || defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define WFS_INLINE inline __attribute__((always_inline))

namespace wfs {
namespace {

#if defined(WFS_512_BITS)
constexpr int kBytes = 64;
#elif defined(WFS_AVX2)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif
constexpr int kLanes = kBytes / 4, kWordLanes = kBytes / 2;

using Words = int16_t __attribute__((vector_size(kBytes)));
using UnsignedWords = uint16_t __attribute__((vector_size(kBytes)));
using Ints = int32_t __attribute__((vector_size(kBytes)));
using Longs = uint64_t __attribute__((vector_size(kBytes)));
using Floats = float __attribute__((vector_size(kBytes)));
// For a row of the 3x3 neighbourhood, and one more.
using FourInts = int32_t __attribute__((vector_size(16)));
using FourFloats = float __attribute__((vector_size(16)));

template <class V>
WFS_INLINE V load(const void* from) {
    V value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
}

template <class V>
WFS_INLINE void store(void* to, V value) {
    __builtin_memcpy(to, &value, sizeof value);
}

template <class V>
WFS_INLINE V larger(V a, V b) {
    return a > b ? a : b;
}

template <class V>
WFS_INLINE V smaller(V a, V b) {
    return a < b ? a : b;
}

// A NaN gives `low`.
template <class V>
WFS_INLINE V clamp(V value, V low, V high) {
    return smaller(larger(value, low), high);
}

WFS_INLINE float larger_magnitude(float a, float b) { return larger(__builtin_fabsf(a), __builtin_fabsf(b)); }

WFS_INLINE Ints lane_numbers() {
    static const int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load<Ints>(numbers);
}

// All bits are set in the first `count` lanes.
WFS_INLINE Words first_words(int count) { return (Words)(lane_numbers() * 0x20002 + 0x10000) < int16_t(count); }

WFS_INLINE Floats widen(const float* from) { return load<Floats>(from); }

// dot:       sum + the products of int16 pairs.
// widen:     kLanes pixels as floats.
// to_words:  two vectors rounded to int16, in order.
// at_most:   one bit for each lane with a <= b.
// next_lanes: each lane gets the value of the next, and the last anything.
// straddle: the upper half of one vector, and then the lower half of another.
// slide:     in each four lanes, those of one vector from lane kBy on, and then the first of another.
// totals:    the sums of four vectors.
// low_words: stores the low 16 bits of each 64-bit lane.
#if defined(WFS_512_BITS)

WFS_INLINE Ints dot(Ints sum, Words a, Words b) {
#if defined(WFS_AVX512BW)
    return sum + (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#else
    // GCC copies the accumulator around the intrinsic on every turn of a loop.
    asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "vm"(b));
    return sum;
#endif
}
WFS_INLINE Floats widen(const uint16_t* from) { return _mm512_cvtepi32_ps(_mm512_cvtepu16_epi32(load<__m256i>(from))); }
WFS_INLINE Floats widen(const uint8_t* from) { return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(load<__m128i>(from))); }
WFS_INLINE Words to_words(Floats a, Floats b) {
    const __m512i packed = _mm512_packs_epi32(_mm512_cvtps_epi32(a), _mm512_cvtps_epi32(b));
    return (Words)_mm512_permutexvar_epi64(_mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), packed);
}
WFS_INLINE unsigned at_most(Ints a, Ints b) { return _mm512_cmple_epi32_mask((__m512i)a, (__m512i)b); }
WFS_INLINE Floats next_lanes(Floats a) { return (Floats)_mm512_alignr_epi32((__m512i)a, (__m512i)a, 1); }
WFS_INLINE Floats straddle(Floats a, Floats b) { return _mm512_shuffle_f32x4(a, b, 0x4e); }
template <int kBy>
WFS_INLINE Floats slide(Floats a, Floats b) {
    return (Floats)_mm512_alignr_epi8((__m512i)b, (__m512i)a, 4 * kBy);
}
WFS_INLINE int32_t total(Ints a) { return _mm512_reduce_add_epi32((__m512i)a); }
WFS_INLINE float total(Floats a) { return _mm512_reduce_add_ps(a); }
WFS_INLINE int32_t least(Ints a) { return _mm512_reduce_min_epi32((__m512i)a); }
WFS_INLINE void totals(const Ints* v, int32_t* to) {
    const auto pair = [](Ints a, Ints b) {
        return _mm512_add_epi32(_mm512_unpacklo_epi32((__m512i)a, (__m512i)b),
                                _mm512_unpackhi_epi32((__m512i)a, (__m512i)b));
    };
    const __m512i ab = pair(v[0], v[1]), cd = pair(v[2], v[3]);
    const __m512i all = _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
    const __m256i half = _mm256_add_epi32(_mm512_castsi512_si256(all), _mm512_extracti64x4_epi64(all, 1));
    store(to, _mm_add_epi32(_mm256_castsi256_si128(half), _mm256_extracti128_si256(half, 1)));
}
WFS_INLINE void low_words(Ints a, int16_t* to) { store(to, _mm512_cvtepi64_epi16((__m512i)a)); }

#elif defined(WFS_AVX2)

WFS_INLINE Ints dot(Ints sum, Words a, Words b) { return sum + (Ints)_mm256_madd_epi16((__m256i)a, (__m256i)b); }
WFS_INLINE Floats widen(const uint16_t* from) { return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(load<__m128i>(from))); }
WFS_INLINE Floats widen(const uint8_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(from))));
}
WFS_INLINE Words to_words(Floats a, Floats b) {
    return (Words)_mm256_permute4x64_epi64(_mm256_packs_epi32(_mm256_cvtps_epi32(a), _mm256_cvtps_epi32(b)), 0xd8);
}
WFS_INLINE unsigned at_most(Ints a, Ints b) { return _mm256_movemask_ps((__m256)(a > b)) ^ 0xffu; }
WFS_INLINE Floats straddle(Floats a, Floats b) { return _mm256_permute2f128_ps(a, b, 0x21); }
template <int kBy>
WFS_INLINE Floats slide(Floats a, Floats b) {
    return (Floats)_mm256_alignr_epi8((__m256i)b, (__m256i)a, 4 * kBy);
}
WFS_INLINE Floats next_lanes(Floats a) {
    return _mm256_permutevar8x32_ps(a, _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 0));
}
WFS_INLINE void totals(const Ints* v, int32_t* to) {
    const __m256i all = _mm256_hadd_epi32(_mm256_hadd_epi32((__m256i)v[0], (__m256i)v[1]),
                                          _mm256_hadd_epi32((__m256i)v[2], (__m256i)v[3]));
    store(to, _mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1)));
}
template <class V, class Combine>
WFS_INLINE auto fold(V a, Combine combine) {
    a = combine(a, (V)_mm256_permute2x128_si256((__m256i)a, (__m256i)a, 1));
    a = combine(a, (V)_mm256_shuffle_epi32((__m256i)a, 0x4e));
    return combine(a, (V)_mm256_shuffle_epi32((__m256i)a, 0xb1))[0];
}
template <class V>
WFS_INLINE auto total(V a) {
    return fold(a, [](V x, V y) { return x + y; });
}
WFS_INLINE int32_t least(Ints a) {
    return fold(a, [](Ints x, Ints y) { return smaller(x, y); });
}
WFS_INLINE void low_words(Ints a, int16_t* to) {
    const __m128i even =
        _mm256_castsi256_si128(_mm256_permutevar8x32_epi32((__m256i)a, _mm256_setr_epi32(0, 2, 4, 6, 0, 0, 0, 0)));
    store(to, _mm_cvtsi128_si64(_mm_packs_epi32(even, even)));
}

#else

// The portable path uses only what every processor of its architecture has.
WFS_INLINE Ints dot(Ints sum, Words a, Words b) {
#if defined(__SSE2__)
    return sum + (Ints)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
    const int16x8_t x = (int16x8_t)a, y = (int16x8_t)b;
    return sum + (Ints)vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y));
#else
    for (int i = 0; i < kLanes; ++i) sum[i] += a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1];
    return sum;
#endif
}
template <class Pixel>
WFS_INLINE Floats widen(const Pixel* from) {
    const auto at = [&](int i) { return load<Pixel>(from + i); };  // a frame need not be aligned
    return __builtin_convertvector((Ints{at(0), at(1), at(2), at(3)}), Floats);
}
WFS_INLINE Words to_words(Floats a, Floats b) {
    // Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits.
    const Words x = (Words)(a + 12582912.0f), y = (Words)(b + 12582912.0f);
    return Words{x[0], x[2], x[4], x[6], y[0], y[2], y[4], y[6]};
}
template <class V>
WFS_INLINE auto total(V a) {
    return (a[0] + a[2]) + (a[1] + a[3]);
}
WFS_INLINE unsigned at_most(Ints a, Ints b) { return total((a <= b) & Ints{1, 2, 4, 8}); }
WFS_INLINE Floats next_lanes(Floats a) { return Floats{a[1], a[2], a[3], a[0]}; }
WFS_INLINE Floats straddle(Floats a, Floats b) { return Floats{a[2], a[3], b[0], b[1]}; }
template <int kBy>
WFS_INLINE Floats slide(Floats a, Floats b) {
    const auto at = [&](int i) { return i < 4 ? a[i % 4] : b[i % 4]; };
    return Floats{at(kBy), at(kBy + 1), at(kBy + 2), at(kBy + 3)};
}
WFS_INLINE int32_t least(Ints a) { return smaller(smaller(a[0], a[1]), smaller(a[2], a[3])); }
WFS_INLINE void totals(const Ints* v, int32_t* to) {
    for (int i = 0; i < 4; ++i) to[i] = total(v[i]);
}
WFS_INLINE void low_words(Ints a, int16_t* to) {
    to[0] = int16_t(a[0]);
    to[1] = int16_t(a[2]);
}

#endif

// As `at_most`, for the 32 values from `from` on.
WFS_INLINE uint32_t at_most_32(const int32_t* from, int32_t limit) {
#if defined(WFS_AVX2)
    const auto above = [&](int i) { return (__m256i)(load<Ints>(from + i) > limit); };
    const __m256i bytes =
        _mm256_packs_epi16(_mm256_packs_epi32(above(0), above(8)), _mm256_packs_epi32(above(16), above(24)));
    return ~_mm256_movemask_epi8(_mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
#else
    uint32_t bits = 0;
    for (int i = 0; i < 32; i += kLanes) bits |= at_most(load<Ints>(from + i), Ints{} + limit) << i;
    return bits;
#endif
}

}  // namespace
}  // namespace wfs
