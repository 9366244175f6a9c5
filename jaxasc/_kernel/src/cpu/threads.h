// A CPU's threads, sharing the passes over one long row.
#pragma once

#include <atomic>
#include <thread>

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

template <class Ready>
void spin_until(const Ready& ready) {
  constexpr int kSpins = 4096;  // about as long as it takes to yield
  for (int spins = 0; !ready(); ++spins) {
    if (spins >= kSpins) {
      std::this_thread::yield();
      spins = 0;
    }
  }
}

// The pass in hand. A pass is too short to wake a thread for, so helpers stay until the row is
// done.
class SharedPass {
 public:
  using Task = void (*)(const void* context, int turn);

  // The caller takes part, and waits only for turns that have begun.
  void run(int count, Task task, const void* context) {
    count_ = count;
    task_ = task;
    context_ = context;
    done_.store(0, std::memory_order_relaxed);
    left_.store(count, std::memory_order_release);
    work();
    spin_until([&] { return done_.load(std::memory_order_acquire) == count; });
  }
  void help() {
    spin_until([&] { return work() == kOver; });
  }
  void end() { left_ = kOver; }

 private:
  static constexpr int kOver = -1;

  // Turns are started in order, so one may wait for an earlier one.
  int work() {
    int left = left_.load(std::memory_order_relaxed);
    while (left > 0) {
      if (!left_.compare_exchange_weak(left, left - 1, std::memory_order_acquire)) continue;
      task_(context_, count_ - left);
      done_.fetch_add(1, std::memory_order_release);
      left = left_.load(std::memory_order_relaxed);
    }
    return left;
  }

  std::atomic<int> left_{0}, done_{0};
  int count_ = 0;
  Task task_ = nullptr;
  const void* context_ = nullptr;
};

// A state that the groups advance in turn.
template <class State>
struct InTurn {
  State state;
  std::atomic<int> holder{0};

  // Returns the state that this turn found.
  template <class Advance>
  State take(int turn, const Advance& advance) {
    spin_until([&] { return holder.load(std::memory_order_acquire) == turn; });
    const State found = state;
    state = advance(found);
    holder.store(turn + 1, std::memory_order_release);
    return found;
  }
};

struct Threads {
  SharedPass* pass;

  // Calls task(group) for each group.
  template <Direction kDirection = kForwards, class Task>
  void run(int groups, const Task& task) const {
    const auto in_order = [=](int turn) {
      task(kDirection == kForwards ? turn : groups - 1 - turn);
    };
    using InOrder = decltype(in_order);
    const SharedPass::Task one = [](const void* context, int turn) __attribute__((flatten)) {
      const InOrder own = *static_cast<const InOrder*>(context);  // so that it stays in registers
      own(turn);
    };
    if (groups == 1) return one(&in_order, 0);
    pass->run(groups, one, &in_order);
  }
};

}  // namespace jaxasc::JAXASC_TARGET
