"""A CUDA runtime and driver for the real CuPy wheel: two devices without peer access, on the CPU.

CuPy's own dispatch, indexing and device checks run unchanged, and g++ compiles its kernels.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from importlib.util import find_spec
from pathlib import Path

from . import streams, traffic

HERE = Path(__file__).parent
HEADER, LAUNCHER = HERE / "cuda_on_cpu.h", HERE / "launcher.cpp"
_VERSION = hashlib.sha1(HEADER.read_bytes() + LAUNCHER.read_bytes()).hexdigest()[:8]
# In a process that has loaded AddressSanitizer, our own kernels are built for it.
IS_SANITISED = hasattr(ctypes.CDLL(None), "__asan_init")
# Shared memory is a kernel's only static data, and starts each block as NaN.
POISON = """
extern "C" char __bss_start[], _end[];
extern "C" void poison() { memset(__bss_start, 0xFF, _end - __bss_start); }
"""
BUILD = HERE / ".cache" / _VERSION
INCLUDE = Path(find_spec("cupy").origin).parent / "_core" / "include"
COMPILER = ["g++", "-std=c++17", "-O1", "-w", "-fPIC", "-fpermissive", "-fno-strict-aliasing"]
# The header has these already, or what stands in for them.
REPLACED = r"#include [<\"]cupy/(complex|carray|atomics|math_constants|cuda_workaround)\.\w+[>\"]"
ONE_THREAD, IN_TURN, FIBRES = range(3)
# By CUDA's numbers: the compute capability, the warp, the multiprocessors and the largest block.
# With few multiprocessors, a dozen problems have narrow teams, and two have wide ones.
ATTRIBUTES = {75: 8, 76: 0, 10: 32, 16: 4, 1: 1024}
DIRECTIONS = {1: "upload", 2: "download"}

_sources, _kernels, _callbacks, _this_thread = [None], [None], [], threading.local()
_libc = ctypes.CDLL(None)
_libc.malloc.restype = ctypes.c_void_p
_libc.malloc.argtypes, _libc.free.argtypes = [ctypes.c_size_t], [ctypes.c_void_p]


def _built(name, *arguments, source=None):
    """Compile once. Several test processes may ask at the same time."""
    if not (file := BUILD / name).exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            command = [*COMPILER, "-I", INCLUDE, *arguments, "-o", Path(folder) / name]
            subprocess.run(command, input=source, text=True, check=True)
            (Path(folder) / name).replace(file)
    return file


def _get_function(module, name):
    source = _sources[module]
    code = re.sub(REPLACED, "", source)
    code = re.sub(r"extern __shared__ ([\w ]+?) (\w+)\[\]", r"static \1 \2[8192]", code)
    code += f'\nextern "C" void entry(void** arguments) {{ call_with({name}, arguments); }}'
    options = "-shared", "-Wl,-Bsymbolic", "-include", BUILD / HEADER.name, "-x", "c++", "-"
    is_ours = "__launch_bounds__" in source and "CUPY_FOR" not in source
    if is_ours and IS_SANITISED:
        code += "// sanitised"
        options = "-fsanitize=address", "--param=asan-stack=0", *options[:3], HEADER, *options[4:]
    elif is_ours:
        code += POISON
    try:
        file = _built(f"{hashlib.sha1(code.encode()).hexdigest()}.so", *options, source=code)
    except subprocess.CalledProcessError:
        # An exception cannot pass through the C function that calls this one.
        os.abort()
    meets = re.search("__sync|__shfl", source)
    schedule = FIBRES if meets else ONE_THREAD if "CUPY_FOR" in source else IN_TURN
    # CuPy has float32 flush its subnormals to zero.
    flushes = "float" in source and "double" not in source
    library = ctypes.CDLL(file)
    entry, poison = (
        ctypes.cast(getattr(library, name, None), ctypes.c_void_p) for name in ("entry", "poison")
    )
    _kernels.append((entry, poison, schedule, flushes))
    return len(_kernels) - 1


def _load(image):
    _sources.append(image.decode())
    return len(_sources) - 1


def _copy(target, source, size, direction=0, *_):
    traffic[DIRECTIONS.get(direction, "launch")] += 1
    ctypes.memmove(target, source, size)


def _copy_between_devices(target, _, source, __, size, *___):
    _copy(target, source, size)


def _fill(place, value, size, *_):
    ctypes.memset(place, value, size)


def _allocate(size, *_):
    """New memory is NaN, so that reading it before writing shows."""
    place = _libc.malloc(size or 1)
    _fill(place, 0xFF, size)
    return place


def _free(place):
    _libc.free(place)


def _nothing(*_):
    pass


def _c_type(declaration):
    if "PyObject" in declaration:
        return ctypes.py_object
    plain = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint}
    return plain.get(declaration.strip(), ctypes.c_ssize_t)


def _replace(module, **functions):
    """Replace a Cython module's functions, also for the other modules that call them in C."""
    name_of, repoint = ctypes.pythonapi.PyCapsule_GetName, ctypes.pythonapi.PyCapsule_SetPointer
    name_of.restype, name_of.argtypes = ctypes.c_char_p, [ctypes.py_object]
    repoint.argtypes = [ctypes.py_object, ctypes.c_void_p]
    for name, function in functions.items():
        setattr(module, name, function)
        if (capsule := module.__pyx_capi__.get(name)) is None:
            continue
        result, listed = re.match(r"(.*?)\((.*)\)", name_of(capsule).decode()).groups()
        given = [] if listed == "void" else listed.split(",")
        # Cython's own parameters begin with this flag.
        count = next((k for k, x in enumerate(given) if "skip_dispatch" in x), len(given))
        signature = ctypes.PYFUNCTYPE(_c_type(result), *map(_c_type, given[:count]))
        _callbacks.append(signature(function))
        repoint(capsule, ctypes.cast(_callbacks[-1], ctypes.c_void_p))


def install():
    """This must precede the import of CuPy."""
    os.environ["CUPY_ACCELERATORS"] = ""
    _built(f"{HEADER.name}.gch", "-x", "c++-header", HEADER)
    launcher = ctypes.PyDLL(_built("launcher.so", "-shared", LAUNCHER), mode=ctypes.RTLD_GLOBAL)
    launcher.launch.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_uint] * 4

    def launch(function, blocks, _, __, threads, *others):
        entry, poison, *how = _kernels[function]
        traffic["launch"] += 1
        streams.append(others[-3])
        launcher.launch(entry, poison, others[-2], *how, blocks, threads)

    from cupy_backends.cuda.api import driver

    _replace(
        driver,
        moduleLoadData=_load,
        moduleUnload=_nothing,
        moduleGetFunction=_get_function,
        launchKernel=launch,
        ctxGetCurrent=lambda: 1,
    )
    import cuda.pathfinder
    from cupy_backends.cuda.api import runtime

    waits = "streamSynchronize", "deviceSynchronize", "eventSynchronize", "streamWaitEvent"
    _replace(
        runtime,
        getDevice=lambda: getattr(_this_thread, "device", 0),
        setDevice=lambda number: setattr(_this_thread, "device", number),
        getDeviceCount=lambda: 2,
        deviceGetAttribute=lambda attribute, _: ATTRIBUTES.get(attribute, 0),
        getDeviceProperties=lambda _: {"warpSize": 32, "name": b"stand-in"},
        driverGetVersion=lambda: 12090,
        memGetInfo=lambda: (2**33, 2**33),
        **dict.fromkeys(("malloc", "hostAlloc"), _allocate),
        **dict.fromkeys(("free", "freeHost"), _free),
        **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
        **dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), _copy_between_devices),
        **dict.fromkeys(("memset", "memsetAsync"), _fill),
        **dict.fromkeys(("eventCreate", "eventCreateWithFlags"), lambda *_: 1),
        **dict.fromkeys(("deviceCanAccessPeer", "streamIsCapturing"), lambda *_: 0),
        **dict.fromkeys(("pointerGetMemoryType", "eventQuery"), lambda _: 0),
        **dict.fromkeys((*waits, "_ensure_context", "eventDestroy", "eventRecord"), _nothing),
    )
    cuda.pathfinder.find_nvidia_header_directory = lambda _: str(HERE)


def compile_for_the_cpu():
    import cupy

    def load(source, *_, **__):
        module = cupy.cuda.function.Module()
        module.load(source.encode())
        return module

    cupy.cuda.compiler._compile_module_with_cache = load
    if IS_SANITISED:
        # The pool would hide where an array ends.
        cupy.cuda.set_allocator(None)
        # Arrays are then freed through our callbacks until Python's very end.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(_callbacks))
