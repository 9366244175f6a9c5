// XLA's way in on a CPU: choose an instruction set, and lend the kernel XLA's threads.

#include <atomic>
#include <cstring>
#include <memory>
#include <new>
#include <thread>

#include "decode.h"
#include "cpu/pages.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace jaxasc {

// NOLINTBEGIN(misc-use-internal-linkage)
namespace baseline {
bool solve(const Call&, const Team&);
}
namespace avx2 {
bool solve(const Call&, const Team&);
}
namespace avx512 {
bool solve(const Call&, const Team&);
}
namespace wide {
bool solve(const Call&, const Team&);
}
namespace warp {
bool solve(const Call&, const Team&);
}
// NOLINTEND(misc-use-internal-linkage)

namespace {

// Null if this processor or this build does not have it.
Solver solver_named(std::string_view name) {
#ifdef JAXASC_WITH_AVX512
  if (name == "avx512" && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    return avx512::solve;
  }
#endif
#ifdef JAXASC_WITH_AVX2
  if (name == "avx2" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return avx2::solve;
  }
#endif
#ifdef JAXASC_WITH_WIDE
  if (name == "wide") return wide::solve;
#endif
#ifdef JAXASC_WITH_WARP
  if (name == "warp") return warp::solve;
#endif
  return name == "baseline" ? baseline::solve : nullptr;
}

Solver best_solver() {
  for (const char* name : {"avx512", "avx2"}) {
    if (const Solver found = solver_named(name)) return found;
  }
  return baseline::solve;
}

std::atomic<Solver>& chosen() {
  static std::atomic<Solver> solver{best_solver()};
  return solver;
}

// Subnormals count as 0, as they do in XLA's own code, whichever thread this is.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;
#if defined(__x86_64__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#else
  FlushSubnormals() = default;
#endif

 private:
  std::uint64_t saved_ = 0;
};

// Workers take indices from a counter. The caller is one of them, and waits only for tasks that
// have begun, so a busy pool cannot stall it.
struct Queue {
  std::int64_t count = 0;
  Team::Task task = nullptr;
  void* context = nullptr;
  std::atomic<std::int64_t> next{0}, done{0};

  void work(int worker) {
    const FlushSubnormals flush;
    for (std::int64_t index = next++; index < count; index = next++, ++done)
      task(context, index, worker);
  }
};

void run_on_pool(const Team& team, std::int64_t count, Team::Task task, void* context) {
  std::shared_ptr<Queue> queue;
  try {
    if (team.workers > 1 && count > 1) {
      queue = std::make_shared<Queue>();
      queue->count = count;
      queue->task = task;
      queue->context = context;
      for (int worker = 1; worker < team.workers && worker < count; ++worker) {
        static_cast<ffi::ThreadPool*>(team.self)->Schedule(
            [queue, worker] { queue->work(worker); });
      }
    }
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): go on with fewer workers
  }
  if (!queue) {
    for (std::int64_t index = 0; index < count; ++index) task(context, index, 0);
    return;
  }
  queue->work(0);
  while (queue->done < count) std::this_thread::yield();
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  Settings settings) {
  Call call;
  if (ffi::Error error = decode(arguments, results, settings, call); error.failure()) return error;
  for (std::size_t k = 0; k < results.size(); ++k) {
    auto buffer = results.get<ffi::AnyBuffer>(k).value();
    prefer_huge_pages(buffer->untyped_data(), buffer->size_bytes());
  }
  const FlushSubnormals flush;
  const Team team{std::max(1, int(pool.num_threads())), &pool, run_on_pool};
  return chosen().load()(call, team) ? ffi::Error::Success() : out_of_memory();
}

}  // namespace
}  // namespace jaxasc

JAXASC_EXPORT XLA_FFI_Error* jaxasc_handler(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* const handler = ffi::Ffi::Bind()
                                         .Ctx<ffi::ThreadPool>()
                                         .RemainingArgs()
                                         .RemainingRets()
                                         .Attr<jaxasc::Settings>("settings")
                                         .To(jaxasc::handle)
                                         .release();
  return handler->Call(frame);
}

JAXASC_EXPORT int jaxasc_interface() { return jaxasc::kInterface; }

// For the tests: use the named instruction set, or the best for null. Returns 0 if it cannot run.
JAXASC_EXPORT int jaxasc_use(const char* name) {
  const jaxasc::Solver found = name ? jaxasc::solver_named(name) : jaxasc::best_solver();
  if (found) jaxasc::chosen() = found;
  return found ? 1 : 0;
}
