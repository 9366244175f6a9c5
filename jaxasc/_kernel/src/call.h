// A call to a kernel, in terms that know nothing of Python or XLA.
#pragma once

#include <cstddef>
#include <cstdint>

// A pass over a row is compiled once on a CPU, and the steps that it is made of are inlined.
#ifdef __CUDACC__
#define JAXASC_FN __host__ __device__ __forceinline__
#define JAXASC_INLINE __device__ __forceinline__
#define JAXASC_PASS JAXASC_INLINE
#define JAXASC_LOOP _Pragma("unroll 1")
#elif defined(JAXASC_SMALL_BUILD)
#define JAXASC_FN inline
#define JAXASC_INLINE inline
#define JAXASC_PASS
#define JAXASC_LOOP
#else
#define JAXASC_FN inline __attribute__((always_inline))
#define JAXASC_INLINE JAXASC_FN
#define JAXASC_PASS __attribute__((noinline, flatten))
#define JAXASC_LOOP
#endif

namespace jaxasc {

constexpr int kInterface = 3;
constexpr int kMaxRank = 6;
constexpr int kMaxOperands = 40;
constexpr int kMaxResults = 9;
constexpr int kMaxOptions = 16;

enum class Routine : std::uint8_t { kFind, kBlocks, kSort, kInterior, kRecurrence };

struct Operand {
  const void* data;
  std::int64_t strides[kMaxRank];  // 0 along an axis of the batch that shares it
  int step;                        // from one variable to the next; 0 if they share it
  int width;                       // of an entry, in bytes
  int pieces;                      // the length of an extra last axis, or 1
};

struct Call {
  Routine routine;
  bool is_double;
  int n;
  int rank;
  int operand_count;
  std::int64_t rows;
  std::int64_t batch[kMaxRank];
  int options[kMaxOptions];
  Operand operands[kMaxOperands];
  void* results[kMaxResults];  // null where a result is not wanted

  template <class T>
  [[nodiscard]] JAXASC_FN const T* row(int operand, std::int64_t index) const {
    const Operand& from = operands[operand];
    std::int64_t offset = 0;
    JAXASC_LOOP for (int axis = rank - 1; axis > 0; --axis) {
      offset += index % batch[axis] * from.strides[axis];
      index /= batch[axis];
    }
    return static_cast<const T*>(from.data) + offset + (index * from.strides[0]);
  }
};

// Threads. `run` returns once task(context, index, worker) is done for every index below count.
// Indices are started in order, so a task may wait for an earlier one.
struct Team {
  using Task = void (*)(void* context, std::int64_t index, int worker);
  int workers;
  void* self;
  void (*run)(const Team& team, std::int64_t count, Task task, void* context);
};

enum class Outcome : std::uint8_t { kDone, kOutOfMemory, kOtherSources };

// The kernel as compiled for one instruction set.
using Solver = Outcome (*)(const Call& call, const Team& team);

}  // namespace jaxasc
