// Runs kernels for a test in another process: runner LIBRARY ARENA_FILE ADDRESS BYTES.
// For each name on its input, it launches that kernel with the arguments at the arena's start.
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>

#include <iostream>
#include <string>

int main(int, char** argv) {
  void* library = dlopen(argv[1], RTLD_NOW);
  void* arena = mmap((void*)std::stoul(argv[3]), std::stoul(argv[4]), PROT_READ | PROT_WRITE,
                     MAP_SHARED | MAP_FIXED, open(argv[2], O_RDWR), 0);
  if (!library || arena == MAP_FAILED) return 1;
  const auto is_paused = (int (*)())dlsym(library, "is_paused");
  const auto resume = (int (*)())dlsym(library, "resume");
  for (std::string name; std::cin >> name;) {
    bool is_done = ((bool (*)(void*, int))dlsym(library, name.c_str()))(arena, 1);
    while (!is_done && is_paused()) is_done = resume();
    std::cout << is_done << std::endl;
  }
}
