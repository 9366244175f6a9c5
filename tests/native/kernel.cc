// Runs the kernel with no Python, on every instruction set that this machine has, against answers
// that are known by construction. This is what runs on the targets that are only emulated.

#include <atomic>
#include <cmath>
#include <cstdio>
#include <deque>
#include <thread>
#include <vector>

#include "cpu/processor.h"

namespace {

using jaxasc::Routine;

void on_threads(const jaxasc::Pool& pool, std::int64_t count, jaxasc::Pool::Task task,
                void* context) {
  std::atomic<std::int64_t> next{0};
  const auto work = [&](int worker) {
    const jaxasc::FlushSubnormals flush;
    for (std::int64_t index = next++; index < count; index = next++) task(context, index, worker);
  };
  std::thread helper;
  if (pool.workers > 1) helper = std::thread(work, 1);
  work(0);
  if (helper.joinable()) helper.join();
}

// A call whose rows are all alike.
template <class T>
class Batch {
 public:
  Batch(int routine, int rows, int n, const std::vector<int>& options) {
    call_.routine = routine;
    call_.is_double = sizeof(T) == 8;
    call_.n = n;
    call_.rank = 1;
    call_.rows = call_.batch[0] = rows;
    std::copy(options.begin(), options.end(), call_.options);
  }

  template <class Entry>
  Batch& each(const Entry& entry, int pieces = 1) {
    std::vector<T>& values = operands_.emplace_back();
    for (int e = 0; e < call_.n; ++e) values.push_back(T(entry(e)));
    call_.operands[call_.operand_count++] = {values.data(), {}, 1, pieces};
    return *this;
  }
  Batch& all(double value, int pieces = 1) {
    return each([=](int /*e*/) { return value; }, pieces);
  }

  template <class Entry>
  bool gives(jaxasc::Solver solver, const Entry& expected) {
    std::vector<T> x(call_.rows * call_.n);
    call_.results[0] = x.data();
    bool right = solver(call_, {2, nullptr, on_threads}) == jaxasc::Outcome::kDone;
    for (std::size_t k = 0; k < x.size(); ++k) {
      right =
          right && std::fabs(x[k] - expected(int(k % call_.n))) < (sizeof(T) == 8 ? 1e-11 : 1e-4);
    }
    return right;
  }

 private:
  jaxasc::Call call_{};
  std::deque<std::vector<T>> operands_;
};

// In blocks of four, a level of 1 runs down to its floor, where the price falls.
template <class T>
int failures(jaxasc::Solver solver, int rows, int n) {
  constexpr double kKept = 0.875;
  const auto x = [](int e) { return 1 + (0.25 * std::sin(e)); };
  const auto level = [](int e) { return e >= 0 && e % 4 < 3 ? 1.0 : 0.0; };
  const auto falling = [=](int e) { return 2 - (double(e - (e % 4)) / n); };
  const auto leaking = [](int e) { return std::pow(kKept, 3 - (e % 4)); };
  const auto demand = [=](double kept) {
    return [=](int e) { return x(e) - level(e) + (kept * level(e - 1)); };
  };
  const auto center = [=](int e) { return x(e) - leaking(e); };
  const double inf = INFINITY;

  // The options are the family, the kind, whether a Linear is added, and whether it leaks.
  Batch<T> quadratic(Routine::kFind, rows, n, {0, 1, 0, 0});
  quadratic.each(demand(1)).all(0).all(0).all(0).all(0).all(9).all(0);
  quadratic.each([=](int e) { return x(e) - falling(e); }).all(1);
  Batch<T> entropy(Routine::kFind, rows, n, {3, 1, 0, 0});
  entropy.each(demand(1)).all(0).all(0).all(0).all(0).all(9).all(0);
  entropy.each([=](int e) { return std::log(x(e)) + 1 - falling(e); }).all(1);
  Batch<T> leaky(Routine::kFind, rows, n, {0, 2, 0, 1});
  leaky.each(demand(kKept)).all(0).all(inf).all(0).all(-9).all(9).all(kKept).each(center).all(1);

  // The same store, with a cost on the level whose slope is 0 at the answer.
  Batch<T> interior(Routine::kInterior, rows, n, {1, 0, 1, 0});
  interior.each([=](int e) { return -demand(kKept)(e); }).all(kKept).all(1).all(1).all(1);
  interior.all(-9).all(9).all(0).all(1).all(0, 0).all(0, 0).each(center).all(1);
  interior.all(0).all(inf).all(1).all(1).all(0, 0).all(0, 0).each(level).all(1);

  int count = 0;
  for (Batch<T>* each : {&quadratic, &entropy, &leaky, &interior}) count += !each->gives(solver, x);
  return count;
}

}  // namespace

int main() {
  const jaxasc::FlushSubnormals flush;
  int failed = 0;
  for (const char* name : {"baseline", "avx2", "avx512"}) {
    const jaxasc::Solver solver = jaxasc::solver_named(name);
    // Rows in lanes, a row in chunks, and a row on both threads.
    for (const auto& [rows, n] : {std::pair{37, 24}, {2, 5000}, {1, 66000}}) {
      if (!solver) break;
      const int count = failures<float>(solver, rows, n) + failures<double>(solver, rows, n);
      std::printf("%s, %d rows of %d: %d of 8 wrong\n", name, rows, n, count);
      failed += count;
    }
  }
  return failed > 0 ? 1 : 0;
}
