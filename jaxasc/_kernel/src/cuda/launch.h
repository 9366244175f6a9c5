// What the handler for a GPU asks of cuda.cu.
#pragma once

#include <cuda_runtime_api.h>

#include <functional>

#include "call.h"

namespace jaxasc::cuda {

using Allocate = std::function<void*(std::size_t bytes)>;

// Queues the call on the stream, and does not wait for it.
cudaError_t launch(const Call& call, cudaStream_t stream, int device, const Allocate& allocate);

// Why some device here cannot run the kernel, or null if all can. No device is no obstacle.
const char* obstacle();

}  // namespace jaxasc::cuda
