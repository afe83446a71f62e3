"""A strict stand-in for CuPy, for machines without a GPU.

Its arrays compute with NumPy, but neither convert to NumPy implicitly nor mix with NumPy arrays,
and every transfer is counted. Where the real CuPy is installed (it imports without a driver),
each name and each call's arguments are held against it.
"""

import contextlib
import importlib
import inspect
import sys
import types

import numpy as np
import scipy.ndimage

try:
    REAL = {name: importlib.import_module(name) for name in ("cupy", "cupyx.scipy.ndimage")}
except ImportError:
    REAL = {}

uploads, downloads = [], []
"""The shapes of the arrays that crossed."""


def has_real_gpu():
    return bool(REAL) and REAL["cupy"].cuda.is_available()


def _inward(value):
    if isinstance(value, DeviceArray):
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("A NumPy array was mixed with device arrays.")
    if isinstance(value, list | tuple):
        return type(value)(map(_inward, value))
    return value


def _outward(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    if isinstance(value, list | tuple):
        return tuple(map(_outward, value))
    return value


def _counterpart(real, name):
    """What the real CuPy has under ``name``. Raises AttributeError if it has nothing."""
    return None if real is None else getattr(real, name)


class _Function:
    def __init__(self, function, real=None, bound=()):
        self._function, self._real, self._bound = function, real, bound

    def __call__(self, *args, **keywords):
        if isinstance(self._function, np.ufunc) and set(keywords) - {"out", "dtype", "casting"}:
            raise TypeError(f"CuPy's ufuncs do not take {sorted(keywords)}.")
        if inspect.isroutine(self._real):
            with contextlib.suppress(ValueError):  # compiled without a signature
                inspect.signature(self._real).bind(*self._bound, *args, **keywords)
        keywords = {name: _inward(value) for name, value in keywords.items()}
        return _outward(self._function(*_inward(args), **keywords))

    def __getattr__(self, name):
        """Methods of ufuncs, which CuPy implements for a few only."""
        supported = {
            "at": "add subtract maximum minimum",
            "reduce": "add multiply maximum minimum",
            "accumulate": "add multiply",
            "reduceat": "add",
            "outer": self._function.__name__,
        }
        if self._function.__name__ not in supported.get(name, "").split():
            raise AttributeError(f"CuPy has no {self._function.__name__}.{name}")
        return _Function(getattr(self._function, name))


class DeviceArray:
    __array_ufunc__ = None
    __cuda_array_interface__ = None
    __hash__ = None

    def __init__(self, host):
        self._host = host

    def __array__(self, *args, **keywords):
        raise TypeError("A device array was converted to NumPy implicitly.")

    def __array_function__(self, function, *args):
        raise TypeError(f"numpy.{function.__name__} was given a device array.")

    def __iter__(self):
        raise TypeError("A Python loop ran over a device array.")

    def __reduce__(self):
        raise TypeError("A device array left its task.")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real = _counterpart(REAL["cupy"].ndarray if REAL else None, name)
        value = getattr(self._host, name)
        if callable(value):
            return _Function(value, real, (self,))
        return _outward(value) if isinstance(value, np.ndarray) else value

    def get(self):
        downloads.append(self._host.shape)
        return self._host.copy()


def _forward(name, wrap):
    def method(self, *args):
        return wrap(getattr(self._host, name)(*_inward(args)))

    setattr(DeviceArray, name, method)


_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_OTHERS = "lt le gt ge eq ne neg pos abs invert getitem setitem"
for _name in [form + name for name in _ARITHMETIC.split() for form in ("", "r", "i")]:
    _forward(f"__{_name}__", _outward)
for _name in _OTHERS.split():
    _forward(f"__{_name}__", _outward)
for _name in ("len", "bool", "int", "float"):
    _forward(f"__{_name}__", lambda value: value)


def _asarray(value, dtype=None):
    if isinstance(value, DeviceArray):
        return DeviceArray(np.asarray(value._host, dtype))
    uploads.append(np.shape(value))
    return DeviceArray(np.array(value, dtype))


class _Module(types.ModuleType):
    def __init__(self, name, host, real):
        super().__init__(name)
        self._host, self._real = host, real

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, value = _counterpart(self._real, name), getattr(self._host, name)
        if inspect.ismodule(value):
            return _Module(name, value, real)
        return _Function(value, real) if callable(value) and not inspect.isclass(value) else value


@contextlib.contextmanager
def installed():
    """Let ``import cupy`` give the stand-in, with the counts at zero."""
    cupy = _Module("cupy", np, REAL.get("cupy"))
    cupy.asarray, cupy.ndarray = _asarray, DeviceArray
    cupy.cuda = types.SimpleNamespace(is_available=lambda: True)
    name = "cupyx.scipy.ndimage"
    modules = {"cupy": cupy, name: _Module(name, scipy.ndimage, REAL.get(name))}
    uploads.clear()
    downloads.clear()
    with contextlib.ExitStack() as stack:
        for name, module in modules.items():
            stack.callback(_restore, name, sys.modules.get(name))
            sys.modules[name] = module
        yield


def _restore(name, module):
    if module is None:
        del sys.modules[name]
    else:
        sys.modules[name] = module
