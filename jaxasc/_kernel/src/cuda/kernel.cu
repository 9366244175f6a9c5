// The kernel on a GPU. NVRTC compiles it for one call, which compiling.py describes in macros.

#include "bisection/find.h"
#include "cuda/layout_threads.h"
#include "derivatives/blocks.h"

using namespace jaxasc::JAXASC_TARGET;
using Layout = OnThreads<ThreadPack<JAXASC_FLOAT, JAXASC_IN_REGISTERS ? 1 : JAXASC_THREADS>,
                         JAXASC_N, JAXASC_LANES, JAXASC_STEPS, JAXASC_THREADS, JAXASC_IN_REGISTERS>;
constexpr int kEntries = JAXASC_JOB::columns<Layout>(jaxasc::Call{}) * Layout::kColumnLength;

// How many numbers each thread works in. compiling.py reads this from the PTX.
extern "C" __device__ const int jaxasc_entries = kEntries;

extern "C" __global__ void __launch_bounds__(JAXASC_THREADS, JAXASC_BLOCKS)
    jaxasc_kernel(const __grid_constant__ jaxasc::Call call) {
  const auto run = [&](std::int64_t block, JAXASC_FLOAT* scratch) {
    const Layout tile(call, block, scratch);
    if (tile.warp_has_rows()) JAXASC_JOB::run(call, tile);
  };
  if constexpr (JAXASC_IN_REGISTERS) {
    JAXASC_FLOAT registers[kEntries];
    run(blockIdx.x, registers);
  } else {  // there are only as many blocks as the scratch has room for
    auto* own = static_cast<JAXASC_FLOAT*>(call.scratch) + threadIdx.x;
    own += std::int64_t{blockIdx.x} * JAXASC_THREADS * kEntries;
    JAXASC_LOOP for (std::int64_t block = blockIdx.x;
                     block * (JAXASC_THREADS / JAXASC_LANES) < call.rows; block += gridDim.x) {
      run(block, own);
    }
  }
}
