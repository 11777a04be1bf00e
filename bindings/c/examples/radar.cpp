// A radar at the origin, on a grid of 1 km squares. It answers the first COUNT updates from
// within 5 km, reliably, on the tag "contacts".
//
//   c++ -std=c++17 radar.cpp $(pkg-config --cflags --libs gak) -o radar
//   ./radar COUNT                 joins the cluster that GAK_* variables describe
//   ./radar COUNT HOST:PORT KEYS  attaches to an agent

#include <gak.h>

#include <iostream>
#include <memory>
#include <stdexcept>
#include <string>

namespace {

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T *)>;

void check(gak_status status) {
    if (status != GAK_OK) throw std::runtime_error(gak_last_error());
}

// Calls a constructor of the C API, and frees the object when it goes out of scope.
template <typename T, typename Create, typename... Arguments>
Owned<T> make(void (*free)(T *), Create create, Arguments... arguments) {
    T *object = nullptr;
    check(create(arguments..., &object));
    return {object, free};
}

Owned<gak_node> connect(int argc, char **argv) {
    if (argc == 4) return make(gak_node_free, gak_attach, argv[2], argv[3], nullptr);
    auto config = make(gak_config_free, gak_config_load, nullptr);
    return make(gak_node_free, gak_join, config.get());
}

void watch(gak_node *node, int count) {
    auto grid = make(gak_grid_free, gak_grid_square, 1000.0);
    auto interest = make(gak_interest_free, gak_interest_new, grid.get());
    const uint64_t radar = 1;
    check(gak_interest_circle(interest.get(), radar, 0, {0, 0, 0}, 5000.0));
    check(gak_interest_sync(interest.get(), node));
    check(gak_wait_live(node, 30000));
    std::cerr << "subscribed\n";

    uint64_t contacts = 0;
    check(gak_tag("contacts", &contacts));
    for (int seen = 0; seen < count; ++seen) {
        gak_update update;
        check(gak_receive(node, GAK_FOREVER, &update));
        auto report = "radar sees " + std::string(update.payload, update.payload + update.size);
        std::cout << report << std::endl;
        check(gak_publish(node, contacts, report.data(), report.size(), GAK_RELIABLE));
    }
    check(gak_flush(node, 30000));
}

}  // namespace

int main(int argc, char **argv) {
    try {
        if (argc != 2 && argc != 4) throw std::runtime_error("usage: radar COUNT [HOST:PORT KEYS]");
        check(gak_log_to_stderr("warn"));
        watch(connect(argc, argv).get(), std::stoi(argv[1]));
    } catch (const std::exception &error) {
        std::cerr << "error: " << error.what() << '\n';
        return 1;
    }
}
