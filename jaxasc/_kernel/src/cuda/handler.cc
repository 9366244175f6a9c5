// XLA's way in on a GPU. The call carries its own cubin, so a stored executable needs no compiler.

#include <dlfcn.h>

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "decode.h"

namespace jaxasc {
namespace {

// The calls that we make to NVIDIA's driver, declared as in cuda.h, so that building needs no CUDA.
struct Driver {
  using Status = int;  // CUresult, which is 0 for success
  using Handle = void*;

  Status (*current_context)(Handle* context) = nullptr;
  Status (*load_module)(Handle* module, const void* image) = nullptr;
  Status (*get_function)(Handle* function, Handle module, const char* name) = nullptr;
  Status (*launch)(Handle function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                   unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   Handle stream, void** parameters, void** extra) = nullptr;
  Status (*error_name)(Status status, const char** name) = nullptr;
  bool is_open = false;

  // None of these symbols has a second version.
  Driver() {
    void* const library = dlopen("libcuda.so.1", RTLD_NOW | RTLD_LOCAL);
    const auto find = [&](auto& function, const char* name) {
      function =
          reinterpret_cast<std::remove_reference_t<decltype(function)>>(dlsym(library, name));
      return function != nullptr;
    };
    is_open = library != nullptr && find(current_context, "cuCtxGetCurrent") &&
              find(load_module, "cuModuleLoadData") && find(get_function, "cuModuleGetFunction") &&
              find(launch, "cuLaunchKernel") && find(error_name, "cuGetErrorName");
  }
};

using Handle = Driver::Handle;

const Driver& driver() {
  static const Driver opened;
  return opened;
}

ffi::Error failure(const std::string& step, Driver::Status status) {
  const char* name = nullptr;
  if (!driver().is_open || driver().error_name(status, &name) != 0) name = "no driver or context";
  return ffi::Error::Internal("jaxasc could not " + step + " its GPU kernel (" + name +
                              "). Set JAXASC_GPU_KERNEL=0 to run the JAX implementation.");
}

// The kernel in the context that XLA has made current. A module stays loaded for good.
ffi::Error find_function(std::string_view cubin, std::string_view digest, Handle& function) {
  static std::mutex mutex;
  static std::map<std::pair<Handle, std::string>, Handle> loaded;
  Handle context = nullptr;
  if (!driver().is_open || driver().current_context(&context) != 0 || !context)
    return failure("load", -1);
  const std::scoped_lock lock(mutex);
  Handle& known = loaded[{context, std::string(digest)}];
  if (!known) {
    std::vector<std::max_align_t> aligned((cubin.size() / sizeof(std::max_align_t)) + 1);
    std::memcpy(aligned.data(), cubin.data(), cubin.size());
    Handle module = nullptr;
    Driver::Status status = driver().load_module(&module, aligned.data());
    if (status == 0) status = driver().get_function(&function, module, "jaxasc_kernel");
    if (status != 0) return failure("load", status);
    known = function;
  }
  function = known;
  return ffi::Error::Success();
}

// XLA initialises every call of a program before it runs any. So no module is loaded while a graph
// is being captured, or while this program's collectives wait.
ffi::Error initialize(ffi::RemainingArgs /*arguments*/, ffi::RemainingRets /*results*/,
                      ffi::Dictionary attributes) {
  const auto cubin = attributes.get<std::string_view>("cubin");
  const auto digest = attributes.get<std::string_view>("digest");
  Handle function = nullptr;
  return cubin && digest ? find_function(*cubin, *digest, function) : other_sources();
}

// `block` is its threads, its rows, and its entries of the scratch, which is the last result. The
// launch copies `call`, and waits for nothing.
ffi::Error execute(Handle stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                   Settings block, std::string_view cubin, std::string_view digest,
                   Settings settings) {
  Call call;
  Handle function = nullptr;
  if (ffi::Error error = decode(arguments, results, settings, call); error.failure()) return error;
  if (ffi::Error error = find_function(cubin, digest, function); error.failure()) return error;
  std::int64_t blocks = (call.rows + block[1] - 1) / block[1];
  if (block[2] > 0) {
    auto scratch = results.get<ffi::AnyBuffer>(results.size() - 1).value();
    call.scratch = scratch->untyped_data();
    blocks = std::min(blocks, std::int64_t(scratch->element_count()) / block[2]);
  }
  if (blocks > INT32_MAX)
    return ffi::Error::InvalidArgument("The batch has too many rows. Split it.");
  void* parameters[] = {&call};
  const Driver::Status status = driver().launch(
      function, unsigned(blocks), 1, 1, unsigned(block[0]), 1, 1, 0, stream, parameters, nullptr);
  return status == 0 ? ffi::Error::Success() : failure("launch", status);
}

}  // namespace
}  // namespace jaxasc

JAXASC_EXPORT XLA_FFI_Error* jaxasc_cuda_initialize(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* const handler = ffi::Ffi::Bind<ffi::ExecutionStage::kInitialize>()
                                         .RemainingArgs()
                                         .RemainingRets()
                                         .Attrs()
                                         .To(jaxasc::initialize)
                                         .release();
  return handler->Call(frame);
}

JAXASC_EXPORT XLA_FFI_Error* jaxasc_cuda_execute(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* const handler = ffi::Ffi::Bind()
                                         .Ctx<ffi::PlatformStream<void*>>()
                                         .RemainingArgs()
                                         .RemainingRets()
                                         .Attr<jaxasc::Settings>("block")
                                         .Attr<std::string_view>("cubin")
                                         .Attr<std::string_view>("digest")
                                         .Attr<jaxasc::Settings>("settings")
                                         .To(jaxasc::execute, {ffi::Traits::kCmdBufferCompatible})
                                         .release();
  return handler->Call(frame);
}
