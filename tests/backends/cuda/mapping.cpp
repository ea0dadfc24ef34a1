// Threads map, look up and unmap memory at once. The program is its own driver, and exits with 1 if a mapping is lost.
#include <atomic>
#include <thread>

#include "cuda/driver.hpp"

constexpr uint64_t kOnTheCard = 1ull << 40, kPage = 4096;

extern "C" {
int cuCtxGetCurrent(void** context) { return *context = context, 0; }
int cuCtxSetCurrent(void*) { return 0; }
int cuMemHostRegister_v2(uintptr_t, size_t, unsigned) { return std::this_thread::yield(), 0; }
int cuMemHostGetDevicePointer_v2(uint64_t* device, uintptr_t host, unsigned) { return *device = host + kOnTheCard, 0; }
int cuMemHostUnregister(uintptr_t) { return 0; }
int cuLaunchKernel() { return 0; }
int cuStreamSynchronize() { return 0; }
int cuGetErrorName() { return 0; }
}

int main() {
    wfs::CudaDriver driver("");
    std::atomic<bool> is_lost{false};
    std::vector<std::thread> threads;
    for (uintptr_t host = kPage; host <= 8 * kPage; host += kPage)
        threads.emplace_back([&, host] {
            for (int turn = 0; turn < 500; ++turn) {
                const bool is_mapped = driver.map(host, kPage);
                std::this_thread::yield();
                if (!is_mapped || driver.mapped(reinterpret_cast<void*>(host), kPage) != host + kOnTheCard)
                    is_lost = true;
                driver.unmap(host);
            }
        });
    for (std::thread& thread : threads) thread.join();
    return is_lost;
}
