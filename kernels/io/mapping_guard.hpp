// Keeps the process alive when a file that it has mapped is truncated.
#pragma once

#include <signal.h>
#include <sys/mman.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <mutex>

namespace wfs {

// While it lasts, a bus error inside its mapping turns the whole mapping into private zeros, and the access goes on.
// Any other bus error goes to the handler that was there before. It must end before the memory is unmapped.
class MappingGuard {
public:
    MappingGuard(uintptr_t start, size_t bytes) {
        const std::lock_guard lock(claiming_);
        if (!entries_.load()) install();
        entry_ = free_entry();
        entry_->lost.store(false);
        entry_->bytes.store(bytes);
        entry_->start.store(start);
    }
    MappingGuard(const MappingGuard&) = delete;
    ~MappingGuard() { entry_->start.store(0); }

    // Whether zeros have taken the file's place.
    bool lost() const { return entry_->lost.load(); }

private:
    // Entries are reused and never freed, so that the handler can walk them without a lock.
    struct Entry {
        std::atomic<uintptr_t> start;  // 0 while the entry is free
        std::atomic<size_t> bytes;
        std::atomic<bool> lost;
        Entry* next;
    };

    static Entry* free_entry() {
        for (Entry* entry = entries_.load(); entry; entry = entry->next)
            if (!entry->start.load()) return entry;
        entries_.store(new Entry{0, 0, false, entries_.load()});
        return entries_.load();
    }

    static void install() {
        struct sigaction action = {};
        action.sa_sigaction = on_bus_error;
        action.sa_flags = SA_SIGINFO | SA_ONSTACK;
        sigaction(SIGBUS, &action, &previous_);
    }

    static bool cover(uintptr_t address) {
        for (Entry* entry = entries_.load(); entry; entry = entry->next) {
            const uintptr_t start = entry->start.load();
            const size_t bytes = entry->bytes.load();
            if (!start || address - start >= bytes || start != entry->start.load()) continue;
            entry->lost.store(true);
            constexpr int kZerosInPlace = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS;
            return mmap(reinterpret_cast<void*>(start), bytes, PROT_READ | PROT_WRITE, kZerosInPlace, -1, 0) !=
                   MAP_FAILED;
        }
        return false;
    }

    static void on_bus_error(int number, siginfo_t* info, void* context) {
        const int error = errno;
        const bool is_fault = info->si_code > 0;  // a signal that a process has sent has no address
        const bool covered = is_fault && cover(reinterpret_cast<uintptr_t>(info->si_addr));
        errno = error;
        if (covered || (!is_fault && previous_.sa_handler == SIG_IGN)) return;
        if (previous_.sa_handler == SIG_DFL || previous_.sa_handler == SIG_IGN) {
            signal(number, SIG_DFL);
            raise(number);
        } else if (previous_.sa_flags & SA_SIGINFO) {
            previous_.sa_sigaction(number, info, context);
        } else {
            previous_.sa_handler(number);
        }
    }

    static inline std::mutex claiming_;
    static inline std::atomic<Entry*> entries_{nullptr};
    static inline struct sigaction previous_;
    Entry* entry_;
};

}  // namespace wfs
