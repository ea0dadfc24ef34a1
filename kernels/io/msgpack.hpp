// The little of MessagePack that the frame loop reads and writes. It allocates nothing on a frame's time.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <string_view>
#include <vector>

namespace wfs::msgpack {

struct Item {
    enum Kind { kMissing, kNatural, kNegative, kText, kArray, kMap, kOther } kind = kMissing;
    uint64_t number = 0;  // the value of a natural, or the entries of an array or a map
    std::string_view text;
};

// Reads nothing outside its bytes, whatever they hold. Once it has failed, every item is kMissing.
class Reader {
public:
    explicit Reader(std::string_view bytes) : rest_(bytes) {}
    bool failed() const { return failed_; }
    bool at_end() const { return rest_.empty(); }

    // An array or a map gives its length, and its entries come next.
    Item next() {
        const Item item = read();
        return failed_ ? Item{} : item;
    }

    // Passes over all that `item` holds. Each turn takes a byte or fails, so this ends.
    void skip_entries(const Item& item) {
        for (uint64_t left = entries(item); left && !failed_; --left) left += entries(next());
    }

private:
    static uint64_t entries(const Item& item) {
        return item.kind == Item::kMap ? 2 * item.number : item.kind == Item::kArray ? item.number : 0;
    }

    std::string_view bytes(uint64_t count) {
        failed_ |= count > rest_.size();
        const std::string_view taken = rest_.substr(0, failed_ ? 0 : count);
        rest_.remove_prefix(taken.size());
        return taken;
    }

    uint64_t big_endian(int count) {
        uint64_t value = 0;
        for (const char byte : bytes(count)) value = value << 8 | uint8_t(byte);
        return value;
    }

    Item other(uint64_t count) { return {Item::kOther, 0, bytes(count)}; }

    Item read() {
        const int code = int(big_endian(1));
        if (code < 0x80) return {Item::kNatural, uint64_t(code), {}};
        if (code < 0x90) return {Item::kMap, uint64_t(code & 15), {}};
        if (code < 0xa0) return {Item::kArray, uint64_t(code & 15), {}};
        if (code < 0xc0) return {Item::kText, 0, bytes(code & 31)};
        failed_ |= code == 0xc1;
        if (code < 0xc4) return other(0);                                   // nil, false, true
        if (code < 0xc7) return other(big_endian(1 << (code - 0xc4)));      // bin
        if (code < 0xca) return other(big_endian(1 << (code - 0xc7)) + 1);  // ext
        if (code < 0xcc) return other(4 << (code - 0xca));                  // float
        if (code < 0xd4) {
            const int width = 1 << (code & 3);
            const uint64_t value = big_endian(width);
            return {code >= 0xd0 && value >> (8 * width - 1) ? Item::kNegative : Item::kNatural, value, {}};
        }
        if (code < 0xd9) return other((1 << (code - 0xd4)) + 1);  // fixext
        if (code < 0xdc) return {Item::kText, 0, bytes(big_endian(1 << (code - 0xd9)))};
        if (code < 0xe0) return {code < 0xde ? Item::kArray : Item::kMap, big_endian(2 << (code & 1)), {}};
        return {Item::kNegative, 0, {}};
    }

    std::string_view rest_;
    bool failed_ = false;
};

// Writes each value in its shortest form. Its memory is kept from one message to the next.
class Writer {
public:
    std::string_view bytes() const { return {bytes_.data(), bytes_.size()}; }
    void clear() { bytes_.clear(); }

    Writer& map(int entries) { return entries < 16 ? head(0x80 | entries) : head(0xde, entries, 2); }
    Writer& pair(double x, double y) {
        return head(0x92).head(0xcb, std::bit_cast<uint64_t>(x), 8).head(0xcb, std::bit_cast<uint64_t>(y), 8);
    }
    Writer& natural(uint64_t value) {
        if (value < 0x80) return head(int(value));
        const int size = value >> 32 ? 3 : value >> 16 ? 2 : value >> 8 ? 1 : 0;
        return head(0xcc + size, value, 1 << size);
    }
    Writer& text(std::string_view value) {
        return (value.size() < 32 ? head(0xa0 | int(value.size())) : sized(0xd9, value.size())).raw(value);
    }
    template <class T>
    Writer& bin(const T* values, size_t count) {
        return sized(0xc4, count * sizeof(T)).raw({reinterpret_cast<const char*>(values), count * sizeof(T)});
    }

private:
    Writer& head(int code, uint64_t value = 0, int width = 0) {
        bytes_.push_back(char(code));
        while (width--) bytes_.push_back(char(value >> 8 * width));
        return *this;
    }
    Writer& sized(int code, size_t length) {
        const int size = length >> 16 ? 2 : length >> 8 ? 1 : 0;
        return head(code + size, length, 1 << size);
    }
    Writer& raw(std::string_view value) {
        bytes_.insert(bytes_.end(), value.begin(), value.end());
        return *this;
    }

    std::vector<char> bytes_;
};

}  // namespace wfs::msgpack
