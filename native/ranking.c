/* Sorts scanned candidates into pools, as blending/pools.py and strategies/rules/eligible.py do. */
#include "ranking.h"

#include <structmember.h>

typedef struct {
    double score;
    /* The candidate's place in the record, and in a Ranking's tree. */
    int index, leaf;
} Key;

#define NOBODY ((Key){-INFINITY, INT_MAX, 0})

static inline bool ranks_above(Key a, Key b) {
    return (a.score > b.score) | ((a.score == b.score) & (a.index < b.index));
}

static inline Key key_of(const Scanned *scanned, int index) {
    return (Key){scanned->candidates[index].score, index, 0};
}

/* ---- Ranking: a tournament sort that has run only as far as its items were asked for. ---- */

typedef struct {
    PyObject_VAR_HEAD
    Scanned *scanned;
    int length, sorted, unscored;
    /* A tree in the layout of a heap, whose root is at 1. Its leaves are its second half. Each other
     * node is the better of its children. Unlike a heap, it needs no branch that depends on a score. */
    Key *tree;
    /* In the record's order until the tree is built. Then the first `sorted` of them are by rank. */
    Key keys[];
} Ranking;

static Ranking *new_ranking(Scanned *scanned, int capacity) {
    /* The tree follows the keys, and has twice as many nodes. */
    Ranking *self = PyObject_NewVar(Ranking, &RankingType, 3 * capacity);
    if (self) {
        self->scanned = (Scanned *)Py_NewRef(scanned);
        self->length = self->sorted = self->unscored = 0;
        self->tree = self->keys + capacity;
    }
    return self;
}

static inline void append(Ranking *self, Key key) {
    self->keys[self->length++] = key;
    self->unscored += key.score == -INFINITY;
}

static inline void play(Key *tree, int node) {
    tree[node] = tree[2 * node + ranks_above(tree[2 * node + 1], tree[2 * node])];
}

static Key key_at(Ranking *self, int rank) {
    Key *tree = self->tree;
    if (self->sorted == 0) {
        for (int i = 0; i < self->length; i++) {
            tree[self->length + i] = self->keys[i];
            tree[self->length + i].leaf = self->length + i;
        }
        for (int node = self->length - 1; node > 0; node--) play(tree, node);
        self->keys[self->sorted++] = tree[1];
    }
    while (self->sorted <= rank) {
        int leaf = tree[1].leaf;
        tree[leaf] = NOBODY;
        for (int node = leaf / 2; node; node /= 2) play(tree, node);
        self->keys[self->sorted++] = tree[1];
    }
    return self->keys[rank];
}

const Candidate *candidate_at(PyObject *ranking, Py_ssize_t rank) {
    Ranking *self = ranking && Py_IS_TYPE(ranking, &RankingType) ? (Ranking *)ranking : NULL;
    if (self && rank >= 0 && rank < self->length)
        return &self->scanned->candidates[key_at(self, (int)rank).index];
    PyErr_SetString(PyExc_LookupError, "the pools have no such candidate");
    return NULL;
}

static PyObject *to_str(Text text) {
    return PyUnicode_DecodeUTF8((const char *)text.start, text.length, NULL);
}

static PyObject *to_raw(const Scanned *scanned, Text text) {
    PyObject *bytes = PyBytes_FromStringAndSize((const char *)text.start, text.length);
    PyObject *raw = bytes ? PyObject_CallOneArg(scanned->raw_class, bytes) : NULL;
    Py_XDECREF(bytes);
    return raw;
}

/* A candidate is one object, whichever ranking it is taken from. The page rules rely on that. */
static PyObject *object_of(Scanned *scanned, int index) {
    Candidate *c = &scanned->candidates[index];
    if (!c->object) {
        PyObject *fields[5] = {NULL, Py_NewRef(scanned->spellings[c->spelling])};
        bool has_score = c->score != -INFINITY;
        if ((fields[0] = to_str(c->item_id))
            && (fields[2] = has_score ? PyFloat_FromDouble(c->score) : Py_NewRef(Py_None))
            && (fields[3] = c->metadata.length ? to_raw(scanned, c->metadata)
                                               : Py_NewRef(scanned->unset))
            && (fields[4] = c->group.length ? to_str(c->group) : Py_NewRef(Py_None)))
            Py_XSETREF(c->object, PyObject_Vectorcall(scanned->candidate_class, fields, 5, NULL));
        for (int i = 0; i < 5; i++) Py_XDECREF(fields[i]);
    }
    return Py_XNewRef(c->object);
}

static Py_ssize_t ranking_length(Ranking *self) { return self->length; }

static PyObject *ranking_item(Ranking *self, Py_ssize_t rank) {
    if (rank < 0 || rank >= self->length) {
        PyErr_SetString(PyExc_IndexError, "rank out of range");
        return NULL;
    }
    return object_of(self->scanned, key_at(self, (int)rank).index);
}

static PyObject *ranking_score(Ranking *self, Py_ssize_t rank) {
    return PyFloat_FromDouble(key_at(self, (int)rank).score);
}

static PyObject *list_of(Ranking *self, PyObject *ranks, PyObject *(*get)(Ranking *, Py_ssize_t)) {
    Py_ssize_t start, stop, step;
    if (!PySlice_Check(ranks)) return PyErr_Format(PyExc_TypeError, "ranks must be a slice");
    if (PySlice_Unpack(ranks, &start, &stop, &step) < 0) return NULL;
    Py_ssize_t count = PySlice_AdjustIndices(self->length, &start, &stop, step);
    PyObject *list = PyList_New(count);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        PyObject *item = get(self, start + i * step);
        if (item) PyList_SET_ITEM(list, i, item);
        else Py_CLEAR(list);
    }
    return list;
}

static PyObject *ranking_subscript(Ranking *self, PyObject *index) {
    if (PySlice_Check(index)) return list_of(self, index, ranking_item);
    Py_ssize_t rank = PyNumber_AsSsize_t(index, PyExc_IndexError);
    if (rank == -1 && PyErr_Occurred()) return NULL;
    return ranking_item(self, rank < 0 ? rank + self->length : rank);
}

static PyObject *ranking_scores(Ranking *self, PyObject *ranks) {
    return list_of(self, ranks, ranking_score);
}

static void ranking_dealloc(Ranking *self) {
    Py_DECREF(self->scanned);
    PyObject_Free(self);
}

PyTypeObject RankingType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stream_app.events._scanner.Ranking",
    .tp_basicsize = sizeof(Ranking),
    .tp_itemsize = sizeof(Key),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = (destructor)ranking_dealloc,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)ranking_length,
                                           .sq_item = (ssizeargfunc)ranking_item},
    .tp_as_mapping = &(PyMappingMethods){.mp_subscript = (binaryfunc)ranking_subscript},
    .tp_methods = (PyMethodDef[]){{"scores", (PyCFunction)ranking_scores, METH_O, NULL}, {NULL}},
    .tp_members = (PyMemberDef[]){{"unscored", T_INT, offsetof(Ranking, unscored), READONLY, NULL},
                                  {NULL}},
};

/* ---- Hash tables of candidates, by item or by group. A slot holds an index plus one. ---- */

typedef struct {
    int *slots;
    int shift;
} Table;

static bool open_table(Table *table, int entries) {
    int bits = 4;
    while (1 << bits < 4 * entries) bits++;
    *table = (Table){PyMem_Calloc((size_t)1 << bits, sizeof(int)), 64 - bits};
    if (!table->slots) PyErr_NoMemory();
    return table->slots != NULL;
}

static inline uint64_t mix(uint64_t state, uint64_t word) {
    unsigned __int128 product = (unsigned __int128)(state ^ word) * GOLDEN_RATIO;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* The seed is random, so that a producer's ids cannot all fall into one slot. */
static inline uint64_t hash_of(Text text, uint64_t seed) {
    uint64_t state = seed + text.length, word;
    Py_ssize_t at = 0;
    for (; text.length - at > 8; at += 8) {
        memcpy(&word, text.start + at, 8);
        state = mix(state, word);
    }
    Py_ssize_t last = Py_MIN(text.length, 8);
    return mix(state, word_of(text.start + text.length - last, last)) * GOLDEN_RATIO;
}

enum { BY_GROUP = -1 };

/* Returns the slot of the item with this id and type, or of this group. It is 0 if there is none. */
static inline int *slot_of(Table table, const Scanned *scanned, Text text, int type) {
    uint64_t at = hash_of(text, mix(scanned->hash_seed, type)) >> table.shift;
    for (;; at = (at + 1) & (UINT64_MAX >> table.shift)) {
        int *slot = &table.slots[at];
        if (!*slot) return slot;
        const Candidate *c = &scanned->candidates[*slot - 1];
        if (type == BY_GROUP ? same_text(c->group, text)
                             : c->type == type && same_text(c->item_id, text))
            return slot;
    }
}

/* ---- Pools. ---- */

typedef enum { KEPT, SHOWN_BEFORE, OVER_CAP, REPEAT, FATES } Fate;

typedef struct {
    Fate fate;
    /* For the first of a group: how many of the group are kept, and the worst of those. */
    int kept_in_group, worst;
    /* For one that is kept: the next better one of its group, or NO_CANDIDATE. */
    int better;
} Verdict;

enum { NO_CANDIDATE = -1 };

typedef struct {
    int count;
    Key best;
} Tally;

static int type_named(const Scanned *scanned, PyObject *name) {
    for (int type = 0; type < scanned->type_count; type++)
        if (PyUnicode_Compare(scanned->names[type], name) == 0) return type;
    return -1;
}

static void mark_repeats(const Scanned *scanned, Table items, Verdict *verdicts) {
    for (int index = 0; index < scanned->count; index++) {
        const Candidate *c = &scanned->candidates[index];
        int *slot = slot_of(items, scanned, c->item_id, c->type);
        if (*slot && c->score <= scanned->candidates[*slot - 1].score) {
            verdicts[index].fate = REPEAT;
            continue;
        }
        if (*slot) verdicts[*slot - 1].fate = REPEAT;
        *slot = index + 1;
    }
}

static bool mark_shown(const Scanned *scanned, Table items, PyObject *shown, Verdict *verdicts) {
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(shown); i++) {
        PyObject *pair = PySequence_Fast_GET_ITEM(shown, i);
        if (!PyTuple_Check(pair) || PyTuple_GET_SIZE(pair) != 2) return PyErr_BadArgument();
        Text id;
        id.start = (Cursor)PyUnicode_AsUTF8AndSize(PyTuple_GET_ITEM(pair, 1), &id.length);
        if (!id.start) return false;
        int type = type_named(scanned, PyTuple_GET_ITEM(pair, 0));
        if (PyErr_Occurred()) return false;
        int found = type < 0 ? 0 : *slot_of(items, scanned, id, type);
        if (found) verdicts[found - 1].fate = SHOWN_BEFORE;
    }
    return true;
}

static bool mark_over_cap(const Scanned *scanned, long cap, const bool *is_hidden, Verdict *verdicts) {
    Table groups;
    if (!open_table(&groups, scanned->count)) return false;
    for (int index = 0; index < scanned->count; index++) {
        const Candidate *c = &scanned->candidates[index];
        if (verdicts[index].fate != KEPT || !c->group.length || is_hidden[c->type]) continue;
        int *slot = slot_of(groups, scanned, c->group, BY_GROUP);
        if (!*slot) {
            *slot = index + 1;
            verdicts[index].worst = NO_CANDIDATE;
        }
        Verdict *group = &verdicts[*slot - 1];
        int *link = &group->worst;
        while (*link != NO_CANDIDATE && c->score > scanned->candidates[*link].score)
            link = &verdicts[*link].better;
        verdicts[index].better = *link;
        *link = index;
        if (group->kept_in_group < cap) {
            group->kept_in_group++;
        } else {
            verdicts[group->worst].fate = OVER_CAP;
            group->worst = verdicts[group->worst].better;
        }
    }
    PyMem_Free(groups.slots);
    return true;
}

/* Lists the types that were counted, in the order of their best candidates. Returns how many. */
static int in_order(const Scanned *scanned, const Tally *tallies, int *types) {
    int listed = 0;
    for (int type = 0; type < scanned->type_count; type++) {
        if (!tallies[type].count) continue;
        int at = listed++;
        for (; at && ranks_above(tallies[type].best, tallies[types[at - 1]].best); at--)
            types[at] = types[at - 1];
        types[at] = type;
    }
    return listed;
}

static PyObject *counts_by_name(const Scanned *scanned, const Tally *tallies) {
    int types[MAX_SPELLINGS], listed = in_order(scanned, tallies, types);
    PyObject *counts = PyDict_New();
    for (int i = 0; counts && i < listed; i++) {
        PyObject *count = PyLong_FromLong(tallies[types[i]].count);
        if (!count || PyDict_SetItem(counts, scanned->names[types[i]], count) < 0) Py_CLEAR(counts);
        Py_XDECREF(count);
    }
    return counts;
}

static PyObject *build_pools(Scanned *scanned, const Verdict *verdicts, const bool *is_hidden) {
    Tally tallies[FATES][MAX_SPELLINGS];
    for (int fate = 0; fate < FATES; fate++)
        for (int type = 0; type < scanned->type_count; type++)
            tallies[fate][type] = (Tally){0, NOBODY};
    for (int index = 0; index < scanned->count; index++) {
        Tally *tally = &tallies[verdicts[index].fate][scanned->candidates[index].type];
        tally->count++;
        if (ranks_above(key_of(scanned, index), tally->best)) tally->best = key_of(scanned, index);
    }

    int types[MAX_SPELLINGS], listed = in_order(scanned, tallies[KEPT], types);
    Ranking *pools[MAX_SPELLINGS], *ranked = NULL;
    PyObject *by_type = PyDict_New(), *counts[3] = {NULL}, *result = NULL;
    if (!by_type || !(ranked = new_ranking(scanned, scanned->count))) goto done;
    for (int i = 0; i < listed; i++) {
        int type = types[i];
        if (is_hidden[type]) continue;
        if (!(pools[type] = new_ranking(scanned, tallies[KEPT][type].count))) goto done;
        int status = PyDict_SetItem(by_type, scanned->names[type], (PyObject *)pools[type]);
        Py_DECREF(pools[type]);
        if (status < 0) goto done;
    }
    for (int index = 0; index < scanned->count; index++) {
        int type = scanned->candidates[index].type;
        if (verdicts[index].fate != KEPT || is_hidden[type]) continue;
        append(pools[type], key_of(scanned, index));
        append(ranked, key_of(scanned, index));
    }
    for (int fate = KEPT; fate <= OVER_CAP; fate++)
        if (!(counts[fate] = counts_by_name(scanned, tallies[fate]))) goto done;
    result = PyTuple_Pack(5, by_type, ranked, counts[KEPT], counts[SHOWN_BEFORE], counts[OVER_CAP]);
done:
    Py_XDECREF(by_type);
    Py_XDECREF(ranked);
    for (int i = 0; i < 3; i++) Py_XDECREF(counts[i]);
    return result;
}

static PyObject *scanned_pools(Scanned *self, PyObject *args) {
    PyObject *hidden, *shown, *result = NULL;
    long cap;
    if (!PyArg_ParseTuple(args, "O!Ol", &PyTuple_Type, &hidden, &shown, &cap)) return NULL;
    bool is_hidden[MAX_SPELLINGS] = {false};
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(hidden); i++) {
        int type = type_named(self, PyTuple_GET_ITEM(hidden, i));
        if (PyErr_Occurred()) return NULL;
        if (type >= 0) is_hidden[type] = true;
    }
    if (!(shown = PySequence_Fast(shown, "shown must be a sequence"))) return NULL;
    Table items = {NULL, 0};
    Verdict *verdicts = PyMem_Calloc(self->count, sizeof(Verdict));
    if (!verdicts) PyErr_NoMemory();
    else if (open_table(&items, self->count)) {
        mark_repeats(self, items, verdicts);
        if (mark_shown(self, items, shown, verdicts)
            && (!cap || mark_over_cap(self, cap, is_hidden, verdicts)))
            result = build_pools(self, verdicts, is_hidden);
    }
    PyMem_Free(items.slots);
    PyMem_Free(verdicts);
    Py_DECREF(shown);
    return result;
}

/* ---- Scanned: the candidates in the record's order. ---- */

static Py_ssize_t scanned_length(Scanned *self) { return self->count; }

static PyObject *scanned_item(Scanned *self, Py_ssize_t index) {
    if (index >= 0 && index < self->count) return object_of(self, (int)index);
    PyErr_SetString(PyExc_IndexError, "candidate index out of range");
    return NULL;
}

static void scanned_dealloc(Scanned *self) {
    for (int i = 0; i < self->count; i++) Py_XDECREF(self->candidates[i].object);
    for (int i = 0; i < self->spelling_count; i++) Py_DECREF(self->spellings[i]);
    for (int i = 0; i < self->type_count; i++) Py_DECREF(self->names[i]);
    PyMem_Free(self->candidates);
    Py_DECREF(self->payload);
    Py_DECREF(self->candidate_class);
    Py_DECREF(self->raw_class);
    Py_DECREF(self->unset);
    PyObject_Free(self);
}

PyTypeObject ScannedType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stream_app.events._scanner.Scanned",
    .tp_basicsize = sizeof(Scanned),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = (destructor)scanned_dealloc,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)scanned_length,
                                           .sq_item = (ssizeargfunc)scanned_item},
    .tp_methods = (PyMethodDef[]){{"pools", (PyCFunction)scanned_pools, METH_VARARGS, NULL}, {NULL}},
};
