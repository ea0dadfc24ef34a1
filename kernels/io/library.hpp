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

    // It converts to the function pointer that it is assigned to.
    struct Symbol {
        void* address;
        template <class Function>
        operator Function*() const {
            return reinterpret_cast<Function*>(address);
        }
    };

    Symbol find_if_there(const char* name) const { return {dlsym(handle_, name)}; }

    Symbol find(const char* name) const {
        const Symbol symbol = find_if_there(name);
        if (!symbol.address) throw std::runtime_error(std::string("the library lacks ") + name);
        return symbol;
    }

private:
    void* handle_;
};

}  // namespace wfs
