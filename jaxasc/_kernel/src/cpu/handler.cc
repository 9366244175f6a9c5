// XLA's way in on a CPU: choose an instruction set, and lend the kernel XLA's threads.

#include <atomic>
#include <cstring>
#include <memory>
#include <new>
#include <thread>

#include "cpu/processor.h"
#include "decode.h"

namespace jaxasc {
namespace {

std::atomic<Solver>& chosen() {
  static std::atomic<Solver> solver{solver_named(best_instruction_set())};
  return solver;
}

// Workers take indices from a counter. The caller is one of them, and waits only for tasks that
// have begun, so a busy pool cannot stall it.
struct Queue {
  std::int64_t count = 0;
  Pool::Task task = nullptr;
  void* context = nullptr;
  std::atomic<std::int64_t> next{0}, done{0};

  void work(int worker) {
    const FlushSubnormals flush;
    for (std::int64_t index = next++; index < count; index = next++, ++done)
      task(context, index, worker);
  }
};

void run_on_pool(const Pool& pool, std::int64_t count, Pool::Task task, void* context) {
  std::shared_ptr<Queue> queue;
  try {
    if (pool.workers > 1 && count > 1) {
      queue = std::make_shared<Queue>();
      queue->count = count;
      queue->task = task;
      queue->context = context;
      for (int worker = 1; worker < pool.workers && worker < count; ++worker) {
        static_cast<ffi::ThreadPool*>(pool.self)->Schedule(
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

ffi::Error handle(ffi::ThreadPool threads, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  Settings settings) {
  Call call;
  if (ffi::Error error = decode(arguments, results, settings, call); error.failure()) return error;
  for (std::size_t k = 0; k < results.size(); ++k) {
    auto buffer = results.get<ffi::AnyBuffer>(k).value();
    prefer_huge_pages(buffer->untyped_data(), buffer->size_bytes());
  }
  const FlushSubnormals flush;
  const Pool pool{std::max(1, int(threads.num_threads())), &threads, run_on_pool};
  const Outcome outcome = chosen().load()(call, pool);
  if (outcome == Outcome::kDone) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted,
          "jaxasc could not allocate its working memory. Use shorter rows, or float32."};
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

// What loading.py checks before it registers a handler.
JAXASC_EXPORT int jaxasc_interface() { return jaxasc::kInterface; }
JAXASC_EXPORT int jaxasc_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXASC_EXPORT int jaxasc_ffi_minor() { return XLA_FFI_API_MINOR; }

JAXASC_EXPORT const char* jaxasc_instruction_set() { return jaxasc::best_instruction_set(); }

// For the tests: use the named instruction set, or the best for null. Returns 0 if it cannot run.
JAXASC_EXPORT int jaxasc_use(const char* name) {
  const jaxasc::Solver found = jaxasc::solver_named(name ? name : jaxasc::best_instruction_set());
  if (found) jaxasc::chosen() = found;
  return found ? 1 : 0;
}
