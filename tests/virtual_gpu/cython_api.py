"""Puts Python functions in the place of CuPy's wrappers of the CUDA runtime and driver.

CuPy links the runtime statically, so no library can be preloaded in its place. But its Cython
modules find each other's functions in a table, `__pyx_capi__`, when they are imported. The entries
are replaced before that, by C functions that call Python and pass its exceptions on.
"""

import ctypes
import re
from functools import partial

from tests.virtual_gpu import c_library

_PRELUDE = """
#include <stddef.h>
#include <stdint.h>
typedef struct PyObject PyObject;
extern PyObject _Py_NoneStruct, *PyObject_CallFunction(PyObject*, const char*, ...);
extern long long PyLong_AsLongLong(PyObject*);
extern double PyFloat_AsDouble(PyObject*);
extern void Py_IncRef(PyObject*), Py_DecRef(PyObject*);
extern int Py_IsInitialized(void);
PyObject* handlers[256];

// Destructors still call in while the interpreter shuts down.
#define CALL(index, ...) \\
  (Py_IsInitialized() ? PyObject_CallFunction(handlers[index], __VA_ARGS__) : none())
static PyObject* none(void) { return Py_IncRef(&_Py_NoneStruct), &_Py_NoneStruct; }
static PyObject* object(PyObject* result) { return result; }
static long long integer(PyObject* result, long long on_error) {
  long long value = result && result != &_Py_NoneStruct ? PyLong_AsLongLong(result) : on_error;
  return Py_DecRef(result), value;
}
static double real(PyObject* result) {
  double value = result ? PyFloat_AsDouble(result) : 0;
  return Py_DecRef(result), value;
}
"""

# How Py_BuildValue names each C type.
_FORMATS = {"PyObject*": "O", "int": "i", "unsigned int": "I", "intptr_t": "n", "size_t": "n"}
# Cython checks for an exception when it sees -1 from an int, and 0 from any other type.
_RESULTS = {
    "PyObject*": "object({})",
    "int": "integer({}, -1)",
    "unsigned int": "integer({}, 0)",
    "intptr_t": "integer({}, 0)",
    "size_t": "integer({}, 0)",
    "float": "real({})",
}

_python = ctypes.pythonapi
_python.PyCapsule_GetName.restype = ctypes.c_char_p
_python.PyCapsule_GetName.argtypes = [ctypes.py_object]
_python.PyCapsule_New.restype = ctypes.py_object
_python.PyCapsule_New.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]

_kept_alive = []


class Api:
    """The replacements for one Cython module. An instance decorates each of them."""

    def __init__(self, module, keep=()):
        self.module, self.keep = module, keep
        self.for_python, self.for_cython = {}, {}

    def __call__(self, function):
        self.for_python[function.__name__] = self.for_cython[function.__name__] = function
        return function


def replace(*apis):
    """Install the replacements. Any other function raises, so that none reaches a real driver."""
    entries, definitions = [], []
    for api in apis:
        for name, capsule in api.module.__pyx_capi__.items():
            signature = _python.PyCapsule_GetName(capsule)
            definition = _trampoline(len(entries), signature.decode())
            if definition is None or name in api.keep:
                assert name not in api.for_cython, f"{name} has the signature {signature}"
                continue
            handler = api.for_cython.get(name, partial(_not_mocked, name))
            if hasattr(api.module, name):
                setattr(api.module, name, api.for_python.get(name, handler))
            entries.append((api.module, name, signature, handler))
            definitions.append(definition)

    library = ctypes.PyDLL(c_library.build(_PRELUDE + "\n".join(definitions)))
    handlers = (ctypes.py_object * len(entries)).in_dll(library, "handlers")
    for index, (module, name, signature, handler) in enumerate(entries):
        handlers[index] = handler
        address = ctypes.cast(library[f"trampoline_{index}"], ctypes.c_void_p)
        module.__pyx_capi__[name] = _python.PyCapsule_New(address, signature, None)
    _kept_alive.extend(entries)


def _trampoline(index, signature):
    """Return a C function with this signature, or None if it has a type that cannot be passed."""
    if not (found := re.fullmatch(r"(.+?) ?\((.*)\)", signature)):
        return None
    result = _c_type(found[1])
    # Cython's own parameters come last, so the function need not declare them.
    given = [part for part in found[2].split(", ") if not re.search("void|__pyx_(skip|opt)", part)]
    types = list(map(_c_type, given))
    if result not in _RESULTS or not set(types) <= set(_FORMATS):
        return None
    names = [f"p{number}" for number in range(len(types))]
    parameters = ", ".join(map(" ".join, zip(types, names, strict=True))) or "void"
    formats = "".join(_FORMATS[kind] for kind in types)
    call = "CALL({})".format(", ".join([str(index), f'"({formats})"', *names]))
    return (
        f"{result} trampoline_{index}({parameters}) {{ return {_RESULTS[result].format(call)}; }}"
    )


def _c_type(text):
    if text.endswith("*"):
        return "PyObject*"
    return "int" if text in ("cudaMemcpyKind", "CUdevice") else text


def _not_mocked(name, *_):
    raise NotImplementedError(f"the virtual GPU has no {name}")
