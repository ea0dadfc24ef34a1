// Memory for tables and working space, which is freed all at once.
#pragma once

#include <memory>
#include <vector>

namespace wfs {

class Arena {
public:
    // Zeroed and aligned, with a spare cache line that vector loads may run into.
    template <class T>
    T* allocate(size_t count) {
        const size_t lines = (count * sizeof(T) + sizeof(Line) - 1) / sizeof(Line) + 1;
        bytes_ += lines * sizeof(Line);
        return reinterpret_cast<T*>(blocks_.emplace_back(new Line[lines]()).get());
    }

    size_t bytes() const { return bytes_; }

private:
    struct alignas(64) Line {
        char bytes[64];
    };

    std::vector<std::unique_ptr<Line[]>> blocks_;
    size_t bytes_ = 0;
};

}  // namespace wfs
