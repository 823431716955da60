/* Preloaded, this fails one in a hundred of the calls about files under $FLAKY_FOLDER with EIO,
   and notes each in the file $FLAKY_LOG. Writes are so few that chance could spare them all, so
   each process's first one fails too. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int fails(const char *path, const char *call) {
    static unsigned seed = 1, writes = 0;
    const char *folder = getenv("FLAKY_FOLDER");
    if (!folder || !path || strncmp(path, folder, strlen(folder))) return 0;
    int first_write = !strcmp(call, "write") && !writes++;
    if (rand_r(&seed) % 100 && !first_write) return 0;
    FILE *log = fopen(getenv("FLAKY_LOG"), "a");
    fprintf(log, "%s\n", call);
    fclose(log);
    errno = EIO;
    return 1;
}

static int fails_on(int file, const char *call) {
    char link[32], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && fails(path, call);
}

#define WRAP(type, name, parameters, arguments, test, failure) \
    type name parameters { \
        static type(*real) parameters; \
        if (!real) real = dlsym(RTLD_NEXT, #name); \
        return test ? failure : real arguments; \
    }

WRAP(ssize_t, read, (int f, void *b, size_t n), (f, b, n), fails_on(f, "read"), -1)
WRAP(ssize_t, write, (int f, const void *b, size_t n), (f, b, n), fails_on(f, "write"), -1)
WRAP(int, stat64, (const char *p, struct stat64 *s), (p, s), fails(p, "stat"), -1)
WRAP(int, lstat64, (const char *p, struct stat64 *s), (p, s), fails(p, "stat"), -1)
WRAP(int, rename, (const char *p, const char *q), (p, q), fails(p, "rename"), -1)
WRAP(int, mkdir, (const char *p, mode_t m), (p, m), fails(p, "mkdir"), -1)
WRAP(int, unlink, (const char *p), (p), fails(p, "unlink"), -1)
WRAP(int, rmdir, (const char *p), (p), fails(p, "rmdir"), -1)
WRAP(DIR *, opendir, (const char *p), (p), fails(p, "opendir"), NULL)

int open64(const char *path, int flags, ...) {
    va_list more;
    va_start(more, flags);
    int mode = va_arg(more, int);
    va_end(more);
    return fails(path, "open") ? -1 : openat(AT_FDCWD, path, flags, mode);
}
