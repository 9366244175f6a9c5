// A tile of problems in scratch, and the checks on their input: the twin of problem.py.
#pragma once

#include "bisection/constants.h"
#include "costs/term.h"

namespace jaxasc::JAXASC_TARGET {

struct Options : FindOption, FindOperand, Kind {
#ifdef __CUDACC_RTC__
  static constexpr bool one_sided = Call::option(kKind) == kAscending,
                        stored = Call::option(kKind) == kStored,
                        has_linear = Call::option(kHasLinear), leaks = Call::option(kLeaks);
  constexpr explicit Options(const Call& /*call*/) {}
#else
  bool one_sided, stored, has_linear, leaks;
  explicit Options(const Call& call)
      : one_sided(call.option(kKind) == kAscending),
        stored(call.option(kKind) == kStored),
        has_linear(call.option(kHasLinear) != 0),
        leaks(call.option(kLeaks) != 0) {}
#endif
};

// Hands out columns. One that this call has no use for is another name for the first.
struct Columns {
  int count = 0;
  JAXASC_INLINE int next(bool used = true) { return used ? count++ : 0; }
};

template <class Layout>
struct Problem : Options {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;

  Layout tile;
  Col alpha, lower, upper, floors, ceilings, level_scales, linear, retention;
  Term<P> term;

  static JAXASC_INLINE constexpr int columns(const Call& call) {
    return (call.option(kKind) == kAscending ? 3 : 6) + call.option(kHasLinear) +
           call.option(kLeaks) + Term<P>::columns(call, call.option(kFamily), kParameters);
  }

  JAXASC_INLINE Problem(const Call& call, const Layout& layout, Columns&& taken)
      : Options(call),
        tile(layout),
        alpha(tile.template cold_column<7>(taken.next())),
        lower(tile.column(taken.next())),
        upper(leaks ? tile.column(taken.next()) : tile.template cold_column<8>(taken.next())),
        floors(tile.template cold_column<0>(taken.next(!one_sided))),
        ceilings(tile.template cold_column<1>(taken.next(!one_sided))),
        level_scales(tile.template cold_column<2>(taken.next(!one_sided))),
        linear(tile.column(taken.next(has_linear))),
        retention(tile.column(taken.next(leaks))),
        term(Term<P>::load(call, tile, call.option(kFamily), kParameters, taken.count)) {
    if (one_sided || stored) tile.load(alpha, kAlpha, 0);
    if (!one_sided) {
      tile.load(floors, kFloor, -F::kInf);
      tile.load(ceilings, kCeiling, F::kInf);
    }
    if (stored) tile.load(level_scales, kLevelScale, 0);
    tile.load(lower, kLower, 0);
    tile.load(upper, kUpper, 0);
    if (has_linear) tile.load(linear, kParameters + Term<P>::operands(term.family), 0);
    if (leaks) tile.load(retention, kRetention, 1);
  }

  JAXASC_INLINE void prefetch(int part, int parts) const {
    if constexpr (Layout::kInOrder)
      tile.prefetch(part, parts, ~0U, 1U << FindResult::kX | 1U << FindResult::kCompliance);
  }

  JAXASC_INLINE V floor(int i) const { return one_sided ? V{} : floors[i]; }
  JAXASC_INLINE V ceiling(int i) const {
    return one_sided ? (tile.is_last(i) ? V{} : F::all(F::kInf)) : ceilings[i];
  }
  JAXASC_INLINE V level_scale(int i) const { return one_sided ? V{} : F::abs(level_scales[i]); }
  JAXASC_INLINE V less_linear(V price, int i) const {
    return has_linear ? price - linear[i] : price;
  }
  JAXASC_INLINE Mask movable(int i) const { return lower[i] < upper[i]; }
  JAXASC_INLINE Mask linked(int i) const { return floor(i) < ceiling(i); }
  // Whether no later period keeps any of the level, so that it is worth 0.
  template <bool kMayLeak = true>
  JAXASC_INLINE Mask is_final(int i) const {
    return kMayLeak && leaks ? Mask(retention[i + 1] == 0) : tile.is_last(i);
  }

  template <class At>
  JAXASC_INLINE V slope(const At& at, int i, V x) const {
    return has_linear ? at(i).slope(x) + linear[i] : at(i).slope(x);
  }

  // The paper's H.
  template <class At>
  JAXASC_INLINE V respond(const At& at, int i, V price) const {
    return clip(at(i).inverse_slope(less_linear(price, i)), lower[i], upper[i]);
  }

  JAXASC_PASS V typical() const {
    return tile.reduce(V{}, Total{}, [*this](int i) { return F::abs(alpha[i]); }) / T(tile.n());
  }

  // Or a GPU's compiler would keep in registers all that different steps derive from the problem.
  JAXASC_INLINE void forget_derived_values() const {
#ifdef __CUDACC_RTC__
    tile.obscure(alpha);
    if (leaks) tile.obscure(retention);
    constexpr int kOperands = Term<P>::operands(Call::option(kFamily));
    JAXASC_UNROLLED for (int k = 0, column = 0; k < kOperands;
                         column += Call::pieces(kParameters + k++)) {
      if (Call::varies(kParameters + k)) tile.obscure({&term.parameter(column, 0)});
    }
    if (Call::varies(kParameters + kOperands - 1)) tile.obscure({&term.parameter(-1, 0)});
#endif
  }

  // Checks the input and makes it searchable. Returns each row's fault.
  JAXASC_INLINE I admit() const {
    const I in_bounds = one_sided ? admit_ascending() : admit_nested();
    return minimum(in_bounds, term.visit([&](auto at) { return this->admit_cost(at); }));
  }

 private:
  JAXASC_PASS I admit_ascending() const {
    return tile.reduce(F::keys(kNoFault), Least{}, [*this](int i) {
      return fault_at(tile, i, [&](auto check) {
        check(F::is_finite(alpha[i]), Fault::ALPHA_NOT_FINITE);
        check(upper[i] >= 0, Fault::BETA_NEGATIVE);
      });
    });
  }

  // Except in a store, levels are measured from the admissible prefix sum nearest to 0.
  JAXASC_PASS I admit_nested() const {
    const I fault = tile.reduce(F::keys(kNoFault), Least{}, [*this](int i) {
      const V floor = floors[i], ceiling = ceilings[i], nearest = clip(V{}, floor, ceiling);
      const V origin = F::is_finite(nearest) ? nearest : V{};
      const V low = stored ? floor : floor - origin, high = stored ? ceiling : ceiling - origin;
      level_scales[i] = stored ? maximum(F::abs(origin), level_scales[i]) : origin;
      floors[i] = low;
      ceilings[i] = maximum(high, low);
      Mask retains = !F::never();
      if (leaks) {  // the first period's retention has been applied already
        retains = (retention[i] >= 0) & (retention[i] < F::kInf);
        retention[i] = (retains & (tile.index(i) > 0)) ? retention[i] : F::all(1);
      }
      return fault_at(tile, i, [&](auto check) {
        check(retains, Fault::RETENTION_OUT_OF_RANGE);
        if (stored) check(F::is_finite(alpha[i]), Fault::INFLOW_NOT_FINITE);
        check(floor < F::kInf, stored ? Fault::LEVEL_MIN_NAN : Fault::PREFIX_MIN_NAN);
        check(ceiling > -F::kInf, stored ? Fault::LEVEL_MAX_NAN : Fault::PREFIX_MAX_NAN);
        check(low <= high + kBoundUlps * F::kEpsilon * level_scale(i),
              stored ? Fault::LEVEL_BOUNDS_CROSS : Fault::PREFIX_BOUNDS_CROSS);
        check(lower[i] < F::kInf, Fault::LOWER_NAN);
        check(upper[i] > -F::kInf, Fault::UPPER_NAN);
        check(lower[i] <= upper[i], Fault::BOUNDS_CROSS);
      });
    });
    if (leaks) tile.look_ahead(retention);
    if (stored) return fault;
    tile.look_back(level_scales);
    tile.each([*this](int i) { alpha[i] = level_scales[i] - level_scales[i - 1]; });
    return fault;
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
      if (has_linear) unmask(linear[i], F::kInf);
      term.parameter(-1, i) = at(i).to_cache();
      const V low = maximum(at(i).domain(), lower[i]), high = masked ? low : upper[i];
      lower[i] = clip(low, F::all(-F::kHuge), F::all(F::kHuge));
      upper[i] = clip(high, F::all(-F::kHuge), F::all(F::kHuge));
      return fault_at(tile, i, [&](auto check) {
        at(i).checks(check);
        if (has_linear) check(F::is_finite(linear[i]), Fault::LINEAR_COST_NOT_FINITE);
        check(high > -F::kInf, Fault::MASKED_WITHOUT_BOUND);
        check(low <= high, Fault::OUTSIDE_DOMAIN);
      });
    });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
