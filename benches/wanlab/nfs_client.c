/* Times one job against an NFSv3 export with libnfs, and prints the seconds and a count.
 *
 *   nfs_client URL first PATH   opens a file and reads its first 4 KiB
 *   nfs_client URL read PATH [COPY]   reads a file in order, 1 MiB at a time
 *   nfs_client URL list PATH    lists a tree with attributes
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>

#include <nfsc/libnfs.h>

static struct nfs_context *nfs;

static long checked(long result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", nfs_get_error(nfs));
        exit(1);
    }
    return result;
}

static long read_file(const char *path, int only_first, FILE *copy) {
    static char buffer[1 << 20];
    struct nfsfh *file;
    long total = 0, count;
    checked(nfs_open(nfs, path, O_RDONLY, &file));
    do {
#ifdef LIBNFS_API_V2
        count = checked(nfs_read(nfs, file, buffer, only_first ? 4096 : sizeof buffer));
#else
        count = checked(nfs_read(nfs, file, only_first ? 4096 : sizeof buffer, buffer));
#endif
        total += copy ? (long)fwrite(buffer, 1, count, copy) : count;
    } while (count > 0 && !only_first);
    return total;
}

static long list(const char *path) {
    struct nfsdir *folder;
    struct nfsdirent *entry;
    long files = 0;
    checked(nfs_opendir(nfs, path, &folder));
    while ((entry = nfs_readdir(nfs, folder))) {
        char below[4096];
        snprintf(below, sizeof below, "%s/%s", path, entry->name);
        if (strcmp(entry->name, ".") && strcmp(entry->name, ".."))
            files += S_ISDIR(entry->mode) ? list(below) : 1;
    }
    nfs_closedir(nfs, folder);
    return files;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    nfs = nfs_init_context();
    struct nfs_url *url = argc > 3 ? nfs_parse_url_dir(nfs, argv[1]) : NULL;
    if (!url)
        return 2;
    checked(nfs_mount(nfs, url->server, url->path));
    FILE *copy = argc > 4 ? fopen(argv[4], "w") : NULL;
    double start = now();
    long count = strcmp(argv[2], "list") ? read_file(argv[3], !strcmp(argv[2], "first"), copy) : list(argv[3]);
    printf("%f %ld\n", now() - start, count);
    return 0;
}
