/* An AMPL function library with one function, cube(x). It declares only the leading members of
   the interface's structures, in the layout that Pyomo's ctypes classes give them. */
typedef struct {
    int n, nr, *at;
    double *ra;
    const char **sa;
    double *derivs, *hes;
} Arguments;

typedef struct Exports {
    void *standard_error;
    void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *);
} Exports;

static double cube(Arguments *a) {
    double x = a->ra[0];
    if (a->derivs) a->derivs[0] = 3 * x * x;
    if (a->derivs && a->hes) a->hes[0] = 6 * x;
    return x * x * x;
}

void funcadd_ASL(Exports *exports) { exports->add("cube", cube, 0, 1, 0, exports); }
