// A tile of problems in scratch, and the checks on their input: the twin of _problems/nested.py.
#pragma once

#include "bisection/constants.h"
#include "bisection/faults.h"
#include "costs/term.h"

namespace jaxasc::JAXASC_TARGET {

enum Kind : std::uint8_t { kNested, kAscending, kStored };

// As in Answer.
enum Result : std::uint8_t {
  kX,
  kPrices,
  kLevel,
  kBlocks,
  kFault,
  kActive,
  kFlatWidth,
  kRoles,
  kPriority
};
constexpr unsigned kUsualFloats = 1U << kX | 1U << kPrices | 1U << kPriority;
constexpr unsigned kUsualBytes = 1U << kActive | 1U << kRoles;

template <class Layout>
struct Problem {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  // As Find.on_kernel passes them. The tilt is the cost of an added Linear, and comes last.
  enum Option : std::uint8_t { kKind, kFamily, kTilted, kLeaks, kChecks };
  enum Operand : std::uint8_t { kAlpha, kFloor, kCeiling, kLower, kUpper, kRetention, kParameters };

  Layout tile;
  bool one_sided, stored, tilted, leaks;
  Col alpha, lower, upper, floors, ceilings, datums, tilt, retention;
  Term<P> term;

  // Hands out columns. One that this call has no use for is another name for the first.
  struct Columns {
    int count = 0;
    JAXASC_FN int next(bool used = true) { return used ? count++ : 0; }
  };

  static JAXASC_FN int columns(const Call& call) {
    const int* option = call.options;
    return (option[kKind] == kAscending ? 3 : 6) + option[kTilted] + option[kLeaks] +
           Term<P>::columns(call, option[kFamily], kParameters);
  }

  // Whether Python counts the operands and the checks as this does.
  static bool agrees_with(const Call& call) {
    const int* option = call.options;
    V zero{};
    const Term<P> blank{option[kFamily], 0, &zero, 0};
    int checks =
        bound_checks(option[kKind] == kAscending, option[kKind] == kStored, option[kLeaks]);
    blank.visit([&](auto at) {
      cost_conditions(blank, at, 0, option[kTilted], V{}, V{}, V{},
                      [&](Mask /*met*/) { ++checks; });
    });
    return checks == option[kChecks] &&
           call.operand_count == kParameters + Term<P>::operands(blank.family) + option[kTilted];
  }

  JAXASC_INLINE Problem(const Call& call, const Layout& layout, Columns&& taken)
      : tile(layout),
        one_sided(call.options[kKind] == kAscending),
        stored(call.options[kKind] == kStored),
        tilted(call.options[kTilted] != 0),
        leaks(call.options[kLeaks] != 0),
        alpha(tile.column(taken.next())),
        lower(tile.column(taken.next())),
        upper(tile.column(taken.next())),
        floors(tile.column(taken.next(!one_sided))),
        ceilings(tile.column(taken.next(!one_sided))),
        datums(tile.column(taken.next(!one_sided))),
        tilt(tile.column(taken.next(tilted))),
        retention(tile.column(taken.next(leaks))),
        term(Term<P>::load(call, tile, call.options[kFamily], kParameters, taken.count)) {
    if (one_sided || stored) tile.load(alpha, kAlpha, 0);
    if (!one_sided) {
      tile.load(floors, kFloor, -F::kInf);
      tile.load(ceilings, kCeiling, F::kInf);
    }
    tile.load(lower, kLower, 0);
    tile.load(upper, kUpper, 0);
    if (tilted) tile.load(tilt, kParameters + Term<P>::operands(term.family), 0);
    if (leaks) tile.load(retention, kRetention, 1);
  }

  JAXASC_INLINE V floor(int i) const { return one_sided ? V{} : floors[i]; }
  JAXASC_INLINE V ceiling(int i) const {
    return one_sided ? (tile.is_last(i) ? V{} : F::all(F::kInf)) : ceilings[i];
  }
  JAXASC_INLINE V datum(int i) const { return one_sided ? V{} : datums[i]; }
  JAXASC_INLINE V untilted(V price, int i) const { return tilted ? price - tilt[i] : price; }
  JAXASC_INLINE Mask movable(int i) const { return lower[i] < upper[i]; }
  JAXASC_INLINE Mask linked(int i) const { return floor(i) < ceiling(i); }
  // Whether no later period keeps any of the level, so that it is worth 0.
  template <bool kMayLeak = true>
  JAXASC_INLINE Mask is_final(int i) const {
    return kMayLeak && leaks ? Mask(retention[i + 1] == 0) : tile.is_last(i);
  }

  template <class At>
  JAXASC_INLINE V slope(const At& at, int i, V x) const {
    return tilted ? at(i).slope(x) + tilt[i] : at(i).slope(x);
  }

  // The paper's H.
  template <class At>
  JAXASC_INLINE V respond(const At& at, int i, V price) const {
    return clip(at(i).inverse_slope(untilted(price, i)), lower[i], upper[i]);
  }

  JAXASC_PASS V typical() const {
    return tile.reduce(V{}, Total{}, [*this](int i) { return F::abs(alpha[i]); }) / T(tile.n());
  }

  // Checks the input and makes it searchable. Returns each row's fault.
  JAXASC_INLINE I admit() const {
    const I in_bounds = one_sided ? admit_ascending() : admit_nested();
    return minimum(in_bounds, term.visit([&](auto at) { return this->admit_cost(at); }));
  }

 private:
  static JAXASC_FN int bound_checks(bool one_sided, bool stored, bool leaks) {
    return one_sided ? 2 : 6 + int(stored) + int(leaks);
  }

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
      Mask retains = !F::never();
      if (leaks) {  // the first period's retention has been applied already
        retains = (retention[i] >= 0) & (retention[i] < F::kInf);
        retention[i] = (retains & (tile.index(i) > 0)) ? retention[i] : F::all(1);
      }
      return fault_at(tile, i, 0, [&](auto report) {
        if (leaks) report(retains);
        if (stored) report(F::is_finite(alpha[i]));
        report(low < F::kInf);
        report(high > -F::kInf);
        report(lower[i] < F::kInf);
        report(upper[i] > -F::kInf);
        report(lower[i] <= upper[i]);
        report(low <= high + kBoundUlps * F::kEpsilon * F::abs(datum));
      });
    });
    if (leaks) tile.look_ahead(retention);
    if (stored) return fault;
    tile.look_back(datums);
    tile.each([*this](int i) { alpha[i] = datums[i] - datums[i - 1]; });
    return fault;
  }

  template <class At, class Report>
  static JAXASC_INLINE void cost_conditions(const Term<P>& term, const At& at, int i, bool tilted,
                                            V tilt, V low, V high, Report report) {
    for (int k = 0; k < At::Type::kParameters; ++k) report(F::is_finite(term.parameter(k, i)));
    at(i).requirements(report);
    if (tilted) report(F::is_finite(tilt));
    report(high > -F::kInf);
    report(low <= high);
  }

  template <class At>
  JAXASC_PASS I admit_cost(At at) const {
    using Struct = typename At::Type;
    return tile.reduce(F::keys(kNoFault), Least{}, [*this, at](int i) {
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
      return fault_at(tile, i, bound_checks(one_sided, stored, leaks), [&](auto report) {
        cost_conditions(term, at, i, tilted, tilt[i], low, high, report);
      });
    });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
