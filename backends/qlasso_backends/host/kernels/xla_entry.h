/* The kernels as foreign functions, which a compiled JAX program calls without Python. */

#include "xla_frame.h"

/* In the order of `xla/kernels.py`. Each array is in C order, and the start may be absent. */
enum { TOL, CAPACITY, MOST_OFFERED };
enum { MATRIX, TARGETS, LAMS, ALLOWED, START };
enum { COEF, DUALS, ROUNDS, OUTCOMES };

static void *pivot_for_xla(XlaFrame *frame) {
    if (answers_query(frame)) return NULL;
    const double *settings = ((XlaNumbers *)frame->attributes.values[0])->data;
    XlaBuffer **given = frame->inputs.buffers, **found = frame->outputs.buffers;
    const XlaBuffer *A = given[MATRIX];
    size m = A->dims[1], p = A->dims[2], done = 0;
    Batch batch = {
        .is_single = A->dtype == XLA_FLOAT32,
        .count = given[LAMS]->dims[0],
        .m = m, .p = p, .n = p, .start_width = p, .width = p,
        .tol = settings[TOL],
        .A = A->data,
        .problem_stride = A->dims[0] > 1 ? m * p : 0, .row_stride = p, .column_stride = 1,
        .targets = given[TARGETS]->data,
        .lams = given[LAMS]->data,
        .allowed = given[ALLOWED]->data,
        .start_coef = frame->inputs.count > START ? given[START]->data : NULL,
        .coef = found[COEF]->data,
        .duals = found[DUALS]->data,
        .rounds = found[ROUNDS]->data,
        .outcomes = found[OUTCOMES]->data,
    };
    Solver *solver = kernels->new_solver(m, settings[CAPACITY], settings[MOST_OFFERED], NULL, 0);
    while (solver && 0 <= done && done < batch.count)
        done = kernels->solve_from(solver, &batch, done, batch.count);
    kernels->free_solver(solver);
    return done == batch.count ? NULL : failure(frame, "qlasso_xp has no memory to pivot in");
}

enum { DESIGN_ROWS, DESIGN_TARGETS, KNOWN, LOWER, UPPER, START_WEIGHTS };
enum { WEIGHTS, NEWTON_STEPS, NEWTON_OUTCOMES };

static Given given_by(const XlaBuffer *buffer) {
    Given given = {buffer->data, buffer->dims[0] > 1};
    for (int axis = 1; axis < buffer->rank; axis++) given.step *= buffer->dims[axis];
    return given;
}

static void *newton_for_xla(XlaFrame *frame) {
    if (answers_query(frame)) return NULL;
    XlaBuffer **given = frame->inputs.buffers, **found = frame->outputs.buffers;
    const XlaBuffer *rows = given[DESIGN_ROWS];
    Designs designs = {
        .is_single = rows->dtype == XLA_FLOAT32,
        .count = found[WEIGHTS]->dims[0],
        .n = rows->dims[1], .q = rows->dims[2], .m = rows->dims[3],
        .r = given[DESIGN_TARGETS]->dims[2],
        .rows = given_by(rows),
        .targets = given_by(given[DESIGN_TARGETS]),
        .known = given_by(given[KNOWN]),
        .lower = given_by(given[LOWER]),
        .upper = given_by(given[UPPER]),
        .weights = found[WEIGHTS]->data,
        .rounds = found[NEWTON_STEPS]->data,
        .outcomes = found[NEWTON_OUTCOMES]->data,
    };
    if (frame->inputs.count > START_WEIGHTS) designs.start = given_by(given[START_WEIGHTS]);
    const XlaNumbers *settings = frame->attributes.values[0];
    memcpy(designs.settings, settings->data, sizeof designs.settings);
    if (kernels->solve_designs(&designs, 0, designs.count)) return NULL;
    return failure(frame, "qlasso_xp has no memory for Newton's method");
}
