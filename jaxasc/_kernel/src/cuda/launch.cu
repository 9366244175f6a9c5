// The launch. It is apart from the handler so that nvcc need not read XLA's headers.

#include "cuda/architectures.h"
#include "cuda/launch.h"
#include "cuda/warp.h"

namespace jaxasc::JAXASC_TARGET {
namespace {

// Addresses that are known to be in shared memory take one register, not two. That brings float32
// down to the 128 registers with which a multiprocessor holds 16 warps.
template <class Job, class T, bool kOnChip>
__global__ void __launch_bounds__(kMostWarpsInABlock* kWarp, kOnChip ? 2 : 1)
    kernel(const __grid_constant__ Call call, const Launch launch, std::int64_t first_row,
           T* global) {
  extern __shared__ __align__(kStateBytes) char shared[];
  run_block<Job, T>(call, launch, first_row, shared, kOnChip ? nullptr : global);
}

}  // namespace

cudaError_t launch(const Call& call, cudaStream_t stream, int device, const Allocate& allocate) {
  int chip_bytes = 0, processors = 0;
  if (auto error =
          cudaDeviceGetAttribute(&chip_bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device))
    return error;
  if (auto error = cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device))
    return error;
  return with_job(call, [&](auto job, auto zero) {
    using Job = decltype(job);
    using T = decltype(zero);
    const Launch shape = plan<Job, T>(call, chip_bytes, processors);
    T* global = shape.global_bytes > 0 ? static_cast<T*>(allocate(shape.global_bytes)) : nullptr;
    if (shape.global_bytes > 0 && !global) return cudaErrorMemoryAllocation;
    const auto chosen = global ? kernel<Job, T, false> : kernel<Job, T, sizeof(T) == 4>;
    if (auto error =
            cudaFuncSetAttribute(chosen, cudaFuncAttributeMaxDynamicSharedMemorySize, chip_bytes))
      return error;
    shape.each_wave(call.rows, [&](std::int64_t row, unsigned blocks) {
      chosen<<<blocks, shape.threads, shape.shared_bytes, stream>>>(call, shape, row, global);
    });
    return cudaGetLastError();
  });
}

// This asks only for attributes, so it takes no memory on any device.
const char* obstacle() {
  int devices = 0, driver = 0;
  if (const cudaError_t error = cudaGetDeviceCount(&devices)) {
    const bool has_driver = cudaDriverGetVersion(&driver) == cudaSuccess && driver > 0;
    return has_driver && error != cudaErrorNoDevice ? cudaGetErrorString(error) : nullptr;
  }
  for (int device = 0; device < devices; ++device) {
    int major = 0, minor = 0;
    cudaDeviceGetAttribute(&major, cudaDevAttrComputeCapabilityMajor, device);
    cudaDeviceGetAttribute(&minor, cudaDevAttrComputeCapabilityMinor, device);
    if (!is_built_for(major, minor, {__CUDA_ARCH_LIST__})) return "it was built for other GPUs";
  }
  return nullptr;
}

}  // namespace jaxasc::JAXASC_TARGET

// For `make cuda`: the threads and the shared memory of a block, for a quadratic cost.
extern "C" __attribute__((visibility("default"))) void jaxasc_block(int routine, int is_double,
                                                                    int n, int chip_bytes,
                                                                    int* threads_and_bytes) {
  using namespace jaxasc;
  Call call{};
  call.routine = Routine(routine);
  call.is_double = is_double != 0;
  call.n = n;
  call.options[0] = call.routine == Routine::kFind ? cuda::kAscending : 0;
  for (Operand& each : call.operands) each.pieces = 1;
  cuda::with_job(call, [&](auto job, auto zero) {
    const auto shape = cuda::plan<decltype(job), decltype(zero)>(call, chip_bytes, 1);
    threads_and_bytes[0] = int(shape.threads);
    threads_and_bytes[1] = int(shape.shared_bytes);
  });
}
