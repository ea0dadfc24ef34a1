// A shared library that Python has found. Nothing is linked against, so the build needs no one's headers.
#pragma once

#include <dlfcn.h>

#include <stdexcept>
#include <string>

namespace wfs {

// It stays loaded for the life of the process. Its dependencies' functions are found too.
class Library {
public:
    explicit Library(const std::string& path) : handle_(dlopen(path.c_str(), RTLD_NOW)) {
        if (!handle_) throw std::runtime_error(dlerror());
    }

    template <class Function>
    Function* find_if_there(const char* name) const {
        return reinterpret_cast<Function*>(dlsym(handle_, name));
    }

    template <class Function>
    Function* find(const char* name) const {
        Function* function = find_if_there<Function>(name);
        if (!function) throw std::runtime_error(std::string("the library lacks ") + name);
        return function;
    }

private:
    void* handle_;
};

}  // namespace wfs
