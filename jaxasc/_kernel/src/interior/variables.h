// One side of a store, the flows or the levels: the twin of _storage/sides.py and barrier.py.
#pragma once

#include "bisection/problem.h"

namespace jaxasc::JAXASC_TARGET {

// Options: how many smooth terms, and their families. Operands: lower, upper, start, knots, jumps,
// and the terms' parameters.
template <class Layout>
struct Side {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  static constexpr int kMostTerms = 4, kOwnColumns = 12, kWallColumns = 7;

  // A wall that does not exist has a gap of 1 and no force. Division is slow, so each step keeps
  // the inverses.
  struct Wall {
    V &gap, &force, &wanted, &d_gap, &d_force, &per_gap, &per_force;

    JAXASC_FN void invert() const {
      const V either = force > 0 ? force : F::all(1), per_product = 1 / (gap * either);
      per_gap = per_product * either;
      per_force = per_product * gap;
    }
  };

  Layout tile;
  int first, knots, term_count;
  bool is_quadratic = true;
  Term<P> terms[kMostTerms] = {};
  Col lower, upper, value, slope, curvature, terms_size, bend, force, move, tried, best, spare;

  // Where the next side's options, operands and columns begin.
  struct Cursor {
    int option, operand, column;
    void skip(const Call& call) {
      column += kOwnColumns + (2 * kWallColumns) +
                ((2 + 2 * kWallColumns) * call.operands[operand + 3].pieces);
      operand += 5;
      for (int count = call.options[option++]; count > 0; --count)
        skip_term(call, call.options[option++]);
    }
    void skip_term(const Call& call, int family) {
      column += Term<P>::columns(call, family, operand);
      operand += Term<P>::operands(family);
    }
  };

  Side(const Call& call, const Layout& layout, Cursor at)
      : tile(layout),
        first(at.column),
        knots(call.operands[at.operand + 3].pieces),
        term_count(call.options[at.option]),
        lower(own(0)),
        upper(own(1)),
        value(own(2)),
        slope(own(3)),
        curvature(own(4)),
        terms_size(own(5)),
        bend(own(6)),
        force(own(7)),
        move(own(8)),
        tried(own(9)),
        best(own(10)),
        spare(own(11)) {
    for (int k = 0; k < 3; ++k) tile.load(own(k), at.operand + k, 0);
    for (int k = 0; k < knots; ++k) {
      tile.load(knot(k), at.operand + 3, 0, k);
      tile.load(jump(k), at.operand + 4, 0, k);
    }
    at = {at.option + 1, at.operand + 5,
          first + kOwnColumns + (2 * knots) + (kWallColumns * walls())};
    for (int t = 0; t < term_count; ++t) {
      const int family = call.options[at.option + t];
      terms[t] = Term<P>::load(call, tile, family, at.operand, at.column);
      at.skip_term(call, family);
      terms[t].visit([&](auto cost) {
        using Struct = typename decltype(cost)::Type;
        is_quadratic = is_quadratic && (Struct::kAffine || Struct::kStepped);
        tile.each([&](int i) { terms[t].parameter(-1, i) = cost(i).to_cache(); });
      });
    }
  }

  [[nodiscard]] JAXASC_FN Col own(int k) const { return tile.column(first + k); }
  [[nodiscard]] JAXASC_FN Col knot(int k) const { return own(kOwnColumns + (2 * k)); }
  [[nodiscard]] JAXASC_FN Col jump(int k) const { return own(kOwnColumns + (2 * k) + 1); }
  [[nodiscard]] JAXASC_FN int walls() const { return 2 + (2 * knots); }
  // Lower, upper, and then right and left of each knot.
  [[nodiscard]] JAXASC_FN Wall wall(int k, int i) const {
    V* at =
        own(kOwnColumns + (2 * knots)).at + (std::ptrdiff_t{kWallColumns} * ((i * walls()) + k));
    return {at[0], at[1], at[2], at[3], at[4], at[5], at[6]};
  }
  [[nodiscard]] JAXASC_FN Mask movable(int i) const { return lower[i] < upper[i]; }

  // Of the smooth part, taken a hair inside the bounds, where there may be a pole.
  JAXASC_PASS void slope_and_curvature(Col of, V size, Col slopes, Col curvatures) const {
    for (int t = 0; t < term_count; ++t) {
      terms[t].visit([&](auto at) {
        tile.each([&](int i) {
          const V hair = minimum(F::kEpsilon / 16 * size, (upper[i] - lower[i]) / 2);
          const V inside = clip(of[i], lower[i] + hair, upper[i] - hair);
          const V own = movable(i) ? at(i).slope(inside) : V{};
          slopes[i] = (t > 0 ? slopes[i] : V{}) + own;
          curvatures[i] =
              (t > 0 ? curvatures[i] : V{}) + (movable(i) ? at(i).curvature(inside) : V{});
          terms_size[i] = (t > 0 ? terms_size[i] : V{}) + F::abs(own) + at(i).slope_scale(inside);
        });
      });
    }
  }

  // A start at which every gap times its force is about `product`.
  void centre(V product) const {
    tile.each([&](int i) {
      const auto set = [&](int k, Mask exists, V gap, V pressure) {
        wall(k, i).gap = exists & movable(i) ? gap : F::all(1);
        wall(k, i).force = exists & movable(i) ? pressure : V{};
      };
      const V below = value[i] - lower[i], above = upper[i] - value[i];
      set(0, F::is_finite(lower[i]), below, product / below);
      set(1, F::is_finite(upper[i]), above, product / above);
      for (int k = 0; k < knots; ++k) {
        const V distance = value[i] - knot(k)[i], least = 2 * product / jump(k)[i];
        const V right = maximum(distance, V{}) + least, left = maximum(-distance, V{}) + least;
        const V share = jump(k)[i] / (right + left);
        set(2 + (2 * k), jump(k)[i] > 0, right, share * left);
        set(3 + (2 * k), jump(k)[i] > 0, left, share * right);
      }
      best[i] = value[i];
    });
  }

  template <class Visit>
  JAXASC_FN void each_wall(int i, const Visit& visit) const {
    for (int k = 0; k < walls(); ++k) visit(wall(k, i));
  }

  // Calls visit(right, left, k) for each hinge.
  template <class Visit>
  JAXASC_FN void each_hinge(int i, const Visit& visit) const {
    for (int k = 0; k < knots; ++k) visit(wall(2 + (2 * k), i), wall(3 + (2 * k), i), k);
  }

  static JAXASC_FN V stiffness(Wall bound) { return bound.force * bound.per_gap; }
  static JAXASC_FN V stiffness(Wall right, Wall left) {
    return right.force > 0 ? 1 / (right.gap * right.per_force + left.gap * left.per_force) : V{};
  }
  static JAXASC_FN V hinge_shift(Wall right, Wall left) {
    return right.force > 0 ? right.wanted * right.per_force - left.wanted * left.per_force : V{};
  }

  // The walls' force on the variable as they stand.
  [[nodiscard]] JAXASC_FN V pressure(int i) const {
    V total = wall(0, i).force - wall(1, i).force;
    each_hinge(i, [&](Wall /*right*/, Wall left, int /*k*/) { total -= left.force; });
    return total;
  }

  // The same, if each product is to change as wanted.
  [[nodiscard]] JAXASC_FN V push(int i) const {
    V total = pressure(i) + wall(0, i).wanted * wall(0, i).per_gap -
              wall(1, i).wanted * wall(1, i).per_gap;
    each_hinge(i, [&](Wall right, Wall left, int /*k*/) {
      total += stiffness(right, left) * hinge_shift(right, left);
    });
    return total;
  }

  // Sets how gaps and forces follow the move. Returns the most that any shrinks, relative to
  // itself.
  [[nodiscard]] JAXASC_FN V direction(int i) const {
    V least{};
    const auto set = [&](Wall at, V d_gap, V d_force) {
      const Mask exists = at.force > 0;
      at.d_gap = exists ? d_gap : V{};
      at.d_force = exists ? d_force : V{};
      least = minimum(minimum(at.d_gap * at.per_gap, at.d_force * at.per_force), least);
    };
    for (int k = 0; k < 2; ++k) {
      const Wall at = wall(k, i);
      const V d_gap = k == 0 ? move[i] : -move[i];
      set(at, d_gap, (at.wanted - at.force * d_gap) * at.per_gap);
    }
    each_hinge(i, [&](Wall right, Wall left, int /*k*/) {
      const V turn = stiffness(right, left) * (move[i] - hinge_shift(right, left));
      set(right, (right.wanted + right.gap * turn) * right.per_force, -turn);
      set(left, (left.wanted - left.gap * turn) * left.per_force, turn);
    });
    return F::abs(least);
  }

  // The value, moved onto any bound or knot that presses on it more stiffly than `firm`.
  [[nodiscard]] JAXASC_FN V snapped(int i, V firm) const {
    V found = value[i];
    each_hinge(i, [&](Wall right, Wall left, int k) {
      found = stiffness(right, left) > firm ? knot(k)[i] : found;
      firm = maximum(stiffness(right, left), firm);
    });
    const V below = stiffness(wall(0, i)), above = stiffness(wall(1, i));
    found = maximum(below, above) > firm ? (below > above ? lower[i] : upper[i]) : found;
    return clip(found, lower[i], upper[i]);
  }
};

}  // namespace jaxasc::JAXASC_TARGET
