/* Stands in for libcuda.so.1, so that Triton's real launcher runs without a GPU. It starts no kernel. */
#include <stddef.h>
#include <stdint.h>

long launches;                                         /* counts the calls of cuLaunchKernelEx */
void (*on_launch)(void *config, void *function, void **parameters);
static intptr_t handles;

int cuLaunchKernelEx(void *config, void *function, void **parameters, void **extra) {
    launches++;
    if (on_launch) on_launch(config, function, parameters);
    return 0;
}
int cuPointerGetAttribute(uint64_t *out, int attribute, uint64_t pointer) { *out = pointer; return 0; }
int cuCtxGetCurrent(void **out) { *out = &handles; return 0; }
int cuModuleLoadData(void **out, void *image) { *out = &handles; return 0; }
int cuModuleGetFunction(intptr_t *out, void *module, char *name) { *out = ++handles; return 0; }
int cuFuncGetAttribute(int *out, int attribute, void *function) { *out = 1024; return 0; }
int cuDeviceGet(int *out, int ordinal) { *out = 0; return 0; }
int cuDeviceGetAttribute(int *out, int attribute, int device) { *out = 48 << 10; return 0; }

/* Triton links against these, and needs no answer from them. */
#define UNUSED(name) int name() { return 0; }
UNUSED(cuCtxGetDevice) UNUSED(cuCtxGetLimit) UNUSED(cuCtxSetCurrent) UNUSED(cuCtxSetLimit)
UNUSED(cuDevicePrimaryCtxRetain) UNUSED(cuDriverGetVersion) UNUSED(cuFuncSetAttribute)
UNUSED(cuFuncSetCacheConfig) UNUSED(cuGetErrorString) UNUSED(cuModuleUnload) UNUSED(cuPointerGetAttributes)
UNUSED(cuStreamIsCapturing)
