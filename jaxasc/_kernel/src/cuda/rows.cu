// The interior point method on a GPU, with a row in each thread. Its macros are kernel.cu's.

#include "cuda/layout_threads.h"
#include "derivatives/network.h"
#include "interior/mehrotra.h"
#include "interior/network.h"
#include "interior/store.h"
#include "simd/layout_rows.h"

using namespace jaxasc::JAXASC_TARGET;
using Layout = Rows<ThreadPack<JAXASC_FLOAT, 1>>;
constexpr int kEntries =
    Layout::vectors(JAXASC_N, JAXASC_JOB::columns<Layout>(jaxasc::Call{.n = JAXASC_N}));

extern "C" __device__ const int jaxasc_entries = kEntries;

extern "C" __global__ void __launch_bounds__(JAXASC_THREADS)
    jaxasc_kernel(const __grid_constant__ jaxasc::Call call) {
  const std::int64_t first = std::int64_t{blockIdx.x} * JAXASC_THREADS;
  auto* own = static_cast<JAXASC_FLOAT*>(call.scratch) + ((first + threadIdx.x) * kEntries);
  // The compiler may load both sides of a choice, and so read what it will not use.
  JAXASC_LOOP for (int k = 0; k < kEntries; ++k) own[k] = 0;
  JAXASC_LOOP for (std::int64_t row = first; row < call.rows; row += gridDim.x * JAXASC_THREADS) {
    JAXASC_JOB::run(call, Layout(call, row + threadIdx.x, own));
  }
}
