// From tilts to modes, and how far each mode may be wrong. Nothing is carried from one frame to the next.
#pragma once

#include <span>
#include <stdexcept>

#include "cholesky.hpp"

namespace wfs {

// One frame's tilts, all x and then all y, in arcsec.
struct Tilts {
    std::span<float> values;           // 0 where unknown
    std::span<const float> variances;  // the same
    std::span<const int> known, unknown;
};

class ModeFit {
public:
    // `columns` holds a row of `modes` for each tilt: what one arcsec of it adds to them.
    ModeFit(size_t modes, std::vector<float> columns) : modes_(modes), columns_(std::move(columns)) {
        if (!modes_ || columns_.size() % (2 * modes_))
            throw std::invalid_argument("a table of modes has the wrong size");
    }
    virtual ~ModeFit() = default;

    size_t modes() const { return modes_; }
    size_t tilts() const { return columns_.size() / modes_; }

    // Writes the modes, and then the sigma of each. Some tilts are known, and it may overwrite the others.
    virtual void fit(const Tilts&, float* to) = 0;

    // The same with no known tilt.
    void fit_nothing(float* to) const {
        std::fill_n(to, modes_, 0.0f);
        std::copy(sigma_with_no_tilts_.begin(), sigma_with_no_tilts_.end(), to + modes_);
    }

protected:
    const float* column(size_t tilt) const { return &columns_[tilt * modes_]; }

    size_t modes_;
    std::vector<float> columns_, sigma_with_no_tilts_;
};

// The user's own matrix, to which an unknown tilt counts as zero.
class MatrixFit : public ModeFit {
public:
    MatrixFit(size_t modes, std::vector<float> columns) : ModeFit(modes, std::move(columns)) {
        sigma_with_no_tilts_.resize(modes_);
        for (size_t i = 0; i < tilts(); ++i)
            for (size_t m = 0; m < modes_; ++m)
                sigma_with_no_tilts_[m] = std::hypot(sigma_with_no_tilts_[m], kUsualTilt * column(i)[m]);
    }

    void fit(const Tilts& t, float* __restrict to) override {
        float* __restrict variances = to + modes_;
        std::fill_n(to, 2 * modes_, 0.0f);
        const double squares = dot(t.values.data(), t.values.data(), tilts());
        const float of_the_unknown = std::max(float(squares / t.known.size()), kUsualTilt * kUsualTilt);
        for (size_t i = 0; i < tilts(); ++i) {
            const float* __restrict weights = column(i);
            const float value = t.values[i], variance = t.variances[i];
            for (size_t m = 0; m < modes_; ++m) {
                to[m] += value * weights[m];
                variances[m] += variance * weights[m] * weights[m];
            }
        }
        for (const int i : t.unknown)
            for (size_t m = 0; m < modes_; ++m) variances[m] += of_the_unknown * column(i)[m] * column(i)[m];
        for (size_t m = 0; m < modes_; ++m) variances[m] = std::sqrt(variances[m]);
    }

private:
    static constexpr float kUsualTilt = 0.5f;  // arcsec rms: of a 10 cm subaperture at r0 = 10 cm
};

// sensor.modes.zernike_fit says what these are. `terms` is the number of low modes that stand in for unknown tilts.
struct ZernikeTables {
    std::vector<double> normal;    // [modes][modes]
    std::vector<double> basis;     // [tilts][terms]
    std::vector<double> prior;     // [modes]
    std::vector<double> overhang;  // [terms]
    std::vector<double> unseen;    // [modes]
    std::vector<double> leaks;     // [modes]
    double first_ridge;
};

// The least-squares fit to all tilts. Unknown ones are first filled in from a fit of the low modes to the others, whose
// prior keeps what is not seen at zero.
class ZernikeFit : public ModeFit {
public:
    ZernikeFit(size_t modes, std::vector<float> columns, ZernikeTables tables)
        : ModeFit(modes, std::move(columns)),
          t_(std::move(tables)),
          terms_(t_.overhang.size()),
          cholesky_(terms_),
          gains_(modes_),
          lost_gains_(modes_),
          full_normal_(terms_ * terms_),
          normal_(terms_ * terms_),
          effects_(terms_ * terms_),
          projected_(terms_),
          solution_(terms_) {
        if (t_.normal.size() != modes_ * modes_ || t_.basis.size() != tilts() * terms_ || t_.prior.size() != modes_ ||
            t_.unseen.size() != modes_ || t_.leaks.size() != modes_)
            throw std::invalid_argument("a table of modes has the wrong size");
        for (size_t i = 0; i < tilts(); ++i) {
            add_square(full_normal_.data(), i, 1);
            add_gains(gains_.data(), i);
        }
        for (const double variance : t_.prior)
            sigma_with_no_tilts_.push_back(float(std::sqrt(kStrengthMargin * variance)));
    }

    void fit(const Tilts& t, float* to) override {
        float* variances = to + modes_;
        double predicted = 0;
        for (const float variance : t.variances) predicted += variance;
        const double noise = predicted / t.known.size() + kLeastNoise;
        FitStatistics stats{noise};
        std::fill_n(variances, modes_, 0.0f);
        if (!t.unknown.empty()) {
            stats = fill_in(t, noise);
            add_uncertainty_of_the_unknown(t.unknown, stats, variances);
        }
        apply(t.values.data(), to);
        if (t.unknown.empty()) stats.noise = std::max(stats.noise, unexplained(t.values.data(), to));
        for (size_t m = 0; m < modes_; ++m) {
            const double of_the_fit = noise * gains_[m] + stats.noise * t_.leaks[m] + t_.unseen[m];
            variances[m] = float(std::sqrt(variances[m] + kVarianceInflation * of_the_fit));
        }
    }

private:
    // The seeing and the noise vary across the pupil, so the errors have wider tails than one variance says.
    static constexpr double kVarianceInflation = 1.5;
    // Higher modes disturb the fit to a part of the pupil more than white noise would, by about this factor in
    // variance.
    static constexpr double kAliasingFactor = 3;
    // A few tilts say little of the seeing, so sigma allows for so many times the prior's power, and the data's.
    static constexpr double kStrengthMargin = 4;
    // The usual seeing counts as so many measured modes, toward the strength that sigma allows for.
    static constexpr double kPriorWeight = 3;
    static constexpr double kLeastNoise = 1e-10;  // arcsec^2: the tilts' rounding
    // From the ridge of pure turbulence, one round leads to that of this frame.
    static constexpr int kRounds = 2;

    struct FitStatistics {
        double noise;                // arcsec^2 in each tilt that the low modes do not explain
        double strength = 1;         // the modes' power over the prior's
        double likely_strength = 1;  // the same, and nearer to 1 when few modes show
        double ridge = 0;
    };

    const double* basis(size_t tilt) const { return &t_.basis[tilt * terms_]; }

    void add_square(double* __restrict to, size_t tilt, double sign) const {
        const double* __restrict row = basis(tilt);
        for (size_t j = 0; j < terms_; ++j)
            for (size_t k = 0; k <= j; ++k) to[j * terms_ + k] += sign * row[j] * row[k];
    }

    void add_gains(double* to, size_t tilt) const {
        for (size_t m = 0; m < modes_; ++m) to[m] += column(tilt)[m] * column(tilt)[m];
    }

    void apply(const float* values, float* __restrict to) const {
        std::fill_n(to, modes_, 0.0f);
        // Two at a time, which halves the stores. There are as many y as x.
        for (size_t i = 0; i < tilts(); i += 2) {
            const float* __restrict a = column(i), * __restrict b = a + modes_;
            for (size_t m = 0; m < modes_; ++m) to[m] += values[i] * a[m] + values[i + 1] * b[m];
        }
    }

    // The variance of what the least-squares `modes` leave of all the tilts.
    double unexplained(const float* values, const float* modes) const {
        double residual = dot(values, values, tilts());
        for (size_t m = 0; m < modes_; ++m) residual -= modes[m] * dot(&t_.normal[m * modes_], modes, modes_);
        return tilts() > modes_ ? residual / (tilts() - modes_) : 0;
    }

    FitStatistics fill_in(const Tilts& t, double least_noise) {
        const bool few_are_unknown = t.unknown.size() < t.known.size();
        for (size_t k = 0; k < normal_.size(); ++k) normal_[k] = few_are_unknown ? full_normal_[k] : 0;
        for (const int i : few_are_unknown ? t.unknown : t.known)
            add_square(normal_.data(), i, few_are_unknown ? -1 : 1);
        std::fill(projected_.begin(), projected_.end(), 0.0);
        for (const int i : t.known)
            for (size_t k = 0; k < terms_; ++k) projected_[k] += t.values[i] * basis(i)[k];
        const double squares = dot(t.values.data(), t.values.data(), tilts());

        FitStatistics stats{};
        for (int round = 0; round < kRounds; ++round) {
            stats.ridge = round ? kAliasingFactor * stats.noise / stats.strength : t_.first_ridge;
            cholesky_.factor(normal_.data(), stats.ridge);
            cholesky_.solve(projected_.data(), solution_.data());
            const double determined = std::max(terms_ - stats.ridge * cholesky_.trace_of_inverse(), 1.0);
            const double power = dot(solution_.data(), solution_.data(), terms_);
            const double residual = squares - dot(solution_.data(), projected_.data(), terms_) - stats.ridge * power;
            stats.noise = std::max(residual / std::max(t.known.size() - determined, 1.0), least_noise);
            stats.strength = power / determined + kLeastNoise;
            stats.likely_strength = std::max(stats.strength, (power + kPriorWeight) / (determined + kPriorWeight));
        }
        for (const int i : t.unknown) t.values[i] = float(dot(basis(i), solution_.data(), terms_));
        return stats;
    }

    // What the fit of `fill_in` leaves open, as the filled tilts pass it on to each mode.
    void add_uncertainty_of_the_unknown(std::span<const int> unknown, const FitStatistics& stats, float* variances) {
        const size_t low = std::min(modes_, terms_);
        const double strength = kStrengthMargin * stats.likely_strength;
        std::fill(effects_.begin(), effects_.end(), 0.0);
        std::fill(lost_gains_.begin(), lost_gains_.end(), 0.0);
        for (const int i : unknown) {
            const double* __restrict row = basis(i);
            for (size_t m = 0; m < low; ++m) {
                double* __restrict effect = &effects_[m * terms_];
                const double weight = column(i)[m];
                for (size_t k = 0; k < terms_; ++k) effect[k] += weight * row[k];
            }
            if (modes_ > low) add_gains(lost_gains_.data(), i);
        }
        for (size_t m = 0; m < low; ++m) {
            cholesky_.solve(&effects_[m * terms_], solution_.data());
            double variance = strength * stats.ridge * dot(&effects_[m * terms_], solution_.data(), terms_);
            for (size_t k = 0; k < terms_; ++k)
                variance += strength * t_.overhang[k] * std::pow(stats.ridge * solution_[k], 2);
            variances[m] = float(variance);
        }
        for (size_t m = low; m < modes_; ++m)
            variances[m] = float(strength * t_.prior[m] * lost_gains_[m] / (gains_[m] + kLeastNoise));
    }

    ZernikeTables t_;
    size_t terms_;
    Cholesky cholesky_;
    std::vector<double> gains_;                 // [modes]: the variance that unit noise in all tilts gives
    std::vector<double> lost_gains_;            // [modes]: the same of the unknown tilts
    std::vector<double> full_normal_, normal_;  // [terms][terms]: of all tilts, and of the known
    std::vector<double> effects_;  // [terms][terms]: of each term on each low mode, through the unknown tilts
    std::vector<double> projected_, solution_;
};

}  // namespace wfs
