// The calls that we make to NVIDIA's driver, declared as in cuda.h, so that building needs no CUDA.
#pragma once

#include <dlfcn.h>

#include <type_traits>

namespace jaxasc {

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

}  // namespace jaxasc
