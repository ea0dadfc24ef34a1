// Threads that share one frame's subapertures with the calling thread.
#pragma once

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace wfs {

class Workers {
public:
    using Job = std::function<void(int thread, int chunk)>;

    explicit Workers(int threads) {
        for (int number = 1; number < threads; ++number) {
            threads_.emplace_back([this, number] { serve(number); });
#if defined(__linux__)
            pthread_setname_np(threads_.back().native_handle(), "wfs-worker");  // daemon/realtime.py finds it by this
#endif
        }
    }

    ~Workers() {
        {
            std::lock_guard lock(sleep_);
            stopping_ = true;
        }
        wake_.notify_all();
        for (std::thread& thread : threads_) thread.join();
    }

    int size() const { return int(threads_.size()) + 1; }

    // From now on they help the calling thread alone. Others, which may have a lower priority, do their own work.
    void dedicate() { owner_.store(std::this_thread::get_id()); }

    // The caller takes chunks too, so a worker that wakes late delays nothing.
    void run(int chunks, const Job& job) {
        const std::thread::id owner = owner_.load();
        std::unique_lock alone(running_, std::defer_lock);
        if ((owner != std::thread::id() && owner != std::this_thread::get_id()) || !alone.try_lock()) {
            for (int chunk = 0; chunk < chunks; ++chunk) job(0, chunk);
            return;
        }
        job_ = &job;
        unfinished_.store(chunks);
        {
            std::lock_guard lock(sleep_);
            unclaimed_.store(chunks);
        }
        wake_.notify_all();
        work(0);
        while (unfinished_.load() > 0) std::this_thread::yield();
    }

private:
    void work(int thread) {
        for (int left = unclaimed_.load(); left > 0;) {
            if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
            (*job_)(thread, left - 1);
            unfinished_.fetch_sub(1);
            left = unclaimed_.load();
        }
    }

    // Waking a thread costs a tenth of a frame, so it stays awake while frames keep coming.
    void serve(int thread) {
        using Clock = std::chrono::steady_clock;
        while (!stopping_) {
            const auto until = Clock::now() + std::chrono::milliseconds(2);
            while (unclaimed_.load() == 0 && !stopping_ && Clock::now() < until) std::this_thread::yield();
            if (unclaimed_.load() == 0) {
                std::unique_lock lock(sleep_);
                wake_.wait(lock, [this] { return unclaimed_.load() > 0 || stopping_; });
            }
            work(thread);
        }
    }

    std::vector<std::thread> threads_;
    std::mutex running_, sleep_;
    std::condition_variable wake_;
    const Job* job_ = nullptr;
    std::atomic<int> unclaimed_{0}, unfinished_{0};
    std::atomic<std::thread::id> owner_{};
    std::atomic<bool> stopping_{false};
};

}  // namespace wfs
