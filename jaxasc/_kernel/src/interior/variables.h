// The flows or the levels, with their inequalities: the twin of variables.py and barrier.py.
#pragma once

#include "costs/term.h"
#include "interior/constants.h"
#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

// Where the next options, operands and columns begin.
struct Cursor {
  int option, operand, column;
};

template <class Layout>
struct Variables : VariableOperand {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  static constexpr int kOwnColumns = 13;

  // One that does not exist has a slack of 1 and a multiplier of 0. Division is slow, so each
  // iteration keeps the inverses.
  struct Inequality {
    V slack, multiplier, d_slack, d_multiplier, per_slack, per_multiplier;
  };
  struct Hinge {
    Inequality right, left;
    V knot, jump, curvature;
  };
  static constexpr int kBoundColumns = 2 * sizeof(Inequality) / sizeof(V),
                       kHingeColumns = sizeof(Hinge) / sizeof(V);

  Layout tile;
  int knots, term_count;
  bool is_quadratic = true;
  Term<P> terms[kMostTerms];
  Col lower, upper, value, slope, curvature, dual_residual, hessian, right_side, move, polished,
      best, slope_terms, unit;
  V* inequalities;                            // each variable's lie together
  mutable V amount_unit{}, per_price_unit{};  // with `unit`, these lead to the units of the terms

  static JAXASC_WHOLE constexpr Cursor after(const Call& call, Cursor at) {
    at.column += kOwnColumns + kBoundColumns + (kHingeColumns * call.pieces(at.operand + kKnots));
    at.operand += kParameters;
    for (int count = call.option(at.option++); count > 0; --count) {
      const int family = call.option(at.option++);
      at.column += Term<P>::columns(call, family, at.operand);
      at.operand += Term<P>::operands(family);
    }
    return at;
  }

  // NOLINTNEXTLINE(*-member-init): zeros for the unused terms would be a global on a GPU
  JAXASC_WHOLE Variables(const Call& call, const Layout& layout, Cursor at)
      : tile(layout), knots(call.pieces(at.operand + kKnots)), term_count(call.option(at.option)) {
    for (Col* each : {&lower, &upper, &value, &slope, &curvature, &dual_residual, &hessian,
                      &right_side, &move, &polished, &best, &slope_terms, &unit}) {
      *each = tile.column(at.column++);
    }
    inequalities = tile.column(at.column).at;
    at.column += kBoundColumns + (kHingeColumns * knots);
    tile.load(lower, at.operand + kLower, 0);
    tile.load(upper, at.operand + kUpper, 0);
    tile.load(value, at.operand + kStart, 0);
    tile.load(unit, at.operand + kUnit, 1);
    for (int k = 0; k < knots; ++k) {
      tile.load(slope, at.operand + kKnots, 0, k);
      tile.load(curvature, at.operand + kJumps, 0, k);
      tile.each([&](int i) {
        hinge(i, k).knot = slope[i];
        hinge(i, k).jump = curvature[i];
      });
    }
    at.operand += kParameters;
    for (int t = 0; t < term_count; ++t) {
      const int family = call.option(++at.option);
      terms[t] = Term<P>::load(call, tile, family, at.operand, at.column);
      at.column += Term<P>::columns(call, family, at.operand);
      at.operand += Term<P>::operands(family);
      terms[t].visit([&](auto cost) {
        using Struct = typename decltype(cost)::Type;
        is_quadratic = is_quadratic && (Struct::kAffine || Struct::kStepped);
        tile.each([&](int i) { terms[t].parameter(-1, i) = cost(i).to_cache(); });
      });
    }
  }

  JAXASC_PASS void measure_in(V amount, V price) const {
    amount_unit = amount;
    per_price_unit = 1 / price;
    tile.each([&, per_amount = 1 / amount](int i) {
      for (const Col& each : {lower, upper, value}) each[i] *= per_amount;
      each_hinge(i, [&](Hinge& at) {
        at.knot *= per_amount;
        at.jump *= per_price_unit;
      });
    });
  }

  // The polish's columns are free during a step.
  [[nodiscard]] JAXASC_INLINE Col centring() const { return polished; }
  [[nodiscard]] JAXASC_INLINE Col second_order() const { return slope_terms; }

  // The lower bound, and after it the upper.
  [[nodiscard]] JAXASC_INLINE Inequality* bounds(int i) const {
    return reinterpret_cast<Inequality*>(
        inequalities + (std::ptrdiff_t{i} * (kBoundColumns + (kHingeColumns * knots))));
  }
  [[nodiscard]] JAXASC_INLINE Hinge& hinge(int i, int k) const {
    return reinterpret_cast<Hinge*>(bounds(i) + 2)[k];
  }
  [[nodiscard]] JAXASC_INLINE Mask movable(int i) const { return lower[i] < upper[i]; }

  template <class Visit>
  JAXASC_INLINE void each_hinge(int i, const Visit& visit) const {
    for (int k = 0; k < knots; ++k) visit(hinge(i, k));
  }
  template <class Visit>
  JAXASC_INLINE void each_inequality(int i, const Visit& visit) const {
    visit(bounds(i)[0]);
    visit(bounds(i)[1]);
    each_hinge(i, [&](Hinge& at) {
      visit(at.right);
      visit(at.left);
    });
  }

  // Of the smooth part, taken just inside the bounds, where there may be a pole.
  template <bool kWithTerms = false>
  JAXASC_PASS void slope_and_curvature(Col of, V size, Col slopes, Col curvatures) const {
    for (int t = 0; t < term_count; ++t) {
      terms[t].visit([&](auto at) {
        tile.each([&](int i) {
          const V inset = minimum(F::kEpsilon * T(kFloor) * size, (upper[i] - lower[i]) / 2);
          const V amount = amount_unit * unit[i], per_price = per_price_unit * unit[i];
          const V inside = clip(of[i], lower[i] + inset, upper[i] - inset) * amount;
          // A network's term is NaN for the variables that lack it.
          const Mask counts = movable(i) & F::is_number(terms[t].parameter(0, i));
          const V own = counts ? at(i).slope(inside) * per_price : V{};
          slopes[i] = (t > 0 ? slopes[i] : V{}) + own;
          curvatures[i] = (t > 0 ? curvatures[i] : V{}) +
                          (counts ? at(i).curvature(inside) * amount * per_price : V{});
          if (kWithTerms)
            slope_terms[i] = (t > 0 ? slope_terms[i] : V{}) + F::abs(own) +
                             (counts ? at(i).slope_scale(inside) * per_price : V{});
        });
      });
    }
  }

  // A start near the central path. Returns the number of inequalities.
  JAXASC_PASS V centre(V mu) const {
    return tile.reduce(V{}, Total{}, [&](int i) {
      V count{};
      const auto set = [&](Inequality& at, Mask exists, V slack, V multiplier) {
        exists &= movable(i);
        at.slack = exists ? slack : F::all(1);
        at.multiplier = exists ? multiplier : V{};
        count += F::flag(exists);
      };
      const V below = value[i] - lower[i], above = upper[i] - value[i];
      set(bounds(i)[0], below < F::kInf, below, mu / below);
      set(bounds(i)[1], above < F::kInf, above, mu / above);
      each_hinge(i, [&](Hinge& at) {
        const V distance = value[i] - at.knot, jump = F::abs(at.jump), least = 2 * mu / jump;
        const V right = maximum(distance, V{}) + least, left = maximum(-distance, V{}) + least;
        set(at.right, jump > 0, right, jump / (right + left) * left);
        set(at.left, jump > 0, left, jump / (right + left) * right);
      });
      best[i] = value[i];
      return count;
    });
  }

  // Measures the slacks afresh from the value, where that changes them little.
  JAXASC_INLINE void realign(int i, Mask rows) const {
    const auto set = [=](Inequality& at, V measured) {
      const Mask is_near = F::abs(measured - at.slack) < T(kRealignment) * at.slack;
      at.slack = (rows & is_near & (at.multiplier > 0)) ? measured : at.slack;
    };
    set(bounds(i)[0], value[i] - lower[i]);
    set(bounds(i)[1], upper[i] - value[i]);
    each_hinge(i, [&](Hinge& at) {
      const V distance = value[i] - at.knot, right = at.right.slack, left = at.left.slack;
      set(at.right, distance > 0 ? left + distance : right);
      set(at.left, distance > 0 ? left : right - distance);
    });
  }

  // Keeps the inverses. Returns the sum of s * z, and what the barriers add to slope and curvature.
  struct Barriers {
    V products, slope, curvature;
  };
  [[nodiscard]] JAXASC_INLINE Barriers linearise_barriers(int i) const {
    V products{};
    each_inequality(i, [&](Inequality& at) {
      const V either = at.multiplier > 0 ? at.multiplier : F::all(1),
              per_product = 1 / (at.slack * either);
      at.per_slack = per_product * either;
      at.per_multiplier = per_product * at.slack;
      products += at.slack * at.multiplier;
    });
    const Inequality &low = bounds(i)[0], &high = bounds(i)[1];
    Barriers total{products, high.multiplier - low.multiplier,
                   low.multiplier * low.per_slack + high.multiplier * high.per_slack};
    each_hinge(i, [&](Hinge& at) {
      const V compliance =
          at.right.slack * at.right.per_multiplier + at.left.slack * at.left.per_multiplier;
      at.curvature = at.right.multiplier > 0 ? 1 / compliance : V{};
      total.slope += at.jump > 0 ? at.left.multiplier : -at.right.multiplier;
      total.curvature += at.curvature;
    });
    return total;
  }

  template <class Wanted>
  static JAXASC_INLINE V hinge_shift(const Hinge& at, const Wanted& wanted) {
    return wanted(at.right) * at.right.per_multiplier - wanted(at.left) * at.left.per_multiplier;
  }

  // What it adds to the Newton system's right side, if each s * z is to change by
  // wanted(inequality).
  template <class Wanted>
  [[nodiscard]] JAXASC_INLINE V pull(int i, const Wanted& wanted) const {
    const Inequality &low = bounds(i)[0], &high = bounds(i)[1];
    V total = wanted(low) * low.per_slack - wanted(high) * high.per_slack;
    each_hinge(i, [&](const Hinge& at) { total += at.curvature * hinge_shift(at, wanted); });
    return total;
  }

  // Sets how slacks and multipliers follow the move. Returns the least relative change of any, and
  // the sum of ds * dz.
  template <class Wanted>
  [[nodiscard]] JAXASC_INLINE Two<V> direction(int i, const Wanted& wanted) const {
    Two<V> found{};
    const auto set = [&](Inequality& at, V d_slack, V d_multiplier) {
      at.d_slack = d_slack = at.multiplier > 0 ? d_slack : V{};
      at.d_multiplier = d_multiplier = at.multiplier > 0 ? d_multiplier : V{};
      found.first =
          minimum(minimum(d_slack * at.per_slack, d_multiplier * at.per_multiplier), found.first);
      found.second += d_slack * d_multiplier;
    };
    const V own = move[i] = movable(i) ? move[i] : V{};
    Inequality &low = bounds(i)[0], &high = bounds(i)[1];
    set(low, own, (wanted(low) - low.multiplier * own) * low.per_slack);
    set(high, -own, (wanted(high) + high.multiplier * own) * high.per_slack);
    each_hinge(i, [&](Hinge& at) {
      const V turn = at.curvature * (own - hinge_shift(at, wanted));
      set(at.right, (wanted(at.right) + at.right.slack * turn) * at.right.per_multiplier, -turn);
      set(at.left, (wanted(at.left) - at.left.slack * turn) * at.left.per_multiplier, turn);
    });
    return found;
  }

  // The value, moved onto the bound or knot whose barrier curves most, if above `threshold`.
  [[nodiscard]] JAXASC_INLINE V onto_active_set(int i, V threshold) const {
    V found = value[i];
    each_hinge(i, [&](const Hinge& at) {
      found = at.curvature > threshold ? at.knot : found;
      threshold = maximum(at.curvature, threshold);
    });
    const V below = bounds(i)[0].multiplier * bounds(i)[0].per_slack,
            above = bounds(i)[1].multiplier * bounds(i)[1].per_slack;
    found = maximum(below, above) > threshold ? (below > above ? lower[i] : upper[i]) : found;
    return clip(found, lower[i], upper[i]);
  }
};

}  // namespace jaxasc::JAXASC_TARGET
