// The stand-in's libcuda.so.1. cuda-bindings finds every function of a driver through
// cuGetProcAddress_v2, which here asks driver.py in the same process.
// With -DCUDA_11 it is a driver too old to have that function.
#include <stdint.h>

extern int PyGILState_Ensure(void), PyRun_SimpleString(const char*);
extern void PyGILState_Release(int);

typedef int LookUp(const char* symbol, void** function, int version, uint64_t flags, int* status);
static LookUp* look_up;

void stand_in_connect(LookUp* function) { look_up = function; }

#ifndef CUDA_11
int cuGetProcAddress_v2(const char* symbol, void** function, int version, uint64_t flags, int* status) {
  if (!look_up) {
    const int state = PyGILState_Ensure();
    PyRun_SimpleString("__import__('tests.stand_in.driver', fromlist=['connect']).connect()");
    PyGILState_Release(state);
  }
  return look_up ? look_up(symbol, function, version, flags, status) : 999;  // CUDA_ERROR_UNKNOWN
}
#endif
