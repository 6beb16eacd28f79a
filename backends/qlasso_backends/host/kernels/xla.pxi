# Foreign functions by which a compiled JAX program calls Python; `xla/calls.py` registers them.

from cpython.pythread cimport (WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock,
                               PyThread_release_lock, PyThread_type_lock)
from libc.stdint cimport int64_t

cdef extern from "xla_entry.h" nogil:
    ctypedef struct XlaBuffer:
        int dtype
        void* data
        int64_t rank
        int64_t* dims

    ctypedef struct XlaBuffers:
        int64_t count
        XlaBuffer** buffers

    ctypedef struct XlaText:
        const char* start
        size_t length

    ctypedef struct XlaAttributes:
        void** values

    ctypedef struct XlaFrame:
        XlaBuffers inputs, outputs
        XlaAttributes attributes

    int answers_query(XlaFrame*)
    void* failure(XlaFrame*, const char*)
    void* find_stream(XlaFrame*, int*, void**)
    void* pivot_for_xla(XlaFrame*)
    void* newton_for_xla(XlaFrame*)

cdef extern from "<fenv.h>" nogil:
    ctypedef struct fenv_t:
        pass
    const fenv_t* FE_DFL_ENV
    int fegetenv(fenv_t*)
    int fesetenv(const fenv_t*)

# By name, what a program may call: a function of the buffers, the device and the stream.
tasks = {}

# A thread that asks for the GIL while Python exits aborts the process, so calls are counted.
cdef PyThread_type_lock door = PyThread_allocate_lock()
cdef int calls_inside = 0
cdef bint is_closed = False


cdef bint pass_the_door(int change) noexcept nogil:
    global calls_inside
    PyThread_acquire_lock(door, WAIT_LOCK)
    cdef bint may_pass = change < 0 or not is_closed
    if may_pass:
        calls_inside += change
    PyThread_release_lock(door)
    return may_pass


def close_the_door():
    """Refuse any further call, and return how many are still under way."""
    global is_closed
    PyThread_acquire_lock(door, WAIT_LOCK)
    is_closed = True
    cdef int count = calls_inside
    PyThread_release_lock(door)
    return count


cdef list described(XlaBuffers* some):
    cdef XlaBuffer* buffer
    found = []
    for k in range(some.count):
        buffer = some.buffers[k]
        shape = tuple([buffer.dims[axis] for axis in range(buffer.rank)])
        found.append((<uintptr_t>buffer.data, shape, buffer.dtype))
    return found


cdef void* run_task(XlaFrame* frame, int device, void* stream) noexcept with gil:
    cdef XlaText* name = <XlaText*>frame.attributes.values[0]
    try:
        buffers = described(&frame.inputs) + described(&frame.outputs)
        tasks[name.start[:name.length].decode()](buffers, device, <uintptr_t>stream)
    except BaseException as error:
        return failure(frame, f"qlasso_xp: {type(error).__name__}: {error}".encode())
    return NULL


cdef void* call_python(XlaFrame* frame, int device, void* stream) noexcept nogil:
    cdef fenv_t earlier
    if not pass_the_door(1):
        return failure(frame, "qlasso_xp cannot be called while Python exits")
    # XLA's threads flush subnormals to zero, and so for good would any thread that they start.
    fegetenv(&earlier)
    fesetenv(FE_DFL_ENV)
    cdef void* error = run_task(frame, device, stream)
    fesetenv(&earlier)
    pass_the_door(-1)
    return error


cdef void* call_on_the_host(XlaFrame* frame) noexcept nogil:
    return NULL if answers_query(frame) else call_python(frame, 0, NULL)


cdef void* call_on_a_gpu(XlaFrame* frame) noexcept nogil:
    cdef int device
    cdef void* stream
    if answers_query(frame):
        return NULL
    cdef void* error = find_stream(frame, &device, &stream)
    return error if error else call_python(frame, device, stream)


xla_handlers = {
    "pivot": <uintptr_t>&pivot_for_xla,
    "newton": <uintptr_t>&newton_for_xla,
    "host": <uintptr_t>&call_on_the_host,
    "gpu": <uintptr_t>&call_on_a_gpu,
}
