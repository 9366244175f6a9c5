// What Python hands to each routine, and gets back, in order: TABLE(name, entries).
//
// call.h makes an enumeration of each, and loading.py reads the same names in lower case. A plural
// at the end of a table stands for any number of entries.

TABLE(Routine, kFind, kBlocks, kSort, kInterior, kRecurrence, kNetwork, kMoves)

TABLE(Kind, kNested, kAscending, kStored)
// The parameters are those of the family, and then the cost of a Linear, if one is added.
TABLE(FindOperand, kAlpha, kFloor, kCeiling, kLevelScale, kLower, kUpper, kRetention, kParameters)
TABLE(FindOption, kFamily, kKind, kHasLinear, kLeaks)
TABLE(FindResult, kX, kPrices, kLevel, kBlocks, kFault, kActive, kFlatWidth, kRoles, kCompliance)

// A store's extras are the level's dual, and then any retention. The one option counts them.
TABLE(BlocksOperand, kCompliance, kShares, kActive, kDual, kPrimal, kExtras)
TABLE(BlocksResult, kMoves, kPrices, kLevels)

// Each kind of variable has a VariableOperand. Its options are a count of terms, and their families.
TABLE(InteriorOperand, kInflow, kCoefficients, kSize, kSteepestPrice, kTypicalPrice, kVariables)
TABLE(VariableOperand, kLower, kUpper, kStart, kUnit, kKnots, kJumps, kParameters)
// A network has one kind of variable, and then a table of its entries. For kMoves, the last option
// is the number of steps.
TABLE(NetworkOption, kPeriods, kBalances, kEntries, kWidth, kCoarseness, kTerms)
TABLE(MovesOperand, kWeights, kCurvature, kCoefficients, kDual, kPrimal, kTable)

// The operands are the parts of the map.
TABLE(RecurrenceOption, kIsRiccati, kReverse)
