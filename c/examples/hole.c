/* A ball with a hole, for a diagonal matrix that is only a callback. */
#include <ballqp.h>
#include <math.h>
#include <stdio.h>

enum { N = 1000 };

/* A = diag(-2, 1, 1, ...) */
static int apply(void *context, const double *x, double *y) {
    (void)context;
    for (int i = 0; i < N; i++) y[i] = i == 0 ? -2 * x[i] : x[i];
    return 0;
}

int main(void) {
    static double a[N] = {0.5}, center[N] = {-1};
    ballqp_problem *problem = ballqp_problem_new(N, apply, NULL);
    ballqp_set_linear(problem, a);
    ballqp_add_ball(problem, NULL, 1.0);
    ballqp_add_outside(problem, center, 1.5);

    ballqp_solution *solution = NULL;
    int failed = ballqp_solve(problem, NULL, &solution);
    if (failed) {
        fprintf(stderr, "%s\n", ballqp_last_error());
    } else {
        double value = ballqp_solution_objective(solution);
        failed = ballqp_solution_status(solution) != BALLQP_OPTIMAL || fabs(value + 0.5) > 1e-9;
        printf("f = %g at x[0] = %g\n", value, ballqp_solution_x(solution)[0]);
    }
    ballqp_solution_free(solution);
    ballqp_problem_free(problem);
    return failed;
}
