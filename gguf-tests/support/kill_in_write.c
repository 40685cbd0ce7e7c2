// Preloaded, this kills a program when it has written half of a profile.

#define _GNU_SOURCE
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t write(int file, const void * bytes, size_t size) {
    static const char mark[] = "ripple-llama-profile", note[] = "half is written\n";
    if (memmem(bytes, size, mark, sizeof mark - 1)) {
        syscall(SYS_write, file, bytes, size / 2);
        syscall(SYS_write, STDERR_FILENO, note, sizeof note - 1);
        raise(SIGKILL);
    }
    return syscall(SYS_write, file, bytes, size);
}
