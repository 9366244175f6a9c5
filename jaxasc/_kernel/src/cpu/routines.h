// One sweep of given maps, and a stable sort: the twins of routines.py.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

// The operands are the parts of a Riccati map or of a scaled Clip, in Python's order.
struct Recurrence : RecurrenceOption {
  template <class Layout>
  static int columns(const Call& call) {
    return call.operand_count;
  }

  template <class Layout>
  static JAXASC_PASS void run(const Call& call, const Layout tile) {
    JAXASC_TYPES(Layout);
    for (int k = 0; k < call.operand_count; ++k) tile.load(tile.column(k), k, 0);
    const auto part = [=](int k, int i) { return tile.column(k)[i]; };
    const auto emit = [=](int i, V state, const auto& map) { tile.column(0)[i] = map(state); };
    const auto clip = [=](int i) {
      return ScaledClip<F, true>{part(3, i), part(0, i), part(1, i), part(2, i)};
    };
    if (call.options[kIsRiccati]) {
      tile.template sweep<kForwards>(
          V{}, [=](int i) { return Riccati<V>{part(0, i), part(1, i), part(2, i)}; }, emit);
    } else if (call.options[kReverse]) {
      tile.template sweep<kBackwards>(V{}, clip, emit);
    } else {
      tile.template sweep<kForwards>(V{}, clip, emit);
    }
    tile.store(0, tile.column(0), !F::never());
  }
};

// Batcher's merge exchange. Results: the positions in descending order of value, and each
// position's place.
struct Sort {
  template <class Layout>
  static int columns(const Call& /*call*/) {
    return 2;
  }

  template <class Layout>
  static JAXASC_PASS void run(const Call& /*call*/, const Layout tile) {
    JAXASC_TYPES(Layout);
    const Column<P> values = tile.column(0), order = tile.column(1);
    tile.load(values, 0, 0);
    tile.each([=](int i) {
      values[i] = minimum(values[i], F::all(F::kInf));
      order[i] = F::all(T(i));
    });
    const auto exchange = [=](int i, int j) {
      const V a = values[i], b = values[j], from_a = order[i], from_b = order[j];
      const Mask swap = (a < b) | ((a == b) & (from_a > from_b));
      values[i] = maximum(a, b);
      values[j] = minimum(a, b);
      order[i] = swap ? from_b : from_a;
      order[j] = swap ? from_a : from_b;
    };
    const int n = tile.n();
    for (int run = 1; run < n; run *= 2) {
      for (int gap = run; gap > 0; gap /= 2) {
        for (int j = gap == run ? 0 : gap; j + gap < n; j += 2 * gap) {
          if ((j ^ (j + gap)) >= 2 * run) continue;
          for (int i = j, end = minimum(j + gap, n - gap); i < end; ++i) exchange(i, i + gap);
        }
      }
    }
    tile.template store<std::int32_t>(0, order, !F::never());
    tile.each([=](int i) {
      P::to_lanes(order[i], [&](int lane, T from) { values[int(from)][lane] = T(i); });
    });
    tile.template store<std::int32_t>(1, values, !F::never());
  }
};

}  // namespace jaxasc::JAXASC_TARGET
