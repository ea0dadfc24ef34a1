// The sizes of a frame, of its parts and of what it gives.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

namespace wfs {

constexpr int kPixelBytes[] = {1, 2, 4};  // by PixelType

struct Shape {
    int rows, columns;
    size_t pixels() const { return size_t(rows) * columns; }
};

// The least frame that holds the squares of `side` whose first pixels have these x and y.
inline Shape shape_holding(std::span<const int32_t> corners, int side) {
    Shape shape{0, 0};
    for (size_t i = 0; i < corners.size(); i += 2) {
        shape.columns = std::max(shape.columns, corners[i] + side);
        shape.rows = std::max(shape.rows, corners[i + 1] + side);
    }
    return shape;
}

struct Rectangle {
    int x, y, width, height;
};

struct Sizes {
    int count;  // of the windows in all regions
    int regions = 1, modes = 0;
};

}  // namespace wfs
