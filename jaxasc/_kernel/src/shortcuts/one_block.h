// A shortcut for rows with nothing due before their end. Such a row has one price, the root of one
// rising sum, so a round is that sum and secant steps can stand in for most rounds.
#pragma once

#include "bisection/rounds.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
JAXASC_PASS auto rows_of_one_block(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  Mask rows = Layout::kInOrder && w.one_sided ? !F::never() : F::never();
  for (int i = 0; i < w.tile.n() - 1 && P::any(rows); ++i) rows &= w.alpha[i] <= w.lower[i];
  return rows;
}

template <class Layout, class Gain>
JAXASC_PASS auto last_level(const Layout& tile, const Gain& gain_at, typename Layout::F::I key) {
  JAXASC_TYPES(Layout);
  const Gain gain = gain_at;
  return tile.reduce(V{}, Total{}, [=](int i) { return gain(i, key); });
}

// Narrows brackets of 2^bits units to one. Within a binade, keys are evenly spaced prices.
template <class F, class Level>
JAXASC_INLINE auto by_secants(typename F::I low, typename F::Int unit, int bits, int halvings,
                              const Level& level_at) {
  using V = typename F::V;
  using T = typename F::T;
  const auto key_at = [&](V units) {
    return low + (F::bits(units + T(F::kOne)) - F::bits(F::all(T(F::kOne)))) * unit;
  };
  V below{}, above = F::all(T(typename F::Int{1} << bits)), widest = above * (1 << kSpareSecants);
  Two<V> last{}, before{};  // trials, and their levels
  for (int count = 0; F::any(above - below > 1); ++count) {
    widest /= 2;
    const V secant =
        last.first - last.second * (last.first - before.first) / (last.second - before.second);
    const auto trusted = (secant >= below) & (secant <= above);
    const V aim =
        F::round(count < halvings ? (below + above) / 2 : (trusted ? secant : (below + above) / 2));
    const V trial =
        minimum(clip(aim, maximum(below + 1, above - widest), below + widest), above - 1);
    before = last;
    last = {trial, level_at(key_at(trial))};
    const auto open = above - below > 1;
    below = (open & (last.second < 0)) ? trial : below;
    above = (open & !(last.second < 0)) ? trial : above;
  }
  return key_at(below);
}

// Returns the lower ends that the rounds from `done` up to `rounds` would leave, and sets the unit.
template <class Layout, class Gain>
JAXASC_INLINE auto search_one_block(Work<Layout>& w, const Gain& gain, int done, int rounds,
                                    bool stepped) {
  JAXASC_TYPES(Layout);
  I low = w.low_key(0);
  int sums = 0;
  const auto level_at = [&](I key) {
    w.tile.prefetch(sums++, kPrefetchSums, kUsualFloats, kUsualBytes);
    return last_level(w.tile, gain, key);
  };
  const int exponent_rounds = w.even ? 0 : F::kBits - F::kMantissa;
  JAXASC_LOOP for (; done < (stepped ? rounds : exponent_rounds); ++done) {
    const I trial = low ^ bit_of_round<Int>(done, F::kBits);
    low = level_at(trial) < 0 ? trial : low;
    if (done != 1) continue;
    // Most prices are within a factor of 256 of 2 or -2. One sum can show that, which settles the
    // high bits of the exponent.
    constexpr int kOpenBits = 3;
    constexpr Int kSecond = Int{1} << (F::kBits - 2), kLast = F::kOne << kOpenBits;
    const auto rose = (low & kSecond) != 0;
    const I edge = rose ? low | kLast : low | (kSecond - kLast);
    if (!P::any(rose == (level_at(edge) < 0))) {
      low = rose ? low : edge;
      done = exponent_rounds - kOpenBits - 1;
    }
  }
  w.unit = unit_of_round(w, rounds - 1);
  return by_secants<F>(low, w.unit, rounds - done, w.even ? kSkewRounds : 2, level_at);
}

}  // namespace jaxasc::JAXASC_TARGET
