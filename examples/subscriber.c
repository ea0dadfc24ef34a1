/* Print the tip-tilt that a daemon measures, from C. It needs libzmq and msgpack-c.
 *
 *     cc examples/subscriber.c -o subscriber $(pkg-config --cflags --libs libzmq msgpack-c)
 *     ./subscriber tcp://127.0.0.1:5556 [COUNT]
 *
 * Older msgpack-c, as in Debian 12, is `msgpack` to pkg-config. The arrays are little-endian, as this host must be.
 */
#include <inttypes.h>
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

enum { PROTOCOL_VERSION = 1, PATIENCE_MS = 10000, IDLE_S = 2, PROBE_S = 1 };

/* The value of `key`, or NULL if the map has none of that type. Keys come in any order, and new ones may be added. */
static const msgpack_object* field(const msgpack_object* map, const char* key, msgpack_object_type type) {
    if (map->type != MSGPACK_OBJECT_MAP) return NULL;
    for (uint32_t i = 0; i < map->via.map.size; ++i) {
        const msgpack_object_kv* entry = &map->via.map.ptr[i];
        if (entry->key.type != MSGPACK_OBJECT_STR || entry->key.via.str.size != strlen(key)) continue;
        if (memcmp(entry->key.via.str.ptr, key, strlen(key)) == 0) return entry->val.type == type ? &entry->val : NULL;
    }
    return NULL;
}

/* Returns 0 if `message` is no slopes message of our version. */
static int print_slopes(const msgpack_object* message) {
    const msgpack_object* version = field(message, "v", MSGPACK_OBJECT_POSITIVE_INTEGER);
    const msgpack_object* frame = field(message, "frame", MSGPACK_OBJECT_POSITIVE_INTEGER);
    const msgpack_object* state = field(message, "state", MSGPACK_OBJECT_STR);
    const msgpack_object* tilts = field(message, "tilts", MSGPACK_OBJECT_BIN);
    const msgpack_object* flags = field(message, "flags", MSGPACK_OBJECT_BIN);
    if (!version || version->via.u64 != PROTOCOL_VERSION || !frame || !state || !tilts || !flags) return 0;
    const size_t count = flags->via.bin.size / sizeof(uint16_t);
    if (tilts->via.bin.size != 2 * count * sizeof(float)) return 0;

    size_t valid = 0;
    double sum_x = 0, sum_y = 0;
    for (size_t i = 0; i < count; ++i) {
        /* The arrays lie at any address within the message, so each value is copied out. */
        uint16_t flag;
        float x, y;
        memcpy(&flag, flags->via.bin.ptr + i * sizeof flag, sizeof flag);
        memcpy(&x, tilts->via.bin.ptr + i * sizeof x, sizeof x);
        memcpy(&y, tilts->via.bin.ptr + (count + i) * sizeof y, sizeof y);
        /* A flagged tilt reads 0 and means "unknown", so it must stay out of every mean. */
        if (flag) continue;
        valid += 1;
        sum_x += x;
        sum_y += y;
    }
    printf("frame %" PRIu64 ": %.*s, ", frame->via.u64, (int)state->via.str.size, state->via.str.ptr);
    printf("%zu of %zu valid", valid, count);
    if (valid) printf(", tip-tilt %+.3f %+.3f arcsec", sum_x / valid, sum_y / valid);
    printf("\n");
    fflush(stdout);
    return 1;
}

/* Returns NULL, or what went wrong. */
static const char* print_next(void* socket) {
    const char* problem = NULL;
    zmq_msg_t part;
    msgpack_unpacked unpacked;
    zmq_msg_init(&part);
    msgpack_unpacked_init(&unpacked);
    if (zmq_msg_recv(&part, socket, 0) < 0)
        problem = "no tilts come. Are the daemon and the camera running?";
    else if (msgpack_unpack_next(&unpacked, zmq_msg_data(&part), zmq_msg_size(&part), NULL) != MSGPACK_UNPACK_SUCCESS)
        problem = "the message is not msgpack.";
    else if (!print_slopes(&unpacked.data))
        problem = "the message holds no tilts. Is this the daemon's endpoints.slopes?";
    msgpack_unpacked_destroy(&unpacked);
    zmq_msg_close(&part);
    return problem;
}

int main(int argc, char** argv) {
    if (argc < 2 || argc > 3) {
        fprintf(stderr, "usage: %s ENDPOINT [COUNT]\n", argv[0]);
        return 2;
    }
    const long count = argc == 3 ? atol(argv[2]) : -1;
    const int on = 1, patience = PATIENCE_MS, no_wait = 0, idle = IDLE_S, probe = PROBE_S;
    void* context = zmq_ctx_new();
    void* socket = zmq_socket(context, ZMQ_SUB);
    /* Keep only the newest message. This must come before connecting. */
    zmq_setsockopt(socket, ZMQ_CONFLATE, &on, sizeof on);
    /* A host that loses power closes no connection. These probes find that out, and the socket connects anew. */
    zmq_setsockopt(socket, ZMQ_TCP_KEEPALIVE, &on, sizeof on);
    zmq_setsockopt(socket, ZMQ_TCP_KEEPALIVE_IDLE, &idle, sizeof idle);
    zmq_setsockopt(socket, ZMQ_TCP_KEEPALIVE_INTVL, &probe, sizeof probe);
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &patience, sizeof patience);
    zmq_setsockopt(socket, ZMQ_LINGER, &no_wait, sizeof no_wait);
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0);

    const char* problem = zmq_connect(socket, argv[1]) == 0 ? NULL : zmq_strerror(zmq_errno());
    for (long printed = 0; !problem && printed != count; ++printed) problem = print_next(socket);
    if (problem) fprintf(stderr, "%s: %s\n", argv[1], problem);
    zmq_close(socket);
    zmq_ctx_term(context);
    return problem ? 1 : 0;
}
