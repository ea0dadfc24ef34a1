// The camera's frame message of docs/protocol.md. wfs_server/protocol/frames.py writes it.
#pragma once

#include <algorithm>
#include <cinttypes>
#include <optional>

#include "../loop/feed.hpp"
#include "msgpack.hpp"

namespace wfs {

constexpr uint64_t kProtocolVersion = 1;
constexpr size_t kMaxHeaderBytes = 1 << 20;

// Fills all of `frame` but its time of receipt, or says what is wrong. The pixels are not copied.
inline std::optional<Reason> parse_frame(std::string_view header, std::string_view pixels, Shape shape,
                                         ReceivedFrame& frame) {
    using msgpack::Item;
    if (header.size() > kMaxHeaderBytes)
        return reason("the frame header has %zu bytes, over the limit of %zu", header.size(), kMaxHeaderBytes);
    msgpack::Reader reader(header);
    const Item map = reader.next();
    if (map.kind != Item::kMap)
        return reason("the frame header is not %s", reader.failed() ? "valid msgpack" : "a map");

    Item version, number, time, dtype, sides[2];
    for (uint64_t entry = 0; entry < map.number && !reader.failed(); ++entry) {
        const Item key = reader.next();
        reader.skip_entries(key);
        const Item value = reader.next();
        const std::string_view name = key.kind == Item::kText ? key.text : "";
        if (name == "v") version = value;
        if (name == "frame") number = value;
        if (name == "t_ns") time = value;
        if (name == "dtype") dtype = value;
        if (name == "shape") sides[0] = sides[1] = {};
        if (name == "shape" && value.kind == Item::kArray && value.number == 2) {
            for (Item& side : sides) reader.skip_entries(side = reader.next());
        } else {
            reader.skip_entries(value);
        }
    }
    if (reader.failed() || !reader.at_end()) return reason("the frame header is not %s", "valid msgpack");

    const auto natural = [](const Item& item) { return item.kind == Item::kNatural && item.number <= INT64_MAX; };
    if (!natural(version) || version.number != kProtocolVersion)
        return reason("the frame header has a version that is not %" PRIu64, kProtocolVersion);
    if (!natural(number) || !natural(time))
        return reason("the frame header needs %s as an int from 0 to 2^63 - 1", natural(number) ? "t_ns" : "frame");
    if (dtype.kind != Item::kText || (dtype.text != "|u1" && dtype.text != "<u2"))
        return reason("the frame header has dtype '%.*s', not '|u1' or '<u2'",
                      int(std::min<size_t>(dtype.text.size(), 40)), dtype.text.empty() ? "" : dtype.text.data());
    if (!natural(sides[0]) || !natural(sides[1]))
        return reason("the frame header needs shape as %s", "[rows, columns]");
    if (sides[0].number != uint64_t(shape.rows) || sides[1].number != uint64_t(shape.columns))
        return reason("its shape is [%" PRIu64 ", %" PRIu64 "], but camera.shape = [%d, %d]", sides[0].number,
                      sides[1].number, shape.rows, shape.columns);
    const int type = dtype.text == "|u1" ? kUint8 : kUint16;
    if (pixels.size() != shape.pixels() * kPixelBytes[type])
        return reason("the frame has %zu bytes, which is not %s of shape [rows, columns] = [%d, %d]", pixels.size(),
                      type == kUint8 ? "|u1" : "<u2", shape.rows, shape.columns);
    frame.pixels = {pixels.data(), shape.columns * kPixelBytes[type], type, 0};
    frame.number = int64_t(number.number);
    frame.t_camera_ns = int64_t(time.number);
    return std::nullopt;
}

}  // namespace wfs
