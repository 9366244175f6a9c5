// Measures each of the kernel's mathematical functions against long double, in ulps.

#include <cmath>
#include <cstdio>
#include <random>

#include "simd/floats.h"
#include "simd/pack_vector.h"

namespace {

template <class T>
bool check() {
  using F = jaxasc::JAXASC_TARGET::Floats<jaxasc::JAXASC_TARGET::VectorPack<T, 16>>;
  std::mt19937 random(0);
  bool passed = true;
  // `allowed` gives the stated error for a result.
  const auto measure = [&](const char* name, double low, double high, auto argument, auto ours,
                           auto exact, auto allowed) {
    double worst = 0;
    for (int k = 0; k < 200000; ++k) {
      const T x = T(argument(std::uniform_real_distribution<double>(low, high)(random)));
      const long double want = exact(static_cast<long double>(x));
      const long double ulp = std::ldexp(F::kEpsilon + 0.0L, std::ilogb(want));
      const auto error = double(std::fabs(ours(F::all(x))[0] - want) / ulp / allowed(want));
      worst = error <= worst ? worst : error;
      passed = passed && error <= 1;
    }
    std::printf("%s, %zu bytes: %.2f of its stated error\n", name, sizeof(T), worst);
  };
  const double edge = -std::log(F::kTiny) - 1;
  const auto same = [](double t) { return t; };
  const auto grown = [](double t) { return std::exp(t); };
  const auto ulps = [](int count) { return [=](long double /*result*/) { return count; }; };
  using V = typename F::V;
  for (const double reach : {1.0, edge}) {
    measure("exp", -reach, reach, same, [](V x) { return F::exp(x); }, expl, ulps(2));
    measure("expm1", -reach, reach, same, [](V x) { return F::expm1(x); }, expm1l, ulps(6));
    measure("log", -reach, reach, grown, [](V x) { return F::log(x); }, logl, ulps(3));
    measure("log1p", -reach, reach, grown, [](V x) { return F::log1p(x); }, log1pl, ulps(4));
    measure(
        "pow", -reach / 2, reach / 2, grown, [](V x) { return F::pow(x, F::all(1.75)); },
        [](long double x) { return powl(x, 1.75); },
        [](long double y) { return 3 + (3 * fabsl(logl(y))); });
  }
  const T inf = F::kInf;
  return passed && F::exp(F::all(-inf))[0] == 0 && F::exp(F::all(inf))[0] == inf &&
         F::log(F::all(0))[0] == -inf && F::log(F::all(inf))[0] == inf &&
         std::isnan(F::log(F::all(-1))[0]) && std::isnan(F::exp(F::all(F::kNaN))[0]);
}

}  // namespace

int main() { return check<float>() && check<double>() ? 0 : 1; }
