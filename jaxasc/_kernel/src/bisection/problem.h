// A tile of problems in scratch, and the checks on their input: the twin of _problem.py.
#pragma once

#include "costs/families.h"
#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

// As in _status.py.
constexpr int kMaxVariables = 1 << 24;
constexpr int kNoFault = 127 * kMaxVariables;

#define JAXASC_TYPES(Layout)    \
  using F = typename Layout::F; \
  using P = typename F::Pack;   \
  using T = typename F::T;      \
  using V = typename F::V;      \
  using I = typename F::I;      \
  using Int = typename F::Int;  \
  using Mask = typename F::Mask

// The first unmet condition of variable i, in one code. `conditions` reports them in turn.
template <class Layout, class Conditions>
JAXASC_INLINE auto fault_at(const Layout& tile, int i, int cause, const Conditions& conditions) {
  JAXASC_TYPES(Layout);
  I fault = F::keys(kNoFault);
  Mask passed = !F::never();
  conditions([&](Mask met) { passed &= met; });
  if (__builtin_expect(P::any_here(!passed), 0)) {
    const I index = maximum(tile.index(i), I{});
    conditions([&](Mask met) {
      fault = met ? fault : minimum(fault, index + (kMaxVariables * cause));
      ++cause;
    });
  }
  return fault;
}

struct Least {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return minimum(a, b);
  }
};
struct Most {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return maximum(a, b);
  }
};
struct Total {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return a + b;
  }
};

// The bounds on the level after a variable.
template <class V>
struct Pins {
  V low, high;
  JAXASC_INLINE auto ends() const { return low >= high; }
};

enum Kind : std::uint8_t { kNested, kAscending, kStored };

// Options: the kind, the family, tilted. Operands: alpha, unless nested; the two bounds on the
// level, unless ascending; lower; upper; the family's parameters; and the tilt, which is the cost
// of an added Linear.
template <class Layout>
struct Problem {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  // Columns for the work, and for what every problem has.
  static constexpr int kWork = 8, kCommon = kWork + 3;

  Layout tile;
  bool one_sided, stored, tilted;
  Col alpha, lower, upper, floors, ceilings, datums, tilt;
  Term<P> term;
  int causes = 0;  // how many checks the input has

  static JAXASC_FN int first_parameter(const Call& call) {
    return call.options[0] == kAscending ? 3 : call.options[0] == kNested ? 4 : 5;
  }
  static JAXASC_FN int before_term(const Call& call) {
    return kCommon + (call.options[0] == kAscending ? 0 : 3) + call.options[2];
  }
  static JAXASC_FN int columns(const Call& call) {
    return before_term(call) + Term<P>::columns(call, call.options[1], first_parameter(call));
  }

  JAXASC_INLINE Problem(const Call& call, const Layout& layout)
      : tile(layout),
        one_sided(call.options[0] == kAscending),
        stored(call.options[0] == kStored),
        tilted(call.options[2] != 0),
        alpha(tile.column(kWork)),
        lower(tile.column(kWork + 1)),
        upper(tile.column(kWork + 2)),
        floors(tile.column(kCommon)),
        ceilings(tile.column(kCommon + 1)),
        datums(tile.column(one_sided ? 0 : kCommon + 2)),
        tilt(tile.column(before_term(call) - 1)),
        term(Term<P>::load(call, tile, call.options[1], first_parameter(call), before_term(call))) {
    if (one_sided || stored) tile.load(alpha, 0, 0);
    if (!one_sided) {
      tile.load(floors, first_parameter(call) - 4, -F::kInf);
      tile.load(ceilings, first_parameter(call) - 3, F::kInf);
    }
    tile.load(lower, first_parameter(call) - 2, 0);
    tile.load(upper, first_parameter(call) - 1, 0);
    if (tilted) tile.load(tilt, first_parameter(call) + Term<P>::operands(term.family), 0);
  }

  JAXASC_INLINE V floor(int i) const { return one_sided ? V{} : floors[i]; }
  JAXASC_INLINE V ceiling(int i) const {
    return one_sided ? (is_last(i) ? V{} : F::all(F::kInf)) : ceilings[i];
  }
  JAXASC_INLINE V datum(int i) const { return one_sided ? V{} : datums[i]; }
  JAXASC_INLINE V untilted(V price, int i) const { return tilted ? price - tilt[i] : price; }
  JAXASC_INLINE Mask movable(int i) const { return lower[i] < upper[i]; }
  JAXASC_INLINE Mask is_last(int i) const { return tile.is_last(i); }

  template <class At>
  JAXASC_INLINE V slope(const At& at, int i, V x) const {
    return tilted ? at(i).slope(x) + tilt[i] : at(i).slope(x);
  }

  // The paper's H.
  template <class At>
  JAXASC_INLINE V respond(const At& at, int i, V price) const {
    return clip(at(i).inverse_slope(untilted(price, i)), lower[i], upper[i]);
  }

  // A level is on its floor if the price falls next, and on its ceiling if it rises.
  template <class A>
  JAXASC_INLINE Pins<V> pins(int i, A price, A after) const {
    const V low = floor(i), high = ceiling(i);
    return {price < after ? high : low, price > after ? low : high};
  }

  JAXASC_PASS V typical() const {
    return tile.reduce(V{}, Total{}, [*this](int i) { return F::abs(alpha[i]); }) / T(tile.n());
  }

  // Checks the input and makes it searchable. Returns each row's fault.
  JAXASC_INLINE I admit() {
    const I in_bounds = one_sided ? admit_ascending() : admit_nested();
    causes = one_sided ? 2 : stored ? 7 : 6;
    return minimum(in_bounds, term.visit([&](auto at) { return this->admit_cost(at); }));
  }

 private:
  JAXASC_PASS I admit_ascending() const {
    return tile.reduce(F::keys(kNoFault), Least{}, [*this](int i) {
      return fault_at(tile, i, 0, [&](auto report) {
        report(F::is_finite(alpha[i]));
        report(upper[i] >= 0);
      });
    });
  }

  // Except in a store, levels are measured from the admissible prefix sum nearest to 0.
  JAXASC_PASS I admit_nested() const {
    const I fault = tile.reduce(F::keys(kNoFault), Least{}, [*this](int i) {
      const V nearest = clip(V{}, floors[i], ceilings[i]);
      const V datum = F::is_finite(nearest) ? nearest : V{};
      const V shift = stored ? V{} : datum, low = floors[i] - shift, high = ceilings[i] - shift;
      datums[i] = datum;
      floors[i] = low;
      ceilings[i] = maximum(high, low);
      return fault_at(tile, i, 0, [&](auto report) {
        if (stored) report(F::is_finite(alpha[i]));
        report(low < F::kInf);
        report(high > -F::kInf);
        report(lower[i] < F::kInf);
        report(upper[i] > -F::kInf);
        report(lower[i] <= upper[i]);
        report(low <= high + 8 * F::kEpsilon * F::abs(datum));
      });
    });
    if (stored) return fault;
    tile.halo(datums, V{}, V{});
    tile.each([*this](int i) { alpha[i] = datums[i] - datums[i - 1]; });
    return fault;
  }

  template <class At>
  JAXASC_PASS I admit_cost(At at) {
    using Struct = typename At::Type;
    const auto conditions = [*this, at](int i, V low, V high, auto report) {
      for (int k = 0; k < Struct::kParameters; ++k) report(F::is_finite(term.parameter(k, i)));
      at(i).requirements(report);
      if (tilted) report(F::is_finite(tilt[i]));
      report(high > -F::kInf);
      report(low <= high);
    };
    const I fault = tile.reduce(F::keys(kNoFault), Least{}, [*this, at, conditions](int i) {
      Mask masked = F::never();
      const auto unmask = [&](V& value, T infinity) {
        masked |= value == infinity;
        value = value == infinity ? V{} : value;
      };
      if constexpr (Struct::kMask != 0) unmask(term.parameter(0, i), Struct::kMask * F::kInf);
      if (tilted) unmask(tilt[i], F::kInf);
      term.parameter(-1, i) = at(i).to_cache();
      const V low = maximum(at(i).domain(), lower[i]), high = masked ? low : upper[i];
      lower[i] = clip(low, F::all(-F::kHuge), F::all(F::kHuge));
      upper[i] = clip(high, F::all(-F::kHuge), F::all(F::kHuge));
      return fault_at(tile, i, causes, [&](auto report) { conditions(i, low, high, report); });
    });
    conditions(0, V{}, V{}, [&](Mask /*met*/) { ++causes; });
    return fault;
  }
};

}  // namespace jaxasc::JAXASC_TARGET
