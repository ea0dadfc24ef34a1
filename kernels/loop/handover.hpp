// How the frame loop and Python's threads share data. Neither side takes a lock, so neither can hold up the other.
// "The outside" is any one thread at a time besides the loop's: in the daemon, whichever holds the GIL.
#pragma once

#include <semaphore.h>
#include <time.h>

#include <atomic>
#include <cstdint>
#include <deque>
#include <memory>

namespace wfs {

constexpr int64_t kSecond = 1'000'000'000;
// The longest that the loop blocks, and so the longest that a stop or a new camera waits for it.
constexpr int64_t kWaitNs = kSecond / 10;

inline int64_t now_ns(clockid_t clock = CLOCK_REALTIME) {
    timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec * kSecond + t.tv_nsec;
}

inline timespec to_timespec(int64_t ns) { return {ns / kSecond, ns % kSecond}; }

// Takes a post, if there is one or one comes within `ns`. A signal ends the wait too.
inline bool wait_on(sem_t* semaphore, int64_t ns) {
    const timespec deadline = to_timespec(now_ns() + ns);
    return sem_timedwait(semaphore, &deadline) == 0;
}

// Wakes a waiting thread. Ringing never blocks.
class Bell {
public:
    Bell() { sem_init(&semaphore_, 0, 0); }
    Bell(const Bell&) = delete;
    ~Bell() { sem_destroy(&semaphore_); }
    void ring() { sem_post(&semaphore_); }
    void wait(int64_t ns) { wait_on(&semaphore_, ns); }

private:
    sem_t semaphore_;
};

// The loop's newest value, for the outside. Of three slots, each side owns one and they swap with the third.
template <class T>
class Latest {
public:
    void put(const T& value) {
        slots_[writing_] = value;
        writing_ = spare_.exchange(writing_ | kFresh) & ~kFresh;
    }
    const T& get() {
        if (spare_.load() & kFresh) reading_ = spare_.exchange(reading_) & ~kFresh;
        return slots_[reading_];
    }

private:
    static constexpr int kFresh = 4;
    T slots_[3]{};
    int writing_ = 0, reading_ = 1;
    std::atomic<int> spare_{2};
};

// The outside's newest value, for the loop. The outside frees the older ones, once the loop has moved past them.
template <class T>
class Mailbox {
public:
    Mailbox() { give({}); }

    void give(T value) {
        given_.push_back({given_.empty() ? 0 : given_.back().number + 1, std::move(value)});
        newest_.store(&given_.back());
        settled();
    }
    // Whether the loop has let go of all but the newest.
    bool settled() {
        while (given_.front().number < taken_.load()) given_.pop_front();
        return given_.size() == 1;
    }

    // For the loop. The value lasts until its next call.
    const T& take() {
        const Entry* entry = newest_.load();
        taken_.store(entry->number);
        return entry->value;
    }

private:
    struct Entry {
        uint64_t number;
        T value;
    };
    std::deque<Entry> given_;
    std::atomic<const Entry*> newest_;
    std::atomic<uint64_t> taken_{0};
};

}  // namespace wfs
