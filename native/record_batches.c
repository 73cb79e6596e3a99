/* stream_app.kafka._record_batches: Kafka's key hash, and the checksum and layout of its batches.
 * _record_batches.pyi describes the interface.
 */
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

static PyObject *murmur2(PyObject *Py_UNUSED(module), PyObject *key) {
    char *text;
    Py_ssize_t length;
    if (PyBytes_AsStringAndSize(key, &text, &length) < 0) return NULL;
    const uint32_t factor = 0x5BD1E995;
    const unsigned char *at = (unsigned char *)text, *end = at + length;
    uint32_t state = 0x9747B28C ^ (uint32_t)length;
    for (; end - at >= 4; at += 4) {
        uint32_t mixed = (at[0] | at[1] << 8 | at[2] << 16 | (uint32_t)at[3] << 24) * factor;
        state = state * factor ^ (mixed ^ mixed >> 24) * factor;
    }
    for (int i = 0; i < end - at; i++) state ^= (uint32_t)at[i] << 8 * i;
    if (at < end) state *= factor;
    state = (state ^ state >> 13) * factor;
    return PyLong_FromUnsignedLong(state ^ state >> 15);
}

#ifdef __x86_64__
#include <nmmintrin.h>

/* ---- CRC-32C. ---- */

#define POLYNOMIAL 0x82F63B78
#define LANE_BYTES 8192

/* What a lane of zeros multiplies a checksum by. */
static uint32_t lane_factor;

/* Multiplies two polynomials modulo the checksum's. The highest bit is the constant term. */
static uint32_t multiply(uint32_t a, uint32_t b) {
    uint32_t product = 0;
    for (; a; a <<= 1, b = b >> 1 ^ (POLYNOMIAL & -(b & 1))) product ^= b & -(a >> 31);
    return product;
}

__attribute__((target("sse4.2"))) static uint32_t checksum(const unsigned char *at, size_t length) {
    uint64_t sums[3] = {0xFFFFFFFF}, word;
    /* The instruction takes three cycles, but a new one can start in each. */
    for (; length >= 3 * LANE_BYTES; length -= 3 * LANE_BYTES, at += 3 * LANE_BYTES) {
        sums[1] = sums[2] = 0;
        for (int i = 0; i < LANE_BYTES; i += 8)
            for (int lane = 0; lane < 3; lane++) {
                memcpy(&word, at + lane * LANE_BYTES + i, 8);
                sums[lane] = _mm_crc32_u64(sums[lane], word);
            }
        sums[0] = multiply(lane_factor, multiply(lane_factor, sums[0]) ^ sums[1]) ^ sums[2];
    }
    for (; length >= 8; length -= 8, at += 8) {
        memcpy(&word, at, 8);
        sums[0] = _mm_crc32_u64(sums[0], word);
    }
    while (length--) sums[0] = _mm_crc32_u8((uint32_t)sums[0], *at++);
    return ~(uint32_t)sums[0];
}

static PyObject *crc32c(PyObject *Py_UNUSED(module), PyObject *data) {
    Py_buffer buffer;
    if (PyObject_GetBuffer(data, &buffer, PyBUF_SIMPLE) < 0) return NULL;
    uint32_t sum = checksum(buffer.buf, buffer.len);
    PyBuffer_Release(&buffer);
    return PyLong_FromUnsignedLong(sum);
}

/* ---- Batches of format 2, without compression or a producer id. ---- */

#define HEADER_BYTES 61
#define CHECKED_FROM 21
/* No difference of two such times overflows. */
#define LATEST_MS (1LL << 62)

enum { VALUE, KEY, HEADERS, TIME_MS, FIELDS };
static PyObject *field_names[FIELDS];

/* Without a `start`, it only counts the bytes. */
typedef struct {
    unsigned char *start;
    Py_ssize_t length;
} Output;

static inline void put_fixed(Output *out, uint64_t number, int bytes) {
    while (bytes--) out->start[out->length++] = (unsigned char)(number >> 8 * bytes);
}

static inline void put_varint(Output *out, int64_t number) {
    uint64_t rest = (uint64_t)number << 1 ^ -((uint64_t)number >> 63);
    do {
        if (out->start) out->start[out->length] = (rest & 0x7F) | (rest > 0x7F) << 7;
        out->length++;
    } while (rest >>= 7);
}

static inline void put_text(Output *out, const char *text, Py_ssize_t length) {
    put_varint(out, length);
    if (out->start) memcpy(out->start + out->length, text, length);
    out->length += length;
}

static inline bool put_bytes(Output *out, PyObject *bytes) {
    if (bytes == Py_None) put_varint(out, -1);
    else if (PyBytes_Check(bytes)) put_text(out, PyBytes_AS_STRING(bytes), PyBytes_GET_SIZE(bytes));
    else return false;
    return true;
}

/* Puts a record without its length. Returns false if a field is of another type than usual. */
static bool put_record(Output *out, PyObject **fields, int64_t time_delta, int offset_delta) {
    put_varint(out, 0);
    put_varint(out, time_delta);
    put_varint(out, offset_delta);
    PyObject *headers = fields[HEADERS];
    if (!put_bytes(out, fields[KEY]) || !put_bytes(out, fields[VALUE])) return false;
    if (!PyTuple_Check(headers) && !PyList_Check(headers)) return false;
    put_varint(out, PySequence_Fast_GET_SIZE(headers));
    for (Py_ssize_t i = 0, length; i < PySequence_Fast_GET_SIZE(headers); i++) {
        PyObject *pair = PySequence_Fast_GET_ITEM(headers, i);
        if (!PyTuple_Check(pair) || PyTuple_GET_SIZE(pair) != 2) return false;
        const char *name = PyUnicode_AsUTF8AndSize(PyTuple_GET_ITEM(pair, 0), &length);
        if (!name) return false;
        put_text(out, name, length);
        if (!put_bytes(out, PyTuple_GET_ITEM(pair, 1))) return false;
    }
    return true;
}

typedef struct {
    PyObject *bytes;
    Py_ssize_t length, most_bytes;
    long long now_ms, first_ms, latest_ms;
    int keeps_times, count;
} Batch;

typedef enum { ADDED, FULL, FAILED } Outcome;

static Outcome add_record(Batch *batch, PyObject **fields) {
    bool has_time = batch->keeps_times && fields[TIME_MS] != Py_None;
    if (has_time && !PyLong_CheckExact(fields[TIME_MS])) return FAILED;
    long long time_ms = has_time ? PyLong_AsLongLong(fields[TIME_MS]) : batch->now_ms;
    if (time_ms < 0 || time_ms > LATEST_MS) return FAILED;
    if (!batch->count) batch->first_ms = time_ms;

    Output body = {NULL, 0}, out = {NULL, batch->length};
    if (!put_record(&body, fields, time_ms - batch->first_ms, batch->count)) return FAILED;
    put_varint(&out, body.length);
    Py_ssize_t end = out.length + body.length;
    if (batch->count && end >= batch->most_bytes) return FULL;
    /* It grows eightfold, so that few of its bytes are ever moved. */
    if (end > PyBytes_GET_SIZE(batch->bytes)
        && _PyBytes_Resize(&batch->bytes, Py_MAX(end, Py_MIN(8 * end, batch->most_bytes))) < 0)
        return FAILED;
    out = (Output){(unsigned char *)PyBytes_AS_STRING(batch->bytes), batch->length};
    put_varint(&out, body.length);
    put_record(&out, fields, time_ms - batch->first_ms, batch->count++);
    batch->length = end;
    batch->latest_ms = Py_MAX(batch->latest_ms, time_ms);
    return ADDED;
}

static void put_header(const Batch *batch) {
    Output header = {(unsigned char *)PyBytes_AS_STRING(batch->bytes), 0}, *out = &header;
    put_fixed(out, 0, 8);                  /* base offset */
    put_fixed(out, batch->length - 12, 4); /* the bytes after this field */
    put_fixed(out, -1, 4);                 /* leader epoch */
    put_fixed(out, 2, 1);                  /* format */
    put_fixed(out, 0, 6);                  /* checksum and attributes */
    put_fixed(out, batch->count - 1, 4);
    put_fixed(out, batch->first_ms, 8);
    put_fixed(out, batch->latest_ms, 8);
    put_fixed(out, -1, 8); /* producer id */
    put_fixed(out, -1, 2); /* producer epoch */
    put_fixed(out, 0, 4);  /* base sequence */
    put_fixed(out, batch->count, 4);
    header.length = CHECKED_FROM - 4;
    put_fixed(out, checksum(header.start + CHECKED_FROM, batch->length - CHECKED_FROM), 4);
}

static PyObject *pack(PyObject *Py_UNUSED(module), PyObject *args) {
    Batch batch = {.length = HEADER_BYTES};
    PyObject *records, *record;
    if (!PyArg_ParseTuple(args, "OnLp", &records, &batch.most_bytes, &batch.now_ms, &batch.keeps_times)
        || !(records = PyObject_GetIter(records)))
        return NULL;
    Outcome outcome = (batch.bytes = PyBytes_FromStringAndSize(NULL, HEADER_BYTES)) ? ADDED : FAILED;
    while (outcome == ADDED && (record = PyIter_Next(records))) {
        PyObject *fields[FIELDS];
        int read = 0;
        while (read < FIELDS && (fields[read] = PyObject_GetAttr(record, field_names[read]))) read++;
        outcome = read == FIELDS ? add_record(&batch, fields) : FAILED;
        while (read--) Py_DECREF(fields[read]);
        Py_DECREF(record);
    }
    Py_DECREF(records);
    if (outcome == FAILED || PyErr_Occurred() || !batch.count) {
        /* aiokafka's builder tries next, and raises its own error for what is truly wrong. */
        PyErr_Clear();
        Py_XDECREF(batch.bytes);
        Py_RETURN_NONE;
    }
    put_header(&batch);
    if (_PyBytes_Resize(&batch.bytes, batch.length) < 0) return NULL;
    return Py_BuildValue("Ni", batch.bytes, batch.count);
}

static int add_batch_functions(PyObject *module) {
    static PyMethodDef functions[] = {
        {"crc32c", crc32c, METH_O, NULL}, {"pack", pack, METH_VARARGS, NULL}, {NULL}};
    const char *names[FIELDS] = {"value", "key", "headers", "time_ms"};
    for (int i = 0; i < FIELDS; i++)
        if (!(field_names[i] = PyUnicode_InternFromString(names[i]))) return -1;
    /* Squares x until its exponent is the bits in a lane. */
    lane_factor = 1u << 30;
    for (int bits = 1; bits < 8 * LANE_BYTES; bits *= 2) lane_factor = multiply(lane_factor, lane_factor);
    return PyModule_AddFunctions(module, functions);
}
#endif

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "stream_app.kafka._record_batches",
    .m_methods = (PyMethodDef[]){{"murmur2", murmur2, METH_O, NULL}, {NULL}},
};

PyMODINIT_FUNC PyInit__record_batches(void) {
    PyObject *module = PyModule_Create(&definition);
#ifdef __x86_64__
    if (module && __builtin_cpu_supports("sse4.2") && add_batch_functions(module) < 0)
        Py_CLEAR(module);
#endif
    return module;
}
