/* Writes an impression's `items` from the scanned record, as msgspec encodes `Item`s.
 *
 * msgspec still formats the names and numbers. An id is copied, since a scanned one has no escapes.
 */
#include "ranking.h"

#define LONGEST_NUMBER 32
#define REMEMBERED_NUMBERS 1024

/* Propensities and step probabilities repeat from one request to the next, so their text is kept. */
static struct {
    uint64_t bits;
    int length;
    char text[LONGEST_NUMBER];
} remembered[REMEMBERED_NUMBERS];

typedef struct {
    char *start;
    Py_ssize_t length, capacity;
    bool has_failed;
    PyObject *encode;
} Writer;

static inline void write_text(Writer *writer, const void *text, Py_ssize_t length) {
    if (writer->has_failed) return;
    if (writer->length + length > writer->capacity) {
        writer->capacity = 2 * (writer->length + length) + 2048;
        char *grown = PyMem_Realloc(writer->start, writer->capacity);
        if (!grown) {
            writer->has_failed = !PyErr_NoMemory();
            return;
        }
        writer->start = grown;
    }
    memcpy(writer->start + writer->length, text, length);
    writer->length += length;
}

#define WRITE(writer, literal) write_text(writer, literal, sizeof(literal) - 1)

static inline void write_count(Writer *writer, size_t count) {
    char digits[24], *end = digits + sizeof digits, *first = end;
    do *--first = (char)('0' + count % 10);
    while (count /= 10);
    write_text(writer, first, end - first);
}

/* Returns the bytes that the function gives for the value, or NULL if the writer has failed. */
static PyObject *bytes_from(Writer *writer, PyObject *function, PyObject *value) {
    PyObject *bytes = value && !writer->has_failed ? PyObject_CallOneArg(function, value) : NULL;
    if (bytes && !PyBytes_AsString(bytes)) Py_CLEAR(bytes);
    writer->has_failed = !bytes;
    return bytes;
}

static inline void write_bytes(Writer *writer, PyObject *bytes) {
    if (bytes) write_text(writer, PyBytes_AS_STRING(bytes), PyBytes_GET_SIZE(bytes));
}

static void write_probability(Writer *writer, PyObject *value) {
    bool is_float = PyFloat_CheckExact(value);
    uint64_t bits = 0;
    if (is_float) memcpy(&bits, &((PyFloatObject *)value)->ob_fval, sizeof bits);
    int slot = (int)(bits * GOLDEN_RATIO >> 40) % REMEMBERED_NUMBERS;
    if (is_float && remembered[slot].length && remembered[slot].bits == bits) {
        write_text(writer, remembered[slot].text, remembered[slot].length);
        return;
    }
    PyObject *text = bytes_from(writer, writer->encode, value);
    if (text && is_float && PyBytes_GET_SIZE(text) <= LONGEST_NUMBER) {
        remembered[slot].bits = bits;
        remembered[slot].length = (int)PyBytes_GET_SIZE(text);
        memcpy(remembered[slot].text, PyBytes_AS_STRING(text), remembered[slot].length);
    }
    write_bytes(writer, text);
    Py_XDECREF(text);
}

/* Returns whether msgspec would write this valid number as it stands. Up to 15 digits survive the
 * round trip through a double, and msgspec has no exponent for the numbers that are taken here. */
static bool is_shortest_form(Text number) {
    if (number.length < 3 || number.length > 16 || number.start[number.length - 1] == '0') return false;
    Cursor first = number.start + (*number.start == '-'), point = skip_digits(first);
    return *point == '.' && skip_digits(point + 1) == number.start + number.length
           && !skip_word(first, "0.0000");
}

static void write_score(Writer *writer, const Candidate *c) {
    if (is_shortest_form(c->written_score)) {
        write_text(writer, c->written_score.start, c->written_score.length);
        return;
    }
    PyObject *value = c->score == -INFINITY ? Py_NewRef(Py_None) : PyFloat_FromDouble(c->score);
    PyObject *text = bytes_from(writer, writer->encode, value);
    write_bytes(writer, text);
    Py_XDECREF(text);
    Py_XDECREF(value);
}

static void write_metadata(Writer *writer, PyObject *compact, Text metadata) {
    if (!metadata.length || same_text(metadata, TEXT("null")) || writer->has_failed) return;
    PyObject *written = PyBytes_FromStringAndSize((const char *)metadata.start, metadata.length);
    PyObject *text = bytes_from(writer, compact, written);
    WRITE(writer, ",\"metadata\":");
    write_bytes(writer, text);
    Py_XDECREF(text);
    Py_XDECREF(written);
}

PyObject *encode_items(PyObject *Py_UNUSED(module), PyObject *args) {
    Writer writer = {NULL}, *out = &writer;
    PyObject *compact, *by_type, *types, *ranks, *propensities, *steps;
    if (!PyArg_ParseTuple(args, "OOO!O!O!O!O!", &writer.encode, &compact, &PyDict_Type, &by_type,
                          &PyList_Type, &types, &PyList_Type, &ranks, &PyList_Type, &propensities,
                          &PyList_Type, &steps))
        return NULL;
    PyObject *names[MAX_SPELLINGS] = {NULL};
    WRITE(out, "[");
    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(types) && !writer.has_failed; at++) {
        PyObject *name = PyList_GET_ITEM(types, at), *number, *propensity, *step;
        const Candidate *c = NULL;
        Py_ssize_t rank = 0;
        if ((number = PyList_GetItem(ranks, at)) && (propensity = PyList_GetItem(propensities, at))
            && (step = PyList_GetItem(steps, at)))
            c = candidate_at(PyDict_GetItem(by_type, name), rank = PyLong_AsSsize_t(number));
        if ((writer.has_failed = !c)) break;
        if (!names[c->type]) names[c->type] = bytes_from(out, writer.encode, name);

        if (at) WRITE(out, ",");
        WRITE(out, "{\"position\":");
        write_count(out, at);
        WRITE(out, ",\"item_id\":\"");
        write_text(out, c->item_id.start, c->item_id.length);
        WRITE(out, "\",\"content_type\":");
        write_bytes(out, names[c->type]);
        WRITE(out, ",\"score\":");
        write_score(out, c);
        WRITE(out, ",\"rank\":");
        write_count(out, rank);
        WRITE(out, ",\"propensity\":");
        write_probability(out, propensity);
        WRITE(out, ",\"step_probability\":");
        write_probability(out, step);
        write_metadata(out, compact, c->metadata);
        WRITE(out, "}");
    }
    WRITE(out, "]");
    PyObject *items = writer.has_failed ? NULL : PyBytes_FromStringAndSize(out->start, out->length);
    for (int type = 0; type < MAX_SPELLINGS; type++) Py_XDECREF(names[type]);
    PyMem_Free(writer.start);
    return items;
}
