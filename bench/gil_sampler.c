// Samples a Python process by its CPU time: which thread is running, and does it hold the GIL?
#define _GNU_SOURCE
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>
#include <unistd.h>

int PyGILState_Check(void);

enum { MAX_SAMPLES = 1 << 20 };

// Each is the id of a thread, negated if the thread held the GIL.
int samples[MAX_SAMPLES];
atomic_int count;

static void take_sample(int number) {
  const int index = count++;
  if (index < MAX_SAMPLES) samples[index] = PyGILState_Check() ? -gettid() : gettid();
}

// Takes a sample after each so many microseconds of CPU time, or none if that is 0.
void sample_every(int microseconds) {
  const struct sigaction action = {.sa_handler = take_sample, .sa_flags = SA_RESTART};
  const struct itimerval timer = {{0, microseconds}, {0, microseconds}};
  sigaction(SIGPROF, &action, NULL);
  setitimer(ITIMER_PROF, &timer, NULL);
}
