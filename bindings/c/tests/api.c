// The C API from plain C, right and wrong. The cluster comes from GAK_CLUSTER.

#include <gak.h>

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition)                                                              \
    do {                                                                               \
        if (!(condition)) {                                                            \
            fprintf(stderr, "line %d: %s (%s)\n", __LINE__, #condition, gak_last_error()); \
            exit(1);                                                                   \
        }                                                                              \
    } while (0)
#define OK(call) EXPECT((call) == GAK_OK)
#define REFUSED(call, status, word) EXPECT((call) == (status) && strstr(gak_last_error(), word))

enum { PATIENCE_MS = 60000 };

static gak_node *join(void) {
    gak_config *config;
    gak_node *node;
    OK(gak_config_load(NULL, &config));
    OK(gak_join(config, &node));
    gak_config_free(config);
    return node;
}

static void mistakes_are_statuses_with_messages(gak_node *node) {
    gak_config *config;
    gak_grid *grid;
    gak_node *other = node;
    REFUSED(gak_config_load("/nonexistent.toml", &config), GAK_INVALID, "nonexistent");
    OK(gak_config_load(NULL, &config));
    REFUSED(gak_config_set(config, "chanels", "4"), GAK_INVALID, "channels");
    REFUSED(gak_config_set(config, "cluster", "\xff"), GAK_INVALID, "UTF-8");
    OK(gak_config_set(config, "interface", "missing7"));
    EXPECT(gak_join(config, &other) != GAK_OK && !other && strstr(gak_last_error(), "missing7"));
    gak_config_free(config);

    REFUSED(gak_join(NULL, &other), GAK_INVALID, "config is null");
    REFUSED(gak_publish(NULL, 1, "", 0, 0), GAK_INVALID, "node is null");
    REFUSED(gak_publish(node, 1, NULL, 1, 0), GAK_INVALID, "payload is null");
    REFUSED(gak_publish(node, 1, "", SIZE_MAX, 0), GAK_TOO_LARGE, "limit");
    REFUSED(gak_publish(node, 1, "", 0, 64), GAK_INVALID, "flags");
    REFUSED(gak_receive(node, 0, NULL), GAK_INVALID, "out is null");
    REFUSED(gak_subscribe(node, 2, 1), GAK_INVALID, "after");
    EXPECT(gak_grid_square(-1, &grid) == GAK_INVALID && !grid);
    gak_node_free(NULL);
}

static void updates_follow_a_moving_area(gak_node *sender, gak_node *receiver) {
    gak_grid *grid;
    gak_interest *interest;
    gak_update update;
    gak_point places[] = {gak_geodetic(51.5, 0, 0), gak_geodetic(-33.9, 151.2, 0)};
    uint64_t tags[2];
    OK(gak_grid_earth(10000, &grid));
    OK(gak_interest_new(grid, &interest));
    for (int at = 0; at < 2; at++) OK(gak_grid_tag(grid, 3, places[at], &tags[at]));
    gak_grid_free(grid);

    for (int at = 0; at < 2; at++) {
        OK(gak_interest_circle(interest, 7, 3, places[at], 20000));
        OK(gak_interest_sync(interest, receiver));
        OK(gak_wait_live(receiver, PATIENCE_MS));
        OK(gak_publish(sender, tags[1 - at], "far", 3, GAK_RELIABLE));
        OK(gak_publish(sender, tags[at], "ne\0ar", 5, GAK_RELIABLE | GAK_NO_WAIT));
        OK(gak_flush(sender, PATIENCE_MS));
        OK(gak_receive(receiver, PATIENCE_MS, &update));
        EXPECT(update.tag == tags[at] && update.reliable);
        EXPECT(update.size == 5 && !memcmp(update.payload, "ne\0ar", 5));
        EXPECT(gak_receive(receiver, 0, &update) == GAK_TIMEOUT);
    }
    gak_interest_free(interest);
}

static void *receive_until_closed(void *node) {
    gak_update update;
    EXPECT(gak_receive(node, GAK_FOREVER, &update) == GAK_CLOSED);
    return NULL;
}

static void closing_ends_a_wait_on_another_thread(gak_node *node) {
    pthread_t waiter;
    EXPECT(!pthread_create(&waiter, NULL, receive_until_closed, node));
    OK(gak_close(node));
    EXPECT(!pthread_join(waiter, NULL));
}

int main(void) {
    gak_node *sender = join(), *receiver = join();
    mistakes_are_statuses_with_messages(sender);
    updates_follow_a_moving_area(sender, receiver);
    closing_ends_a_wait_on_another_thread(receiver);
    gak_node_free(receiver);
    gak_node_free(sender);
    printf("the C API of gak %s works\n", gak_version());
    return 0;
}
