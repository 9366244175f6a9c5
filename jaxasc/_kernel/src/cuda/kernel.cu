// The kernel on a GPU. NVRTC compiles it for one call, which compiling.py describes in macros.

#include "bisection/find.h"
#include "cuda/layout_threads.h"
#include "derivatives/blocks.h"

extern "C" __global__ void __launch_bounds__(JAXASC_THREADS, JAXASC_BLOCKS)
    jaxasc_kernel(const __grid_constant__ jaxasc::Call call) {
  using namespace jaxasc::JAXASC_TARGET;
  using Layout = OnThreads<ThreadPack<JAXASC_FLOAT>, JAXASC_N, JAXASC_LANES, JAXASC_STEPS,
                           JAXASC_THREADS, JAXASC_IN_REGISTERS>;
  constexpr int kColumns = JAXASC_JOB::columns<Layout>(jaxasc::Call{});
  JAXASC_FLOAT scratch[kColumns * Layout::kColumnLength];
  const Layout tile(call, scratch);
  if (tile.warp_has_rows()) JAXASC_JOB::run(call, tile);
}
