// Bisection is half of the build, so it is compiled apart from solve.cc.

#include "bisection/find.h"

#include "cpu/tiles.h"

namespace jaxasc::JAXASC_TARGET {

Outcome find(const Call& call, const Pool& pool) { return run_job<Find>(call, pool); }

}  // namespace jaxasc::JAXASC_TARGET
