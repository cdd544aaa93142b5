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

// A null pointer, or data or a setting that cannot be used.
#define BALLQP_ERROR_INPUT 1

// A callback returned nonzero.
#define BALLQP_ERROR_CALLBACK 2

// Anything else.
#define BALLQP_ERROR_OTHER 3

// The two reductions.
#define BALLQP_SUM 0

#define BALLQP_MAX 1

// x is feasible, and no feasible point is better by more than the gap.
#define BALLQP_OPTIMAL 0

// x is feasible, and the lower bound is valid.
#define BALLQP_FEASIBLE 1

// Stopped with no feasible point.
#define BALLQP_UNKNOWN 2

// No point satisfies the constraints.
#define BALLQP_INFEASIBLE 3

// The model x'Ax/2 + g'x of an optimiser's inner loop. A new radius reuses its Krylov space.
//
// After a gradient or a Hessian is refused, it takes no step until one is set.
typedef struct ballqp_model ballqp_model;

// Minimise x'Ax/2 + a'x + constant under some constraints. It needs a ball, a sphere, or finite bounds on every variable.
//
// After a `ballqp_set` call fails, it cannot be solved until that part is set. After a `ballqp_add` call fails, it never can.
typedef struct ballqp_problem ballqp_problem;

// Settings of solves and of steps. After a value is refused, they cannot be used until that one is set.
typedef struct ballqp_settings ballqp_settings;

// The result of a solve, of `ballqp_eig` or of a step. What it points to lasts until it is freed.
typedef struct ballqp_solution ballqp_solution;

// Overwrites y with the product with x. Nonzero ends the solve. The last bits of y may vary between calls.
typedef int (*ballqp_apply)(void *context, const double *x, double *y);

// Replaces each of `count` values by its BALLQP_SUM or BALLQP_MAX over all ranks, as MPI_Allreduce with MPI_IN_PLACE does.
// Nonzero ends the solve on this rank.
typedef int (*ballqp_reduce)(void *context, double *values, size_t count, int reduction);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The message of this thread's last error. It is never NULL, and is valid until the next error.
const char *ballqp_last_error(void);

// The library's version, such as "0.1.0".
const char *ballqp_version(void);

// The model with a problem's A, linear term, metric and preconditioner. Its constraints are not used, and it may be freed.
struct ballqp_model *ballqp_model_new(const struct ballqp_problem *problem,
                                      const struct ballqp_settings *settings);

// Frees a model.
void ballqp_model_free(struct ballqp_model *model);

// Replaces g.
int ballqp_model_set_gradient(struct ballqp_model *model, const double *gradient);

// Replaces A. Call it too when A has changed behind the same callback.
int ballqp_model_set_hessian(struct ballqp_model *model, ballqp_apply apply, void *context);

// Replaces A by compressed rows.
int ballqp_model_set_hessian_csr(struct ballqp_model *model,
                                 const int64_t *starts,
                                 const int64_t *columns,
                                 const double *values);

// The minimiser in |x| <= radius. NULL settings are those that the model was made with, whose ranks it keeps in any case.
int ballqp_model_step(struct ballqp_model *model,
                      double radius,
                      const struct ballqp_settings *settings,
                      struct ballqp_solution **solution);

// The minimiser on |x| = radius.
int ballqp_model_sphere_step(struct ballqp_model *model,
                             double radius,
                             const struct ballqp_settings *settings,
                             struct ballqp_solution **solution);

// The minimiser of the model plus sigma |x|^3 / 3.
int ballqp_model_cubic_step(struct ballqp_model *model,
                            double sigma,
                            const struct ballqp_settings *settings,
                            struct ballqp_solution **solution);

// A problem in n variables whose symmetric A is applied by a callback. Across ranks, n counts this rank's rows, and may be 0.
struct ballqp_problem *ballqp_problem_new(size_t n,
                                          ballqp_apply apply,
                                          void *context);

// A problem whose A is given by compressed rows, with both triangles. `starts` has n + 1 entries. Indices count from
// starts[0], which is 0 or 1.
struct ballqp_problem *ballqp_problem_new_csr(size_t n,
                                              const int64_t *starts,
                                              const int64_t *columns,
                                              const double *values);

// NULL is allowed, as in every call that frees.
void ballqp_problem_free(struct ballqp_problem *problem);

// Sets a. It is zero until then.
int ballqp_set_linear(struct ballqp_problem *problem, const double *a);

// Sets the objective's constant term.
int ballqp_set_constant(struct ballqp_problem *problem, double constant);

// Sets lower <= x <= upper. Either may be NULL, and an entry may be infinite on its own side.
int ballqp_set_bounds(struct ballqp_problem *problem, const double *lower, const double *upper);

// Measures every norm in the diagonal B with these positive entries: |v|^2 = v'Bv.
int ballqp_set_metric_diagonal(struct ballqp_problem *problem, const double *diagonal);

// The same for a positive definite B in compressed rows.
int ballqp_set_metric_csr(struct ballqp_problem *problem,
                          const int64_t *starts,
                          const int64_t *columns,
                          const double *values);

// Gives your own approximate inverse of A + sigma B. It must be linear, symmetric and positive definite.
int ballqp_set_preconditioner(struct ballqp_problem *problem, ballqp_apply apply, void *context);

// Adds |x - center| <= radius. A NULL center is the origin, here and in the next two.
int ballqp_add_ball(struct ballqp_problem *problem, const double *center, double radius);

// Adds a hole: |x - center| >= radius.
int ballqp_add_outside(struct ballqp_problem *problem, const double *center, double radius);

// Adds |x - center| = radius.
int ballqp_add_sphere(struct ballqp_problem *problem, const double *center, double radius);

// Adds normal'x <= offset.
int ballqp_add_halfspace(struct ballqp_problem *problem, const double *normal, double offset);

// Adds normal'x = offset.
int ballqp_add_hyperplane(struct ballqp_problem *problem, const double *normal, double offset);

// Finds a global minimiser. NULL settings are the defaults. On an error *solution is NULL. Running out of time is a status.
int ballqp_solve(const struct ballqp_problem *problem,
                 const struct ballqp_settings *settings,
                 struct ballqp_solution **solution);

// Finds the smallest eigenvalue of A, as the solution's objective, and its unit vector, as x. Of the problem, only A and the
// preconditioner are used, and it must have no metric.
int ballqp_eig(const struct ballqp_problem *problem,
               const struct ballqp_settings *settings,
               struct ballqp_solution **solution);

// The defaults.
struct ballqp_settings *ballqp_settings_new(void);

// Frees settings.
void ballqp_settings_free(struct ballqp_settings *settings);

// Sets "tol", "floor", "time_limit", "memory_mib" or "seed"; for solves "gap" or "abs_gap"; or for steps "probe" or
// "max_products". Infinity is no time limit, minus infinity no floor, and 0 no cap on the products.
int ballqp_settings_set_number(struct ballqp_settings *settings, const char *name, double value);

// Sets "method", "search" or "preconditioner" to a word of the command line, such as "davidson".
int ballqp_settings_set_word(struct ballqp_settings *settings, const char *name, const char *word);

// Spreads the vectors over `size` ranks, of which this is number `rank`. Each has its own rows, after those of the ranks before
// it. All must then make the same calls to solve, and to a model.
int ballqp_settings_set_ranks(struct ballqp_settings *settings,
                              int rank,
                              int size,
                              ballqp_reduce reduce,
                              void *context);

// Frees a solution.
void ballqp_solution_free(struct ballqp_solution *solution);

// BALLQP_OPTIMAL, BALLQP_FEASIBLE, BALLQP_UNKNOWN or BALLQP_INFEASIBLE. It is -1 for NULL.
int ballqp_solution_status(const struct ballqp_solution *solution);

// The best feasible point. NULL if there is none, or this rank has no rows.
const double *ballqp_solution_x(const struct ballqp_solution *solution);

// The value at x, or NaN. That of a step is its predicted decrease, negated.
double ballqp_solution_objective(const struct ballqp_solution *solution);

// No feasible point is better than this. Minus infinity if nothing is proved.
double ballqp_solution_lower_bound(const struct ballqp_solution *solution);

// The relative residual of the optimality conditions. That of an eigenpair is absolute.
double ballqp_solution_residual(const struct ballqp_solution *solution);

// The products with A that were made.
uint64_t ballqp_solution_products(const struct ballqp_solution *solution);

// Why a solve ended short of a proof, such as "time_limit", or NULL.
const char *ballqp_solution_stop(const struct ballqp_solution *solution);

// What a solve's bound rests on: "exact", "probabilistic" or "assumed". NULL if it has none, and for a step.
const char *ballqp_solution_proof(const struct ballqp_solution *solution);

// A unit direction of negative curvature that a step has seen, or NULL.
const double *ballqp_solution_negative_curvature(const struct ballqp_solution *solution);

// The multiplier of a constraint, counted from 0 in the order in which they were added. A step has one. NaN if there is none.
double ballqp_solution_multiplier(const struct ballqp_solution *solution,
                                  size_t index);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* BALLQP_H */
