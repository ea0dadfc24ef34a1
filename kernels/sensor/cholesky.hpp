// Solves with a small symmetric, positive definite matrix.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace wfs {

template <class A, class B>
double dot(const A* a, const B* b, size_t count) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t i = 0; i < count; ++i) sum += double(a[i]) * b[i];
    return sum;
}

// Holds the inverse of L, where L L' is the matrix. Its memory is taken once.
class Cholesky {
public:
    explicit Cholesky(size_t side) : side_(side), lower_(side * side), inverse_(side * side), half_(side) {}

    // Of `matrix` with `ridge` added to its diagonal. Only the lower triangle is read.
    void factor(const double* matrix, double ridge) {
        for (size_t i = 0; i < side_; ++i) {
            double *row = &lower_[i * side_], *inverse = &inverse_[i * side_];
            for (size_t j = 0; j < i; ++j)
                row[j] = (matrix[i * side_ + j] - dot(row, &lower_[j * side_], j)) * inverse_[j * side_ + j];
            // No pivot is under the ridge, but for rounding.
            const double pivot = std::max(matrix[i * side_ + i] - dot(row, row, i), 0.0) + ridge;
            const double reciprocal = 1 / std::sqrt(pivot);
            std::fill_n(inverse, i, 0.0);
            for (size_t j = 0; j < i; ++j) add_row(inverse, j, -reciprocal * row[j]);
            inverse[i] = reciprocal;
        }
    }

    double trace_of_inverse() const { return dot(inverse_.data(), inverse_.data(), inverse_.size()); }

    void solve(const double* right, double* to) {
        for (size_t i = 0; i < side_; ++i) half_[i] = dot(&inverse_[i * side_], right, i + 1);
        std::fill_n(to, side_, 0.0);
        for (size_t i = 0; i < side_; ++i) add_row(to, i, half_[i]);
    }

private:
    void add_row(double* __restrict to, size_t row, double amount) const {
        const double* __restrict from = &inverse_[row * side_];
        for (size_t k = 0; k <= row; ++k) to[k] += amount * from[k];
    }

    size_t side_;
    std::vector<double> lower_, inverse_, half_;
};

}  // namespace wfs
