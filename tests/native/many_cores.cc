// Preloaded into a test's process: reports 64 cores, and counts the threads that are started.
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>

#include <atomic>

static std::atomic<int> started{0};

extern "C" int threads_started() { return started; }

extern "C" int sched_getaffinity(pid_t, size_t size, cpu_set_t* cores) noexcept {
  CPU_ZERO_S(size, cores);
  for (int core = 0; core < 64; ++core) CPU_SET_S(core, size, cores);
  return 0;
}

extern "C" int pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                              void* (*work)(void*), void* argument) noexcept {
  static const auto create = reinterpret_cast<decltype(&pthread_create)>(
      dlsym(RTLD_NEXT, "pthread_create"));
  ++started;
  return create(thread, attributes, work, argument);
}
