/* Every part of the interface, on A = diag(-2, 1), whose answers are known in closed form. */
#include <ballqp.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(claim) ((claim) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, ballqp_last_error()), exit(1)))
#define REFUSED(call, word) CHECK((call) == BALLQP_ERROR_INPUT && strstr(ballqp_last_error(), word))

static const int64_t starts[] = {0, 1, 2}, columns[] = {0, 1};
static const double values[] = {-2, 1}, inverse[] = {1, 0.25}, first[] = {1, 0}, second[] = {0, 1};
static ballqp_solution *solution;

static int diagonal(void *entries, const double *x, double *y) {
    if (!entries) return 7;
    for (int i = 0; i < 2; i++) y[i] = ((const double *)entries)[i] * x[i];
    return 0;
}

static int count_call(void *calls, double *numbers, size_t count, int reduction) {
    ++*(int *)calls;
    return !numbers || !count || (reduction != BALLQP_SUM && reduction != BALLQP_MAX);
}

static int is_optimal(int code, double value) {
    int is_right = code == 0 && ballqp_solution_status(solution) == BALLQP_OPTIMAL &&
                   fabs(ballqp_solution_objective(solution) - value) < 1e-7 && ballqp_solution_lower_bound(solution) <= value + 1e-12;
    ballqp_solution_free(solution);
    return is_right;
}

static void constraints(void) {
    ballqp_problem *problem = ballqp_problem_new_csr(2, starts, columns, values);
    REFUSED(ballqp_set_near_null(problem, 1, (double[]){0, 0}), "zero");
    CHECK(!ballqp_set_near_null(problem, 2, (double[]){1, 0, 0, 1}));
    CHECK(!ballqp_add_sphere(problem, NULL, 1) && !ballqp_set_constant(problem, 10));
    CHECK(!ballqp_solve(problem, NULL, &solution) && fabs(ballqp_solution_multiplier(solution, 0) - 2) < 1e-9);
    CHECK(!strcmp(ballqp_solution_method(solution, 0), "dense") && !ballqp_solution_method_preconditioner(solution, 0));
    CHECK(ballqp_solution_method_products(solution, 0) <= ballqp_solution_products(solution));
    CHECK(!ballqp_solution_method(solution, 1) && !ballqp_solution_method_products(solution, 1));
    CHECK(!strcmp(ballqp_solution_search(solution, 0), "faces") && !ballqp_solution_search(solution, 1));
    CHECK(ballqp_solution_retried(solution) == 0);
    CHECK(!ballqp_solution_stop(solution) && !strcmp(ballqp_solution_proof(solution), "exact") && is_optimal(0, 9));
    CHECK(!ballqp_set_metric_diagonal(problem, (double[]){4, 1}) && is_optimal(ballqp_solve(problem, NULL, &solution), 9.75));
    CHECK(!ballqp_set_metric_csr(problem, starts, columns, (double[]){1, 1}));
    CHECK(!ballqp_set_bounds(problem, (double[]){0, -INFINITY}, NULL) && !ballqp_add_halfspace(problem, first, 0.6));
    CHECK(is_optimal(ballqp_solve(problem, NULL, &solution), 10 - 0.36 + 0.32));
    CHECK(!ballqp_add_hyperplane(problem, second, 2) && !ballqp_solve(problem, NULL, &solution));
    CHECK(ballqp_solution_status(solution) == BALLQP_INFEASIBLE && !ballqp_solution_x(solution));
    ballqp_solution_free(solution);
    ballqp_problem_free(problem);
}

/* On x2 = 0.6 in the unit ball, x1 = 0.8 or -0.8, the ball's multiplier is 2, and the row's is -(1 + 2) 0.6. */
static void rows(void) {
    const int64_t from_one[] = {1, 2}, second_column[] = {2};
    const double one[] = {1}, level[] = {0.6}, value = -0.64 + 0.18;
    size_t which = 9;
    ballqp_problem *problem = ballqp_problem_new_csr(2, starts, columns, values);
    ballqp_model *model = ballqp_model_new(problem, NULL);
    CHECK(!ballqp_add_ball(problem, NULL, 1) && !ballqp_add_rows(problem, 1, starts, columns, one, NULL, one));
    CHECK(!ballqp_add_rows(problem, 1, from_one, second_column, one, level, level) && !ballqp_solve(problem, NULL, &solution));
    CHECK(ballqp_solution_row_multipliers(solution)[0] == 0 && fabs(ballqp_solution_row_multipliers(solution)[1] + 1.8) < 1e-9);
    CHECK(!ballqp_solution_conflict(solution, 0, &which) && is_optimal(0, value));
    CHECK(!ballqp_add_rows(problem, 1, from_one, second_column, one, NULL, (double[]){0.5}) && !ballqp_solve(problem, NULL, &solution));
    CHECK(ballqp_solution_status(solution) == BALLQP_INFEASIBLE && !ballqp_solution_row_multipliers(solution));
    int named = 0;
    for (size_t k = 0; ballqp_solution_conflict(solution, k, NULL); k++)
        if (!strcmp(ballqp_solution_conflict(solution, k, &which), "row")) named |= 1 << which;
    CHECK(named == (1 << 1 | 1 << 2));
    ballqp_solution_free(solution);
    REFUSED(ballqp_add_rows(problem, 1, starts, second_column, one, NULL, NULL), "columns");
    REFUSED(ballqp_add_rows(problem, 1, starts, columns, one, one, level), "linear_constraints 4: the sides of row 1 cross");
    REFUSED(ballqp_solve(problem, NULL, &solution), "cross");
    ballqp_problem_free(problem);

    CHECK(!ballqp_model_set_equations(model, 1, from_one, second_column, one, level) && !ballqp_model_step(model, 1, NULL, &solution));
    CHECK(fabs(ballqp_solution_row_multipliers(solution)[0] + 1.8) < 1e-9 && is_optimal(0, value));
    REFUSED(ballqp_model_step(model, 0.5, NULL, &solution), "radius");
    REFUSED(ballqp_model_set_equations(model, 1, from_one, second_column, one, (double[]){NAN}), "row 1");
    REFUSED(ballqp_model_step(model, 1, NULL, &solution), "refused");
    CHECK(!ballqp_model_set_equations(model, 0, NULL, NULL, NULL, NULL) && is_optimal(ballqp_model_step(model, 1, NULL, &solution), -1));
    ballqp_model_free(model);
}

/* With M = diag(1, 0.25) the eigenvalues are -2 and 4, and the second eigenvector is (0, 2). */
static void eigenpairs(void) {
    ballqp_problem *problem = ballqp_problem_new_csr(2, starts, columns, values);
    CHECK(!ballqp_set_mass_csr(problem, starts, columns, inverse) && !ballqp_eigenpairs(problem, 2, 0, 0, NULL, NULL, &solution));
    CHECK(fabs(ballqp_solution_eigenvalues(solution)[1] - 4) < 1e-14 && fabs(fabs(ballqp_solution_x(solution)[3]) - 2) < 1e-14);
    CHECK(fabs(ballqp_solution_lower_bounds(solution)[1] - 4) < 4e-6 && ballqp_solution_residuals(solution)[1] < 1e-14 && is_optimal(0, -2));
    CHECK(!ballqp_set_mass(problem, diagonal, (void *)inverse) && !ballqp_eigenpairs(problem, 1, 1, 1, first, NULL, &solution));
    CHECK(fabs(ballqp_solution_upper_bounds(solution)[0] - 4) < 4e-6 && is_optimal(0, 4));
    REFUSED(ballqp_eigenpairs(problem, 3, 0, 0, NULL, NULL, &solution), "only 2");
    REFUSED(ballqp_eigenpairs(problem, 1, 0, 1, NULL, NULL, &solution), "start");
    REFUSED(ballqp_solve(problem, NULL, &solution), "mass");
    CHECK(!ballqp_set_mass_csr(problem, starts, columns, values));
    REFUSED(ballqp_eig(problem, NULL, &solution), "positive definite");
    ballqp_problem_free(problem);
}

static void steps(ballqp_settings *settings) {
    ballqp_problem *problem = ballqp_problem_new(2, diagonal, (void *)values);
    CHECK(!ballqp_set_preconditioner(problem, diagonal, (void *)inverse) && is_optimal(ballqp_eig(problem, settings, &solution), -2));
    CHECK(!ballqp_eig(problem, settings, &solution) && !strcmp(ballqp_solution_method(solution, 0), "davidson"));
    CHECK(!strcmp(ballqp_solution_method_preconditioner(solution, 0), "custom") && !ballqp_solution_search(solution, 0));
    ballqp_solution_free(solution);
    ballqp_model *model = ballqp_model_new(problem, settings);
    ballqp_problem_free(problem);
    CHECK(!ballqp_model_step(model, 2, NULL, &solution) && fabs(ballqp_solution_negative_curvature(solution)[0]) > 0.99 && is_optimal(0, -4));
    CHECK(is_optimal(ballqp_model_cubic_step(model, 2, NULL, &solution), -1.0 / 3));
    CHECK(!ballqp_model_set_gradient(model, first) && !ballqp_model_set_hessian(model, diagonal, (void *)inverse));
    CHECK(is_optimal(ballqp_model_step(model, 5, NULL, &solution), -0.5));
    CHECK(is_optimal(ballqp_model_sphere_step(model, 1, NULL, &solution), -0.5));
    REFUSED(ballqp_model_step(model, NAN, NULL, &solution), "radius");
    REFUSED(ballqp_model_set_gradient(model, NULL), "null");
    REFUSED(ballqp_model_step(model, 1, NULL, &solution), "gradient");
    ballqp_model_free(model);
}

/* A = diag(-2, 1, 1.01, 1.02, ...), which is too large to be diagonalised. `widest` records the most vectors in a call. */
enum { LONG = 3000 };
static int long_diagonal(void *widest, size_t count, const double *x, double *y) {
    if (count > *(size_t *)widest) *(size_t *)widest = count;
    for (size_t k = 0; k < count * LONG; k++) y[k] = (k % LONG ? 0.99 + 0.01 * (k % LONG % 100) : -2) * x[k];
    return 0;
}

static void blocks(void) {
    static double linear[LONG] = {0, 1.2};
    size_t widest = 0;
    ballqp_problem *problem = ballqp_problem_new_block(LONG, long_diagonal, &widest);
    CHECK(!ballqp_set_linear(problem, linear) && !ballqp_add_ball(problem, NULL, 1));
    CHECK(is_optimal(ballqp_solve(problem, NULL, &solution), -1.24) && widest == 2);
    ballqp_model *model = ballqp_model_new(problem, NULL);
    size_t in_steps = 0;
    CHECK(!ballqp_model_set_hessian_block(model, long_diagonal, &in_steps));
    CHECK(is_optimal(ballqp_model_step(model, 1, NULL, &solution), -1.24) && in_steps == 2);
    REFUSED(ballqp_model_set_hessian_block(model, NULL, NULL), "apply");
    ballqp_model_free(model);
    ballqp_problem_free(problem);
}

/* B has the rows (1, 0), (0, 1) and (0, 0). With d = (3, 4, 2), the unit ball leaves the residual (2.4, 3.2, 2). */
static int pad(void *unused, const double *x, double *y) {
    y[0] = x[0], y[1] = x[1], y[2] = 0;
    return unused != NULL;
}

static int cut(void *unused, const double *u, double *v) {
    v[0] = u[0], v[1] = u[1];
    return unused != NULL;
}

static void least_squares(void) {
    const int64_t three_starts[] = {0, 1, 2, 2};
    const double ones[] = {1, 1}, d[] = {3, 4, 2};
    ballqp_problem *problem = ballqp_problem_new_zero(2);
    CHECK(!ballqp_set_least_squares(problem, 3, pad, cut, NULL, d) && is_optimal(ballqp_solve(problem, NULL, &solution), 2));
    CHECK(!ballqp_add_ball(problem, NULL, 1) && is_optimal(ballqp_solve(problem, NULL, &solution), 10));
    REFUSED(ballqp_set_least_squares(problem, 3, pad, NULL, NULL, d), "apply_transpose");
    REFUSED(ballqp_solve(problem, NULL, &solution), "apply_transpose");
    CHECK(!ballqp_set_least_squares_csr(problem, 3, three_starts, columns, ones, d));
    ballqp_model *model = ballqp_model_new(problem, NULL);
    CHECK(is_optimal(ballqp_model_step(model, 1, NULL, &solution), 10) && is_optimal(ballqp_model_step(model, 9, NULL, &solution), 2));
    CHECK(!ballqp_model_set_target(model, (double[]){0, 3, 0}) && is_optimal(ballqp_model_step(model, 1, NULL, &solution), 2));
    CHECK(!ballqp_model_set_least_squares(model, 3, pad, cut, NULL, d) && is_optimal(ballqp_model_step(model, 1, NULL, &solution), 10));
    REFUSED(ballqp_model_set_least_squares_csr(model, 3, three_starts, columns, ones, (double[]){0, NAN, 0}), "target");
    REFUSED(ballqp_model_step(model, 1, NULL, &solution), "refused");
    ballqp_model_free(model);
    ballqp_problem_free(problem);
}

static void refusals(ballqp_settings *settings) {
    CHECK(!ballqp_problem_new(2, NULL, NULL) && !ballqp_problem_new((size_t)-1, diagonal, NULL));
    CHECK(!ballqp_problem_new_csr(2, starts, (int64_t[]){0, 2}, values) && !ballqp_problem_new_csr(2, NULL, columns, values));
    CHECK(!ballqp_problem_new_csr(2, starts, (int64_t[]){1, 0}, values) && strstr(ballqp_last_error(), "symmetric"));
    CHECK(ballqp_solution_status(NULL) == -1 && isnan(ballqp_solution_objective(NULL)) && !ballqp_model_new(NULL, NULL));
    CHECK(!ballqp_solution_method(NULL, 0) && !ballqp_solution_search(NULL, 0) && ballqp_solution_retried(NULL) == -1);
    CHECK(!ballqp_settings_set_word(settings, "search", "boxed") && !ballqp_settings_set_word(settings, "search", "auto"));
    REFUSED(ballqp_solve(NULL, NULL, &solution), "null");
    REFUSED(ballqp_settings_set_number(settings, "tol", 2), "tol");
    REFUSED(ballqp_settings_set_word(settings, "method", "guess"), "guess");

    ballqp_problem *problem = ballqp_problem_new(2, diagonal, NULL);
    REFUSED(ballqp_set_linear(problem, (double[]){0, NAN}), "linear");
    CHECK(!ballqp_add_ball(problem, NULL, 1));
    REFUSED(ballqp_solve(problem, NULL, NULL), "null");
    REFUSED(ballqp_solve(problem, NULL, &solution), "linear");
    CHECK(!ballqp_set_linear(problem, first) && ballqp_solve(problem, NULL, &solution) == BALLQP_ERROR_CALLBACK && !solution);
    REFUSED(ballqp_solve(problem, settings, &solution), "guess");
    CHECK(!ballqp_settings_set_number(settings, "tol", 1e-8) && !ballqp_settings_set_word(settings, "method", "davidson"));
    REFUSED(ballqp_add_ball(problem, NULL, -1), "radius");
    CHECK(!ballqp_add_ball(problem, NULL, 1));
    REFUSED(ballqp_solve(problem, NULL, &solution), "radius");
    ballqp_problem_free(problem);
}

int main(void) {
    int reductions = 0;
    ballqp_settings *settings = ballqp_settings_new();
    CHECK(!ballqp_settings_set_number(settings, "seed", 3) );
    constraints();
    eigenpairs();
    rows();
    blocks();
    least_squares();
    refusals(settings);
    steps(settings);
    CHECK(!ballqp_settings_set_ranks(settings, 0, 1, count_call, &reductions));
    steps(settings);
    CHECK(reductions > 0);
    ballqp_settings_free(settings);
    printf("the interface of ballqp %s holds\n", ballqp_version());
    return 0;
}
