// Runs the CUDA kernel's device code on an x86-64 host, for the tests.
//
// Each thread of a warp has a stack of its own, and runs alone until it reaches a shuffle or a
// vote. Each warp runs alone until it reaches a barrier. As on a GPU, subnormals are kept and
// multiply-adds are fused.

#include <xmmintrin.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

// Saves the registers that a call preserves, and goes on from another stack.
extern "C" void jaxasc_switch_stack(void** from, void* to);
asm(R"(
  .text
  .type jaxasc_switch_stack, @function
jaxasc_switch_stack:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
)");

namespace {

struct Dimension {
  unsigned x;
};
thread_local Dimension threadIdx, blockIdx, blockDim;

enum class Meeting : std::uint8_t { kShuffle, kVote, kBarrier, kExit };

class Warp {
 public:
  static constexpr unsigned kThreads = 32;
  static inline thread_local Warp* current = nullptr;
  // For the test that shows that the others can fail.
  const bool broken = std::getenv("JAXASC_BREAK_A_SHUFFLE") != nullptr;

  void reset(std::function<void()> body) {
    body_ = std::move(body);
    for (Thread& thread : threads_) {
      void** top = thread.stack.data() + thread.stack.size() - 2;
      *top = reinterpret_cast<void*>(&Warp::start);
      thread.resume = static_cast<void*>(top - 6);
    }
  }

  // Returns where it stopped: at a barrier, or at its exit.
  Meeting run(unsigned first_thread) {
    current = this;
    do {
      for (unsigned lane = 0; lane < kThreads; ++lane) {
        threadIdx.x = first_thread + lane;
        Thread& thread = threads_[lane];
        jump(&scheduler_, thread.resume, static_cast<void*>(thread.stack.data()),
             thread.stack.size() * sizeof(void*));
        if (thread.meeting != threads_[0].meeting || thread.site != threads_[0].site) {
          std::fputs("The threads of a warp did not meet at one shuffle or vote.\n", stderr);
          std::abort();
        }
      }
      for (unsigned lane = 0; lane < kThreads; ++lane) offers_[lane] = threads_[lane].offer;
    } while (threads_[0].meeting < Meeting::kBarrier);
    return threads_[0].meeting;
  }

  // Waits for the whole warp, and returns what each thread brought.
  __attribute__((noinline)) const std::uint64_t* meet(Meeting meeting, std::uint64_t offer,
                                                      int site) {
    Thread& thread = threads_[threadIdx.x % kThreads];
    thread.meeting = meeting;
    thread.offer = offer;
    thread.site = site;
    jump(&thread.resume, scheduler_, scheduler_stack_, scheduler_size_);
    return offers_;
  }

 private:
  struct Thread {
    std::vector<void*> stack = std::vector<void*>(1 << 15);
    void* resume = nullptr;
    Meeting meeting = Meeting::kExit;
    std::uint64_t offer = 0;
    int site = 0;
  };

  static void start() {
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(nullptr, &current->scheduler_stack_, &current->scheduler_size_);
#endif
    current->body_();
    current->meet(Meeting::kExit, 0, 0);
  }

  static void jump(void** from, void* to, [[maybe_unused]] const void* stack,
                   [[maybe_unused]] std::size_t size) {
#ifdef __SANITIZE_ADDRESS__
    void* saved = nullptr;
    __sanitizer_start_switch_fiber(&saved, stack, size);
    jaxasc_switch_stack(from, to);
    __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
#else
    jaxasc_switch_stack(from, to);
#endif
  }

  Thread threads_[kThreads];
  std::uint64_t offers_[kThreads] = {};
  std::function<void()> body_;
  void* scheduler_ = nullptr;
  const void* scheduler_stack_ = nullptr;
  std::size_t scheduler_size_ = 0;
};

// NOLINTBEGIN(bugprone-reserved-identifier): these are CUDA's names
template <class T>
T __shfl_sync(unsigned /*mask*/, T value, int source) {
  std::uint64_t offer = 0;
  std::memcpy(&offer, &value, sizeof value);
  const std::uint64_t* offers = Warp::current->meet(Meeting::kShuffle, offer, sizeof value);
  std::memcpy(&value, &offers[Warp::current->broken && source == 20 ? 19 : source], sizeof value);
  return value;
}

int __any_sync(unsigned /*mask*/, bool vote) {
  const std::uint64_t* offers = Warp::current->meet(Meeting::kVote, vote ? 1 : 0, 0);
  std::uint64_t any = 0;
  for (unsigned lane = 0; lane < Warp::kThreads; ++lane) any |= offers[lane];
  return int(any);
}

void __syncthreads() { Warp::current->meet(Meeting::kBarrier, 0, 0); }
// NOLINTEND(bugprone-reserved-identifier)

// The warps take turns in either order, so that a missing barrier shows.
void run_warps(std::vector<Warp>& warps, const std::function<void()>& body) {
  for (Warp& warp : warps) warp.reset(body);
  for (std::size_t exits = 0, phase = 0; exits == 0; ++phase) {
    const bool reversed = (phase * 2654435761U >> 16 & 1U) != 0;
    for (std::size_t k = 0; k < warps.size(); ++k) {
      const auto index = unsigned(reversed ? warps.size() - 1 - k : k);
      exits += warps[index].run(index * Warp::kThreads) == Meeting::kExit ? 1 : 0;
    }
    if (exits != 0 && exits != warps.size()) {
      std::fputs("The warps of a block did not meet at one barrier.\n", stderr);
      std::abort();
    }
  }
}

}  // namespace

#include "cuda/warp.h"

namespace jaxasc::baseline {
Outcome solve(const Call&, const Team&);
}

namespace jaxasc::warp {

Outcome solve(const Call& call, const Team& team) {  // NOLINT(misc-use-internal-linkage)
  if (call.routine != Routine::kFind && call.routine != Routine::kBlocks)
    return baseline::solve(call, team);
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control & ~0x8040U);
  with_job(call, [&](auto job, auto zero) {
    using Job = decltype(job);
    using T = decltype(zero);
    // An A100's shared memory, but two processors, so that a small batch takes several waves.
    const Launch launch = plan<Job, T>(call, 166912, 2);
    const T garbage = Floats<WarpPack<T>>::kNaN;
    std::vector<T> global(launch.global_bytes / sizeof(T), garbage);
    std::vector<Warp> warps(launch.threads / kWarp);
    blockDim.x = launch.threads;
    launch.each_wave(call.rows, [&](std::int64_t row, unsigned blocks) {
      for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        std::vector<T> shared(launch.shared_bytes / sizeof(T), garbage);
        run_warps(warps, [&] {
          run_block<Job>(call, launch, row, reinterpret_cast<char*>(shared.data()),
                         global.empty() ? nullptr : global.data());
        });
      }
    });
  });
  _mm_setcsr(control);
  return Outcome::kDone;
}

}  // namespace jaxasc::warp
