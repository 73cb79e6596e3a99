/* A request's candidates as places in its record, and rankings of them that are sorted on demand. */
#pragma once

#include "json_tokens.h"

/* A record that spells its types in more ways is left to Python. */
#define MAX_SPELLINGS 64

/* 2^64 divided by it, which as a factor spreads a word's bits upwards. */
#define GOLDEN_RATIO 0x9E3779B97F4A7C15ULL

typedef struct {
    /* All but the id are empty if there is none. */
    Text item_id, group, metadata, written_score;
    /* -INFINITY if there is none. */
    double score;
    uint8_t spelling, type;
    /* The Python object, once one was asked for. */
    PyObject *object;
} Candidate;

typedef struct {
    PyObject_HEAD
    /* The record that every Text points into. */
    PyObject *payload;
    /* The class of a candidate, the class of its metadata, and the value for no metadata. */
    PyObject *candidate_class, *raw_class, *unset;
    Candidate *candidates;
    int count;
    /* A type's spellings as they are written, and the types' canonical names. */
    PyObject *spellings[MAX_SPELLINGS], *names[MAX_SPELLINGS];
    int spelling_count, type_count;
    uint64_t hash_seed;
} Scanned;

extern PyTypeObject ScannedType, RankingType;

/* Returns a Ranking's candidate, or NULL with an exception set. */
const Candidate *candidate_at(PyObject *ranking, Py_ssize_t rank);

PyObject *encode_items(PyObject *module, PyObject *args);
