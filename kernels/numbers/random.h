// A walker's random numbers: xoshiro128++ (Blackman and Vigna, 2021), started from the
// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) encryption of the walker's index under the
// seed. gpu_fpt/_methods/streams.py draws the same numbers in the same order.
FPT_INLINE Word rotate_left(Word word, int bits) { return (word << bits) | (word >> (32 - bits)); }

FPT_INLINE void philox(Word (&block)[4], Count key) {
    unsigned int key_low = (unsigned int)key, key_high = (unsigned int)(key >> 32);
    for (int round = 0; round < 10; ++round) {
        const Word first = block[0], third = block[2];
        block[0] = high_product(third, 0xCD9E8D57u) ^ block[1] ^ key_low;
        block[1] = third * 0xCD9E8D57u;
        block[2] = high_product(first, 0xD2511F53u) ^ block[3] ^ key_high;
        block[3] = first * 0xD2511F53u;
        key_low += 0x9E3779B9u;   // the golden ratio
        key_high += 0xBB67AE85u;  // sqrt(3) - 1
    }
}

struct Random {
    Word state[4];
    Real coming;  // the next exponential, made a draw early so that no step waits for a logarithm

    FPT_INLINE void start(Count seed, Word index_low, Word index_high) {
        state[0] = index_low;
        state[1] = index_high;
        state[2] = state[3] = Word{};
        philox(state, seed);
        coming = minus_log(uniform());
    }

    FPT_INLINE Word next() {
        const Word result = rotate_left(state[0] + state[3], 7) + state[0];
        const Word shifted = state[1] << 9;
        state[2] ^= state[0];
        state[3] ^= state[1];
        state[1] ^= state[2];
        state[0] ^= state[3];
        state[2] ^= shifted;
        state[3] = rotate_left(state[3], 11);
        return result;
    }

    // Takes over the lanes of `ahead` that drew. A draw that only some lanes need is made on a
    // copy, so that no walker's stream depends on its neighbours.
    FPT_INLINE void follow(Mask drew, const Random& ahead) {
        FPT_UNROLL
        for (int i = 0; i < 4; ++i) state[i] = pick_word(drew, ahead.state[i], state[i]);
        coming = pick(drew, ahead.coming, coming);
    }

    FPT_INLINE Real uniform() { return to_uniform(next()); }

    FPT_INLINE Real exponential() {
        const Real value = coming;
        coming = minus_log(uniform());
        return value;
    }

    // Box and Muller's transform. No value exceeds 6.66.
    FPT_INLINE void normal_pair(Real& first, Real& second) {
        polar(coming + coming, next(), first, second);
        coming = minus_log(uniform());
    }

    // Assigned word by word: GCC would copy the struct in narrow pieces, and keep it in memory.
    FPT_INLINE void take_state(const Random& other) {
        FPT_UNROLL_ALL
        for (int i = 0; i < 4; ++i) state[i] = other.state[i];
    }

    // The same numbers as from `normal_pair`, in stages, for up to BATCH pairs. A CPU can look only
    // so far ahead, and overlaps the iterations of a short loop better than those of a long one.
    static constexpr int BATCH = 32;
    FPT_RARE void normal_pairs(Real* z, int pairs) {
        Word turns[BATCH], draws[BATCH];
        Real halves[BATCH + 1];  // of the squared radii
        Random own;
        own.take_state(*this);
        for (int i = 0; i < pairs; ++i) turns[i] = own.next(), draws[i] = own.next();
        take_state(own);
        halves[0] = coming;
        for (int i = 0; i < pairs; ++i) halves[i + 1] = minus_log(to_uniform(draws[i]));
        coming = halves[pairs];
        for (int i = 0; i < pairs; ++i)
            polar(halves[i] + halves[i], turns[i], z[2 * i], z[2 * i + 1]);
    }

    // An odd N leaves one number over.
    template <int N>
    FPT_INLINE void normals(Real (&z)[N], Real& left_over) {
        if constexpr (N <= 8 || (LANES == 1 && N <= 32)) {
            FPT_UNROLL
            for (int i = 0; i + 1 < N; i += 2) normal_pair(z[i], z[i + 1]);
        } else if constexpr (LANES == 1) {
            FPT_NO_UNROLL
            for (int i = 0; i + 1 < N; i += 2) normal_pair(z[i], z[i + 1]);
        } else {
            FPT_NO_UNROLL
            for (int i = 0; i < N / 2; i += BATCH)
                normal_pairs(z + 2 * i, N / 2 - i < BATCH ? N / 2 - i : BATCH);
        }
        if constexpr (N % 2) normal_pair(z[N - 1], left_over);
    }
};
