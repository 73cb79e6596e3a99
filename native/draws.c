/* blending.strategies._draws: the loop of `sample` in multinomial.py. _draws.pyi describes it. */
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

#define MAX_TYPES 32

typedef struct {
    /* The type's entry of the shares, and its name. Both are borrowed. */
    PyObject *entry, *name;
    long taken, pool_size;
    Py_buffer table;
    /* Of being drawn from the types that are left. The first is borrowed from their distribution. */
    PyObject *probability;
    double log;
} Type;

typedef struct {
    /* The types whose pools have not run out, and the edges between them. */
    Type *types[MAX_TYPES];
    double edges[MAX_TYPES];
    int count;
    PyObject *distribution;
} Supply;

static bool mismatch(void) {
    PyErr_SetString(PyExc_ValueError, "the arguments do not fit together");
    return false;
}

static bool is_tuple_of(PyObject *tuple, Py_ssize_t length) {
    return (PyTuple_Check(tuple) && PyTuple_GET_SIZE(tuple) == length) || mismatch();
}

/* If this succeeds, the caller must release the type's table. */
static bool read_type(Type *type, PyObject *entry, PyObject *tables, PyObject *sizes) {
    if (!is_tuple_of(entry, 2)) return false;
    type->entry = entry;
    type->name = PyTuple_GET_ITEM(entry, 0);
    PyObject *size = PyDict_GetItem(sizes, type->name);
    if (!size) return mismatch();
    type->pool_size = PyLong_AsLong(size);
    type->taken = 0;
    PyObject *table = PyErr_Occurred() ? NULL : PyObject_GetItem(tables, type->name);
    bool is_read = table && PyObject_GetBuffer(table, &type->table, PyBUF_SIMPLE) == 0;
    Py_XDECREF(table);
    return is_read;
}

static bool read_distribution(Supply *supply, PyObject *distributions, PyObject *shares) {
    Py_XSETREF(supply->distribution, PyObject_GetItem(distributions, shares));
    if (!supply->distribution || !is_tuple_of(supply->distribution, 2)) return false;
    PyObject *edges = PyTuple_GET_ITEM(supply->distribution, 0), *edge;
    PyObject *outcomes = PyTuple_GET_ITEM(supply->distribution, 1), *outcome;
    for (int i = 0; i < supply->count; i++) {
        if (!(outcome = PyList_GetItem(outcomes, i)) || !is_tuple_of(outcome, 3)) return false;
        supply->types[i]->probability = PyTuple_GET_ITEM(outcome, 1);
        supply->types[i]->log = PyFloat_AsDouble(PyTuple_GET_ITEM(outcome, 2));
        if (i && (edge = PyList_GetItem(edges, i - 1))) supply->edges[i - 1] = PyFloat_AsDouble(edge);
        if (PyErr_Occurred()) return false;
    }
    return true;
}

static bool remove_type(Supply *supply, int place, PyObject *distributions) {
    if (--supply->count == 0) return mismatch();
    memmove(&supply->types[place], &supply->types[place + 1], (supply->count - place) * sizeof(Type *));
    PyObject *shares = PyTuple_New(supply->count);
    if (!shares) return false;
    for (int i = 0; i < supply->count; i++) PyTuple_SET_ITEM(shares, i, Py_NewRef(supply->types[i]->entry));
    bool is_read = read_distribution(supply, distributions, shares);
    Py_DECREF(shares);
    return is_read;
}

static double uniform_at(const unsigned char *bytes) {
    uint64_t word = 0;
    for (int i = 0; i < 8; i++) word |= (uint64_t)bytes[i] << 8 * i;
    return (double)word * 0x1p-64;
}

static PyObject *draw_positions(Supply *supply, PyObject *distributions, PyObject *bytes) {
    Py_ssize_t length = PyBytes_GET_SIZE(bytes) / 8;
    PyObject *columns[5] = {NULL}, *result = NULL;
    double log_probability = 0;
    for (int i = 0; i < 4; i++)
        if (!(columns[i] = PyList_New(length))) goto done;
    for (Py_ssize_t position = 0; position < length; position++) {
        double uniform = uniform_at((unsigned char *)PyBytes_AS_STRING(bytes) + 8 * position);
        int place = 0;
        for (int i = 0; i < supply->count - 1; i++) place += supply->edges[i] <= uniform;
        Type *type = supply->types[place];
        Py_ssize_t rank = type->taken++, cell = rank * length + position;
        if (cell >= type->table.len / (Py_ssize_t)sizeof(double)) {
            mismatch();
            goto done;
        }
        PyObject *row[] = {Py_NewRef(type->name), PyLong_FromSsize_t(rank),
                           PyFloat_FromDouble(((double *)type->table.buf)[cell]),
                           Py_NewRef(type->probability)};
        for (int i = 0; i < 4; i++) PyList_SET_ITEM(columns[i], position, row[i]);
        if (!row[1] || !row[2]) goto done;
        log_probability += type->log;
        bool runs_out = type->taken == type->pool_size && position + 1 < length;
        if (runs_out && !remove_type(supply, place, distributions)) goto done;
    }
    if ((columns[4] = PyFloat_FromDouble(log_probability)))
        result = PyTuple_Pack(5, columns[0], columns[1], columns[2], columns[3], columns[4]);
done:
    for (int i = 0; i < 5; i++) Py_XDECREF(columns[i]);
    return result;
}

static PyObject *sample(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *shares, *sizes, *tables, *bytes, *distributions, *result = NULL;
    if (!PyArg_ParseTuple(args, "O!O!OSO", &PyTuple_Type, &shares, &PyDict_Type, &sizes, &tables,
                          &bytes, &distributions))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(shares);
    if (count < 1 || count > MAX_TYPES) return PyErr_Format(PyExc_ValueError, "%zd types", count);
    Type types[MAX_TYPES];
    Supply supply;
    supply.count = (int)count;
    supply.distribution = NULL;
    int read = 0;
    for (; read < count && read_type(&types[read], PyTuple_GET_ITEM(shares, read), tables, sizes); read++)
        supply.types[read] = &types[read];
    if (read == count && read_distribution(&supply, distributions, shares))
        result = draw_positions(&supply, distributions, bytes);
    Py_XDECREF(supply.distribution);
    while (read--) PyBuffer_Release(&types[read].table);
    return result;
}

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "blending.strategies._draws",
    .m_methods = (PyMethodDef[]){{"sample", sample, METH_VARARGS, NULL}, {NULL}},
};

PyMODINIT_FUNC PyInit__draws(void) { return PyModuleDef_Init(&definition); }
