// Runs a call on a CPU. This file is compiled once for each instruction set, in a namespace of its
// own, with JAXASC_TARGET as its name and JAXASC_BYTES as the width of its vectors.

#include "cpu/routines.h"
#include "cpu/tiles.h"
#include "derivatives/blocks.h"
#include "derivatives/network.h"
#include "interior/mehrotra.h"
#include "interior/network.h"
#include "interior/store.h"

namespace jaxasc::JAXASC_TARGET {

Outcome solve(const Call& call, const Pool& pool) {  // NOLINT(misc-use-internal-linkage)
  switch (call.routine) {
    case Routine::kFind:
      return find(call, pool);
    case Routine::kBlocks:
      return run_job<Blocks>(call, pool);
    case Routine::kInterior:
      return run_job<Interior<Store>>(call, pool);
    case Routine::kNetwork:
      return rows_across_lanes<Interior<Network>, Doubles>(call, pool);
    case Routine::kMoves:
      return rows_across_lanes<Moves, Doubles>(call, pool);
    case Routine::kRecurrence:
      return run_job<Recurrence>(call, pool);
    default:
      return call.is_double ? rows_across_lanes<Sort, Doubles>(call, pool)
                            : rows_across_lanes<Sort, Singles>(call, pool);
  }
}

}  // namespace jaxasc::JAXASC_TARGET
