// XLA's way in on a GPU: lend the kernel XLA's stream and allocator.

#include "cuda/launch.h"
#include "decode.h"

namespace jaxasc {
namespace {

ffi::Error handle(cudaStream_t stream, std::int32_t device, ffi::ScratchAllocator scratch,
                  ffi::RemainingArgs arguments, ffi::RemainingRets results, Settings settings) {
  Call call;
  if (ffi::Error error = decode(arguments, results, settings, call); error.failure()) return error;
  const cudaError_t error = cuda::launch(call, stream, device, [&](std::size_t bytes) {
    return scratch.Allocate(bytes, alignof(double)).value_or(nullptr);
  });
  if (error == cudaErrorMemoryAllocation) return out_of_memory();
  return error == cudaSuccess ? ffi::Error::Success()
                              : ffi::Error::Internal(cudaGetErrorString(error));
}

}  // namespace
}  // namespace jaxasc

JAXASC_EXPORT XLA_FFI_Error* jaxasc_handler(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* const handler = ffi::Ffi::Bind()
                                         .Ctx<ffi::PlatformStream<cudaStream_t>>()
                                         .Ctx<ffi::DeviceOrdinal>()
                                         .Ctx<ffi::ScratchAllocator>()
                                         .RemainingArgs()
                                         .RemainingRets()
                                         .Attr<jaxasc::Settings>("settings")
                                         .To(jaxasc::handle)
                                         .release();
  return handler->Call(frame);
}

JAXASC_EXPORT const char* jaxasc_obstacle() { return jaxasc::cuda::obstacle(); }
