/* ballqp: a nonconvex quadratic over balls, holes and half-spaces, to proven global optimality.
 *
 * A function that returns int returns 0 or a BALLQP_ERROR code, unless it says otherwise, and one that makes a handle
 * returns NULL on failure. ballqp_last_error() then has the message. Vectors have n entries, and are copied. A handle may
 * be used by one thread at a time. Callbacks run on the caller's thread, and must not throw or jump out. */

#ifndef BALLQP_H
#define BALLQP_H

/* Written by cbindgen: BALLQP_WRITE_HEADER=1 cargo test -p ballqp-c */

#include <stddef.h>
#include <stdint.h>

// Error code: a null pointer, or data or a setting that cannot be used.
#define BALLQP_ERROR_INPUT 1

// Error code: one of the caller's callbacks returned nonzero.
#define BALLQP_ERROR_CALLBACK 2

// Error code: any failure that is due neither to bad input nor to a callback.
#define BALLQP_ERROR_OTHER 3

// Asks a `ballqp_reduce` callback for the sum over all ranks.
#define BALLQP_SUM 0

// Asks a `ballqp_reduce` callback for the maximum over all ranks.
#define BALLQP_MAX 1

// Status: x is feasible, and no feasible point is better by more than the gap.
#define BALLQP_OPTIMAL 0

// Status: x is feasible but not proved optimal. The lower bound is still valid.
#define BALLQP_FEASIBLE 1

// Status: the solve stopped with neither a feasible point nor a proof that there is none.
#define BALLQP_UNKNOWN 2

// Status: no point satisfies the constraints.
#define BALLQP_INFEASIBLE 3

// The quadratic model x'Ax/2 + g'x of an optimiser's inner loop. A step with a new radius reuses the Krylov space.
//
// After any part of it is refused, the model takes no step until that part is set successfully.
typedef struct ballqp_model ballqp_model;

// The problem of minimising x'Ax/2 + a'x + constant, and perhaps a term |Bx - d|^2 / 2, under constraints. Unless it
// is convex and has a minimiser, its constraints must bound it.
//
// After a `ballqp_set` call fails, the problem cannot be solved until that part is set successfully. After a
// `ballqp_add` call fails, it can never be solved.
typedef struct ballqp_problem ballqp_problem;

// The settings of solves and of steps. After a value is refused, they cannot be used until that setting is set
// successfully.
typedef struct ballqp_settings ballqp_settings;

// The result of `ballqp_solve`, of `ballqp_eig`, of `ballqp_eigenpairs` or of a step. The arrays and strings that its
// accessors return stay valid until it is freed.
typedef struct ballqp_solution ballqp_solution;

// A callback that overwrites y with the product of a matrix and x, and returns 0. A nonzero return ends the solve. The
// last bits of y may vary between calls.
typedef int (*ballqp_apply)(void *context, const double *x, double *y);

// A callback that overwrites y with the products of a matrix and `count` vectors x, and returns 0. Vector k starts at
// x + k n, and its product at y + k n. A nonzero return ends the solve.
typedef int (*ballqp_apply_block)(void *context, size_t count, const double *x, double *y);

// A callback that replaces each of `count` values by its BALLQP_SUM or BALLQP_MAX over all ranks, as MPI_Allreduce
// with MPI_IN_PLACE does, and returns 0. A nonzero return ends the solve on this rank.
typedef int (*ballqp_reduce)(void *context, double *values, size_t count, int reduction);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The message of this thread's last error. It is never NULL, and is valid until the next error.
const char *ballqp_last_error(void);

// The library's version, such as "0.1.0".
const char *ballqp_version(void);

// Sets the mass matrix M of the eigenproblem Av = lambda Mv, which `apply` multiplies by. M must be positive definite,
// apart from rows of zeros. A problem with a mass matrix serves only `ballqp_eig` and `ballqp_eigenpairs`.
int ballqp_set_mass(struct ballqp_problem *problem, ballqp_apply apply, void *context);

// Sets the mass matrix as `ballqp_set_mass` does, from compressed sparse rows with both triangles.
int ballqp_set_mass_csr(struct ballqp_problem *problem,
                        const int64_t *starts,
                        const int64_t *columns,
                        const double *values);

// Finds the smallest eigenvalue of A, as the solution's objective, and its unit eigenvector, as the solution's x. Only
// the problem's A, mass matrix and preconditioner are used, and the problem must have no metric.
int ballqp_eig(const struct ballqp_problem *problem,
               const struct ballqp_settings *settings,
               struct ballqp_solution **solution);

// Finds the `count` lowest eigenpairs as `ballqp_eig` finds one, or the largest if `largest` is not 0. The solution's
// x holds the eigenvectors one after another. `start` holds `start_count` vectors to start from in the same way, and
// may be NULL if there are none.
int ballqp_eigenpairs(const struct ballqp_problem *problem,
                      size_t count,
                      int largest,
                      size_t start_count,
                      const double *start,
                      const struct ballqp_settings *settings,
                      struct ballqp_solution **solution);

// Makes a trust-region model from a problem's A, least-squares term, metric and preconditioner, with its linear term
// as the gradient g. The problem's constraints are not used, and the problem may be freed afterwards.
struct ballqp_model *ballqp_model_new(const struct ballqp_problem *problem, const struct ballqp_settings *settings);

// Frees a model. NULL is allowed.
void ballqp_model_free(struct ballqp_model *model);

// Replaces the model's gradient g.
int ballqp_model_set_gradient(struct ballqp_model *model, const double *gradient);

// Replaces the model's Hessian A by a callback. Call this too when A has changed behind the same callback.
int ballqp_model_set_hessian(struct ballqp_model *model, ballqp_apply apply, void *context);

// Replaces the model's Hessian A by a callback that takes several vectors, as for `ballqp_problem_new_block`.
int ballqp_model_set_hessian_block(struct ballqp_model *model, ballqp_apply_block apply, void *context);

// Replaces the model's Hessian A by a matrix in compressed sparse rows, laid out as for `ballqp_problem_new_csr`.
int ballqp_model_set_hessian_csr(struct ballqp_model *model,
                                 const int64_t *starts,
                                 const int64_t *columns,
                                 const double *values);

// Gives the model the term |Bx - d|^2 / 2 as `ballqp_set_least_squares` does. Call this too when B has changed behind
// the same callbacks.
int ballqp_model_set_least_squares(struct ballqp_model *model,
                                   size_t m,
                                   ballqp_apply apply,
                                   ballqp_apply apply_transpose,
                                   void *context,
                                   const double *d);

// Gives the model the term |Bx - d|^2 / 2 as `ballqp_set_least_squares_csr` does.
int ballqp_model_set_least_squares_csr(struct ballqp_model *model,
                                       size_t m,
                                       const int64_t *starts,
                                       const int64_t *columns,
                                       const double *values,
                                       const double *d);

// Replaces the target d of the model's least-squares term. Any decomposition of B is kept.
int ballqp_model_set_target(struct ballqp_model *model, const double *d);

// Makes later steps meet the m equations Cx = b, in place of any earlier ones. C is laid out as for `ballqp_add_rows`.
// With m = 0 the steps are free again, and the arrays may be NULL. The next step factors the equations, and that
// factor serves every later Hessian, gradient and radius. A step fails if they have no solution within its radius.
int ballqp_model_set_equations(struct ballqp_model *model,
                               size_t m,
                               const int64_t *starts,
                               const int64_t *columns,
                               const double *values,
                               const double *b);

// Finds the step that minimises the model in the ball |x| <= radius. NULL settings are those that the model was made
// with. The model keeps its own ranks in any case.
int ballqp_model_step(struct ballqp_model *model,
                      double radius,
                      const struct ballqp_settings *settings,
                      struct ballqp_solution **solution);

// Finds the step that minimises the model on the sphere |x| = radius. NULL settings are the model's own.
int ballqp_model_sphere_step(struct ballqp_model *model,
                             double radius,
                             const struct ballqp_settings *settings,
                             struct ballqp_solution **solution);

// Finds the step that minimises the model plus the cubic term sigma |x|^3 / 3. NULL settings are the model's own.
int ballqp_model_cubic_step(struct ballqp_model *model,
                            double sigma,
                            const struct ballqp_settings *settings,
                            struct ballqp_solution **solution);

// Makes a problem in n variables whose symmetric matrix A is applied by a callback. Across ranks, n counts this rank's
// rows, and may be 0.
struct ballqp_problem *ballqp_problem_new(size_t n, ballqp_apply apply, void *context);

// Makes a problem as `ballqp_problem_new` does, for a callback that can serve several vectors with one pass over its
// data. The callback mostly gets two vectors a call, and across ranks one.
struct ballqp_problem *ballqp_problem_new_block(size_t n, ballqp_apply_block apply, void *context);

// Makes a problem in n variables whose symmetric matrix A is given in compressed sparse rows, with both triangles.
// `starts` has n + 1 entries. Indices count from starts[0], which is 0 or 1.
struct ballqp_problem *ballqp_problem_new_csr(size_t n,
                                              const int64_t *starts,
                                              const int64_t *columns,
                                              const double *values);

// Makes a problem in n variables with A = 0, for an objective that `ballqp_set_least_squares` then gives.
struct ballqp_problem *ballqp_problem_new_zero(size_t n);

// Gives the objective the term |Bx - d|^2 / 2, in place of any that it had. B is m x n. `apply` overwrites its m
// entries y with Bx, and `apply_transpose` its n entries with B'u. Across ranks, m counts this rank's entries of d.
int ballqp_set_least_squares(struct ballqp_problem *problem,
                             size_t m,
                             ballqp_apply apply,
                             ballqp_apply apply_transpose,
                             void *context,
                             const double *d);

// Gives the objective the term |Bx - d|^2 / 2, for an m x n matrix B in compressed sparse rows. `starts` has m + 1
// entries. Indices count from starts[0], which is 0 or 1.
int ballqp_set_least_squares_csr(struct ballqp_problem *problem,
                                 size_t m,
                                 const int64_t *starts,
                                 const int64_t *columns,
                                 const double *values,
                                 const double *d);

// Frees a problem. NULL is allowed.
void ballqp_problem_free(struct ballqp_problem *problem);

// Sets the objective's linear term a, which is zero by default.
int ballqp_set_linear(struct ballqp_problem *problem, const double *a);

// Sets the objective's constant term.
int ballqp_set_constant(struct ballqp_problem *problem, double constant);

// Sets the bounds lower <= x <= upper. Either array may be NULL. A lower bound may be minus infinity, and an upper
// bound plus infinity.
int ballqp_set_bounds(struct ballqp_problem *problem, const double *lower, const double *upper);

// Measures every norm by |v|^2 = v'Bv, for the diagonal matrix B with these positive entries.
int ballqp_set_metric_diagonal(struct ballqp_problem *problem, const double *diagonal);

// Measures every norm by |v|^2 = v'Bv, for a positive definite matrix B in compressed sparse rows.
int ballqp_set_metric_csr(struct ballqp_problem *problem,
                          const int64_t *starts,
                          const int64_t *columns,
                          const double *values);

// Sets your own preconditioner: a callback that applies an approximate inverse of A + sigma B, where B is the metric
// or I. It must be linear, symmetric and positive definite.
int ballqp_set_preconditioner(struct ballqp_problem *problem, ballqp_apply apply, void *context);

// Gives multigrid `count` near-null vectors of a stored A, such as an elastic solid's rigid-body motions. Vector k
// starts at vectors + k n. They change only the time.
int ballqp_set_near_null(struct ballqp_problem *problem, size_t count, const double *vectors);

// Adds the ball constraint |x - center| <= radius. A NULL center is the origin.
int ballqp_add_ball(struct ballqp_problem *problem, const double *center, double radius);

// Adds a hole: the constraint |x - center| >= radius. A NULL center is the origin.
int ballqp_add_outside(struct ballqp_problem *problem, const double *center, double radius);

// Adds the sphere constraint |x - center| = radius. A NULL center is the origin.
int ballqp_add_sphere(struct ballqp_problem *problem, const double *center, double radius);

// Adds the linear inequality normal'x <= offset.
int ballqp_add_halfspace(struct ballqp_problem *problem, const double *normal, double offset);

// Adds the linear equality normal'x = offset.
int ballqp_add_hyperplane(struct ballqp_problem *problem, const double *normal, double offset);

// Adds the m rows lower <= Cx <= upper, for an m by n matrix C in compressed sparse rows. `starts` has m + 1 entries,
// and indices count from starts[0], which is 0 or 1. A side may be infinite, and a NULL array is infinite throughout.
// A row whose two sides are equal is an equation.
int ballqp_add_rows(struct ballqp_problem *problem,
                    size_t m,
                    const int64_t *starts,
                    const int64_t *columns,
                    const double *values,
                    const double *lower,
                    const double *upper);

// Finds a global minimiser of the problem. NULL settings are the defaults. On an error *solution is NULL. Running out
// of time is a status, not an error.
int ballqp_solve(const struct ballqp_problem *problem,
                 const struct ballqp_settings *settings,
                 struct ballqp_solution **solution);

// Makes settings with the default values.
struct ballqp_settings *ballqp_settings_new(void);

// Frees settings. NULL is allowed.
void ballqp_settings_free(struct ballqp_settings *settings);

// Sets a numeric setting by name: "tol", "floor", "time_limit", "memory_mib" or "seed"; for solves "gap" or "abs_gap";
// or for steps "probe" or "max_products". Infinity is no time limit, minus infinity no floor (a lower bound on the
// eigenvalues that you vouch for), and 0 no cap on the products.
int ballqp_settings_set_number(struct ballqp_settings *settings, const char *name, double value);

// Sets "method", "search" or "preconditioner" to a word of the command line, such as "davidson". The searches are
// "auto", "faces", "spatial", "split", "admm", "boxed" and "convex".
int ballqp_settings_set_word(struct ballqp_settings *settings, const char *name, const char *word);

// Distributes the vectors over `size` ranks (processes), of which this is number `rank`. Each rank holds its own rows,
// after those of the ranks before it. All ranks must then make the same calls to solve, and to a model.
int ballqp_settings_set_ranks(struct ballqp_settings *settings,
                              int rank,
                              int size,
                              ballqp_reduce reduce,
                              void *context);

// Frees a solution. NULL is allowed.
void ballqp_solution_free(struct ballqp_solution *solution);

// Returns the solution's status: BALLQP_OPTIMAL, BALLQP_FEASIBLE, BALLQP_UNKNOWN or BALLQP_INFEASIBLE. Returns -1 for
// NULL.
int ballqp_solution_status(const struct ballqp_solution *solution);

// The best feasible point, the step, or the eigenvectors one after another. NULL if there is none, or this rank has no
// rows.
const double *ballqp_solution_x(const struct ballqp_solution *solution);

// The objective at x, or NaN if there is no x. For eigenpairs this is the first eigenvalue, and for a step the
// predicted decrease, negated.
double ballqp_solution_objective(const struct ballqp_solution *solution);

// A proved lower bound on the objective at every feasible point. Minus infinity if nothing is proved.
double ballqp_solution_lower_bound(const struct ballqp_solution *solution);

// The relative residual of the KKT conditions at x. For an eigenpair it is the absolute residual |Ax - lambda x|.
double ballqp_solution_residual(const struct ballqp_solution *solution);

// The eigenvalues from `ballqp_eigenpairs`: in increasing order, or the largest in decreasing order. NULL for a solve
// or a step.
const double *ballqp_solution_eigenvalues(const struct ballqp_solution *solution);

// A lower bound on each eigenvalue, whatever the status. It may be minus infinity. NULL for a solve or a step.
const double *ballqp_solution_lower_bounds(const struct ballqp_solution *solution);

// An upper bound on each eigenvalue, whatever the status. It may be infinity. NULL for a solve or a step.
const double *ballqp_solution_upper_bounds(const struct ballqp_solution *solution);

// The residual |Av - lambda Mv| of each eigenpair. NULL for a solve or a step.
const double *ballqp_solution_residuals(const struct ballqp_solution *solution);

// The number of matrix-vector products with A that were made in all.
uint64_t ballqp_solution_products(const struct ballqp_solution *solution);

// Why a solve ended without a proof, such as "time_limit". NULL if it ended with one, and for a step.
const char *ballqp_solution_stop(const struct ballqp_solution *solution);

// The kind of evidence behind a solve's lower bound: "exact", "probabilistic" or "assumed". NULL if there is no bound,
// and for a step.
const char *ballqp_solution_proof(const struct ballqp_solution *solution);

// A unit direction d with d'Ad < 0 that was seen while computing a step, or NULL.
const double *ballqp_solution_negative_curvature(const struct ballqp_solution *solution);

// The Lagrange multiplier of constraint number `index`, counted from 0 in the order in which the constraints were
// added. The rows of `ballqp_add_rows` do not count. A step has one, for its radius or cubic term. NaN if there is no
// such multiplier.
double ballqp_solution_multiplier(const struct ballqp_solution *solution, size_t index);

// The Lagrange multipliers of the rows of every `ballqp_add_rows` in turn, or of a model's equations. Each is positive
// at its row's upper side, and negative at its lower. NULL if there are no rows, or there is no x.
const double *ballqp_solution_row_multipliers(const struct ballqp_solution *solution);

// The kind, such as "row" or "ball", of a constraint in a set that makes the problem infeasible. `index` counts the
// members of that set from 0. NULL past the last. Unless `which` is NULL, it receives the constraint's index among its
// kind, or for "lower" and "upper" the variable's, counted from 0.
const char *ballqp_solution_conflict(const struct ballqp_solution *solution, size_t index, size_t *which);

// The name of a method that ran, such as "lanczos". `index` counts the methods from 0, in the order in which they
// began. NULL past the last.
const char *ballqp_solution_method(const struct ballqp_solution *solution, size_t index);

// The name of the preconditioner that method number `index` ran with, such as "multigrid". NULL if it had none, or
// past the last method.
const char *ballqp_solution_method_preconditioner(const struct ballqp_solution *solution, size_t index);

// The number of matrix-vector products with A that method number `index` made. 0 past the last method.
uint64_t ballqp_solution_method_products(const struct ballqp_solution *solution, size_t index);

// The name of a search over the constraints that ran: "faces", "spatial", "split", "admm", "boxed" or "convex".
// `index` counts the searches from 0, in order. NULL past the last, and for an eigenpair or a step.
const char *ballqp_solution_search(const struct ballqp_solution *solution, size_t index);

// Returns 1 if a solve's first attempt ended unproved, so that the search was repeated with tighter tolerances, and
// otherwise 0. Returns -1 for NULL.
int ballqp_solution_retried(const struct ballqp_solution *solution);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* BALLQP_H */
