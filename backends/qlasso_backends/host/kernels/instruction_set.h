/* Build every kernel for the instructions in FEATURES, as the table TABLE. */

#define PRAGMA(words) _Pragma(#words)
#define EXPANDED_PRAGMA(words) PRAGMA(words)

#if defined(FEATURES) && defined(__clang__)
EXPANDED_PRAGMA(clang attribute push(__attribute__((target(FEATURES))), apply_to = function))
#elif defined(FEATURES)
EXPANDED_PRAGMA(GCC target(FEATURES))
#endif

#include "loops.h"
#include "multiply.h"
#include "scoring.h"
#include "short_rows.h"

#include "../../team/factor.h"
#include "../../team/active_set.h"
#include "../../team/offers.h"
#include "coded_offers.h"
#include "../../team/pivoting.h"

#include "../../team/information.h"
#include "../../team/quadratic.h"
#include "../../team/weights.h"
#include "../../team/newton.h"

#include "../../team/exchange.h"

#include "solver.h"

#if defined(FEATURES) && defined(__clang__)
#pragma clang attribute pop
#endif

const Kernels TABLE = {
    NAME,
    products32, subtract_rows32, round_columns32, round_tile32,
    products64, subtract_rows64, round_columns64, round_tile64,
    code_products, code_cross_products, measure_rows,
    new_solver, solve_from, free_solver, solve_designs, search_shortlists,
};
