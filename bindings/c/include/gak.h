// gak: tag-based publish/subscribe for simulation clusters.
//
// A call that can fail returns a gak_status, and gak_last_error() then says why. Each pointer is
// null or points to a live object of its type; strings are UTF-8 and end in a zero byte. A null
// where none is allowed gives GAK_INVALID. A gak_node may be used by many threads at once, and
// the other objects by one at a time, or by many if they take it as const.
//
// cbindgen writes this file from the Rust source, which is the place to change it.

#ifndef GAK_H
#define GAK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// For gak_publish: send it until every subscriber has acknowledged it, in order.
#define GAK_RELIABLE 1

// For gak_publish: return GAK_BACKPRESSURE at once, in place of waiting for room.
#define GAK_NO_WAIT 2

// As a timeout: no limit. Any negative number means the same.
#define GAK_FOREVER -1

// How a call came out. Later releases may add values.
typedef enum gak_status {
  // It worked.
  GAK_OK = 0,
  // What was waited for did not happen in time.
  GAK_TIMEOUT = 1,
  // There is no room to send; try again.
  GAK_BACKPRESSURE = 2,
  // Reliable updates were lost at this point. The node goes on.
  GAK_LOST = 3,
  // The node has been closed.
  GAK_CLOSED = 4,
  // An argument or a setting is wrong.
  GAK_INVALID = 5,
  // The payload is over the limit of 16 MiB.
  GAK_TOO_LARGE = 6,
  // The agent gives this identity no right to that tag.
  GAK_FORBIDDEN = 7,
  // The network, the cluster or the agent failed or refused.
  GAK_FAILED = 8,
  // gak has a bug. The object should only be freed.
  GAK_PANIC = 9,
} gak_status;

// A node's settings.
typedef struct gak_config gak_config;

// A division of the world into cells, each with a tag. All hosts must use the same one.
typedef struct gak_grid gak_grid;

// The areas that one node's entities sense, merged into that node's subscriptions.
typedef struct gak_interest gak_interest;

// A connection to a cluster, from inside it or through an agent.
typedef struct gak_node gak_node;

// A position in metres. On an Earth grid the axes are Earth-centred, as in DIS.
typedef struct gak_point {
  // East, on a plane.
  double x;
  // North, on a plane.
  double y;
  // Height, which the grids on a plane ignore.
  double z;
} gak_point;

// An update that was received.
typedef struct gak_update {
  // Its tag.
  uint64_t tag;
  // The host that published it.
  uint64_t sender;
  // Its bytes, with no alignment. They last until the node's next gak_receive or gak_node_free.
  const uint8_t *payload;
  // How many there are.
  size_t size;
  // Whether it was sent reliably.
  bool reliable;
} gak_update;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The defaults, overridden by a TOML file, overridden by GAK_* environment variables.
// With a null `path`, the file is the one that GAK_CONFIG names, if any.
enum gak_status gak_config_load(const char *path, struct gak_config **out);

// Changes one setting, such as "cluster" or "interface". `gak config` lists them.
enum gak_status gak_config_set(struct gak_config *config, const char *key, const char *value);

// Frees settings. A node that was made from them does not need them. Null is allowed.
void gak_config_free(struct gak_config *config);

// Logs to standard error from now on, at "error", "warn", "info", "debug" or "trace".
// Without this call, which works once, the library prints nothing.
enum gak_status gak_log_to_stderr(const char *level);

// The Earth-centred position of a WGS 84 latitude, longitude and height.
struct gak_point gak_geodetic(double latitude_deg, double longitude_deg, double height_m);

// Squares on a plane.
enum gak_status gak_grid_square(double size_m, struct gak_grid **out);

// Hexagons on a plane, `radius_m` from centre to corner.
enum gak_status gak_grid_hexagons(double radius_m, struct gak_grid **out);

// Cubes between two corners.
enum gak_status gak_grid_cubes(double size_m,
                               struct gak_point low,
                               struct gak_point high,
                               struct gak_grid **out);

// Cells about `size_m` square over the whole Earth.
enum gak_status gak_grid_earth(double size_m, struct gak_grid **out);

// The tag on which an entity at `position` publishes. Each `traffic_class`, such as vehicles or
// a radio net, has its own tag for every cell; 0 is the usual one.
enum gak_status gak_grid_tag(const struct gak_grid *grid,
                             uint16_t traffic_class,
                             struct gak_point position,
                             uint64_t *out);

// Frees a grid. An interest that was made from it does not need it. Null is allowed.
void gak_grid_free(struct gak_grid *grid);

// An interest in nothing yet.
enum gak_status gak_interest_new(const struct gak_grid *grid, struct gak_interest **out);

// Makes `entity` sense everything within `radius_m` of `centre`, in place of its last area.
enum gak_status gak_interest_circle(struct gak_interest *interest,
                                    uint64_t entity,
                                    uint16_t traffic_class,
                                    struct gak_point centre,
                                    double radius_m);

// Makes `entity` sense the box between two opposite corners, in place of its last area.
enum gak_status gak_interest_box(struct gak_interest *interest,
                                 uint64_t entity,
                                 uint16_t traffic_class,
                                 struct gak_point corner,
                                 struct gak_point opposite);

// Forgets `entity`, if it was placed.
enum gak_status gak_interest_remove(struct gak_interest *interest, uint64_t entity);

// Subscribes `node` to the cells that have come into any area since the last call, and
// unsubscribes it from those that are in none now. Call it once a frame, always for one node.
enum gak_status gak_interest_sync(struct gak_interest *interest, const struct gak_node *node);

// Frees an interest. The node's subscriptions stay as they are. Null is allowed.
void gak_interest_free(struct gak_interest *interest);

// The tag of a name, or of a number in decimal, as on the command line.
enum gak_status gak_tag(const char *name, uint64_t *out);

// Joins a cluster, and returns once the existing subscribers are known.
enum gak_status gak_join(const struct gak_config *config, struct gak_node **out);

// Attaches to the agent at "host:port", with a folder that `gak agent keys` wrote.
// `identity` may be null, for the folder's default controller.
enum gak_status gak_attach(const char *address,
                           const char *keys,
                           const char *identity,
                           struct gak_node **out);

// Subscribes to the tags from `first` to `last`, both included. Subscriptions are a set.
enum gak_status gak_subscribe(const struct gak_node *node, uint64_t first, uint64_t last);

// Ends the subscription to the tags from `first` to `last`, both included.
enum gak_status gak_unsubscribe(const struct gak_node *node, uint64_t first, uint64_t last);

// Waits until every subscription so far is known to the publishers.
enum gak_status gak_wait_live(const struct gak_node *node, int32_t timeout_ms);

// Publishes a copy of `size` bytes. `flags` is 0, or GAK_RELIABLE and GAK_NO_WAIT or-ed together.
enum gak_status gak_publish(const struct gak_node *node,
                            uint64_t tag,
                            const void *payload,
                            size_t size,
                            uint32_t flags);

// Waits until everything is sent, and reliable updates are acknowledged.
enum gak_status gak_flush(const struct gak_node *node, int32_t timeout_ms);

// Takes the next update, or returns GAK_TIMEOUT. A timeout of 0 polls.
// One thread at a time may receive from a node.
enum gak_status gak_receive(const struct gak_node *node,
                            int32_t timeout_ms,
                            struct gak_update *out);

// Makes calls that other threads are waiting in, and later ones, return GAK_CLOSED.
enum gak_status gak_close(const struct gak_node *node);

// Flushes briefly, leaves and frees. No other thread may be using the node. Null is allowed.
void gak_node_free(struct gak_node *node);

// Why this thread's last failed call failed. The text lasts until its next one fails.
const char *gak_last_error(void);

// The library's version, such as "1.2.3".
const char *gak_version(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* GAK_H */
