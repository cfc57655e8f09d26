/* Written by ddjax, with the checksum 27b2b8ab. */
/* A digital controller for each unit of a network, in C99 without allocation.
 *
 * THE LAW
 * u = u0 + K (x - x0) + K_integral z, every 5e-05 s. Each u acts 1 period after its sample. After
 * each step z <- z + period (r - y), and y settles at the set point r. x0 and u0 are the means of
 * the log. Mind the sign: python-control and MATLAB write u = -K x.
 *
 * WHAT IS CERTIFIED
 * - the network is stable if all units run this law
 * - it decays at 20 per second or faster if no line's L/R exceeds 0.001 s
 * - all this holds with any extra conductance from -0.1 to 0 at each port
 *
 * WHAT THE CERTIFICATE ASSUMES
 * - the plant is a linear differential equation, and the proof covers the time between samples,
 *   for a period of 5e-05 s and 1 period of delay, and no command saturates
 * - the lines have any inductance, may open, and have at most the stated conductances
 * - v is the current that the lines bring: if it is computed, they do not lag in the log
 * - independent Gaussian sensor errors, with deviations of at most 0.001 on x, 0.0 on u, 0.001 on
 *   v, 0.001 on y
 * - confidence for the whole network: 0.999
 * - further noise bound: 0.0, on average over the log
 * - further coupling noise bound: 0.0
 * - an output that is identical to a state in the log is that state
 * - any measured disturbance is exact, and no sample is missing because of its noise
 * - u is held between the log's rows, and the error of the trapezoid rule on the other signals is
 *   at most 2 times its estimate
 * - operating point: any constant
 * - u never saturates, and rounding in the processor is negligible
 *
 * USE
 * Each unit keeps one ddjax_state. All signals are in the log's physical units and order.
 * 1. Call ddjax_start with the unit's place in ddjax_laws. For a bumpless start, pass the present
 *    x and the u that acts now: the integrator is then set so that the first command is that u,
 *    as nearly as K_integral allows, and all pending commands are taken to be that u. A law
 *    without an integrator cannot avoid a bump. With null pointers, z = 0 and u = u0.
 * 2. Call ddjax_step once in each period. Its command must start to act DDJAX_DELAY periods after
 *    the sample, and be held for one period. This code does not delay it: your hardware does.
 * 3. If you limit u, the certificate does not hold while the limit acts. Keep z from winding up
 *    then, and put the limited u - u0 into the last DDJAX_M entries of any `pending`.
 *
 * Compile with -DDDJAX_REAL=float for single precision. To use this file as a header as well,
 * define DDJAX_DECLARATIONS_ONLY before you include it.
 */

#ifndef DDJAX_REAL
#define DDJAX_REAL double
#endif

#define DDJAX_UNITS 3
#define DDJAX_PERIOD 5e-05
#define DDJAX_DELAY 1 /* periods from a sample to its command's effect */
#define DDJAX_INTEGRAL 1 /* whether the law has an integrator */
#define DDJAX_PENDING 0 /* how many earlier commands it feeds back */
#define DDJAX_N 2 /* the most states, inputs and outputs of any unit */
#define DDJAX_M 1
#define DDJAX_P 1

typedef DDJAX_REAL ddjax_real;

typedef struct {
    const char *name;
    int n, m, p;
    ddjax_real x0[DDJAX_N], u0[DDJAX_M], K[DDJAX_M][DDJAX_N];
#if DDJAX_INTEGRAL
    ddjax_real K_integral[DDJAX_M][DDJAX_P], K_integral_inverse[DDJAX_P][DDJAX_M];
#endif
#if DDJAX_PENDING
    ddjax_real K_pending[DDJAX_M][DDJAX_PENDING * DDJAX_M];
#endif
} ddjax_law;

typedef struct {
    const ddjax_law *law;
    ddjax_real z[DDJAX_P];
#if DDJAX_PENDING
    ddjax_real pending[DDJAX_PENDING * DDJAX_M]; /* c - u0, oldest first */
#endif
} ddjax_state;

extern const ddjax_law ddjax_laws[DDJAX_UNITS];

/* Returns 0, or -1 if there is no such unit. */
int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u);

/* Writes the command for the sample (x, y) and the set point r to u. Without an integrator,
 * y and r are not read. If y depends directly on this very command, pass a null pointer for y,
 * and call ddjax_integrate once y is measured. */
void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                const ddjax_real *r, ddjax_real *u);
void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r);

#ifndef DDJAX_DECLARATIONS_ONLY

#define DDJAX_R(value) ((ddjax_real)(value))

const ddjax_law ddjax_laws[DDJAX_UNITS] = {
    [0] = {.name = "unit1", .n = 2, .m = 1, .p = 1,
        .x0 = {DDJAX_R(47.951102289), DDJAX_R(30.40756358566666)},
        .u0 = {DDJAX_R(55.40652365383333)},
        .K = {{DDJAX_R(-19.42170930936295), DDJAX_R(-5.614324526311243)}},
        .K_integral = {{DDJAX_R(17053.254836508)}},
        .K_integral_inverse = {{DDJAX_R(5.8639832078224565e-05)}},
    },
    [1] = {.name = "unit2", .n = 2, .m = 1, .p = 1,
        .x0 = {DDJAX_R(48.01863760616668), DDJAX_R(24.830269977500002)},
        .u0 = {DDJAX_R(56.009376268666664)},
        .K = {{DDJAX_R(-32.6571576583883), DDJAX_R(-5.801718556019907)}},
        .K_integral = {{DDJAX_R(26339.460451754163)}},
        .K_integral_inverse = {{DDJAX_R(3.7965849825652056e-05)}},
    },
    [2] = {.name = "unit3", .n = 2, .m = 1, .p = 1,
        .x0 = {DDJAX_R(47.98182626733333), DDJAX_R(23.985403359333336)},
        .u0 = {DDJAX_R(59.1959639646667)},
        .K = {{DDJAX_R(-24.14284506022366), DDJAX_R(-6.745580189484687)}},
        .K_integral = {{DDJAX_R(20864.241684043613)}},
        .K_integral_inverse = {{DDJAX_R(4.7928892654880046e-05)}},
    },
};

/* Entry i of u - u0. */
static ddjax_real ddjax_feedback(const ddjax_state *state, const ddjax_real *x, int i)
{
    const ddjax_law *law = state->law;
    ddjax_real sum = 0;
    for (int j = 0; j < law->n; j++) sum += law->K[i][j] * (x[j] - law->x0[j]);
#if DDJAX_INTEGRAL
    for (int j = 0; j < law->p; j++) sum += law->K_integral[i][j] * state->z[j];
#endif
#if DDJAX_PENDING
    for (int j = 0; j < DDJAX_PENDING * DDJAX_M; j++)
        sum += law->K_pending[i][j] * state->pending[j];
#endif
    return sum;
}

int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u)
{
    static const ddjax_state at_rest;
    if (unit < 0 || unit >= DDJAX_UNITS) return -1;
    *state = at_rest;
    state->law = &ddjax_laws[unit];
    if (!x || !u) return 0;
#if DDJAX_PENDING
    for (int k = 0; k < DDJAX_PENDING; k++)
        for (int i = 0; i < state->law->m; i++)
            state->pending[k * DDJAX_M + i] = u[i] - state->law->u0[i];
#endif
#if DDJAX_INTEGRAL
    ddjax_real bump[DDJAX_M] = {0};
    for (int i = 0; i < state->law->m; i++)
        bump[i] = u[i] - state->law->u0[i] - ddjax_feedback(state, x, i);
    for (int j = 0; j < state->law->p; j++)
        for (int i = 0; i < state->law->m; i++)
            state->z[j] += state->law->K_integral_inverse[j][i] * bump[i];
#endif
    return 0;
}

void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                const ddjax_real *r, ddjax_real *u)
{
    ddjax_real change[DDJAX_M] = {0};
    for (int i = 0; i < state->law->m; i++) change[i] = ddjax_feedback(state, x, i);
    for (int i = 0; i < state->law->m; i++) u[i] = state->law->u0[i] + change[i];
#if DDJAX_PENDING
    const int newest = (DDJAX_PENDING - 1) * DDJAX_M;
    for (int j = 0; j < newest; j++) state->pending[j] = state->pending[j + DDJAX_M];
    for (int i = 0; i < DDJAX_M; i++) state->pending[newest + i] = change[i];
#endif
    if (y) ddjax_integrate(state, y, r);
}

void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r)
{
#if DDJAX_INTEGRAL
    for (int j = 0; j < state->law->p; j++) state->z[j] += DDJAX_R(DDJAX_PERIOD) * (r[j] - y[j]);
#else
    (void)state, (void)y, (void)r;
#endif
}

#endif
