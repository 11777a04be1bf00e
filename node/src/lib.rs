//! Tag-based publish/subscribe for simulation clusters.
