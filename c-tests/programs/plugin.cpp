// An instrumented plugin, whose C++ library its host has not loaded.
#include <string>

static std::string &text() {
    static std::string *value = new std::string(100, 'x');
    return *value;
}
static volatile int setting;

extern "C" void plugin_write() { setting = text().size(); }
extern "C" int plugin_read() { return setting; }
