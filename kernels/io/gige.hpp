// Frames from an Aravis stream that wfs_server/devices/ has opened and started.
#pragma once

#include <utility>
#include <vector>

#include "gige_pixels.hpp"
#include "library.hpp"

namespace wfs {

struct Aravis : Library {
    using Library::Library;
    void* (*pop)(void*, uint64_t) = find("arv_stream_timeout_pop_buffer");
    void* (*try_pop)(void*) = find("arv_stream_try_pop_buffer");
    void (*push)(void*, void*) = find("arv_stream_push_buffer");
    int (*status)(void*) = find("arv_buffer_get_status");
    int (*payload_type)(void*) = find("arv_buffer_get_payload_type");
    uint64_t (*block)(void*) = find("arv_buffer_get_frame_id");
    uint64_t (*arrived_ns)(void*) = find("arv_buffer_get_system_timestamp");
    const uint8_t* (*data)(void*, size_t*) = find("arv_buffer_get_data");
    int (*width)(void*) = find("arv_buffer_get_image_width");
    int (*height)(void*) = find("arv_buffer_get_image_height");
    uint32_t (*format)(void*) = find("arv_buffer_get_image_pixel_format");
    // Null with early releases of Aravis 0.8, which do not pass a buffer's padding on.
    void (*padding)(void*, int*, int*) = find_if_there("arv_buffer_get_image_padding");
};

// ArvBufferStatus, as far as a finished buffer can have it.
enum BufferStatus : int {
    kSuccess = 0,
    kTimeout = 2,
    kMissingPackets = 3,
    kWrongPacketId = 4,
    kSizeMismatch = 5,
    kAborted = 7,
    kPayloadNotSupported = 8,
};

// ArvBufferPayloadType: those that have an image part, and the one whose pixels only the camera's own chunks describe.
enum PayloadType : int {
    kImage = 1,
    kChunkData = 4,
    kExtendedChunkData = 5,
    kMultipart = 10,
    kImageWithChunks = 0x4001,  // later releases of Aravis report it as kImage
};

inline bool has_image(int payload) {
    return payload == kImage || payload == kExtendedChunkData || payload == kMultipart || payload == kImageWithChunks;
}

constexpr const char* kTurnChunksOff = "Set ChunkModeActive = false under [camera.features]";

// Counts a buffer that Aravis could not fill, under its own cause.
inline void reject_unfilled(int status, SkippedFrames& skipped) {
    switch (status) {
        case kTimeout:
        case kMissingPackets:
            ++skipped.lost_packets;
            return skipped.reject(reason("it is incomplete: %s", "packets were lost"));
        case kWrongPacketId:
            return skipped.reject(reason("its packets are misnumbered. %s", "Check camera.packet_size"));
        case kSizeMismatch:
            return skipped.reject(reason("it is larger than the camera announced. %s", kTurnChunksOff));
        case kAborted:
            return skipped.reject(reason("the stream was stopped %s", "before its end"));
        case kPayloadNotSupported:
            return skipped.reject(
                reason("its payload is not an image. %s, or make the camera send plain images", kTurnChunksOff));
        default:
            return skipped.reject(reason("Aravis gives its buffer the status %d", status));
    }
}

// Frame numbers that only grow, from block ids that are 64-bit, or 16-bit and skip 0.
class BlockCounter {
public:
    // `number` is the last of an earlier connection, whose ids say nothing about this one's, or -1.
    explicit BlockCounter(int64_t number = -1) : number_(number) {}

    int64_t number(uint64_t block) {
        const uint64_t wrapped = block_ && block_ <= 0xffff ? block + 0xffff - block_ : 1;
        const uint64_t step = !started_ ? 1 : block > block_ ? block - block_ : wrapped;
        number_ = int64_t((number_ < 0 ? block : uint64_t(number_) + step) & INT64_MAX);
        block_ = block;
        started_ = true;
        return number_;
    }

private:
    int64_t number_;
    uint64_t block_ = 0;
    bool started_ = false;
};

class GigeFeed : public Feed {
public:
    GigeFeed(const std::string& library, void* stream, Shape shape, uint32_t format, int packing, int64_t last_number)
        : aravis_(library),
          stream_(stream),
          shape_(shape),
          format_(format),
          packing_(packing),
          blocks_(last_number),
          unpacked_(packing == kBytes8 ? 0 : shape.pixels()) {}

    bool receive(int64_t wait_ns, ReceivedFrame& frame, SkippedFrames& skipped) override {
        // Naps would not help: a frame first wakes Aravis's own thread.
        void* buffer = wait_ns ? aravis_.pop(stream_, kWaitNs / 1000) : aravis_.try_pop(stream_);
        for (; buffer; buffer = aravis_.try_pop(stream_)) {
            if (is_whole(buffer, skipped)) {
                skipped.superseded += held_ != nullptr;
                std::swap(buffer, held_);
            }
            if (buffer) aravis_.push(stream_, buffer);
        }
        if (!held_) return false;
        frame.t_received_ns = now_ns();
        frame.number = blocks_.number(aravis_.block(held_));
        frame.t_camera_ns = int64_t(aravis_.arrived_ns(held_) & INT64_MAX);
        frame.pixels = pixels_of(held_);
        return true;
    }

    Backlog backlog() const override { return Backlog::kUnstamped; }
    void release() override { aravis_.push(stream_, std::exchange(held_, nullptr)); }

private:
    size_t line_bytes() const { return size_t(shape_.columns) * kWireBits[packing_] / 8; }

    size_t row_bytes(void* buffer) const {
        int after_line = 0, after_frame = 0;
        if (aravis_.padding) aravis_.padding(buffer, &after_line, &after_frame);
        return line_bytes() + uint32_t(after_line);
    }

    FrameView pixels_of(void* buffer) {
        const uint8_t* data = aravis_.data(buffer, nullptr);
        const size_t stride = row_bytes(buffer), columns = shape_.columns;
        // An odd padding leaves every other row of words misaligned, so those are copied.
        if (packing_ == kBytes8 || (packing_ == kWords16 && stride % 2 == 0))
            return {reinterpret_cast<const char*>(data), ptrdiff_t(stride), packing_ == kBytes8 ? kUint8 : kUint16, 0};
        if (stride == line_bytes())
            unpack(packing_, data, unpacked_.data(), unpacked_.size());
        else
            for (int row = 0; row < shape_.rows; ++row)
                unpack(packing_, data + row * stride, &unpacked_[row * columns], columns);
        return {reinterpret_cast<const char*>(unpacked_.data()), ptrdiff_t(2 * columns), kUint16, 0};
    }

    bool is_whole(void* buffer, SkippedFrames& skipped) const {
        const auto reject = [&](const char* format, auto... values) {
            skipped.reject(reason(format, values...));
            return false;
        };
        if (const int status = aravis_.status(buffer); status != kSuccess) {
            reject_unfilled(status, skipped);
            return false;
        }
        // Aravis logs an error for each question about an image that is not there.
        const int payload = aravis_.payload_type(buffer);
        if (payload == kChunkData)
            return reject("the camera sends chunk data in place of an image. %s", kTurnChunksOff);
        if (!has_image(payload))
            return reject("its payload, of type %d, is not an image. Make the camera send plain images", payload);
        if (const int rows = aravis_.height(buffer), columns = aravis_.width(buffer);
            rows != shape_.rows || columns != shape_.columns)
            return reject("the camera sends the shape [%d, %d], not [%d, %d]. Set camera.shape to what it sends", rows,
                          columns, shape_.rows, shape_.columns);
        if (const uint32_t format = aravis_.format(buffer); format != format_)
            return reject("the camera sends the pixel format 0x%08x, not 0x%08x. Try another camera.pixel_format",
                          format, format_);
        size_t size = 0;
        const uint8_t* data = aravis_.data(buffer, &size);
        const size_t stride = row_bytes(buffer), expected = stride * (shape_.rows - 1) + line_bytes();
        if (size < expected)
            return reject("it is incomplete: %zu bytes of %zu. Try another camera.shape", size, expected);
        if (!aravis_.padding && size >= expected + shape_.rows)
            return reject("its %zu spare bytes may be line padding. %s, or upgrade Aravis", size - expected,
                          kTurnChunksOff);
        if (kWireBits[packing_] == 16 && looks_swapped(data, stride, shape_, packing_ == kWords16))
            return reject("its pixels look byte-swapped. Set camera.swap_bytes = %s",
                          packing_ == kWords16 ? "true" : "false");
        return true;
    }

    Aravis aravis_;
    void *stream_, *held_ = nullptr;
    Shape shape_;
    uint32_t format_;
    int packing_;
    BlockCounter blocks_;
    std::vector<uint16_t> unpacked_;
};

}  // namespace wfs
