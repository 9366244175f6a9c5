// One term of an objective, in scratch, and the choice of its family at run time.
#pragma once

#include "costs/families.h"

namespace jaxasc::JAXASC_TARGET {

template <class A>
struct Tag {
  using Type = A;
};

template <class First, class... Others>
struct List {
  // Calls use(Tag<the type at this index>).
  template <class Use>
  static JAXASC_FN auto choose(int index, const Use& use) {
    if constexpr (sizeof...(Others) > 0) {
      if (index > 0) return List<Others...>::choose(index - 1, use);
    }
    return use(Tag<First>{});
  }
};

// In the order of FAMILIES in compiled.py.
template <class P>
using Families = List<Quadratic<P>, Power<P>, Log<P>, Entropy<P>, Reciprocal<P>, Exponential<P>,
                      Tsallis<P>, Linear<P>, Local<P>, Piecewise<P>, WholeQuadratic<P>>;

// It has a column for `cached`, and then one for each parameter, or each entry of a list.
template <class P>
struct Term {
  using V = typename P::V;

  int family, knots;
  V* cached;
  std::ptrdiff_t spacing;  // between columns

  static JAXASC_FN int operands(int family) {
    return Families<P>::choose(family, [](auto tag) { return decltype(tag)::Type::kOperands; });
  }
  static JAXASC_FN int columns(const Call& call, int family, int operand) {
    int count = 1;
    for (int k = 0; k < operands(family); ++k) count += call.operands[operand + k].pieces;
    return count;
  }

  template <class Layout>
  static JAXASC_INLINE Term load(const Call& call, const Layout& tile, int family, int operand,
                                 int column) {
    V* const cached = tile.column(column).at;
    const std::ptrdiff_t spacing = tile.column(1).at - tile.column(0).at;
    JAXASC_LOOP for (int k = operand; k < operand + operands(family); ++k) {
      JAXASC_LOOP for (int j = 0; j < call.operands[k].pieces; ++j)
          tile.load(tile.column(++column), k, 1, j);
    }
    return {family, call.operands[operand].pieces, cached, spacing};
  }

  JAXASC_INLINE V& parameter(int k, int i) const {
    return Column<P>{cached + ((k + 1) * spacing)}[i];
  }

  // Calls use(at), where at(i) is the family's struct for variable i.
  template <class Use>
  JAXASC_INLINE auto visit(const Use& use) const {
    return Families<P>::choose(family, [&](auto tag) __attribute__((always_inline)) {
      return use(Reader<typename decltype(tag)::Type>{*this});
    });
  }

  template <class Struct>
  struct Reader {
    using Type = Struct;
    Term term;
    JAXASC_INLINE Struct operator()(int i) const {
      const auto p = [&](int k) { return term.parameter(k, i); };
      if constexpr (Struct::kParameters == 0) {
        return {{},         &term.parameter(0, i),   term.spacing,
                term.knots, p((2 * term.knots) + 1), p(-1)};
      } else if constexpr (Struct::kParameters == 1) {
        return {{}, p(0), p(-1)};
      } else if constexpr (Struct::kParameters == 2) {
        return {{}, p(0), p(1), p(-1)};
      } else {
        return {{}, p(0), p(1), p(2), p(-1)};
      }
    }
  };
};

}  // namespace jaxasc::JAXASC_TARGET
