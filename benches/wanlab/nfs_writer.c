/* Writes to the top of an NFSv3 export, and prints when it began and ended by CLOCK_MONOTONIC.
 *
 *   nfs_writer URL save FILE NAME       saves a local file over NAME, as an editor does
 *   nfs_writer URL unpack FOLDER NAME   copies a local tree of small files to NAME, as tar does
 *
 * It makes raw calls, because libnfs's others look up paths that a kernel would have cached.
 */
#include <dirent.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>

#include <nfsc/libnfs.h>

#include <nfsc/libnfs-raw-nfs.h>
#include <nfsc/libnfs-raw.h>

#ifdef LIBNFS_API_V2
#define QUEUED(call, ...) (rpc_nfs3_##call##_task(rpc, __VA_ARGS__) != NULL)
#else
#define QUEUED(call, ...) (rpc_nfs3_##call##_async(rpc, __VA_ARGS__) == 0)
#endif
#define SEND(call, on_reply, args, out) (require(QUEUED(call, on_reply, args, out), rpc_get_error(rpc)), in_flight++)
#define CALL(...) (SEND(__VA_ARGS__), await_replies())

static struct rpc_context *rpc;
static int in_flight;
static size_t write_size = 1 << 20;

static void require(int holds, const char *complaint) {
    if (!holds) {
        fprintf(stderr, "%s\n", complaint);
        exit(1);
    }
}

static void await_replies(void) {
    while (in_flight) {
        struct pollfd socket = {rpc_get_fd(rpc), rpc_which_events(rpc), 0};
        poll(&socket, 1, 100);
        if (rpc_service(rpc, socket.revents) < 0)
            require(0, rpc_get_error(rpc));
    }
}

/* Every NFSv3 result begins with its status. */
static void on_status(struct rpc_context *context, int status, void *result, void *unused) {
    require(status == RPC_STATUS_SUCCESS, status == RPC_STATUS_ERROR ? result : "a call got no reply");
    require(*(nfsstat3 *)result == NFS3_OK, nfsstat3_to_str(*(nfsstat3 *)result));
    in_flight--;
}

static void keep_handle(post_op_fh3 *reply, nfs_fh3 *out) {
    require(reply->handle_follows, "the server returned no handle");
    *out = reply->post_op_fh3_u.handle;
    out->data.data_val = memcpy(malloc(out->data.data_len), out->data.data_val, out->data.data_len);
}

static void on_create(struct rpc_context *context, int status, void *result, void *handle) {
    on_status(context, status, result, NULL);
    keep_handle(&((CREATE3res *)result)->CREATE3res_u.resok.obj, handle);
}

static void on_mkdir(struct rpc_context *context, int status, void *result, void *handle) {
    on_status(context, status, result, NULL);
    keep_handle(&((MKDIR3res *)result)->MKDIR3res_u.resok.obj, handle);
}

static void on_write(struct rpc_context *context, int status, void *result, void *count) {
    on_status(context, status, result, NULL);
    require(((WRITE3res *)result)->WRITE3res_u.resok.count == (uintptr_t)count, "a write was short");
}

static nfs_fh3 create(nfs_fh3 folder, char *name) {
    static uint64_t verifier;
    nfs_fh3 file;
    CREATE3args args = {.where = {folder, name}, .how.mode = EXCLUSIVE};
    verifier++;
    memcpy(args.how.createhow3_u.verf, &verifier, sizeof verifier);
    CALL(create, on_create, &args, &file);
    return file;
}

/* An exclusive CREATE carries no mode, and may leave its verifier in the times. */
static void set_attributes(nfs_fh3 file, time_how how, time_t mtime) {
    SETATTR3args args = {
        .object = file,
        .new_attributes = {.mode = {1, {0644}}, .atime = {SET_TO_SERVER_TIME}, .mtime = {how, {{mtime, 0}}}},
    };
    CALL(setattr, on_status, &args, NULL);
}

/* All of the writes are on their way at once. */
static void write_all(nfs_fh3 file, const char *local, stable_how stable) {
    struct stat about;
    FILE *source = fopen(local, "r");
    require(source && !stat(local, &about), "cannot open a local file");
    size_t size = about.st_size;
    char *bytes = malloc(size);
    require(fread(bytes, 1, size, source) == size, "cannot read a local file");
    fclose(source);
    for (size_t at = 0; at < size; at += write_size) {
        size_t count = size - at < write_size ? size - at : write_size;
        WRITE3args args = {file, at, count, stable, {count, bytes + at}};
        SEND(write, on_write, &args, (void *)count);
    }
    await_replies();
    free(bytes);
}

static void save(nfs_fh3 folder, const char *local, char *name) {
    char temporary[] = "saving.tmp";
    nfs_fh3 file = create(folder, temporary);
    set_attributes(file, SET_TO_SERVER_TIME, 0);
    write_all(file, local, UNSTABLE);
    COMMIT3args commit = {.file = file};
    CALL(commit, on_status, &commit, NULL);
    RENAME3args names = {{folder, temporary}, {folder, name}};
    CALL(rename, on_status, &names, NULL);
}

static void unpack(nfs_fh3 folder, const char *local, char *name) {
    struct stat about;
    struct dirent **entries;
    nfs_fh3 made;
    require(!stat(local, &about), "cannot find a local file");
    if (S_ISDIR(about.st_mode)) {
        MKDIR3args args = {.where = {folder, name}, .attributes.mode = {1, {0755}}};
        CALL(mkdir, on_mkdir, &args, &made);
        int count = scandir(local, &entries, NULL, alphasort);
        require(count >= 0, "cannot list a local folder");
        for (int n = 0; n < count; n++) {
            char below[4096], *entry = entries[n]->d_name;
            snprintf(below, sizeof below, "%s/%s", local, entry);
            if (strcmp(entry, ".") && strcmp(entry, ".."))
                unpack(made, below, entry);
        }
    } else {
        made = create(folder, name);
        /* A kernel that has only one write to flush makes it stable, and spares the COMMIT. */
        write_all(made, local, FILE_SYNC);
        set_attributes(made, SET_TO_CLIENT_TIME, about.st_mtime);
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    struct nfs_context *nfs = nfs_init_context();
    struct nfs_url *url = argc == 5 ? nfs_parse_url_dir(nfs, argv[1]) : NULL;
    struct nfsfh *top;
    if (!url)
        return 2;
    if (nfs_mount(nfs, url->server, url->path) < 0 || nfs_open(nfs, "/", 0, &top) < 0)
        require(0, nfs_get_error(nfs));
    /* On a lossy link, the last write can wait longer than libnfs would. */
    nfs_set_timeout(nfs, -1);
    rpc = nfs_get_rpc_context(nfs);
    if (nfs_get_writemax(nfs) < write_size)
        write_size = nfs_get_writemax(nfs);
    /* libnfs does not publish this type, which has the same layout as nfs_fh3. */
    nfs_fh3 folder = *(nfs_fh3 *)nfs_get_fh(top);
    double start = now();
    (strcmp(argv[2], "save") ? unpack : save)(folder, argv[3], argv[4]);
    printf("%f %f\n", start, now());
    return 0;
}
