// From XLA's buffers to a Call.
#pragma once

#include "call.h"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define JAXASC_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXASC_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jaxasc {

namespace ffi = xla::ffi;
using Settings = ffi::Span<const std::int32_t>;  // the routine, n, and the options

inline ffi::Error other_sources() {
  return ffi::Error::InvalidArgument("jaxasc's kernel does not match its sources. Reinstall it.");
}

// The first argument has the batch's shape and precision, and is not an operand.
inline ffi::Error decode(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                         Settings settings, Call& call) {
  if (settings.size() < 2 || settings.size() > 2 + kMaxOptions || arguments.empty() ||
      arguments.size() > 1 + kMaxOperands || results.size() > kMaxResults) {
    return other_sources();
  }
  const auto anchor = arguments.get<ffi::AnyBuffer>(0).value();
  const auto batch = anchor.dimensions();
  const std::size_t rank = batch.size() - 1;
  call = Call{};
  call.routine = settings[0];
  call.n = settings[1];
  call.is_double = anchor.element_type() == ffi::F64;
  call.rows = 1;
  for (std::size_t axis = 0; axis < rank; ++axis) call.rows *= batch[axis];
  std::copy(settings.begin() + 2, settings.end(), call.options);

  const std::size_t count = arguments.size() - 1;
  call.operand_count = int(count);
  std::int64_t inner[kMaxOperands];  // how many entries an operand has after the current axis
  ffi::Span<const std::int64_t> shapes[kMaxOperands];
  for (std::size_t k = 0; k < count; ++k) {
    const auto buffer = arguments.get<ffi::AnyBuffer>(k + 1).value();
    shapes[k] = buffer.dimensions();
    Operand& operand = call.operands[k];
    operand.data = buffer.untyped_data();
    operand.pieces = shapes[k].size() > rank + 1 ? int(shapes[k][rank + 1]) : 1;
    operand.step = shapes[k][rank] == 1 ? 0 : operand.pieces;
    inner[k] = std::int64_t(buffer.element_count());
  }
  for (std::size_t axis = 0; axis < rank; ++axis) {
    std::int64_t strides[kMaxOperands];
    bool joins = call.rank > 0;  // whether this axis and the one before act as one
    for (std::size_t k = 0; k < count; ++k) {
      inner[k] /= shapes[k][axis];
      strides[k] = shapes[k][axis] == batch[axis] ? inner[k] : 0;
      joins = joins && call.operands[k].strides[call.rank - 1] == strides[k] * batch[axis];
    }
    if (batch[axis] == 1) continue;
    if (!joins && call.rank == kMaxRank) return ffi::Error::InvalidArgument("Too many batch axes.");
    if (!joins) call.batch[call.rank++] = 1;
    call.batch[call.rank - 1] *= batch[axis];
    for (std::size_t k = 0; k < count; ++k) call.operands[k].strides[call.rank - 1] = strides[k];
  }
  for (std::size_t k = 0; k < results.size(); ++k) {
    auto buffer = results.get<ffi::AnyBuffer>(k).value();
    call.results[k] = buffer->element_count() > 0 ? buffer->untyped_data() : nullptr;
  }
  return ffi::Error::Success();
}

}  // namespace jaxasc
