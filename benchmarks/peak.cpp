// Prints the int16 multiply-adds per second of one core, with every operand in a register.
#include <chrono>
#include <cstdio>

#include "simd.hpp"

int main(int count, char**) {
    using namespace wfs;
    constexpr int kChains = 12, kTurns = 2'000'000;
    double best = 0;
    for (int repeat = 0; repeat < 20; ++repeat) {
        Ints sums[kChains] = {};
        Words a = Words{} + int16_t(count);
        const auto start = std::chrono::steady_clock::now();
        for (int turn = 0; turn < kTurns; ++turn) {
            for (Ints& sum : sums) {
#if defined(__x86_64__)
                asm volatile("" : "+v"(a));
#else
                asm volatile("" : "+w"(a));
#endif
                sum = dot(sum, a, a);
            }
        }
        const std::chrono::duration<double> took = std::chrono::steady_clock::now() - start;
        int32_t check = 0;
        for (Ints sum : sums) check += total(sum);
        if (check != 1) best = larger(best, double(kChains) * kTurns * kWordLanes / took.count());
    }
    printf("%.0f\n", best);
}
