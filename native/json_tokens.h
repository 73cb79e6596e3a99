/* Readers for the tokens of strict JSON.
 *
 * Each takes the token's first byte, and returns the byte after it, or NULL if the token is not one
 * that it vouches for. NULL is never an error: the record is then read by the Python decoder.
 * The text must end with a NUL, as a `bytes` object does. No token contains one, so no reader can
 * run past the end.
 */
#pragma once

#include <Python.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef const unsigned char *Cursor;

typedef struct {
    Cursor start;
    Py_ssize_t length;
} Text;

/* Returns a word that tells apart all texts of this length, which must be at most eight. Loads of a
 * fixed size are compiled inline, and most names and ids are this short. */
static inline uint64_t word_of(Cursor at, Py_ssize_t length) {
    if (length < 4) return length ? at[0] | at[length / 2] << 8 | at[length - 1] << 16 : 0;
    uint32_t first, last;
    memcpy(&first, at, 4);
    memcpy(&last, at + length - 4, 4);
    return (uint64_t)last << 32 | first;
}

static inline bool same_text(Text a, Text b) {
    if (a.length != b.length) return false;
    if (a.length > 8) return memcmp(a.start, b.start, a.length) == 0;
    return word_of(a.start, a.length) == word_of(b.start, b.length);
}

#define TEXT(literal) ((Text){(Cursor)(literal), sizeof(literal) - 1})

static inline bool is_digit(unsigned char byte) { return byte >= '0' && byte <= '9'; }

static inline Cursor skip_spaces(Cursor at) {
    while (*at <= ' ' && (*at == ' ' || *at == '\n' || *at == '\r' || *at == '\t')) at++;
    return at;
}

static inline Cursor skip_digits(Cursor at) {
    while (is_digit(*at)) at++;
    return at;
}

static inline Cursor skip_word(Cursor at, const char *word) {
    while (*word)
        if (*at++ != (unsigned char)*word++) return NULL;
    return at;
}

static inline Cursor skip_plain_characters(Cursor at) {
    while (*at != '"' && *at != '\\' && *at >= ' ') at++;
    return at;
}

/* Reads a string that has no escapes. */
static inline Cursor read_plain_string(Cursor at, Text *text) {
    if (*at != '"') return NULL;
    Cursor end = skip_plain_characters(++at);
    *text = (Text){at, end - at};
    return *end == '"' ? end + 1 : NULL;
}

/* Does the same, 16 bytes at a time. A loop over bytes mispredicts the end of each string whose length
 * differs from the last one's. `end` is the place of the NUL. */
static inline Cursor read_plain_string_before(Cursor at, Cursor end, Text *text) {
    typedef unsigned char Bytes __attribute__((vector_size(16)));
    if (*at != '"') return NULL;
    Cursor next = ++at;
    for (; PY_LITTLE_ENDIAN && end - next >= 16; next += 16) {
        Bytes bytes;
        uint64_t stops[2];
        memcpy(&bytes, next, 16);
        bytes = (Bytes)((bytes == '"') | (bytes == '\\') | (bytes < ' '));
        memcpy(stops, &bytes, 16);
        if (stops[0] | stops[1]) {
            next += __builtin_ctzll(stops[0] ? stops[0] : stops[1]) / 8 + 8 * !stops[0];
            goto found;
        }
    }
    next = skip_plain_characters(next);
found:
    *text = (Text){at, next - at};
    return *next == '"' ? next + 1 : NULL;
}

/* Returns the value of the four hexadecimal digits at `at`, or -1. */
static inline int code_unit(Cursor at) {
    int value = 0;
    for (int i = 0; i < 4; i++) {
        unsigned char letter = at[i] | 0x20;
        if (is_digit(at[i])) value = value * 16 + at[i] - '0';
        else if (letter >= 'a' && letter <= 'f') value = value * 16 + letter - 'a' + 10;
        else return -1;
    }
    return value;
}

static inline Cursor skip_escape(Cursor at) {
    if (at[1] != 'u') return at[1] && strchr("\"\\/bfnrt", at[1]) ? at + 2 : NULL;
    int unit = code_unit(at + 2);
    if (unit < 0) return NULL;
    if (unit < 0xD800 || unit > 0xDFFF) return at + 6;
    if (unit > 0xDBFF || at[6] != '\\' || at[7] != 'u') return NULL;
    unit = code_unit(at + 8);
    return unit >= 0xDC00 && unit <= 0xDFFF ? at + 12 : NULL;
}

static inline Cursor skip_string(Cursor at) {
    if (*at++ != '"') return NULL;
    for (;;) {
        at = skip_plain_characters(at);
        if (*at == '"') return at + 1;
        if (*at != '\\' || !(at = skip_escape(at))) return NULL;
    }
}

/* Reads an integer of 64 bits, whose text is the one that Python writes for it. */
static inline Cursor read_integer(Cursor at, Text *text) {
    Cursor first = at + (*at == '-'), end = skip_digits(first);
    Py_ssize_t digits = end - first;
    if (digits == 0 || digits > 19 || (*first == '0' && end - at > 1)) return NULL;
    if (digits == 19 && memcmp(first, "9223372036854775807", 19) > 0) return NULL;
    *text = (Text){at, end - at};
    return end;
}

static inline Cursor skip_number(Cursor at) {
    at += *at == '-';
    if (!is_digit(*at)) return NULL;
    at = *at == '0' ? at + 1 : skip_digits(at);
    if (*at == '.') {
        if (!is_digit(*++at)) return NULL;
        at = skip_digits(at);
    }
    if (*at == 'e' || *at == 'E') {
        at += 1 + (at[1] == '+' || at[1] == '-');
        if (!is_digit(*at)) return NULL;
        at = skip_digits(at);
    }
    return at;
}

/* 5^27 is the largest power of five within 63 bits. */
#define MAX_DECIMALS 27

/* Returns digits / 10^decimals, correctly rounded. */
static inline double from_decimal(uint64_t digits, int decimals) {
    static const double tens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                  1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                  1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    /* Both operands are then exact, so the division's own rounding is the only one. */
    if (digits < 1ULL << 53 && decimals <= 22) return (double)(int64_t)digits / tens[decimals];
    if (digits == 0) return 0.0;
    uint64_t fives = 1;
    for (int i = 0; i < decimals; i++) fives *= 5;
    /* The shift gives a quotient of 62 or 63 bits. Its last bit stands for any remainder. */
    int shift = 62 + __builtin_clzll(digits) - __builtin_clzll(fives);
    if (shift < 0) return (double)digits;
    unsigned __int128 scaled = (unsigned __int128)digits << shift;
    uint64_t quotient = (uint64_t)(scaled / fives);
    quotient |= (unsigned __int128)quotient * fives != scaled;
    return ldexp((double)(int64_t)quotient, -shift - decimals);
}

/* Reads a finite number, to the same bits as Python does. */
static inline Cursor read_double(Cursor at, double *value) {
    Cursor first = at + (*at == '-'), next = first;
    uint64_t digits = 0;
    while (is_digit(*next)) digits = digits * 10 + (*next++ - '0');
    Py_ssize_t whole = next - first, decimals = 0;
    if (whole == 0 || (whole > 1 && *first == '0')) return NULL;
    if (*next == '.') {
        for (next++; is_digit(*next); decimals++) digits = digits * 10 + (*next++ - '0');
        if (decimals == 0) return NULL;
    }
    bool has_exponent = *next == 'e' || *next == 'E';
    /* Python reads these as integers first, which loses the sign of -0 and limits the size. */
    if (!has_exponent && !decimals && (whole > 18 || (first > at && !digits))) return NULL;
    Cursor end = has_exponent ? skip_number(at) : next;
    if (!end || end - at > 40) return NULL;
    Py_ssize_t significant = whole + decimals;
    for (Cursor zero = first; significant > 19 && (*zero == '0' || *zero == '.'); zero++)
        significant -= *zero == '0';
    if (has_exponent) decimals = end - next > 5 ? -1 : decimals - atoi((const char *)next + 1);
    if (significant <= 19 && decimals >= 0 && decimals <= MAX_DECIMALS) {
        *value = (first > at ? -1.0 : 1.0) * from_decimal(digits, (int)decimals);
        return end;
    }
    char *parsed_until;
    *value = PyOS_string_to_double((const char *)at, &parsed_until, NULL);
    if ((Cursor)parsed_until == end && isfinite(*value)) return end;
    PyErr_Clear();
    return NULL;
}

/* Skips the colon after a key, and the spaces around it. */
static inline Cursor skip_colon(Cursor at) {
    at = skip_spaces(at);
    return *at == ':' ? skip_spaces(at + 1) : NULL;
}

/* Skips any value, in which arrays and objects may be nested `levels` deep. */
static inline Cursor skip_value(Cursor at, int levels) {
    switch (*at) {
    case '"': return skip_string(at);
    case 't': return skip_word(at, "true");
    case 'f': return skip_word(at, "false");
    case 'n': return skip_word(at, "null");
    case '[':
    case '{': break;
    default: return skip_number(at);
    }
    if (levels <= 0) return NULL;
    unsigned char closer = *at == '[' ? ']' : '}';
    at = skip_spaces(at + 1);
    if (*at == closer) return at + 1;
    for (;;) {
        if (closer == '}' && !((at = skip_string(at)) && (at = skip_colon(at)))) return NULL;
        if (!(at = skip_value(at, levels - 1))) return NULL;
        at = skip_spaces(at);
        if (*at != ',') return *at == closer ? at + 1 : NULL;
        at = skip_spaces(at + 1);
    }
}
