// Cuts a call into tiles, and runs those on a CPU's threads.
#pragma once

#include <new>

#include "cpu/processor.h"
#include "simd/layout_chunks.h"
#include "simd/layout_rows.h"
#include "simd/pack_vector.h"

namespace jaxasc::JAXASC_TARGET {

// A longer row, with one in each lane, would not stay in the cache.
constexpr int kLongestInLanes = 4096;
// A row in chunks does about twice the work, and more unless each lane gets this many variables.
constexpr int kShortestChunk = 16;
constexpr int kChunkSteps = 384;
// With less scratch than this, a pass is over before another thread could join it.
constexpr int kMostEntriesOnOneThread = 1 << 19;
constexpr std::int64_t kVariablesInATask = 4096;
// Longer tasks keep a thread on neighbouring rows.
constexpr std::int64_t kMostTasksEach = 32;

template <class Task>
void in_parallel(const Pool& pool, std::int64_t count, Task task) {
  const auto run = [](void* context, std::int64_t index, int worker) {
    (*static_cast<Task*>(context))(index, worker);
  };
  pool.run(pool, count, run, &task);
}

template <class V>
class Scratch {
 public:
  Scratch(std::size_t vectors, int workers) : each_(vectors + 8) {
    const std::size_t bytes = each_ * workers * sizeof(V);
    memory_ = ::operator new(bytes, kCacheLines, std::nothrow);
    if (memory_) prefer_huge_pages(memory_, bytes);
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { ::operator delete(memory_, kCacheLines); }

  explicit operator bool() const { return memory_ != nullptr; }
  [[nodiscard]] V* of(int worker) const { return static_cast<V*>(memory_) + (each_ * worker); }

 private:
  static constexpr std::align_val_t kCacheLines{128};  // a processor fetches them in pairs
  std::size_t each_;
  void* memory_ = nullptr;
};

template <class Job, class P>
Outcome rows_across_lanes(const Call& call, Pool pool) {
  const std::int64_t variables =
      maximum(kVariablesInATask, call.rows * call.n / (kMostTasksEach * pool.workers));
  const std::int64_t rows = P::kLanes * maximum<std::int64_t>(1, variables / P::kLanes / call.n);
  const std::int64_t tasks = (call.rows + rows - 1) / rows;
  pool.workers = int(minimum<std::int64_t>(pool.workers, tasks));
  const int columns = Job::template columns<Rows<P>>(call);
  const Scratch<typename P::V> scratch(Rows<P>::vectors(call.n, columns), pool.workers);
  if (!scratch) return Outcome::kOutOfMemory;
  in_parallel(pool, tasks, [&](std::int64_t task, int worker) {
    for (auto row = task * rows; row < minimum((task + 1) * rows, call.rows); row += P::kLanes) {
      Job::run(call, Rows<P>(call, row, scratch.of(worker)));
    }
  });
  return Outcome::kDone;
}

template <class Job, class P>
Outcome solve_with(const Call& call, const Pool& pool) {
  // The choice rests on the batch's shape alone, and not on its values or on the threads.
  const bool too_few_rows = 2 * call.rows <= P::kLanes && call.n >= kShortestChunk * P::kLanes;
  if (call.n <= kLongestInLanes && !too_few_rows) return rows_across_lanes<Job, P>(call, pool);
  using Layout = Chunks<P>;
  const int columns = Job::template columns<Layout>(call);
  const Cut cut(call.n, P::kLanes, kChunkSteps);
  // The threads take either a row each, or a row's groups.
  Pool across = pool, within = pool;
  (std::int64_t{call.n} * columns <= kMostEntriesOnOneThread ? within : across).workers = 1;
  across.workers = int(minimum<std::int64_t>(across.workers, call.rows));
  const Scratch<typename P::V> scratch(cut.vectors(columns), across.workers);
  if (!scratch) return Outcome::kOutOfMemory;
  in_parallel(across, call.rows, [&](std::int64_t row, int worker) {
    SharedPass pass;
    in_parallel(within, minimum(within.workers, cut.groups),
                [&](std::int64_t hand, int /*worker*/) {
                  if (hand > 0) return pass.help();
                  Job::run(call, Layout(call, cut, row, scratch.of(worker), Threads{&pass}));
                  pass.end();
                });
  });
  return Outcome::kDone;
}

using Singles = VectorPack<float, JAXASC_BYTES>;
using Doubles = VectorPack<double, JAXASC_BYTES>;

template <class Job>
Outcome run_job(const Call& call, const Pool& pool) {
  return call.is_double ? solve_with<Job, Doubles>(call, pool)
                        : solve_with<Job, Singles>(call, pool);
}

Outcome find(const Call& call, const Pool& pool);

}  // namespace jaxasc::JAXASC_TARGET
