// Runs a call on a CPU. This file is compiled once for each instruction set, in a namespace of its
// own, with JAXASC_TARGET as its name and JAXASC_BYTES as the width of its vectors.

#include <sched.h>

#include <cstdlib>

#include "bisection/find.h"
#include "interior/mehrotra.h"
#include "simd/layout_chunks.h"
#include "simd/layout_rows.h"
#include "simd/pack_vector.h"
#include "cpu/pages.h"
#include "cpu/sort.h"

namespace jaxasc::JAXASC_TARGET {
namespace {

// The layout depends on n alone, so that a row's answer does not depend on its batch.
constexpr int kLongestInLanes = 4096;
constexpr int kChunkSteps = 512;
constexpr int kLongestOnOneThread = 1 << 16;
constexpr std::int64_t kVariablesInATask = 4096;

template <class Task>
void in_parallel(const Team& team, std::int64_t count, Task task) {
  const auto run = [](void* context, std::int64_t index, int worker) {
    (*static_cast<Task*>(context))(index, worker);
  };
  team.run(team, count, run, &task);
}

// Runs the groups of a long row, on the team if it has one.
struct Crew {
  static constexpr bool kOneGroup = false;
  const Team* team;

  // Lets the groups take turns at something, in order.
  struct Baton {
    int holder = 0;
    void await(int turn) const {
      for (int spins = 0; __atomic_load_n(&holder, __ATOMIC_ACQUIRE) != turn; ++spins) {
        if (spins > 4096) sched_yield();
      }
    }
    void pass(int turn) { __atomic_store_n(&holder, turn + 1, __ATOMIC_RELEASE); }
  };

  template <class Task>
  void run(int count, const Task& task) const {
    const Team::Task one = [](void* context, std::int64_t index,
                              int /*worker*/) __attribute__((flatten)) {
      const Task own = *static_cast<const Task*>(context);  // so that it stays in registers
      own(int(index));
    };
    Team crew = *team;
    crew.run(crew, count, one, const_cast<Task*>(&task));
  }
};

template <class V>
class Scratch {
 public:
  Scratch(std::size_t vectors, int workers) : each_(vectors + 8) {
    const std::size_t bytes = each_ * workers * sizeof(V);
    if (posix_memalign(&memory_, bytes < 2 * kHugePage ? 128 : kHugePage, bytes) != 0) {
      memory_ = nullptr;
    }
    if (memory_) prefer_huge_pages(memory_, bytes);
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { std::free(memory_); }

  explicit operator bool() const { return memory_ != nullptr; }
  [[nodiscard]] V* of(int worker) const { return static_cast<V*>(memory_) + (each_ * worker); }

 private:
  std::size_t each_;
  void* memory_ = nullptr;
};

template <class Job, class P>
bool rows_across_lanes(const Call& call, Team team) {
  const std::int64_t rows =
      P::kLanes * maximum<std::int64_t>(1, kVariablesInATask / P::kLanes / call.n);
  const std::int64_t tasks = (call.rows + rows - 1) / rows;
  team.workers = int(minimum<std::int64_t>(team.workers, tasks));
  const int columns = Job::template columns<Rows<P>>(call);
  const Scratch<typename P::V> scratch(Rows<P>::vectors(call.n, columns), team.workers);
  if (!scratch) return false;
  in_parallel(team, tasks, [&](std::int64_t task, int worker) {
    for (auto row = task * rows; row < minimum((task + 1) * rows, call.rows); row += P::kLanes) {
      Job::run(call, Rows<P>(call, row, scratch.of(worker)));
    }
  });
  return true;
}

template <class Job, class P>
bool solve_with(const Call& call, const Team& team) {
  if (call.n <= kLongestInLanes) return rows_across_lanes<Job, P>(call, team);
  using Layout = Chunks<P, Crew>;
  const Cut cut(call.n, P::kLanes, kChunkSteps);
  // The threads take either a row each, or a row's groups.
  Team across = team, within = team;
  (call.n <= kLongestOnOneThread ? within : across).workers = 1;
  across.workers = int(minimum<std::int64_t>(across.workers, call.rows));
  const int columns = Job::template columns<Layout>(call);
  const Scratch<typename P::V> scratch(cut.vectors(columns), across.workers);
  if (!scratch) return false;
  in_parallel(across, call.rows, [&](std::int64_t row, int worker) {
    Job::run(call, Layout(call, cut, row, scratch.of(worker), Crew{&within}));
  });
  return true;
}

template <class P>
bool solve_in(const Call& call, const Team& team) {
  switch (call.routine) {
    case Routine::kFind:
      return solve_with<Find, P>(call, team);
    case Routine::kBlocks:
      return solve_with<Blocks, P>(call, team);
    case Routine::kInterior:
      return rows_across_lanes<Interior, P>(call, team);
    default:
      return rows_across_lanes<Sort, P>(call, team);
  }
}

}  // namespace

bool solve(const Call& call, const Team& team) {  // NOLINT(misc-use-internal-linkage)
  return call.is_double ? solve_in<VectorPack<double, JAXASC_BYTES>>(call, team)
                        : solve_in<VectorPack<float, JAXASC_BYTES>>(call, team);
}

}  // namespace jaxasc::JAXASC_TARGET
