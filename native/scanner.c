/* stream_app.events._scanner: finds the candidates in a record without building an object for each.
 *
 * It takes only records whose candidates the clean decoders of events/candidates.py would read, and
 * leaves all others to Python, so it never decides that a record is invalid. _scanner.pyi describes
 * the interface.
 */
#include "ranking.h"

typedef struct {
    Scanned *scanned;
    PyObject *name_of;
    int max_candidates, max_id_bytes, max_nesting, with_groups;
    int capacity;
    bool has_text_ids, has_numbered_ids;
    Text spellings[MAX_SPELLINGS];
    uint8_t type_of_spelling[MAX_SPELLINGS];
    /* By a hash of a spelling, the one that last had that hash. A search would mispredict its end. */
    uint8_t guesses[256];
} Scan;

static uint64_t hash_seed;

/* Returns NULL, without an exception, if the text is not UTF-8. */
static PyObject *decoded(Text text) {
    PyObject *string = PyUnicode_DecodeUTF8((const char *)text.start, text.length, NULL);
    if (!string && PyErr_ExceptionMatches(PyExc_UnicodeDecodeError)) PyErr_Clear();
    return string;
}

static bool add_spelling(Scan *scan, Text text) {
    Scanned *scanned = scan->scanned;
    if (scanned->spelling_count == MAX_SPELLINGS || text.length > scan->max_id_bytes) return false;
    PyObject *spelling = decoded(text);
    if (!spelling) return false;
    int added = scanned->spelling_count++, type = 0;
    scanned->spellings[added] = spelling;
    scan->spellings[added] = text;

    PyObject *name = PyObject_CallOneArg(scan->name_of, spelling);
    if (!name || PyUnicode_GetLength(name) <= 0) {
        Py_XDECREF(name);
        return false;
    }
    while (type < scanned->type_count && PyUnicode_Compare(scanned->names[type], name)) type++;
    if (type == scanned->type_count) scanned->names[scanned->type_count++] = name;
    else Py_DECREF(name);
    scan->type_of_spelling[added] = (uint8_t)type;
    return true;
}

static inline bool set_type(Scan *scan, Text text, Candidate *candidate) {
    uint64_t word = word_of(text.start, Py_MIN(text.length, 8)) + text.length;
    uint8_t *guess = &scan->guesses[word * GOLDEN_RATIO >> 56];
    int known = scan->scanned->spelling_count, at = *guess;
    if (!known || !same_text(scan->spellings[at], text)) {
        for (at = 0; at < known && !same_text(scan->spellings[at], text);) at++;
        if (at == known && !add_spelling(scan, text)) return false;
        *guess = (uint8_t)at;
    }
    candidate->spelling = (uint8_t)at;
    candidate->type = scan->type_of_spelling[at];
    return true;
}

static inline Cursor read_id(const Scan *scan, Cursor at, Cursor end, Text *id) {
    at = *at == '"' ? read_plain_string_before(at, end, id) : read_integer(at, id);
    return at && id->length <= scan->max_id_bytes ? at : NULL;
}

static inline bool starts_with(Cursor at, Cursor end, Text text) {
    return end - at >= text.length && memcmp(at, text.start, text.length) == 0;
}

/* Reads one key and its value. The record, its array and the candidate are three levels. */
static inline Cursor read_field(Scan *scan, Cursor at, Cursor end, Candidate *c, bool *has_type) {
#define TAKES(key) (starts_with(at, end, TEXT("\"" key "\"")) && (at += sizeof(key) + 1))
    Text text;
    if (TAKES("item_id")) {
        if (!(at = skip_colon(at))) return NULL;
        *(*at == '"' ? &scan->has_text_ids : &scan->has_numbered_ids) = true;
        return (at = read_id(scan, at, end, &c->item_id)) && c->item_id.length ? at : NULL;
    }
    if (TAKES("content_type")) {
        *has_type = (at = skip_colon(at)) && (at = read_plain_string_before(at, end, &text));
        return *has_type && set_type(scan, text, c) ? at : NULL;
    }
    if (TAKES("score")) {
        if (!(at = skip_colon(at))) return NULL;
        c->score = -INFINITY;
        Cursor after = *at == 'n' ? skip_word(at, "null") : read_double(at, &c->score);
        c->written_score = (Text){at, after ? after - at : 0};
        return after;
    }
    if (scan->with_groups && TAKES("group")) {
        if (!(at = skip_colon(at))) return NULL;
        c->group.length = 0;
        return *at == 'n' ? skip_word(at, "null") : read_id(scan, at, end, &c->group);
    }
#undef TAKES
    if (!(at = read_plain_string(at, &text)) || !(at = skip_colon(at))) return NULL;
    Cursor after = skip_value(at, scan->max_nesting - 3);
    if (after && same_text(text, TEXT("metadata"))) c->metadata = (Text){at, after - at};
    return after;
}

static inline Cursor read_candidate(Scan *scan, Cursor at, Cursor end, Candidate *candidate) {
    *candidate = (Candidate){.score = -INFINITY};
    bool has_type = false;
    if (*at != '{') return NULL;
    do {
        if (!(at = read_field(scan, skip_spaces(at + 1), end, candidate, &has_type))) return NULL;
        at = skip_spaces(at);
    } while (*at == ',');
    return *at == '}' && has_type && candidate->item_id.length ? at + 1 : NULL;
}

static bool make_room(Scan *scan) {
    scan->capacity = scan->capacity ? 4 * scan->capacity : 128;
    Candidate *grown = PyMem_Realloc(scan->scanned->candidates, scan->capacity * sizeof(Candidate));
    if (grown) scan->scanned->candidates = grown;
    else PyErr_NoMemory();
    return grown != NULL;
}

/* Reads an array that is not empty, and returns the place of its closing bracket. */
static Cursor read_candidates(Scan *scan, Cursor at, Cursor end) {
    Scanned *scanned = scan->scanned;
    if (*at != '[') return NULL;
    do {
        if (scanned->count == scan->max_candidates) return NULL;
        if (scanned->count == scan->capacity && !make_room(scan)) return NULL;
        at = read_candidate(scan, skip_spaces(at + 1), end, &scanned->candidates[scanned->count]);
        if (!at) return NULL;
        scanned->count++;
        at = skip_spaces(at);
    } while (*at == ',');
    return *at == ']' && !(scan->has_text_ids && scan->has_numbered_ids) ? at : NULL;
}

/* Reads the record, and sets `inside` to what is between the brackets of its candidates. */
static bool read_record(Scan *scan, Cursor at, Cursor end, Text *inside) {
    Text key;
    if (*(at = skip_spaces(at)) != '{') return false;
    do {
        if (!(at = read_plain_string(skip_spaces(at + 1), &key)) || !(at = skip_colon(at)))
            return false;
        if (same_text(key, TEXT("candidates"))) {
            Cursor closer = inside->start ? NULL : read_candidates(scan, at, end);
            if (!closer) return false;
            *inside = (Text){at + 1, closer - at - 1};
            at = closer + 1;
        } else if (!(at = skip_value(at, scan->max_nesting - 1))) {
            return false;
        }
        at = skip_spaces(at);
    } while (*at == ',');
    return inside->start && *at == '}' && skip_spaces(at + 1) == end;
}

static bool is_utf8(Cursor start, Cursor end) {
    unsigned char bits = 0;
    for (Cursor at = start; at < end; at++) bits |= *at;
    if (bits < 0x80) return true;
    PyObject *text = decoded((Text){start, end - start});
    Py_XDECREF(text);
    return text != NULL;
}

static PyObject *without(Cursor start, Cursor end, Text part) {
    Py_ssize_t before = part.start - start, after = end - part.start - part.length;
    PyObject *rest = PyBytes_FromStringAndSize(NULL, before + after);
    if (rest) {
        memcpy(PyBytes_AS_STRING(rest), start, before);
        memcpy(PyBytes_AS_STRING(rest) + before, end - after, after);
    }
    return rest;
}

static PyObject *scan_record(PyObject *Py_UNUSED(module), PyObject *args) {
    Scan scan;
    PyObject *payload, *candidate_class, *raw_class, *unset;
    if (!PyArg_ParseTuple(args, "(OOOO)(iii)Sp", &candidate_class, &raw_class, &unset,
                          &scan.name_of, &scan.max_candidates, &scan.max_id_bytes,
                          &scan.max_nesting, &payload, &scan.with_groups))
        return NULL;
    Scanned *scanned = scan.scanned = PyObject_New(Scanned, &ScannedType);
    if (!scanned) return NULL;
    scanned->payload = Py_NewRef(payload);
    scanned->candidate_class = Py_NewRef(candidate_class);
    scanned->raw_class = Py_NewRef(raw_class);
    scanned->unset = Py_NewRef(unset);
    scanned->candidates = NULL;
    scanned->count = scanned->spelling_count = scanned->type_count = scan.capacity = 0;
    scanned->hash_seed = hash_seed;
    scan.has_text_ids = scan.has_numbered_ids = false;
    memset(scan.guesses, 0, sizeof scan.guesses);

    Cursor start = (Cursor)PyBytes_AS_STRING(payload), end = start + PyBytes_GET_SIZE(payload);
    Text inside = {NULL, 0};
    PyObject *result = NULL, *rest;
    if (!is_utf8(start, end) || !read_record(&scan, start, end, &inside)) {
        if (!PyErr_Occurred()) result = Py_NewRef(Py_None);
    } else if ((rest = without(start, end, inside))) {
        result = PyTuple_Pack(2, rest, scanned);
        Py_DECREF(rest);
    }
    Py_DECREF(scanned);
    return result;
}

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "stream_app.events._scanner",
    .m_size = -1,
    .m_methods = (PyMethodDef[]){{"scan", scan_record, METH_VARARGS, NULL},
                                 {"encode_items", encode_items, METH_VARARGS, NULL},
                                 {NULL}},
};

PyMODINIT_FUNC PyInit__scanner(void) {
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
    /* Python salts the hash of a string in each process. */
    PyObject *name = PyModule_GetNameObject(module);
    if (name) hash_seed = (uint64_t)PyObject_Hash(name);
    if (!name || PyModule_AddType(module, &ScannedType) || PyModule_AddType(module, &RankingType))
        Py_CLEAR(module);
    Py_XDECREF(name);
    return module;
}
