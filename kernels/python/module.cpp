// The Python module wfs_server._native. `make format` writes its types to wfs_server/_native.pyi.
#include "sensor.hpp"

using namespace wfs;

namespace {

Settings settings_from(nb::handle values) {
    Settings settings;
#define READ(name) settings.name = nb::cast<decltype(settings.name)>(values[#name])
    READ(window);
    READ(search);
    READ(mismatch);
    READ(least_squares);
    READ(two_dimensional);
    READ(normalize);
    READ(subtract_plane);
    READ(refine);
    READ(level);
    READ(unit);
    READ(plate_scale);
    READ(full_scale);
    READ(dark_level);
    READ(saturated_fraction);
    READ(min_correlation);
    READ(min_lock);
    READ(contrast);
    READ(local_bias);
    READ(quartic);
    READ(noise);
    READ(scene_quartic);
    READ(residual_noise_factor);
    READ(shift_noise_factor);
    READ(neighbour_noise_factor);
    READ(allows_for_seeing);
    READ(square_is_wider);
#undef READ
    return settings;
}

// Views of a dict's arrays, each converted to the type that the kernels take. A name that is missing stays empty.
class PythonTables : public Tables {
public:
    explicit PythonTables(nb::handle tables) {
#define READ(name) read(name, tables.attr("get")(#name))
        READ(origins);
        READ(offsets);
        READ(window_flags);
        READ(shift_flags);
        READ(reference);
        READ(secondary_minima);
        READ(standing);
        READ(standing_rms);
        READ(phases);
        READ(fits);
        READ(calibration);
        READ(taps);
        READ(extents);
        READ(square_phases);
        READ(square_fits);
        READ(calibration_with_margin);
#undef READ
    }

private:
    template <class T>
    void read(std::span<const T>& to, nb::handle object) {
        if (object.is_none()) return;
        const auto array = nb::cast<Array<T>>(object);
        converted_.emplace_back(array);
        to = {array.data(), array.size()};
    }

    void read(CalibrationTables& to, nb::handle calibration) {
        if (calibration.is_none()) return;
        read(to.dark, calibration.attr("dark"));
        read(to.gain, calibration.attr("gain"));
        read(to.repairs, calibration.attr("repairs"));
    }

    std::vector<nb::ndarray<nb::ro>> converted_;
};

void construct(Meter* self, nb::handle values, nb::handle arrays, const std::string& instruction_set, bool searches,
               std::shared_ptr<Workers> workers) {
    const Settings settings = settings_from(values);
    const PythonTables tables(arrays);
    nb::gil_scoped_release released;
    new (self) Meter(settings, tables, instruction_set, searches, workers);
}

SummaryTuple measure(Meter& meter, nb::handle frame, nb::handle rows, nb::handle flags) {
    return measure_into(meter.shape(), {meter.plan().count}, frame, rows, flags, {},
                        std::bind_front(&Meter::measure, &meter));
}

void search(Meter& meter, nb::handle frame, nb::handle minima) {
    const FrameBuffer input(meter.shape(), frame);
    const Buffer found(minima, PyBUF_WRITABLE, sizeof(Minimum) * meter.plan().count);
    nb::gil_scoped_release released;
    meter.search(input.frame, found.as<Minimum>());
}

SummaryTuple finish(Meter& meter, nb::handle frame, nb::handle minima, nb::handle distances, nb::handle sums,
                    nb::handle rows, nb::handle flags) {
    const int count = meter.plan().count;
    const Buffer found(minima, PyBUF_SIMPLE, sizeof(Minimum) * count);
    const Buffer around(distances, PyBUF_SIMPLE, meter.plan().mismatch == kCovariance ? sizeof(float) * 9 * count : 0);
    const Buffer summed(sums, PyBUF_SIMPLE, nb::len(sums) ? sizeof(PixelSums) * kMaxNodes * count : 0);
    return measure_into(meter.shape(), {count}, frame, rows, flags, {}, [&](FrameView pixels, Output output) {
        return meter.finish(pixels, found.as<Minimum>(), around.as<float>(),
                            summed.len ? summed.as<PixelSums>() : nullptr, output);
    });
}

}  // namespace

NB_MODULE(_native, m) {
    // A daemon thread may still hold a meter when the interpreter ends.
    nb::set_leak_warnings(false);
    m.def("instruction_sets", &instruction_sets);

    nb::class_<Workers>(m, "Workers").def(nb::init<int>(), "threads"_a).def("dedicate", &Workers::dedicate);

    nb::class_<Measurer>(m, "Measurer");
    nb::class_<Meter, Measurer>(m, "Meter")
        .def("__init__", &construct, "settings"_a, "tables"_a, "instruction_set"_a, "searches"_a, "workers"_a.none())
        .def_prop_ro("bytes", &Meter::bytes)
        .def("measure", &measure)
        .def("search", &search)
        .def("finish", &finish);

    bind_sensor(m);
    bind_loop(m);
}
