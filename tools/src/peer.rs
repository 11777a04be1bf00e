//! Entries of the `peers` setting, whose form the configuration has already checked.

/// An entry's bare name or address, and whether it gives a port.
pub(crate) fn split(entry: &str) -> (&str, bool) {
    let entry = entry.trim();
    let (host, has_port) = match entry.rsplit_once(':') {
        Some((host, _)) if !host.contains(':') || host.ends_with(']') => (host, true),
        _ => (entry, false),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    // The zone of a link-local address is always the cluster's interface.
    (host.split_once('%').map_or(host, |(ip, _)| ip), has_port)
}

/// The same entry, on `port` unless it gives its own.
pub(crate) fn or_port(entry: &str, port: u16) -> String {
    match split(entry) {
        (_, true) => entry.into(),
        (host, false) if host.contains(':') => format!("[{host}]:{port}"),
        (host, false) => format!("{host}:{port}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_a_zone_and_a_port_are_no_part_of_the_host() {
        for entry in ["fe80::2", "[fe80::2]", "fe80::2%eth0", "[fe80::2%eth0]"] {
            assert_eq!(split(entry), ("fe80::2", false), "{entry}");
        }
        assert_eq!(split("[fe80::2%eth0]:7400"), ("fe80::2", true));
        assert_eq!((split("sim1"), split("sim1:9")), (("sim1", false), ("sim1", true)));
    }

    #[test]
    fn whatever_a_node_accepts_it_accepts_with_a_port_too() {
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        let scraps = ["[", "]", ":", "::", "%", "fe80", "2", "sim", "10.0.0.2", " ", "é"];
        for _ in 0..20_000 {
            let count = random.usize(..6);
            let entry: String = (0..count).filter_map(|_| random.choice(scraps)).collect();
            let ported = or_port(&entry, 7400);
            if gak_fabrics::check_peer(&entry).is_ok() {
                assert!(gak_fabrics::check_peer(&ported).is_ok(), "{entry:?} became {ported:?}");
                assert_eq!(split(&ported), (split(&entry).0, true), "{entry:?}");
                accepted += 1;
            }
        }
        assert!(accepted > 100, "{accepted}");
    }
}
