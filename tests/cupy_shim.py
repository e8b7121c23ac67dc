"""As much of CuPy as the product uses, on the CPU.

The kernels' own source is compiled by g++, and their threads run one after another. That checks
the arithmetic and the launches, but not races. As in CuPy, host and device arrays do not mix.
"""

import ctypes
import re
import subprocess
import tempfile
import threading
import weakref
from functools import cache
from types import SimpleNamespace

import numpy as np

PRELUDE = """
#include <cmath>
#include <utility>
#define __global__
#define __device__
static struct { int x; } blockIdx, blockDim, threadIdx, gridDim;
static void atomicAdd(double* cell, double value) { *cell += value; }
template <class... Types, size_t... I>
void call(void (*kernel)(Types...), void** arguments, std::index_sequence<I...>) {
    kernel(*(Types*)arguments[I]...);
}
template <class... Types>
void launch(void (*kernel)(Types...), int blocks, int threads, void** arguments) {
    gridDim.x = blocks, blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
            call(kernel, arguments, std::index_sequence_for<Types...>());
}
"""
LAUNCHER = 'extern "C" void launch_{0}(int b, int t, void** a) {{ launch({0}, b, t, a); }}\n'
ELEMENTS = {"double": np.float64, "long": np.int64}  # All other pointers are to 32-bit integers.
COUNTS = {"uv": "count", "values": "count", "jobs": "njobs"}  # the argument with each one's length


def signatures(code):
    """The parameters of each kernel, as text."""
    found = re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL)
    return {name: parameters.split(",") for name, parameters in found}


def _argument(parameter, given):
    """What a kernel receives, once it is seen to have the type of the `parameter`."""
    if "*" not in parameter:
        assert type(given) is np.int32 and parameter.split()[0] == "int", parameter
        return ctypes.c_int(given)
    element = ELEMENTS.get(re.search(r"(\w+)\*", parameter)[1], np.int32)
    assert given.values.flags.c_contiguous and given.values.real.dtype == element, parameter
    return ctypes.c_void_p(given.values.ctypes.data)


def _check_lengths(parameters, args):
    by_name = {each.split()[-1]: given for each, given in zip(parameters, args, strict=True)}
    counted = COUNTS.keys() & by_name.keys()
    assert counted
    for name in counted:
        assert len(by_name[name].values) == by_name[COUNTS[name]], name


@cache
def _library(code):
    code += "".join(LAUNCHER.format(name) for name in signatures(code))
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-O2", "-shared", "-fPIC", "-x", "c++", "-", "-o", f"{folder}/k.so"]
        subprocess.run(command, input=PRELUDE + code, text=True, check=True)
        return ctypes.CDLL(f"{folder}/k.so")


class OutOfMemoryError(MemoryError):
    pass


class Array:
    __array_ufunc__ = None

    def __init__(self, device, values):
        self._device, self.values = device, values
        if values.base is None:
            device.reserve(values)

    def __array__(self, *_, **__):
        raise TypeError("a device array cannot be used on the host")

    def _new(self, values):
        return Array(self._device, values)

    @property
    def shape(self):
        return self.values.shape

    @property
    def dtype(self):
        return self.values.dtype

    @property
    def real(self):
        return self._new(self.values.real)

    @property
    def T(self):
        return self._new(self.values.T)

    def astype(self, dtype):
        return self._new(self.values.astype(dtype))

    def copy(self):
        return self._new(self.values.copy())

    def sum(self, axis):
        return self._new(self.values.sum(axis))

    def reshape(self, *shape):
        return self._new(self.values.reshape(*shape))

    def __getitem__(self, index):
        return self._new(self.values[_own(index)])

    def __setitem__(self, index, other):
        self.values[_own(index)] = _own(other)

    def __mul__(self, other):
        return self._new(self.values * _own(other))

    def __add__(self, other):
        return self._new(self.values + _own(other))

    def __iadd__(self, other):
        self.values += _own(other)
        return self

    def __isub__(self, other):
        self.values -= _own(other)
        return self

    def __imul__(self, other):
        self.values *= _own(other)
        return self

    def __sub__(self, other):
        return self._new(self.values - _own(other))

    def __truediv__(self, other):
        return self._new(self.values / _own(other))


class SparseMatrix:
    """Stands for `cupyx.scipy.sparse.csr_matrix`, whose products are in Fortran's order."""

    def __init__(self, matrix):
        self._matrix = matrix

    @property
    def T(self):
        return SparseMatrix(self._matrix.T)

    def __matmul__(self, other):
        return other._new((self._matrix @ other.values).copy("F"))


def _own(thing):
    if isinstance(thing, np.ndarray):
        raise TypeError("a host array cannot be used on the device")
    if isinstance(thing, tuple):
        return tuple(map(_own, thing))
    return thing.values if isinstance(thing, Array) else thing


class Device:
    """Stands for the module. `edit` can spoil the kernels' source."""

    def __init__(self, memory=1e9, edit=lambda code: code):
        self.memory, self._edit, self._used = memory, edit, 0
        self.launches, self.transforms, self.threads = [], [], set()
        self.downloads = []  # the shape of each array that came back to the host
        runtime = SimpleNamespace(memGetInfo=lambda: (self.memory - self._used, self.memory))
        runtime.getDevice, runtime.setDevice = lambda: 0, lambda number: None
        self.cuda = SimpleNamespace(runtime=runtime)
        names = ("fft2", "ifft2", "rfft2", "irfft2")
        self.fft = SimpleNamespace(**{name: self._transform(name) for name in names})

    def reserve(self, values):
        if self._used + values.nbytes > self.memory:
            raise OutOfMemoryError
        self._used += values.nbytes
        weakref.finalize(values, self._free, values.nbytes)

    def _free(self, nbytes):
        self._used -= nbytes

    def _transform(self, name):
        def transform(a, s=None, norm=None):
            self.transforms.append(name)
            self.threads.add(threading.get_ident())
            result = getattr(np.fft, name)(a.values, s=s, axes=(-2, -1), norm=norm)
            if a.values.real.dtype == np.float32:
                result = result.astype(np.complex64 if np.iscomplexobj(result) else np.float32)
            # CuPy does not promise an order in memory.
            return Array(self, result.copy("F"))

        return transform

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def asarray(self, a, dtype=None):
        return Array(self, np.array(a, dtype))

    def asnumpy(self, a):
        self.downloads.append(a.shape)
        return a.values.copy()

    def ascontiguousarray(self, a):
        return Array(self, a.values.copy("C"))

    def zeros(self, shape, dtype):
        return Array(self, np.zeros(shape, dtype))

    def empty(self, shape, dtype):
        return Array(self, np.full(shape, np.nan, dtype))

    def RawModule(self, *, code):
        def get_function(name):
            parameters = signatures(code)[name]

            def launch(grid, block, args):
                (blocks,), (threads,) = grid, block
                assert blocks > 0 and 0 < threads <= 1024
                _check_lengths(parameters, args)
                values = [_argument(*pair) for pair in zip(parameters, args, strict=True)]
                pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
                self.launches.append(name)
                _library(self._edit(code))[f"launch_{name}"](blocks, threads, pointers)

            return launch

        return SimpleNamespace(get_function=get_function)
