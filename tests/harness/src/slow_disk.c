// Preloaded into a node, this holds up its syncs or reads. The file that SLOW_DISK_RULE names says
// which: "sync 400 raft-log" makes each sync of a path with "raft-log" in it take 400 ms. A change
// takes effect at once.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static long delay_ms(const char *call, int fd) {
    char rule_call[16], part[256], link[64], path[4096] = {0};
    long ms = 0;
    FILE *rule = fopen(getenv("SLOW_DISK_RULE"), "re");
    if (!rule) return 0;
    int fields = fscanf(rule, "%15s %ld %255s", rule_call, &ms, part);
    fclose(rule);

    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (fields != 3 || readlink(link, path, sizeof path - 1) < 0) return 0;
    return strcmp(call, rule_call) == 0 && strstr(path, part) ? ms : 0;
}

static long now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void hold(const char *call, int fd) {
    long start = now_ms();
    while (now_ms() - start < delay_ms(call, fd)) usleep(10000);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

int fsync(int fd) {
    hold("sync", fd);
    return REAL(fsync)(fd);
}

int fdatasync(int fd) {
    hold("sync", fd);
    return REAL(fdatasync)(fd);
}

ssize_t pread(int fd, void *buffer, size_t count, off_t offset) {
    hold("read", fd);
    return REAL(pread)(fd, buffer, count, offset);
}

ssize_t pread64(int fd, void *buffer, size_t count, off64_t offset) {
    hold("read", fd);
    return REAL(pread64)(fd, buffer, count, offset);
}
