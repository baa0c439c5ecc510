/* Speed yardstick: PAS with lowest-label ties and exponential job sizes, in plain C on one core.
 *
 *   cc -O3 -march=native -o "$DIR/pas" yardstick.c      (DIR: any scratch folder)
 *   "$DIR/pas" SCALE ARRIVALS SEED      prints: efficiency, events, events per CPU second
 *
 * The farm is the example `bench`. An event is an arrival or a departure. It walks the jump chain
 * and weights each state by its mean holding time, so an event costs one random number and no log.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { K = 5, J = 3, BUFFER = 2 };
static const double MU[K] = {8, 7, 6, 5, 4}, BUSY[K] = {8, 9, 9, 9, 10}, IDLE[K] = {0.8, 1.8, 2.0, 2.5, 3.0};
static const double LAMBDA[J] = {7, 5, 6};
static const int ORDER[J][K + 1] = {{0, 2, 4, -1}, {1, 2, 3, -1}, {0, 1, 2, 3, 4, -1}};

typedef struct {
    int *jobs, *working, n_working, n_open;
    uint64_t *open, *summary; /* two-level bitset of the servers with a free slot */
} Group;

static uint64_t state[2] = {0x9E3779B97F4A7C15u, 0xD1B54A32D192ED03u};
static inline double uniform(void) {
    uint64_t a = state[0], b = state[1];
    state[0] = b, a ^= a << 23, state[1] = a ^ b ^ (a >> 18) ^ (b >> 5);
    return (double)((state[1] + b) >> 11) * 0x1p-53;
}

static inline void reopen(Group *g, int s) {
    g->open[s >> 6] |= 1ull << (s & 63), g->summary[s >> 12] |= 1ull << (s >> 6 & 63), g->n_open++;
}

static inline void fill(Group *g, int s) {
    if (!(g->open[s >> 6] &= ~(1ull << (s & 63)))) g->summary[s >> 12] &= ~(1ull << (s >> 6 & 63));
    g->n_open--;
}

static inline int lowest_open(const Group *g) {
    int top = 0;
    while (!g->summary[top]) top++;
    int word = top << 6 | __builtin_ctzll(g->summary[top]);
    return word << 6 | __builtin_ctzll(g->open[word]);
}

int main(int argc, char **argv) {
    if (argc != 4) return fprintf(stderr, "usage: pas SCALE ARRIVALS SEED\n"), 2;
    int h = atoi(argv[1]);
    long wanted = atol(argv[2]), arrivals = 0, events = 0;
    state[0] += strtoull(argv[3], NULL, 10) * 0xBF58476D1CE4E5B9u;
    Group groups[K];
    double offered = 0, idle = 0, service = 0, dynamic = 0, work = 0, energy = 0;
    for (int j = 0; j < J; j++) offered += h * LAMBDA[j];
    for (int k = 0; k < K; k++) {
        groups[k] = (Group){calloc(h, 4), calloc(h, 4), 0, 0, calloc(h / 64 + 1, 8), calloc(h / 4096 + 1, 8)};
        for (int s = 0; s < h; s++) reopen(&groups[k], s);
        idle += h * IDLE[k];
    }
    clock_t start = clock();
    for (; arrivals < wanted; events++) {
        double rate = offered + service, u = uniform() * rate;
        if (arrivals > wanted / 10) work += service / rate, energy += (idle + dynamic) / rate;
        if (u < offered) {
            int j = 0;
            while (j < J - 1 && (u -= h * LAMBDA[j]) >= 0) j++;
            arrivals++;
            const int *k = ORDER[j];
            while (*k >= 0 && !groups[*k].n_open) k++;
            if (*k < 0) continue;
            Group *g = &groups[*k];
            int s = lowest_open(g);
            if (!g->jobs[s]++) g->working[g->n_working++] = s, service += MU[*k], dynamic += BUSY[*k] - IDLE[*k];
            if (g->jobs[s] == BUFFER) fill(g, s);
        } else {
            int k = 0;
            for (u -= offered; k < K - 1 && u >= groups[k].n_working * MU[k]; k++) u -= groups[k].n_working * MU[k];
            Group *g = &groups[k];
            int slot = (int)(u / MU[k]);
            if (slot >= g->n_working) continue;
            int s = g->working[slot];
            if (g->jobs[s]-- == BUFFER) reopen(g, s);
            if (!g->jobs[s]) g->working[slot] = g->working[--g->n_working], service -= MU[k], dynamic -= BUSY[k] - IDLE[k];
        }
    }
    printf("%.9f %ld %.0f\n", work / energy, events, events / ((double)(clock() - start) / CLOCKS_PER_SEC));
    return 0;
}
