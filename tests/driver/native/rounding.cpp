// Arithmetic that rounds otherwise than to the nearest, as in CUDA's own maths functions.
#include <cfenv>
#include <cmath>

#include "device.h"

template <class T>
static T operate(Operation operation, double wide, T a, T b, T c) {
    switch (operation) {
        case OP_ADD:
            return a + b;
        case OP_SUB:
            return a - b;
        case OP_MUL:
            return a * b;
        case OP_DIV:
            return a / b;
        case OP_FMA:
            return std::fma(a, b, c);
        case OP_SQRT:
            return std::sqrt(a);
        default:
            return T(wide);
    }
}

template <class T>
static double rounded(Operation operation, Rounding rounding, double x, double y, double z) {
    const int modes[] = {FE_DOWNWARD, FE_UPWARD, FE_TOWARDZERO};
    // Volatile, or the compiler may move the arithmetic across the changes of mode.
    volatile double wide = x;
    volatile T a = x;
    volatile T b = y;
    volatile T c = z;
    fesetround(modes[rounding]);
    volatile T result = operate<T>(operation, wide, a, b, c);
    fesetround(FE_TONEAREST);
    return result;
}

double device_round(
    Operation operation, Rounding rounding, int is_float, double a, double b, double c
) {
    if (is_float)
        return rounded<float>(operation, rounding, a, b, c);
    return rounded<double>(operation, rounding, a, b, c);
}
