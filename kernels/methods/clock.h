// The time of a walker whose steps have a fixed length, for formulas that hold t. Its steps are
// counted in digits, each exact in a float, so the clocks do not drift however long it runs. Only
// a reset, which cuts a step short, leaves a fraction in the lowest digit.
constexpr int DIGITS = CLOCKS ? 3 : 1;
constexpr Scalar BASE = 1024;

using Readings = Real[CLOCKS + !CLOCKS];

FPT_INLINE void count_step(Real (&digits)[DIGITS]) {
    digits[0] += 1;
    FPT_UNROLL_ALL
    for (int place = 1; place < DIGITS; ++place) {
        const Mask carries = digits[place - 1] >= BASE;
        digits[place - 1] = pick(carries, digits[place - 1] - BASE, digits[place - 1]);
        digits[place] += pick(carries, real(1), real(0));
    }
}

FPT_INLINE Context with_clocks(const Context& k, const Readings& readings) {
    return {k.c, k.table, k.own, readings};
}

// At `fraction` of the step that ends at the time of `k`.
FPT_INLINE Context within_step(const Context& k, Real fraction, Readings& readings) {
    if constexpr (CLOCKS > 0) {
        clock_ticks(k, readings);
        FPT_UNROLL_ALL
        for (int j = 0; j < CLOCKS + !CLOCKS; ++j)
            readings[j] = mul_add(fraction - 1, readings[j], k.clock[j]);
    }
    return with_clocks(k, readings);
}
