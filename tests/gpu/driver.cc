// A stand-in for libcuda.so.1, and for the part of XLA's GPU runtime that calls a handler.
//
// It holds the caller to the rules of both, and hands each launch to the executor in stand_in.py.
// As in cuda.h, 0 is success, 1 an invalid value, 3 no cuInit, and 201 no context.

#include <xmmintrin.h>

#include <cstdint>
#include <cstring>
#include <list>
#include <mutex>
#include <vector>

#include "xla/ffi/api/ffi.h"

// NOLINTBEGIN(misc-use-internal-linkage): Python and the handler look these up by name
extern "C" {
struct Buffer {
  void* data;
  std::int64_t bytes, is_result;
};

// What the tests set and read.
struct Machine {
  int version, devices, capabilities[4], context, loads, load_error;
  int (*identify)(const void* image);
  int (*execute)(int kernel, const void* parameter, unsigned blocks, unsigned threads,
                 const Buffer* buffers, int count);
  XLA_FFI_Handler *initialize_handler, *execute_handler;
} machine;
}

namespace {

struct Module {
  int kernel, context;
};

bool is_initialised = false;
char contexts[4], streams[4];
std::mutex mutex;
std::list<Module> modules;
thread_local int current = -1;
thread_local bool is_capturing = false;
thread_local std::vector<Buffer> buffers;

void add_buffers(std::int64_t count, void** each, bool are_results) {
  for (std::int64_t k = 0; k < count; ++k) {
    const xla::ffi::AnyBuffer buffer(static_cast<XLA_FFI_Buffer*>(each[k]));
    buffers.push_back({buffer.untyped_data(), std::int64_t(buffer.size_bytes()), are_results});
  }
}

}  // namespace

extern "C" {

int cuInit(unsigned flags) {
  is_initialised = flags == 0 && machine.devices > 0;
  return is_initialised ? 0 : 100;
}
int cuDriverGetVersion(int* version) { return *version = machine.version, 0; }
int cuDeviceGetCount(int* count) { return *count = machine.devices, is_initialised ? 0 : 3; }
int cuDeviceGet(int* device, int ordinal) {
  return *device = ordinal, int(ordinal >= machine.devices);
}
int cuDeviceGetAttribute(int* value, int attribute, int device) {
  *value = attribute == 75 ? machine.capabilities[device] / 10 : machine.capabilities[device] % 10;
  return int(attribute != 75 && attribute != 76);
}
int cuGetErrorName(int /*status*/, const char** name) { return *name = "CUDA_ERROR_STAND_IN", 0; }
int cuCtxGetCurrent(void** context) {
  return *context = current < 0 ? nullptr : &contexts[current], 0;
}

int cuModuleLoadData(Module** module, const void* image) {
  if (current < 0) return 201;
  if (is_capturing || machine.load_error != 0) return 900;
  const int kernel =
      reinterpret_cast<std::uintptr_t>(image) % 8 == 0 ? machine.identify(image) : -1;
  const std::scoped_lock lock(mutex);
  ++machine.loads;
  *module = &modules.emplace_back(Module{kernel, current});
  return kernel < 0 ? 200 : 0;
}
int cuModuleGetFunction(Module** function, Module* module, const char* name) {
  return *function = module, std::strcmp(name, "jaxasc_kernel") == 0 ? 0 : 500;
}

int cuLaunchKernel(Module* function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                   unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   void* stream, void** parameters, void** extra) {
  if (current < 0 || function->context != current) return 201;
  if (stream != &streams[current] || grid_x == 0 || grid_y * grid_z * block_y * block_z != 1 ||
      block_x > 1024 || shared_bytes > 0 || extra)
    return 1;
  const unsigned mode = _mm_getcsr();
  const int status = machine.execute(function->kernel, parameters[0], grid_x, block_x,
                                     buffers.data(), int(buffers.size()));
  _mm_setcsr(mode);
  return status;
}

// The kernel flushes subnormal numbers in float32, and keeps them in float64.
void flush_subnormals(int flushes) {
  _mm_setcsr((_mm_getcsr() & ~0x8040U) | (flushes != 0 ? 0x8040U : 0));
}

// XLA calls this as a CPU's handler. It goes on as the GPU runtime would: it makes a context
// current, initialises, and then executes on a stream, as if it were capturing a graph.
XLA_FFI_Error* as_on_a_gpu(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata)
    return machine.execute_handler(frame);
  XLA_FFI_Api api = *frame->api;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* args) -> XLA_FFI_Error* {
    return args->stream = &streams[current], nullptr;
  };
  XLA_FFI_CallFrame own = *frame;
  own.api = &api;
  buffers.clear();
  add_buffers(own.args.size, own.args.args, false);
  add_buffers(own.rets.size, own.rets.rets, true);
  current = machine.context;
  own.stage = XLA_FFI_ExecutionStage_INITIALIZE;
  XLA_FFI_Error* error = machine.initialize_handler(&own);
  own.stage = XLA_FFI_ExecutionStage_EXECUTE;
  is_capturing = true;
  if (!error) error = machine.execute_handler(&own);
  is_capturing = false;
  current = -1;
  return error;
}
}
// NOLINTEND(misc-use-internal-linkage)
