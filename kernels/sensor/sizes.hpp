// The sizes of a frame, of its parts and of what it gives.
#pragma once

#include <cstddef>

namespace wfs {

constexpr int kPixelBytes[] = {1, 2, 4};  // by PixelType

struct Shape {
    int rows, columns;
    size_t pixels() const { return size_t(rows) * columns; }
};

struct Rectangle {
    int x, y, width, height;
};

struct Sizes {
    int count;  // of the windows in all regions
    int regions = 1, modes = 0;
};

}  // namespace wfs
