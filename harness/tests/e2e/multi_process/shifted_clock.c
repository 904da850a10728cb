/* Preloaded into a process, moves its clocks by the seconds in the file CLOCK_SHIFT_FILE, which may
 * change meanwhile. It holds two 64-bit numbers: for the wall clock, and for time spent suspended. */
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static const volatile int64_t *shifts;

__attribute__((constructor)) static void map_shifts(void) {
    shifts = mmap(NULL, 16, PROT_READ, MAP_SHARED, open(getenv("CLOCK_SHIFT_FILE"), O_RDONLY), 0);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int failed = syscall(SYS_clock_gettime, clock, time);
    if (!failed && shifts && clock == CLOCK_REALTIME) time->tv_sec += shifts[0];
    if (!failed && shifts && clock == CLOCK_BOOTTIME) time->tv_sec += shifts[1];
    return failed;
}

int gettimeofday(struct timeval *time, void *zone) {
    int failed = syscall(SYS_gettimeofday, time, zone);
    if (!failed && shifts) time->tv_sec += shifts[0];
    return failed;
}
